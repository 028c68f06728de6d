import numpy as np
import pytest
import tifffile
from io_scans import DEGREES, OFFSET, assert_reads, counts, darks, flats, integrals, write_tiffs

from fcdm_diffusers.io import open_scan

HALF = {"angle_range": (0, 180)}


@pytest.mark.parametrize(
    ("name", "flat", "dark"),
    [
        (lambda i: f"{i}.TIF", "White{}.TIF", "DarkField{}.TIF"),
        (lambda i: f"job7_{i + 998:04}.tiff", "job7_ob_{}.tiff", "job7_dc_{}.tiff"),
        (lambda i: f"white_oak_{i}.tif", "white_oak_flat_{}.tif", "white_oak_dark_{}.tif"),
        (lambda i: f"run2.{i:04}.tif", "OpenBeam_{}.tif", "DC{}.tif"),
        (lambda i: f"p_{10 * i}.tif", "flats/{}.tif", "darks/{}.tif"),
        (lambda i: f"tomo/img_{i}.tif", "flat/img_{}.tif", "dark/img_{}.tif"),
        (lambda i: f"s_{1.5 * i - 20:g}deg.tif", "flat_{}.tif", "dark_{}.tif"),
        (lambda i: f"s_{int(4.5 * i)}.tif", "flat_{}.tif", "dark_{}.tif"),
        (lambda i: f"s_{1700000000 + 7 * i + i % 3}_{i:03}.tif", "flat_{}.tif", "dark_{}.tif"),
    ],
)
def test_names_order_the_files_and_a_gap_is_a_missing_view(tmp_path, name, flat, dark):
    names = [None if index in (7, 8, 20) else name(index) for index in range(30)]
    notes = assert_reads(write_tiffs(tmp_path, names, flat, dark), np.delete(DEGREES, [7, 8, 20]), **HALF)
    assert "2 flats and 2 darks" in notes


def test_flats_that_share_the_counter_leave_no_gap(tmp_path):
    names = [f"img_{index + 2 + 2 * (index > 14):02}.tif" for index in range(30)]
    write_tiffs(tmp_path, names, flat=None, dark="dark_{:02}.tif")
    for number in (17, 18):
        tifffile.imwrite(tmp_path / f"flat_{number}.tif", flats()[0])
    assert_reads(tmp_path, **HALF)


@pytest.mark.parametrize("listed", [DEGREES, np.delete(DEGREES, 7)], ids=["planned", "present"])
def test_an_angle_file_may_list_the_lost_frames_or_not(tmp_path, listed):
    (write_tiffs(tmp_path) / "proj_7.tif").unlink()
    np.savetxt(tmp_path / "angles.txt", listed)
    assert_reads(tmp_path, np.delete(DEGREES, 7), angles=tmp_path / "angles.txt")


def test_stray_files_are_left_out(tmp_path):
    write_tiffs(tmp_path)
    for name in ["proj_9999.tif", "proj_3 (copy).tif", "overview.tif", *(f"recon_{row}.tif" for row in range(40))]:
        tifffile.imwrite(tmp_path / name, counts()[5])
    tifffile.imwrite(tmp_path / "proj_31.tif", counts()[5, :, ::2])
    for name in ("._proj_1.tif", "Thumbs.db", "proj_log.txt"):
        (tmp_path / name).write_text("no picture")
    assert "overview.tif" in assert_reads(tmp_path, **HALF)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_unreadable_files_are_missing_views(tmp_path, compression):
    write_tiffs(tmp_path, compression=compression, byteorder=">")
    (tmp_path / "proj_0.tif").write_bytes(b"")
    (tmp_path / "proj_4.tif").write_bytes((tmp_path / "proj_4.tif").read_bytes()[:-40])
    tifffile.imwrite(tmp_path / "proj_9.tif", counts()[9, :2])
    assert "proj_4.tif is damaged" in assert_reads(tmp_path, np.delete(DEGREES, [0, 4, 9]), **HALF)


@pytest.mark.parametrize("names", ["{}_{}.tif", "scan{}_{}.tif"])
def test_two_series_are_told_apart_by_a_pattern(tmp_path, names):
    first, second = ("left", "right") if names[0] == "{" else (1, 2)
    write_tiffs(tmp_path, [names.format(first, index) for index in range(30)], data=counts(DEGREES + 40))
    write_tiffs(tmp_path, [names.format(second, index) for index in range(30)])
    with pytest.raises(ValueError, match="more than one series.*pattern"):
        open_scan(tmp_path, **HALF)
    assert_reads(tmp_path / names.format(second, "*"), **HALF)


def test_flats_and_darks_under_any_name(tmp_path):
    write_tiffs(tmp_path, flat="proj_10{}.tif", dark="elsewhere/n{}.tif")
    assert_reads(tmp_path, flats=tmp_path / "proj_10?.tif", darks=[tmp_path / "elsewhere"], **HALF)


def test_flats_in_a_folder_beside_the_projections(tmp_path):
    write_tiffs(tmp_path, [f"projections/{index}.tif" for index in range(30)], "ob/{}.tif", "dc/{}.tif")
    assert_reads(tmp_path / "projections", **HALF)


@pytest.mark.parametrize(
    "settings",
    [{}, {"byteorder": ">"}, {"bigtiff": True}, {"compression": "zlib"}, {"imagej": True, "truncate": True}],
    ids=str,
)
def test_a_multi_page_file_whole_and_cut_short(tmp_path, settings):
    tifffile.imwrite(path := tmp_path / "scan.tif", counts(), **settings)
    tifffile.imwrite(tmp_path / "flat.tif", flats()[[0, 1, 1]], photometric="rgb", planarconfig="separate")
    tifffile.imwrite(tmp_path / "dark.tif", darks()[0])
    assert_reads(path, **HALF)
    assert_reads(tmp_path, **HALF)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(OSError, match="truncated|incomplete"):
        open_scan(path, **HALF)


def test_a_lone_file_takes_no_other_scans_flats(tmp_path):
    files = {"pine1": counts(), "pine1_dark": darks(), "pine2_dark": 2 * darks(), "white_oak": counts(DEGREES + 9)}
    for name, frames in files.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", frames)
    assert "No flats" in assert_reads(tmp_path / "pine1.tif", **HALF)


def test_pages_appended_one_by_one_over_several_files(tmp_path):
    for index, frame in enumerate(counts() - OFFSET):
        tifffile.imwrite(tmp_path / f"part_{index // 12}.tif", frame, append=True)
    assert_reads(tmp_path, **HALF)


def test_a_single_sinogram_with_its_flat(tmp_path):
    tifffile.imwrite(tmp_path / "sinogram.tif", counts()[:, 0])
    tifffile.imwrite(tmp_path / "f.tif", flats()[:, 0])
    np.save(tmp_path / "d.npy", darks()[0, 0])
    references = {"flats": tmp_path / "f.tif", "darks": tmp_path / "d.npy"}
    assert_reads(tmp_path / "sinogram.tif", truth=integrals()[:, :1], **references, **HALF)


def test_a_folder_of_sinograms(tmp_path):
    names, truth = [f"sino_{row}.tif" for row in range(5)], integrals(rows=5)
    assert_reads(write_tiffs(tmp_path, names, None, None, truth.swapaxes(0, 1)), truth=truth, **HALF)


def test_a_colour_picture_and_an_empty_folder_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no TIFF"):
        open_scan(tmp_path, **HALF)
    tifffile.imwrite(tmp_path / "s.tif", np.full((30, 64, 3), (200, 0, 0), "u1"))
    with pytest.raises(ValueError, match="is a colour image"):
        open_scan(tmp_path / "s.tif", **HALF)
