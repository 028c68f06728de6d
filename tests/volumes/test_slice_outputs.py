"""Slices in each format, type and unit, read back with the library of the viewer that they are for."""

import json
import os
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from discs import disc_image, disc_sinogram, half_turn
from io_scans import nxtomo_frames, write_nxtomo, write_without_flats
from known_views import names

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.volumes.stacks import ome_zarr
from fcdm_diffusers.volumes.stacks.base import Layout
from fcdm_diffusers.volumes.staging import Staging

ROWS, WIDTH = 5, 48
PLAIN = {"method": "fbp", "center": (WIDTH - 1) / 2, "tilt": 0, "workers": 1, "progress": False}
OUTPUTS = ["out.tif", "out.h5", "out.npy", "out/", "out.ome.zarr"]


@pytest.fixture
def scan(tmp_path):
    views = disc_sinogram(half_turn(60), WIDTH)[:, None] * np.linspace(1, 2, ROWS)[:, None]
    return write_without_flats(tmp_path / "scan.h5", views.astype("f4"), np.rad2deg(half_turn(60)))


@pytest.fixture
def floats(scan, tmp_path_factory):
    reconstruct_scan(scan, path := tmp_path_factory.mktemp("floats") / "out.npy", **PLAIN)
    return np.load(path)


def place(folder, name):
    if name.endswith(".zarr"):
        pytest.importorskip("zarr")
    return f"{folder}{os.sep}{name}"


def read(path):
    """The slices and the record."""
    path = Path(path)
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["exchange/data"][:], json.loads(file["process/fcdm/record"][()])
    if path.suffix == ".zarr":
        group = pytest.importorskip("zarr").open_group(path, mode="r")
        return group["0"][:], group.attrs["fcdm"]
    load = np.load if path.suffix == ".npy" else tifffile.imread
    return load(sorted(path.iterdir()) if path.is_dir() else path), json.loads(Path(f"{path}.json").read_text())


def test_plain_slices_are_the_objects(floats):
    truth = disc_image(WIDTH) / WIDTH * np.linspace(1, 2, ROWS)[:, None, None]
    assert np.sqrt(np.mean((floats - truth) ** 2)) < 0.04 * truth.max()


@pytest.mark.parametrize("dtype", ["float32", "uint16", "uint8"])
@pytest.mark.parametrize("name", OUTPUTS)
def test_each_format_and_type_holds_the_same_values(tmp_path, scan, floats, name, dtype):
    reconstruct_scan(scan, output := place(tmp_path, name), dtype=dtype, pixel_size=0.02, units="per-cm", **PLAIN)
    slices, record = read(output)
    assert (slices.dtype, record["values"], record["voxel_size_um"]) == (dtype, "attenuation per cm", [20, 20, 20])
    step = 1e-5
    if dtype != "float32":
        (low, high), most = record["window"], np.iinfo(dtype).max
        assert (slices.min(), slices.max()) == (0, most)
        slices = low + slices * (step := (high - low) / most)
    np.testing.assert_allclose(slices, floats / 0.002, atol=0.51 * step + 1e-5)


def test_a_window_clips_and_says_so(tmp_path, scan, floats):
    high = float(floats.max()) / 2
    with pytest.warns(UserWarning, match="--window 0 .* clips"):
        reconstruct_scan(scan, tmp_path / "out.npy", dtype="uint8", window=(0, high), **PLAIN)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), 255 * (floats / high).clip(0, 1), atol=0.501)


def test_a_tiff_of_a_folder_has_its_rows_number_and_imagejs_calibration(tmp_path, scan, floats):
    reconstruct_scan(scan, tmp_path / "out", rows="2:4", dtype="uint16", pixel_size=0.02, **PLAIN)
    assert names(tmp_path / "out") == ["slice_00002.tif", "slice_00003.tif"]
    with tifffile.TiffFile(tmp_path / "out/slice_00003.tif") as file:
        said = file.imagej_metadata
        np.testing.assert_allclose(said["c0"] + said["c1"] * file.asarray(), floats[3], atol=1e-5)
        assert (said["unit"], said["spacing"], file.pages.first.resolution) == ("um", 20, (0.05, 0.05))


def test_silx_finds_the_plot_of_an_hdf5_output(tmp_path, scan):
    nxdata = pytest.importorskip("silx.io.nxdata")
    reconstruct_scan(scan, tmp_path / "out.h5", pixel_size=0.02, units="per-mm", **PLAIN | {"method": "fcdm"}, std=True)
    with h5py.File(tmp_path / "out.h5") as file:
        plot = nxdata.get_default(file)
        assert plot.is_valid and plot.interpretation == "image" and plot.signal.attrs["units"] == "1/mm"
        assert plot.signal == file["exchange/data"] and plot.errors == file["exchange/std"]
        np.testing.assert_allclose([np.diff(axis).mean() for axis in plot.axes], 0.02)


def test_ome_zarr_has_a_pyramid_of_means_with_their_voxel_sizes(tmp_path, scan, floats, monkeypatch):
    monkeypatch.setattr(ome_zarr, "_SMALLEST_LEVEL", 12)
    monkeypatch.setattr(ome_zarr, "_DEEPEST_CHUNK", 2)
    reconstruct_scan(scan, output := place(tmp_path, "out.ome.zarr"), pixel_size=0.02, **PLAIN)
    group = pytest.importorskip("zarr").open_group(output, mode="r")
    (image,) = group.attrs["multiscales"]
    levels = [group[level["path"]][:] for level in image["datasets"]]
    scales, shifts = zip(*(level["coordinateTransformations"] for level in image["datasets"]), strict=True)
    assert [level.shape for level in levels] == [(5, 48, 48), (3, 24, 24), (2, 12, 12)]
    assert [step["scale"] for step in scales] == [[20] * 3, [40] * 3, [80] * 3]
    assert [step["translation"] for step in shifts] == [[0] * 3, [10] * 3, [30] * 3]
    assert {axis["unit"] for axis in image["axes"]} == {"micrometer"}
    np.testing.assert_array_equal(levels[0], floats)
    halved = floats[[0, 1, 2, 3, 4, 4]].reshape(3, 2, 24, 2, 24, 2).mean((1, 3, 5))
    np.testing.assert_allclose(levels[1], halved, atol=1e-7)


def test_a_pyramids_memory_does_not_grow_with_its_height(tmp_path):
    peaks, image = [], np.random.default_rng(0).random((1, 65, 65), "f4")
    for number, rows in enumerate((130, 130, 650)):  # the first run also pays for imports
        stack = Layout(range(rows), (65, 65), {"data": image.dtype}, "", None, None, None, "{}")
        tracemalloc.start()
        with ome_zarr.WRITER.create({"data": Path(place(tmp_path, f"{number}.zarr"))}, stack) as write:
            for row in range(rows):
                write("data", row, image)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_run_stopped_while_writing_keeps_the_old_output_and_goes_on(tmp_path, scan, floats, monkeypatch, name):
    def load_or_stop(self, row, key):
        if (row, key) == (ROWS - 1, "data"):
            raise KeyboardInterrupt
        return load(self, row, key)

    output, load, said = place(tmp_path, name), Staging.load, []
    reconstruct_scan(scan, output, rows="3:5", **PLAIN)
    with pytest.raises(FileExistsError, match="--overwrite"):
        reconstruct_scan(scan, output, **PLAIN)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fcdm_diffusers.volumes.job._MOST_BLOCK_ROWS", 1)
        patch.setattr(Staging, "load", load_or_stop)
        reconstruct_scan(scan, output, overwrite=True, **PLAIN)
    np.testing.assert_array_equal(read(output)[0], floats[3:5])
    reconstruct_scan(scan, output, overwrite=True, dtype="uint16", log=said.append, **PLAIN)
    assert "Resuming: 5 of 5 rows are done." in said and read(output)[0].shape == floats.shape
    assert not list(tmp_path.glob("*partial"))


@pytest.mark.parametrize("name", ["out/", "out.ome.zarr"])
def test_the_errors_of_a_folder_lie_beside_it_and_go_with_it(tmp_path, scan, name):
    output, std = place(tmp_path, name), tmp_path / name.replace("out", "out.std")
    reconstruct_scan(scan, output, rows=":2", std=True, dtype="uint8", **PLAIN | {"method": "fcdm", "rounds": 1})
    errors = tifffile.imread(sorted(std.iterdir())) if name == "out/" else read(std)[0]
    assert errors.dtype == np.float32 and errors.shape == (2, WIDTH, WIDTH) and errors.mean() > 0
    reconstruct_scan(scan, output, overwrite=True, **PLAIN)
    assert not std.exists()


def test_a_folder_with_other_files_is_never_replaced(tmp_path, scan, monkeypatch):
    for name in ("mine", "empty", "here"):
        (tmp_path / name).mkdir()
    (tmp_path / "mine/notes.txt").write_text("keep")
    (tmp_path / "link").symlink_to(tmp_path / "empty")
    monkeypatch.chdir(tmp_path / "here")
    for output, message in [("../mine", "such as notes.txt"), (tmp_path, "holds the input"), ("./", "a new folder")]:
        with pytest.raises((ValueError, OSError), match=message):
            reconstruct_scan(scan, output, overwrite=True, **PLAIN)
    reconstruct_scan(scan, "../link/", **PLAIN)
    assert len(names(tmp_path / "empty")) == ROWS and names(tmp_path / "mine") == ["notes.txt"]


@pytest.mark.parametrize(("flip", "undone"), [("x_flipped", np.s_[..., ::-1]), ("y_flipped", np.s_[:, ::-1])])
def test_a_flipped_detector_gives_the_same_slices(tmp_path, flip, undone):
    frames, *rest = nxtomo_frames()
    flipped = write_nxtomo(tmp_path / "flipped.nx", frames[undone], *rest)
    with h5py.File(flipped, "r+") as file:
        file[next(iter(file))][f"instrument/detector/{flip}"] = True
    for scan in (flipped, write_nxtomo(tmp_path / "upright.nx", frames, *rest)):
        reconstruct_scan(scan, scan.with_suffix(".npy"), **PLAIN | {"center": (frames.shape[2] - 1) / 2})
    np.testing.assert_allclose(np.load(tmp_path / "flipped.npy"), np.load(tmp_path / "upright.npy"), atol=1e-4)


@pytest.mark.parametrize("name", OUTPUTS)
def test_our_slices_are_not_taken_for_a_scan(tmp_path, scan, name):
    reconstruct_scan(scan, output := place(tmp_path, name), dtype="uint16", **PLAIN)
    with pytest.raises(ValueError, match="holds reconstructed slices.*scan.h5"):
        open_scan(output, angle_range=(0, 180))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "per-mm"}, "needs the pixel size.*--pixel-size"),
        ({"window": (0, 1)}, "--window goes with --dtype"),
        ({"window": (1, 1), "dtype": "uint8"}, "greater HIGH"),
        ({"std": True}, "leave out --std"),
        ({"size": "whole"}, "--size takes"),
        ({"report": "out.txt"}, "end out.txt in .html"),
        ({"report": "out/report.html"}, "within the output"),
    ],
)
def test_what_cannot_be_written_is_refused_at_once(tmp_path, scan, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        reconstruct_scan(scan, "out/", **PLAIN | options)
    assert names(tmp_path) == ["scan.h5"]
