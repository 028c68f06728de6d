"""Kinds of values, bad pixels and bad frames."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from io_scans import BEAM, DEGREES, OFFSET, WIDTH, assert_reads, counts, darks, flats, integrals
from io_scans import write_dxchange as dxchange
from io_scans import write_without_flats as without_flats

from fcdm_diffusers.io import open_scan

NOISE = np.random.default_rng(0).normal(size=(30, 3, WIDTH))


@pytest.mark.parametrize("dtype", [">u2", "<i4", ">i8", "<u4", ">f4", "<f8"])
def test_any_type_and_byte_order(tmp_path, dtype):
    assert_reads(dxchange(tmp_path / "s.h5", data=counts().astype(dtype), data_white=flats().astype(dtype)))


@pytest.mark.parametrize("order", "<>")
def test_counts_that_wrapped_in_a_signed_type(tmp_path, order):
    data, white = (array.astype(f"{order}i2") for array in (counts(), flats()))
    assert "unsigned" in assert_reads(dxchange(tmp_path / "s.h5", data=data, data_white=white))


def test_flats_that_wrapped_while_the_projections_did_not(tmp_path):
    data, white = counts(zoom=3).astype("i2"), flats().astype("i2")
    assert data.min() > 0
    assert_reads(dxchange(tmp_path / "s.h5", data=data, data_white=white), truth=integrals(zoom=3))


@pytest.mark.parametrize("geometry", [{}, {"zoom": 1.8}, {"zoom": 0.2}, {"center": 56, "zoom": 2}])
@pytest.mark.parametrize(
    ("kind", "stored"),
    [
        ("line-integrals", lambda p: p + 0.005 * NOISE),
        ("line-integrals", lambda p: 0.01 * p),
        ("transmission", lambda p: np.exp(-p) + 0.005 * NOISE),
        ("counts", lambda p: np.rint(900 * np.exp(-p)).astype("u2")),
        ("counts", lambda p: 900.5 * np.exp(-p)),
    ],
)
def test_the_kind_of_values_is_guessed_aloud(tmp_path, geometry, kind, stored):
    with open_scan(without_flats(tmp_path / "s.h5", stored(integrals(**geometry)))) as scan:
        assert (scan.values, len(scan.angles)) == (kind, 30)
        assert any("--values overrides" in note for note in scan.notes)


def test_counts_without_flats_are_scaled_by_the_air(tmp_path):
    assert_reads(without_flats(tmp_path / "s.h5", counts() - OFFSET))


def test_doubtful_values_are_left_to_the_user(tmp_path):
    stored = np.rint(1000 * integrals(zoom=1.8)).astype("u2")
    with pytest.raises(ValueError, match="--values"):
        open_scan(path := without_flats(tmp_path / "s.h5", stored))
    assert_reads(path, truth=stored, values="line-integrals")


@pytest.mark.parametrize("data", [np.exp(-integrals()), integrals()], ids=["transmission", "line integrals"])
def test_flats_left_beside_corrected_data_are_not_applied_again(tmp_path, data):
    assert "flats are far above" in assert_reads(dxchange(tmp_path / "s.h5", data=data))


def test_blank_flats_fall_back_to_the_files_flat_value(tmp_path):
    path = dxchange(tmp_path / "s.h5", data=counts(zoom=3), data_white=0 * flats())
    with h5py.File(path, "a") as file:
        file["process/acquisition/flat_fields/flat_field_value"] = BEAM + OFFSET
    assert_reads(path, truth=integrals(zoom=3))


def test_wrongly_exposed_references_are_left_out(tmp_path):
    white, dark = np.concatenate([darks()[:1], flats(), 3.0 * flats()[:1]]), np.concatenate([flats()[:1], darks()])
    assert_reads(dxchange(tmp_path / "s.h5", data_white=white, data_dark=dark))


@pytest.mark.parametrize(
    ("references", "message"),
    [({"data_white": darks(), "data_dark": flats()}, "no beam above"), ({"data_white": flats(5)}, "5 × 64 pixels")],
)
def test_wrong_flats_are_refused(tmp_path, references, message):
    with pytest.raises(ValueError, match=f"{message}.*--flats"):
        open_scan(dxchange(tmp_path / "s.h5", **references))


def test_bad_pixels_are_repaired_and_counted(tmp_path):
    data, white = counts().astype("f4"), flats()
    data[3, 0, 30], data[4, 1, 31], data[5, 2, 32], data[6, 0, 0] = np.nan, np.inf, OFFSET, -5
    data[:, 1, 25], white[:, 1, 25] = OFFSET + 1, OFFSET + 1  # dead
    data[:, 2, 38] = 65_535  # stuck
    path = dxchange(tmp_path / "s.h5", data=data, data_white=white)
    assert_reads(path, tolerance=0.12)
    with open_scan(path) as scan:
        assert scan.read(slice(None)).repaired == 4 + 2 * 30


@pytest.mark.parametrize("dtype", ["u2", "u4"], ids=["saturated", "masked by a photon counter"])
def test_a_lone_pixel_at_the_largest_count_is_repaired(tmp_path, dtype):
    data = counts().astype(dtype)
    data[7, 1, 30] = np.iinfo(dtype).max
    assert_reads(dxchange(tmp_path / "s.h5", data=data), tolerance=0.05)


def test_dead_rows_come_from_the_rows_beside_them_however_the_rows_are_read(tmp_path):
    data, white = counts(rows=12), flats(12)
    data[:, 4:7], white[:, 4:7] = 0, 0
    path = dxchange(tmp_path / "s.h5", data=data, data_white=white)
    assert_reads(path, truth=integrals(rows=12), tolerance=0.02)
    with open_scan(path) as scan:
        np.testing.assert_array_equal(scan.line_integrals(slice(5, 6))[0], scan.line_integrals()[5])


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (0, "blank"),
        (np.nan, "blank"),
        (65_535, "blank"),
        (OFFSET + 4 * NOISE[0], "blocked beam"),
        (OFFSET + 0.4 * (counts()[0] - OFFSET), "blocked beam"),
        (OFFSET + 3.0 * (counts()[0] - OFFSET), "too bright"),
        (OFFSET + BEAM + 200 * NOISE[0], "no object"),
        (counts()[0] * (np.arange(3) < 1)[:, None], "partly blank"),
    ],
)
def test_bad_frames_become_missing_views(tmp_path, frame, reason):
    data = counts().astype("f4")
    data[[0, 13, 14]] = frame
    notes = assert_reads(dxchange(tmp_path / "s.h5", data=data), np.delete(DEGREES, [0, 13, 14]))
    assert f"0, 13, 14 ({reason}" in notes


@pytest.mark.parametrize("filler", [0, np.nan])
def test_most_views_may_be_blank(tmp_path, filler):
    data = np.where((DEGREES % 30 == 0)[:, None, None], integrals(), filler)
    assert_reads(without_flats(tmp_path / "s.h5", data), DEGREES[::5])


def test_the_beam_may_be_lost_for_most_of_the_scan(tmp_path):
    data = np.where((DEGREES < 60)[:, None, None], counts(), OFFSET + 4 * NOISE)
    assert_reads(dxchange(tmp_path / "s.h5", data=data), DEGREES[:10])


def test_a_plate_that_outgrows_the_detector_and_a_decaying_beam_lose_no_frames(tmp_path):
    theta = np.deg2rad(DEGREES)[:, None, None]
    reach = (40 * np.cos(theta)) ** 2 + (6 * np.sin(theta)) ** 2
    plate = 60 / reach * np.sqrt(np.maximum(reach - (np.arange(WIDTH) - 31.5) ** 2, 0)) * np.ones((3, 1))
    for truth in (plate, integrals() + np.linspace(0, 0.7, 30)[:, None, None]):
        assert_reads(dxchange(tmp_path / "s.h5", data=OFFSET + BEAM * np.exp(-truth)), truth=truth)


def test_odd_frames_can_be_kept(tmp_path):
    truth = integrals() + 1.0 * (DEGREES == 60)[:, None, None]
    path = dxchange(tmp_path / "s.h5", data=OFFSET + BEAM * np.exp(-truth))
    assert "--keep-odd-frames" in assert_reads(path, DEGREES[DEGREES != 60])
    assert_reads(path, truth=truth, keep_odd_frames=True)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_scan_without_beam_is_refused(tmp_path, value):
    with pytest.raises(ValueError, match="0 usable views"):
        open_scan(dxchange(tmp_path / "s.h5", data=np.full((30, 3, WIDTH), value)))


def test_a_real_sinogram_of_counts_matches_its_corrected_copy():
    if "FCDM_TEST_DATA" not in os.environ:
        pytest.skip("FCDM_TEST_DATA does not name a folder of real scans")
    folder = Path(os.environ["FCDM_TEST_DATA"])
    with (
        open_scan(folder / "raw/tubes_360.tif", angle_range=(0, 360), endpoint=True) as raw,
        open_scan(folder / "scans/tubes.npz") as corrected,
    ):
        np.testing.assert_allclose(raw.angles[:-1], corrected.angles, atol=1e-6)
        assert np.median(np.abs(raw.line_integrals()[:, :-1] - corrected.line_integrals())) < 0.01
