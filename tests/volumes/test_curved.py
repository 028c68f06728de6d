"""A curved detector gives the slices of a flat one, and gets its views back as it would have taken them."""

import numpy as np
import pytest
from balls import BALLS, ROD, ball_volume
from discs import decibels

from fcdm_diffusers import inpaint_scan, reconstruct_scan
from fcdm_diffusers.geometry.curve import Curve
from fcdm_diffusers.geometry.motion import Motion
from fcdm_diffusers.io import flatten, open_scan
from fcdm_diffusers.physics import ConeBeam

FOCAL, COLUMNS, ROWS, CENTER = 64.0, 64, 15, 32.8
LENGTHS = {"source_distance": 32, "detector_distance": FOCAL, "pixel_size": 1}
TURN = np.arange(72) * 2 * np.pi / 72


def along(fan, slope, angles=TURN):
    """(views, rows, columns) of the balls, on rays at these angles from the axis' and with these slopes."""
    inwards = -1j * np.exp(1j * angles)[:, None, None]
    source, ray, length = -FOCAL / COLUMNS * inwards, inwards * np.exp(1j * fan), np.hypot(1, slope)
    chords = 2 * ROD[1] * np.sqrt(np.maximum(ROD[0] ** 2 - (source / ray).imag ** 2, 0)) * length
    for x, y, z, radius, mu in BALLS:
        to = x + 1j * y - source
        miss = abs(to) ** 2 + z**2 - (((to / ray).real + z * slope) / length) ** 2
        chords = chords + 2 * mu * np.sqrt(np.maximum(radius**2 - miss, 0))
    return chords


def views(columns=COLUMNS, center=CENTER, is_curved=True):
    across = ((np.arange(3 * columns) - 1) / 3 - center) / FOCAL
    down = ((np.arange(3 * ROWS) - 1) / 3 - ROWS // 2)[:, None] / FOCAL
    fine = along(across, down) if is_curved else along(np.arctan(across), down / np.hypot(1, across))
    return fine.reshape(-1, ROWS, 3, columns, 3).mean((2, 4)).astype("f4")


def saved(folder, every=1, **more):
    np.savez(folder / "scan.npz", sinogram=views()[::every].swapaxes(0, 1), theta=TURN[::every], **LENGTHS | more)
    return folder / "scan.npz"


def test_a_scan_and_an_array_are_handed_out_as_a_flat_detectors(tmp_path):
    flat, beam, center = flatten(views().swapaxes(0, 1), ConeBeam(**LENGTHS), CENTER)
    assert flat.shape[2] == 70 and center == pytest.approx(CENTER + 3) and beam.source_column is None
    assert decibels(flat, views(70, center, is_curved=False).swapaxes(0, 1)) > 48
    for stated, options in [({"curved": True}, {}), ({}, {"curved": True})]:
        with open_scan(saved(tmp_path, **stated), center=CENTER, **options) as scan:
            assert scan.center == center and scan.window.detector_column(center) == pytest.approx(CENTER)
            np.testing.assert_allclose(scan.line_integrals(slice(0, 2)), flat[:2], atol=1e-5)


@pytest.mark.parametrize("tilt", [0, 3])
def test_the_way_back_undoes_the_flattening(tilt):
    row, column = np.mgrid[:60, :70]
    frame = np.sin(row / 3) * np.cos(np.minimum(column, 63) / 4)
    motion = Motion(tilt, (29.5, 36), curve=Curve.of(FOCAL, COLUMNS, CENTER, 20))
    flat = motion.resample(frame[None], 0, range(60))[0]
    back = motion.turned_back().gather(lambda at: flat[None, at], 60, range(60), (1, 70))[:, 0]
    np.testing.assert_allclose(back[9:-11, 5:59], frame[9:-11, 5:59], atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"source_column": 3}, "leave out"), ({"parallel": True}, "not both"), ({"pixel_size": 2}, "span 115°")],
)
def test_what_a_curved_detector_cannot_be(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        open_scan(saved(tmp_path), curved=True, **options)


def test_slices_of_a_curved_detector(tmp_path):
    options = {"method": "fbp", "rows": (7, 8), "workers": 1, "progress": False}
    details = reconstruct_scan(saved(tmp_path), tmp_path / "out.npy", curved=True, **options)
    reconstruct_scan(saved(tmp_path), tmp_path / "flat.npy", center=CENTER, **options)
    right, wrong = (decibels(np.load(tmp_path / name), ball_volume([0], 64)) for name in ("out.npy", "flat.npy"))
    assert details["center"] == pytest.approx(CENTER, abs=0.1) and right > wrong + 3


@pytest.mark.parametrize("beam", ["cone", "fan"])
def test_filled_views_lie_on_the_curved_detector(tmp_path, beam):
    options = {"factor": 2, "rows": (5, 8), "rounds": 2, "beam": beam, "workers": 1, "progress": False, "std": True}
    inpaint_scan(saved(tmp_path, 2), tmp_path / "out.npy", curved=True, preview=tmp_path / "out.png", **options)
    filled, truth = np.load(tmp_path / "out.npy"), views()[:, 5:8]
    np.testing.assert_array_equal(filled[::2], truth[::2])
    between = (truth[::2] + np.roll(truth[::2], -1, 0)) / 2
    assert decibels(filled[1::2], truth[1::2]) > decibels(between, truth[1::2]) + 2
    with open_scan(tmp_path / "out.npy") as scan:
        assert scan.instrument.is_curved
