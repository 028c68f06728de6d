"""The fan beam's geometry: from flags, .npz keys, and the files of Nikon, SkyScan and Xradia scanners."""

import numpy as np
import pytest
import tifffile
from io_outputs import write_hdf5, write_output
from io_scans import DEGREES, WIDTH, assert_reads, integrals, open_quietly, write_dxchange
from scanner_files import FAN, SKYSCAN, TURN, WHITE, frames, nikon, skyscan, write_scanner, xradia

from fcdm_diffusers.io import open_scan


def fan_of(path, **options):
    with open_quietly(path, **options) as scan:
        return scan.fan


def test_flags_give_a_fan_and_override_or_complete_the_files(tmp_path):
    plain = write_dxchange(tmp_path / "s.h5")
    assert fan_of(plain) is None and fan_of(plain, **FAN) == FAN
    for options, voxel in [
        ({"pixel_size": 0.02}, 20e-6),
        ({"pixel_size": 0.02, "parallel": True}, 20e-6),
        (FAN, 50e-6),
    ]:
        with open_quietly(plain, **options) as scan:
            assert scan.instrument.voxel_size == pytest.approx(voxel) and (scan.fan is None) == (options != FAN)
    np.savez(path := tmp_path / "s.npz", sinogram=integrals()[:, 0], angles=DEGREES, **FAN)
    assert fan_of(path) == FAN and fan_of(path, parallel=True) is None
    np.savez(level := tmp_path / "level.npz", projections=integrals(), angles=DEGREES, source_row=0.5, **FAN)
    with open_quietly(level) as scan:
        assert scan.instrument.source_row == 0.5
    assert fan_of(path, pixel_size=0.4) == FAN | {"pixel_size": 0.4}
    np.savez(path, sinogram=integrals()[:, 0], angles=DEGREES, source_distance=100, pixel_size=0.2)
    with pytest.raises(ValueError, match="incomplete.*Give --detector-distance,.*--parallel"):
        open_scan(path)
    assert fan_of(path, detector_distance=400) == FAN


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source_distance": None}, "incomplete.*Give --source-distance,"),
        ({"detector_distance": None, "pixel_size": None}, "Give --detector-distance and --pixel-size"),
        ({"detector_distance": 50}, "impossible.*before the axis"),
        ({"pixel_size": 0}, r"impossible.*\(--pixel-size\) is 0"),
        ({"source_distance": np.nan}, "impossible.*--source-distance"),
        ({"pixel_size": 200}, "impossible.*one unit"),
        ({"parallel": True}, "not both"),
    ],
)
def test_an_incomplete_or_impossible_geometry_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        open_scan(write_dxchange(tmp_path / "s.h5"), **FAN | changes)


@pytest.mark.parametrize(("source", "is_fan"), [(None, False), (-30.0, False), (-0.1, True)])
def test_a_propagation_distance_or_a_far_source_is_no_fan(tmp_path, source, is_fan):
    fields = {"definition": "NXtomo", "instrument/detector/data": integrals(), "sample/rotation_angle": DEGREES}
    fields |= {"instrument/detector/distance": (0.3, "m"), "instrument/detector/x_pixel_size": (2, "mm")}
    fields |= {"instrument/source/distance": (source, "m")} if source else {}
    path = write_hdf5(tmp_path / "s.nx", {f"entry/{name}": value for name, value in fields.items()})
    assert fan_of(path) == (FAN | {"pixel_size": 2} if is_fan else None)


@pytest.mark.parametrize("write", [nikon, skyscan])
def test_a_scanners_file_its_folder_and_a_pattern_give_angles_and_geometry(tmp_path, write):
    file = write(tmp_path)
    (tmp_path / "other.log").write_text("started=1\n")
    for place in (file, tmp_path, tmp_path / "*.tif"):
        assert_reads(place, TURN)
        with open_quietly(place) as scan:
            assert scan.fan == pytest.approx(FAN) and scan.instrument.voxel_size == pytest.approx(50e-6)
            assert bool(scan.warnings) == (write is skyscan)  # it states no white level


def test_skyscan_with_decimal_commas_and_its_reconstruction_beside_it(tmp_path):
    skyscan(tmp_path, {"Image Pixel Size (um)": "50,0", "Rotation Step (deg)": "12,000"}, "utf-16")
    write_scanner(tmp_path, "bone_1_rec.log", SKYSCAN, [f"bone_1_rec{n:04}.tif" for n in range(30)])
    tifffile.imwrite(tmp_path / "bone_1_arc.tif", frames()[0])
    assert "with SkyScan's bone_1.log" in assert_reads(tmp_path, TURN)
    assert fan_of(tmp_path) == pytest.approx(FAN)


@pytest.mark.parametrize("table", ["part_ctdata.txt", "_ctdata.txt", "part.ang", None])
@pytest.mark.parametrize("kept", [slice(None), slice(2, None, 3)])
def test_nikons_angles_follow_the_files_numbers(tmp_path, table, kept):
    degrees = TURN + (0.3 * np.sin(TURN) if table else 0)
    nikon(tmp_path, range(1, 31)[kept], degrees[kept])
    if table:
        head = "Proj\tAngle(deg)\n" if "ang" in table else "Projections\tFrames\n30\t1\nProjection\tAngle(deg)\n"
        rows = [f"{n}{':' * ('ang' in table)}\t{angle:08.4f}" for n, angle in enumerate(degrees, 1)]
        (tmp_path / table).write_text(head + "\n".join(rows))
    assert "Warning" not in assert_reads(tmp_path, degrees[kept])


def test_settings_that_do_not_fit_the_frames(tmp_path):
    nikon(tmp_path, DetectorPixelsX=2 * WIDTH, DetectorPixelsY=6, DetectorPixelSizeX=0.1)
    assert "binned by 2" in assert_reads(tmp_path, TURN) and fan_of(tmp_path) == FAN
    nikon(tmp_path, Projections=90)
    assert "Warning: part.xtekct describes 90 frames" in assert_reads(tmp_path, TURN)
    for changes, message in [
        ({"Projections": 10}, "describes 10 frames.*--angle-range"),
        ({"SrcToDetector": None}, "incomplete.*--detector-distance"),
        ({"SrcToDetector": 40}, "impossible"),
        ({"SrcToObject": "far"}, "SrcToObject is 'far'"),
    ]:
        with pytest.raises(ValueError, match=message):
            open_scan(nikon(tmp_path, **changes))


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: nikon(folder, suffix=".xtekhelixct"),
        lambda folder: skyscan(folder, {"Scanning Trajectory": "SPIRAL"}),
    ],
)
def test_a_helical_scan_that_states_no_rise_needs_the_flag(tmp_path, write):
    with pytest.raises(ValueError, match="helical.*--pitch"):
        open_scan(path := write(tmp_path))
    with open_scan(path, pitch=0.5) as scan:
        turns = np.ptp(scan.angles) / (2 * np.pi)
        assert np.ptp(scan.geometry.stage.moves[:, 2]) * scan.voxel_size == pytest.approx(5e-4 * turns)


def test_xradia_whose_stage_rises_is_a_helix(tmp_path):
    with open_scan(xradia(tmp_path / "s.txrm", **{"ImageInfo/YPosition": np.float32(40 * np.arange(30))})) as scan:
        assert np.ptp(scan.geometry.stage.moves[:, 2]) * scan.voxel_size == pytest.approx(29 * 40e-6)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_xradia_over_more_than_one_folder_of_frames(tmp_path, dtype):
    degrees = np.linspace(-180, 180, 121)
    path = xradia(tmp_path / "s.txrm", frames(degrees).astype(dtype), degrees, **{"ImageData2/Image121": None})
    assert "Warning" not in assert_reads(path, degrees[:-1])
    assert fan_of(path) == FAN
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(OSError, match="damaged or incomplete|is incomplete"):
        open_scan(path)


def test_xradias_shifts_move_the_object_and_not_the_flat(tmp_path):
    rng = np.random.default_rng(0)
    across, down, gains = rng.integers(-3, 4, 30), rng.integers(-1, 2, 30), rng.uniform(0.8, 1, (9, WIDTH))
    data = [np.roll(frame, (-y, -x), (0, 1)) * gains for frame, x, y in zip(frames(rows=9), across, down, strict=True)]
    shifts = {"Alignment/X-Shifts": np.float32(across), "Alignment/Y-Shifts": np.float32(-down)}
    path = xradia(
        tmp_path / "s.txrm", np.float32(data), **shifts, **{"ReferenceData/Image": np.float32(WHITE * gains[::-1])}
    )
    with open_scan(path) as scan:
        np.testing.assert_allclose(
            scan.line_integrals(slice(1, 8)).swapaxes(0, 1), integrals(TURN, 9)[:, 1:8], atol=1e-3
        )


def test_xradia_with_other_references_and_geometries(tmp_path):
    none, white = {"ReferenceData/Image": None}, np.full((3, WIDTH), WHITE, "u2")
    several = {"MultiReferenceData/Image1": white - 99, "MultiReferenceData/Image2": white + 99}
    assert "2 flats" in assert_reads(xradia(tmp_path / "s.txrm", **none, **several), TURN)
    flat = xradia(tmp_path / "flat.xrm", white[None], [0], **none)
    assert "1 flats" in assert_reads(xradia(tmp_path / "s.txrm", **none), TURN, flats=flat)
    assert fan_of(xradia(tmp_path / "s.txrm", **{"ImageInfo/XrayGeometry": np.int32(0)})) is None
    with pytest.raises(ValueError, match="incomplete"):
        open_scan(xradia(tmp_path / "s.txrm", **{"ImageInfo/DtoRADistance": None}))


@pytest.mark.parametrize("suffix", [".tif", ".npy", ".fits", ".mrc", ".h5", ".nx"])
def test_our_outputs_keep_the_fan(tmp_path, suffix):
    output = write_output(nikon(tmp_path), tmp_path / f"filled{suffix}", np.arange(60) * 6.0)
    assert fan_of(output) == pytest.approx(FAN)
    assert "Warning" not in assert_reads(tmp_path, TURN)  # though the output now lies among the projections
    if suffix == ".fits":
        (tmp_path / "filled.fits.json").unlink()
        assert fan_of(output) == pytest.approx(FAN)
