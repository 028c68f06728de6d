"""The calibration, through both commands."""

import discs
import h5py
import numpy as np
import pytest
from discs import decibels, disc_image, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram, scan_arc
from io_scans import write_without_flats

from fcdm_diffusers import inpaint_scan, reconstruct_scan
from fcdm_diffusers.io import open_scan

QUICK = {"rounds": 1, "workers": 1, "progress": False, "overwrite": True}
TURN = scan_arc(48, 360)


def saved(folder, views, angles):
    return write_without_flats(folder / "scan.h5", views[:, None], np.degrees(angles))


def corrections(record):
    return [correction["kind"] for correction in record["calibration"]["corrections"]]


def test_inpaint_writes_corrected_angles_and_views_and_says_so(tmp_path):
    views = disc_sinogram(TURN, 64, noise=0.002) + np.linspace(-0.2, 0.2, 48, dtype="f4")[:, None]
    scan, said, options = saved(tmp_path, views, TURN / 2), [], QUICK | {"factor": 2, "values": "line-integrals"}
    record = inpaint_scan(scan, tmp_path / "out.h5", log=said.append, **options)
    assert corrections(record) == ["angle range", "flux"] and any("too: angle range, flux." in line for line in said)
    assert record["calibration"]["misfit"]["after"] < 0.05 * record["calibration"]["misfit"]["before"]
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_allclose(file["exchange/theta"], np.arange(96) * 3.75)
        assert decibels(file["exchange/data"][:, 0], disc_sinogram(scan_arc(96, 360), 64)) > 42
    record = inpaint_scan(scan, tmp_path / "out.npy", no_calibrate=True, center=31.5, **options)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy")[::2, 0], views)
    assert record["calibration"] == {"corrections": [], "misfit": None}


def test_a_corrected_distance_gives_the_slice_and_its_voxel_size_and_a_given_sense_is_obeyed(tmp_path):
    beam = fan_of(30, 64)
    scan = saved(tmp_path, fan_sinogram(TURN, 64, 31.5, beam, noise=0.002), TURN)
    options = QUICK | {"source_distance": 100, "detector_distance": 150, "pixel_size": beam.pixel_size, "method": "fbp"}
    record = reconstruct_scan(scan, tmp_path / "out.npy", **options)
    assert record["voxel_size_um"][2] == pytest.approx(1e3 * beam.column_width, rel=0.02)
    assert corrections(record) == ["distance"] and decibels(np.load(tmp_path / "out.npy")[0], disc_image(64) / 64) > 27
    assert reconstruct_scan(scan, tmp_path / "out.npy", sense=-1, force=True, **options)["beam"]["sense"] == -1
    with pytest.raises(ValueError, match="--sense needs a source"):
        reconstruct_scan(scan, tmp_path / "out.npy", sense=1, **QUICK)


def test_views_that_do_not_fit_stop_the_run_and_leave_nothing(tmp_path):
    scan = saved(tmp_path, np.random.default_rng(0).permutation(disc_sinogram(TURN, 64)), TURN)
    with pytest.raises(ValueError, match="do not fit one another.*--force"):
        reconstruct_scan(scan, tmp_path / "out.npy", **QUICK)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_the_inside_of_a_wide_sample_has_its_level_and_filled_views_keep_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(discs, "DISCS", [(0, 0, 1.3, 0.5), *discs.DISCS[1:3]])
    views, inside = disc_sinogram(half_turn(48), 64, noise=0.002), np.s_[14:50, 14:50]
    scan, options = saved(tmp_path, views, half_turn(48)), QUICK | {"values": "line-integrals", "center": 31.5}
    (found,) = reconstruct_scan(scan, tmp_path / "out.npy", **options)["calibration"]["corrections"]
    assert found["kind"] == "truncation" and found["radius"] == pytest.approx(2.6, rel=0.12)
    assert abs(np.median((64 * np.load(tmp_path / "out.npy")[0] - disc_image(64))[inside])) < 0.5 * found["doubt"]
    assert not corrections(inpaint_scan(scan, tmp_path / "filled.npy", factor=2, **options))
    np.testing.assert_array_equal(np.load(tmp_path / "filled.npy")[::2, 0], views)


def test_bubbles_in_a_bath_are_negative(pipe, monkeypatch):
    monkeypatch.setattr(discs, "DISCS", [(0.01, -0.02, 0.36, 0.3), (0.17, 0.1, 0.08, 2), (-0.15, 0.06, 0.07, -3)])
    image = pipe.reconstruct(disc_sinogram(half_turn(48), 64, noise=0.002), center=31.5).images
    assert decibels(64 * image, disc_image(64)) > 36


def test_counts_that_are_bright_on_dark_are_line_integrals(tmp_path):
    emitted = np.random.default_rng(0).poisson(20 + 900 * disc_sinogram(TURN, 64)).astype(np.uint16)
    with open_scan(saved(tmp_path, emitted, TURN)) as scan:
        assert scan.values == "line-integrals" and any("bright on dark" in note for note in scan.notes)
