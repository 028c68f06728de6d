"""Flats and darks that are wrong, unmarked, or in other places."""

import numpy as np
import pytest
import tifffile
from io_outputs import write_hdf5
from io_scans import BEAM, DEGREES, OFFSET, WIDTH, assert_reads, counts, darks, flats, integrals, noisy, write_tiffs
from io_scans import write_dxchange as dxchange

from fcdm_diffusers.io import ScanWarning, open_scan

HALF = {"angle_range": (0, 180)}
NOISY = {"tolerance": 0.08}


def gains(rows):
    return 1 + 0.04 * np.random.default_rng(5).standard_normal((rows, WIDTH))


def save(folder, pattern, frames, first=0):
    for number, frame in enumerate(frames, first):
        (path := folder / pattern.format(number)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, frame)
    return folder


@pytest.mark.parametrize("share", [1, 0.97, 0.5, 0.1])
@pytest.mark.parametrize("strength", [1, 0.05])
def test_darks_that_all_saw_the_beam_are_refused(tmp_path, share, strength):
    data = OFFSET + BEAM * np.exp(-strength * integrals())
    frames = {"data": data, "data_white": flats(), "data_dark": OFFSET + share * (flats() - OFFSET)}
    frames = {name: noisy(each, seed, gains(3)) for seed, (name, each) in enumerate(frames.items())}
    with pytest.raises(ValueError, match="darks.*--darks"):
        open_scan(path := dxchange(tmp_path / "s.h5", **frames))
    assert_reads(path, truth=strength * integrals(), darks=OFFSET, **NOISY)


def test_darks_taken_with_the_sample_in_the_beam_are_refused(tmp_path):
    for white in (flats(), None):
        with pytest.raises(ValueError, match="dark"):
            open_scan(dxchange(tmp_path / "s.h5", data_white=white, data_dark=counts()[:2]))


def test_a_weak_beam_on_a_high_noisy_dark_is_no_lit_dark(tmp_path):
    rng = np.random.default_rng(0)
    means = {
        "data": np.exp(-3 * integrals()),
        "data_white": np.ones((9, 3, WIDTH)),
        "data_dark": np.zeros((4, 3, WIDTH)),
    }
    frames = {name: rng.normal(1000, 3, each.shape) + rng.poisson(40 * each) for name, each in means.items()}
    with open_scan(dxchange(tmp_path / "s.h5", **frames)) as scan:
        assert len(scan.angles) == 30


@pytest.mark.parametrize("level", [OFFSET, str(OFFSET), [f"{OFFSET}.0"]])
def test_a_dark_given_as_one_number(tmp_path, level):
    assert_reads(dxchange(tmp_path / "s.h5", data_dark=5 * darks()), darks=level)


def test_levels_for_both_and_a_dark_of_zero(tmp_path):
    np.save(tmp_path / "s.npy", counts(zoom=3) - OFFSET)
    assert "Warning" not in assert_reads(tmp_path / "s.npy", truth=integrals(zoom=3), flats=BEAM, darks=0, **HALF)
    path = dxchange(tmp_path / "s.h5", data=counts() - OFFSET, data_white=flats() - OFFSET)
    assert_reads(path, darks="0")


@pytest.mark.parametrize("dark", [OFFSET, [OFFSET]])
def test_an_array_of_one_dark_value(tmp_path, dark):
    np.savez(tmp_path / "s.npz", data=counts(), theta=DEGREES, flats=flats(), dark=dark)
    assert_reads(tmp_path / "s.npz")
    np.save(tmp_path / "d.npy", dark)
    assert_reads(dxchange(tmp_path / "s.h5", data_dark=None), darks=tmp_path / "d.npy")


@pytest.mark.parametrize("name", ["s.h5", "s.npz"])
def test_every_flag_takes_a_dataset(tmp_path, name):
    arrays = {"a": counts(), "b": flats(), "c": darks(), "d": DEGREES}
    path = tmp_path / name
    write_hdf5(path, arrays) if name == "s.h5" else np.savez(path, **arrays)
    assert_reads(f"{path}::a", flats=f"{path}::b", darks=[f"{path}::c"], angles=f"{path}::d")
    with pytest.raises(ValueError, match="a, b, c, d|/a, /b"):
        open_scan(f"{path}::a", angles=f"{path}::e")


def test_a_dataset_of_a_file_that_has_none_is_refused(tmp_path):
    np.save(tmp_path / "s.npy", integrals())
    with pytest.raises(ValueError, match="is none of them"):
        open_scan(f"{tmp_path}/s.npy::data", **HALF)


def test_files_and_folders_of_references_alone(tmp_path):
    path = dxchange(tmp_path / "s.h5", data_white=None, data_dark=None)
    np.savez(tmp_path / "r.npz", flats=flats(), darks=darks())
    save(save(tmp_path / "r", "ob/{}.tif", flats()), "df/{}.tif", darks())
    for place in (tmp_path / "r.npz", tmp_path / "r"):
        assert "2 flats and 2 darks" in assert_reads(path, flats=place, darks=place)


@pytest.mark.parametrize(("zoom", "noise"), [(1, False), (0.3, True), (2.5, True)])
@pytest.mark.parametrize("layout", ["DFV", "FDVF", "VFD", "DvFw", "DVF"])
def test_references_numbered_within_the_series(tmp_path, layout, zoom, noise):
    views = counts(zoom=zoom)
    parts = {"D": darks(), "F": flats(), "V": views, "v": views[:14], "w": views[14:]}
    frames = np.concatenate([parts[part] for part in layout])
    save(tmp_path, "rock{:04}.tif", noisy(frames, gains=gains(3)) if noise else frames, 1)
    notes = assert_reads(tmp_path, truth=integrals(zoom=zoom), tolerance=0.08 if noise else 1e-3, **HALF)
    assert "Warning: Took frames" in notes


def test_references_among_pages_with_an_angle_for_every_frame_or_every_view(tmp_path):
    tifffile.imwrite(tmp_path / "s.tif", np.concatenate([darks(), flats(), counts()]))
    for listed in (DEGREES, np.r_[np.zeros(4), DEGREES]):
        np.savetxt(tmp_path / "a.txt", listed)
        assert "0–1 as darks" in assert_reads(tmp_path / "s.tif", angles=tmp_path / "a.txt")


def test_flats_with_high_numbers_do_not_stretch_the_range(tmp_path):
    save(save(tmp_path, "p_{:04}.tif", counts()), "p_{:04}.tif", flats(), 1000)
    assert_reads(tmp_path, darks=OFFSET, **HALF)


def test_flats_given_from_within_the_series_leave_no_gap(tmp_path):
    save(tmp_path, "p_{:02}.tif", np.concatenate([counts()[:14], flats(), counts()[14:]]))
    assert_reads(tmp_path, flats=tmp_path / "p_1[45].tif", darks=OFFSET, **HALF)


def test_darks_alone_at_the_start_of_a_range_are_warned_of(tmp_path):
    save(save(tmp_path, "p_{}.tif", np.concatenate([darks(), counts()])), "flat_{}.tif", flats())
    with pytest.warns(ScanWarning, match="Frames 0–1 hold no view.*--frames 2:32 --angle-range -12 180,"):
        open_scan(tmp_path, **HALF).close()
    assert "Warning" not in assert_reads(tmp_path, frames="2:32", darks=OFFSET, angle_range=(-12, 180))


def test_an_overexposed_view_is_no_flat(tmp_path):
    data = counts() - float(OFFSET)
    data[0] *= 1.5
    np.save(tmp_path / "s.npy", data)
    assert "(too bright)" in assert_reads(tmp_path / "s.npy", DEGREES[1:], **HALF)


@pytest.mark.parametrize(
    ("flat", "dark", "is_warned_of"),
    [
        ("BG_before_{}", "DF_before_{}", False),
        ("air{}", "background_{}", False),
        ("gain/{}", "offset/{}", False),
        ("leer_{}", "zu_{}", True),
        ("run101_{:03}", "run102_{:03}", True),
    ],
)
@pytest.mark.parametrize("many", [1, 10])
def test_references_under_other_names_or_run_numbers(tmp_path, flat, dark, is_warned_of, many):
    save(tmp_path, "run103_{:03}.tif", noisy(counts(), 1, gains(3)))
    save(tmp_path, f"{flat}.tif", noisy(np.tile(flats(), (many, 1, 1)), 2, gains(3)))
    save(tmp_path, f"{dark}.tif", np.tile(darks(), (many, 1, 1)))
    notes = assert_reads(tmp_path, **NOISY, **HALF)
    assert f"{2 * many} flats and {2 * many} darks" in notes and ("Warning" in notes) == is_warned_of


def test_references_of_other_runs_in_sibling_folders(tmp_path):
    for pattern, frames in [("ct_0012/a_{}.tif", counts()), ("ob_0011/b_{}.tif", flats()), ("df_9/c_{}.tif", darks())]:
        save(tmp_path, pattern, frames)
    assert_reads(tmp_path / "ct_0012", **HALF)


def test_flats_of_another_exposure_and_no_flats_are_warned_of(tmp_path):
    with pytest.warns(ScanWarning, match="1.7 times as bright as the flats"):
        open_scan(dxchange(tmp_path / "s.h5", data_white=0.6 * flats())).close()
    with (
        pytest.warns(ScanWarning, match="without flats"),
        open_scan(write_tiffs(tmp_path / "t", flat=None), **HALF) as scan,
    ):
        assert scan.notes[-1] == f"Warning: {scan.warnings[0]}"


@pytest.mark.parametrize("rows", [WIDTH, 9])
@pytest.mark.parametrize("container", ["hdf5", "folder"])
def test_references_turn_with_a_detector_on_its_side(tmp_path, rows, container):
    profile = np.linspace(0.5, 1, WIDTH)
    data, white = (
        np.rint(OFFSET + (each - OFFSET) * profile).swapaxes(1, 2) for each in (counts(rows=rows), flats(rows))
    )
    dark = darks(rows).swapaxes(1, 2)
    if container == "hdf5":
        path = dxchange(tmp_path / "s.h5", data=data, data_white=white, data_dark=dark)
    else:
        path = save(save(save(tmp_path, "p{}.tif", data), "flat{}.tif", white), "dark{}.tif", dark)
    assert "Warning" not in assert_reads(path, truth=integrals(rows=rows), axes="theta:x:y", **HALF)


@pytest.mark.parametrize("rows", [WIDTH, 9])
@pytest.mark.parametrize("turn", [1, -1, 2])
def test_flats_that_were_not_turned_with_the_projections(tmp_path, rows, turn):
    data, white = noisy(counts(rows=rows), 1, gains(rows)), noisy(flats(rows), 2, gains(rows))
    white, dark = (np.rot90(each, turn, (1, 2)) for each in (white, darks(rows)))
    path = dxchange(tmp_path / "s.h5", data=data, data_white=white, data_dark=dark)
    assert "Warning: The flats do not lie" in assert_reads(path, truth=integrals(rows=rows), **NOISY)


@pytest.mark.parametrize("rows", [WIDTH, 9])
def test_turned_flats_without_a_pattern_to_go_by_are_refused(tmp_path, rows):
    profile = 1 - 0.4 * np.linspace(-0.6, 1, WIDTH) ** 2
    data, white = (noisy(each, seed, profile) for seed, each in enumerate((counts(rows=rows), flats(rows))))
    with pytest.raises(ValueError, match="on their side"):
        open_scan(dxchange(tmp_path / "s.h5", data=data, data_white=white.swapaxes(1, 2)))


def test_unmarked_flats_serve_though_frames_leaves_them_out(tmp_path):
    np.save(tmp_path / "s.npy", np.concatenate([darks(), flats(), counts()]))
    np.savetxt(tmp_path / "angles.txt", DEGREES)
    assert_reads(tmp_path / "s.npy", DEGREES[::3], angles=tmp_path / "angles.txt", frames="4::3")
