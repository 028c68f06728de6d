"""DICOM, PNG, raw frames, MATLAB and Zarr, and MRC's bytes."""

import numpy as np
import pytest
import scipy.io
from io_scans import (
    BEAM,
    DEGREES,
    OFFSET,
    WIDTH,
    assert_reads,
    counts,
    darks,
    flats,
    integrals,
    open_quietly,
    write_tiffs,
)
from lab_files import write_dicom, write_matlab, write_zarr
from PIL import Image

from fcdm_diffusers.io import open_scan

HALF = {"angle_range": (0, 180)}
LEVELS = {"flats": BEAM + OFFSET, "darks": OFFSET}
RAW = {"raw_shape": (3, WIDTH), "raw_type": "uint16"}


def test_png_frames_with_their_flats(tmp_path):
    for name, stack in [("proj", counts()), ("flat", flats()), ("dark", darks())]:
        for number, frame in enumerate(stack):
            Image.fromarray(frame).save(tmp_path / f"{name}_{number}.png")
    assert "Warning" not in assert_reads(tmp_path, **HALF)
    Image.new("RGB", (WIDTH, 30), "red").save(tmp_path / "plot.png")
    with pytest.raises(ValueError, match="colour"):
        open_scan(tmp_path / "plot.png", **HALF)


def test_pictures_beside_tiffs_are_passed_over(tmp_path):
    for number in range(40):
        Image.new("L", (WIDTH, 3)).save(tmp_path / f"movie_{number}.png")
    assert "Warning" not in assert_reads(write_tiffs(tmp_path), **HALF)


@pytest.mark.parametrize("name", ["view_{at}.dcm", "IM{at:04}", "1.2.826.{scrambled}.7", "{scrambled:x}a.dcm"])
def test_dicom_frames_in_the_order_of_their_numbers(tmp_path, name):
    geometry = {"DistanceSourceToDetector": 400, "DistanceSourceToPatient": 100, "ImagerPixelSpacing": [0.2, 0.2]}
    for at, (frame, angle) in enumerate(zip(counts(), DEGREES, strict=True)):
        if at != 7:
            path = tmp_path / name.format(at=at, scrambled=at * 7919 % 1009)
            write_dicom(path, frame, InstanceNumber=at + 1, PositionerPrimaryAngle=angle, **geometry)
    assert "Warning" not in assert_reads(tmp_path, np.delete(DEGREES, 7), **LEVELS)
    with open_quietly(tmp_path) as scan:
        assert scan.fan == {"source_distance": 100, "detector_distance": 400, "pixel_size": 0.2}


@pytest.mark.parametrize("increment", [6, DEGREES.tolist(), [0] + [6] * 29])
def test_one_dicom_file_of_rescaled_frames(tmp_path, increment):
    tags = {"RescaleSlope": 1e-4, "RescaleIntercept": -1, "PositionerPrimaryAngleIncrement": increment}
    path = write_dicom(tmp_path / "s.dcm", np.uint16(1e4 * (integrals() + 1)), PositionerPrimaryAngle=0, **tags)
    assert_reads(path)


@pytest.mark.parametrize("tags", [{"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]}, {}])
def test_dicom_slices_are_refused_by_name(tmp_path, tags):
    for at, frame in enumerate(counts()):
        write_dicom(tmp_path / f"{at}.dcm", frame, InstanceNumber=at, ImagePositionPatient=[0, 0, at], **tags)
    with pytest.raises(ValueError, match="reconstructed DICOM slices"):
        open_scan(tmp_path, **HALF)


def test_raw_frames_in_a_folder_or_one_file(tmp_path):
    (folder := tmp_path / "scan").mkdir()
    for name, stack in [("proj", counts()), ("flat", flats()), ("dark", darks())]:
        (tmp_path / f"{name}.xyz").write_bytes(b"head" + stack.astype(">f4").tobytes())
        for number, frame in enumerate(stack):
            frame.tofile(folder / f"{name}_{number}.raw")
    assert "Warning" not in assert_reads(folder, **HALF, **RAW)
    options = HALF | RAW | {"raw_type": ">f4", "raw_offset": 4, "flats": tmp_path / "flat.xyz", "darks": OFFSET}
    assert "Warning" not in assert_reads(tmp_path / "proj.xyz", **options)
    for place, changes, message in [
        (folder, {}, "give --raw-shape"),
        (folder / "proj_0.raw", {}, "give --raw-shape"),
        (folder, {"raw_shape": (3, WIDTH)}, "Give both"),
        (folder, RAW | {"raw_type": "float"}, "--raw-type takes"),
        (folder, RAW | {"raw_shape": (3, 60)}, "whole number of frames"),
    ]:
        with pytest.raises((ValueError, OSError), match=message):
            open_scan(place, **HALF | changes)


@pytest.mark.parametrize(("wrong", "word"), [({"raw_shape": (WIDTH, 24)}, "swapped"), ({"raw_type": ">u2"}, "order")])
def test_raw_frames_that_are_read_the_wrong_way_are_warned_of(tmp_path, wrong, word):
    counts(rows=24).tofile(path := tmp_path / "s.raw")
    options = HALF | RAW | {"raw_shape": (24, WIDTH), "axes": "theta:y:x", "values": "counts"} | wrong
    with open_quietly(path, **options) as scan:
        assert any(word in warning for warning in scan.warnings)


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("order", [(1, 2, 0), (2, 0, 1), (0, 1, 2), (2, 1, 0), (1, 0, 2)])
@pytest.mark.parametrize("with_angles", [True, False])
def test_matlab_in_any_order_of_axes(tmp_path, version, order, with_angles):
    truth = integrals(rows=12)
    arrays = {"A": truth.transpose(order)} | ({"theta": DEGREES[None]} if with_angles else {})
    path = write_matlab(tmp_path / "s.mat", version, arrays)
    options = {"values": "line-integrals"} | ({} if with_angles else HALF)
    assert "Warning" not in assert_reads(path, truth=truth, **options)
    assert_reads(path, truth=truth, axes=":".join(np.take(["theta", "y", "x"], order)), **options)


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlabs_square_frames_with_their_flats(tmp_path, version):
    gains = np.random.default_rng(0).uniform(0.8, 1, (WIDTH, WIDTH))
    arrays = {"proj": counts(rows=WIDTH), "flats": flats(WIDTH), "darks": darks(WIDTH)}
    arrays = {name: (stack * gains).transpose(1, 2, 0) for name, stack in arrays.items()} | {"theta": DEGREES[None]}
    arrays["darks"] = arrays["darks"][..., 0]
    assert "Warning" not in assert_reads(write_matlab(tmp_path / "s.mat", version, arrays), truth=integrals(rows=WIDTH))


def test_a_sinogram_in_a_matlab_structure(tmp_path):
    fields = {"sinogram": integrals()[:, 0], "type": "2d", "parameters": {"angles": DEGREES, "voltage": 45}}
    scipy.io.savemat(path := tmp_path / "s.mat", {"CtData": fields}, do_compression=True)
    assert_reads(path, truth=integrals(rows=1))
    assert_reads(f"{path}::CtData.sinogram", truth=integrals(rows=1), angles=f"{path}::CtData.parameters.angles")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_as_a_group_an_array_or_an_ome_image(tmp_path, version):
    arrays = {"data": counts(), "data_white": flats(), "data_dark": darks(), "theta": DEGREES}
    path = write_zarr(tmp_path / "s.zarr", {f"exchange/{name}": each for name, each in arrays.items()}, version)
    assert "Warning" not in assert_reads(path)
    assert_reads(
        path / "exchange/data", angles=f"{path}::exchange/theta", flats=path, darks=path / "exchange/data_dark"
    )
    levels = {"0": counts()[None, None], "1": counts()[None, None, :, ::2, ::2]}
    image = write_zarr(tmp_path / "s.ome.zarr", levels, version, multiscales=[{"datasets": [{"path": "0"}]}])
    assert_reads(image, **HALF, **LEVELS)
    max(file for file in (path / "exchange/data").rglob("[0-9]*") if file.is_file()).unlink()
    with open_quietly(path) as scan:
        assert "lacks 1 of its" in scan.warnings[0] and len(scan.angles) == 29


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("signed", [True, False])
def test_mrc_bytes_of_either_sign(tmp_path, stamped, signed):
    mrcfile = pytest.importorskip("mrcfile")
    for name, lines in [("s.mrc", integrals()), ("other.mrc", np.zeros((2, 3, WIDTH)))]:
        mrcfile.write(tmp_path / name, (np.rint(250 * np.exp(-lines)).astype(int) - 128 * signed).astype("i1"))
        with (tmp_path / name).open("r+b") as file:
            file.seek(152)
            file.write(np.array([1146047817 * stamped, signed], "<i4").tobytes())
    assert_reads(tmp_path / "s.mrc", tolerance=0.02, flats=tmp_path / "other.mrc", **HALF)
