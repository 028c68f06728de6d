"""More than one scan where one is expected: second series, turns of a changing sample, helices and time points."""

import numpy as np
import pytest
import tifffile
from io_outputs import write_hdf5
from io_scans import BEAM, DEGREES, OFFSET, WIDTH, assert_reads, counts, integrals, noisy, write_tiffs
from io_scans import write_dxchange as dxchange

from fcdm_diffusers.io import ScanWarning, open_scan

HALF = {"angle_range": (0, 180)}
GOLDEN = np.arange(180) * 111.24611797
ORDERS = {
    "three turns": np.arange(180) * 6.0,
    "wrapped": np.arange(180) * 6.0 % 360,
    "a step that does not divide": np.arange(180) * 5.9,
    "repeated half turns": np.tile(DEGREES, 3),
    "there and back": np.r_[DEGREES, DEGREES[::-1]],
    "interlaced": np.r_[DEGREES, DEGREES + 3],
    "one and a half": np.arange(90) * -6.0,
    "golden": GOLDEN,
    "golden within a half turn": GOLDEN % 180,
}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Tomo/rock_{:03}.tif", "Tomo_2/rock_{:03}.tif"),
        ("rock1_{:03}.tif", "rock2_{:03}.tif"),
        ("rock_{:03}.tif", "rock_restart_{:03}.tif"),
        ("rock_1030{0:02}_{0:03}.tif", "rock_1145{0:02}_{0:03}.tif"),
    ],
)
@pytest.mark.parametrize("done", [25, 15, 5])
def test_a_restarted_scan_is_refused(tmp_path, first, second, done):
    names = [first.format(index) for index in range(done)] + [second.format(index) for index in range(30 - done)]
    with pytest.raises(ValueError, match="more than one series"):
        open_scan(write_tiffs(tmp_path, names), **HALF)


def test_a_second_series_is_a_warning_where_the_angles_fit_the_first(tmp_path):
    write_tiffs(write_tiffs(tmp_path), [f"again/proj_{index}.tif" for index in range(6)], data=counts()[:6])
    np.savetxt(tmp_path / "a.txt", DEGREES)
    assert "Warning: Left out, as not of the series: again/proj_0" in assert_reads(tmp_path, angles=tmp_path / "a.txt")


@pytest.mark.parametrize(("name", "is_warned_of"), [("align_{}.tif", True), ("recon_{}.tif", False)])
def test_leaving_out_what_looks_like_data_is_a_warning(tmp_path, name, is_warned_of):
    write_tiffs(write_tiffs(tmp_path), [name.format(index) for index in range(12)], data=counts()[:12])
    notes = assert_reads(tmp_path, **HALF)
    assert name.format(0) in notes and ("Warning" in notes) == is_warned_of


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("photons", [1, 0.002])
def test_turns_of_a_still_sample_merge(tmp_path, order, photons):
    degrees = ORDERS[order]
    decay = np.linspace(1, 0.85, len(degrees))[:, None, None]
    data, white = noisy(counts(degrees), 0, photons * decay), np.full((1, 3, WIDTH), OFFSET + photons * BEAM)
    with open_scan(dxchange(tmp_path / "s.h5", degrees, "deg", data=data, data_white=white)) as scan:
        assert len(scan.angles) == len(degrees) and not scan.warnings


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("change", ["grows", "drifts", "climbs"])
def test_turns_of_a_changing_sample_are_refused(tmp_path, order, change):
    degrees = ORDERS[order]
    data = []
    for angle, time in zip(degrees, np.linspace(0, 1, len(degrees)), strict=True):
        if change == "climbs":
            data.append(
                np.concatenate([counts([angle], rows=1, zoom=1.1 - 0.1 * (row + 4 * time)) for row in range(3)], 1)
            )
        else:
            data.append(counts([angle], **{"zoom": 1 + 0.3 * time} if change == "grows" else {"center": 28 + 8 * time}))
    path = dxchange(tmp_path / "s.h5", degrees, "deg", data=noisy(np.concatenate(data)))
    with pytest.raises(ValueError, match="turns differ.*--frames 0:"):
        open_scan(path)
    with open_scan(path, assume_still=True) as scan:
        assert len(scan.angles) == len(degrees)


def test_a_slight_change_is_a_warning_and_one_turn_can_be_chosen(tmp_path):
    turn = np.arange(60) * 6.0
    data = np.concatenate([counts(turn), counts(turn, zoom=1.03)])
    path = dxchange(tmp_path / "s.h5", np.r_[turn, turn + 360], data=data)
    with pytest.warns(ScanWarning, match="turns differ.*--frames 0:60"):
        open_scan(path).close()
    assert_reads(path, turn + 360, integrals(turn, zoom=1.03), frames="60:")
    assert_reads(path, turn, frames=(0, 60), angle_range=(0, 720))
    for frames in ("7", "60:200", "a:b"):
        with pytest.raises(ValueError, match="--frames takes A:B within the scan's 0:120"):
            open_scan(path, frames=frames)


def test_without_a_pixel_size_a_climbing_stage_is_refused_and_a_jittering_one_is_read(tmp_path):
    fields = {"definition": "NXtomo", "instrument/detector/data": integrals(), "sample/rotation_angle": DEGREES}

    def scan(name, heights):
        more = fields | {"sample/z_translation": (heights, "mm"), "sample/y_translation": (heights, "mm")}
        return write_hdf5(tmp_path / name, {f"entry/{key}": value for key, value in more.items()})

    with pytest.raises(ValueError, match="helical"):
        open_scan(scan("helix.nx", 0.01 * np.arange(30)))
    assert_reads(scan("dithered.nx", np.random.default_rng(0).uniform(0, 0.05, 30)))


@pytest.mark.parametrize(
    ("settings", "second"),
    [
        ({"imagej": True, "metadata": {"axes": "TZYX"}}, "30:60"),
        ({"ome": True, "metadata": {"axes": "TZYX"}}, "30:60"),
        ({"imagej": True, "metadata": {"axes": "ZCYX"}}, "1:60:2"),
        ({"photometric": "minisblack"}, "30:60"),
    ],
)
def test_a_hyperstack_is_not_one_scan(tmp_path, settings, second):
    stack = np.stack([integrals(), 0.5 * integrals()], int(second.count(":") == 2)).astype("f4")
    tifffile.imwrite(path := tmp_path / "s.tif", stack, **settings)
    for place in (path, tmp_path):
        with pytest.raises(ValueError, match="hyperstack.*--frames 0:"):
            open_scan(place, **HALF)
    assert_reads(path, truth=0.5 * integrals(), frames=second, **HALF)


def test_imagej_frames_alone_are_views_and_equal_stacks_in_a_folder_are_warned_of(tmp_path):
    for name in ("t0.tif", "t1.tif"):
        tifffile.imwrite(tmp_path / name, integrals().astype("f4"), imagej=True, metadata={"axes": "TYX"})
    assert_reads(tmp_path / "t0.tif", **HALF)
    with pytest.warns(ScanWarning, match="time point"):
        open_scan(tmp_path, **HALF).close()


@pytest.mark.parametrize(
    ("views", "before", "after"),
    [
        ("Tomo/IMAT0675_Tomo_{}", "Flat_Before/IMAT0674_Flat_Before_{}", "Flat_After/IMAT0675_Flat_After_{}"),
        ("s_0012_{}", "s_0011_flat_{}", "s_0012_flat_{}"),
        ("s_0012_{}", "flat_{}", "s_0012_flat_after_{}"),
    ],
)
def test_flats_from_before_and_after_count_whichever_shares_the_run_number(tmp_path, views, before, after):
    files = {views.format(at): frame for at, frame in enumerate(counts())}
    for pattern, change in [(before, 2000), (after, -2000)]:
        files |= {pattern.format(at): np.full((3, WIDTH), BEAM + OFFSET + change, "u2") for at in range(4)}
    for name, frame in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    assert "Warning" not in assert_reads(tmp_path, angle_range=(0, 180), darks=OFFSET)


def test_unnamed_flats_in_the_run_before_and_at_the_end_of_the_scans_own(tmp_path):
    white = np.full((4, 3, WIDTH), BEAM + OFFSET, "u2")
    names = [f"s_11_{at}.tif" for at in range(4)] + [f"s_12_{at}.tif" for at in range(34)]
    write_tiffs(tmp_path, names, None, None, np.concatenate([white, counts(), white]))
    assert_reads(tmp_path, angle_range=(0, 180), darks=OFFSET)
