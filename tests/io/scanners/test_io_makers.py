"""What each maker's file says of handedness, values and geometry is used, or warned of."""

import numpy as np
import pytest
import tifffile
from balls import cone_views
from io_scans import WIDTH, assert_reads, integrals, open_quietly
from scanner_files import FAN, PCA, TURN, WHITE, frames, nikon, skyscan, waygate, xradia

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.physics import ConeBeam

AIR = {"Reference Intensity": WHITE}


def opened(path, **options):
    with open_quietly(path, **options) as scan:
        return scan


def cone(rows, source_row, views=60):
    beam = ConeBeam(100, 400, 4.0, sense=1, source_row=source_row)
    lines = cone_views(np.arange(views) * 2 * np.pi / views, rows, WIDTH, beam, 32.7, noise=0.002)
    return np.rint(WHITE * np.exp(-lines.swapaxes(0, 1))).astype("u2")


@pytest.mark.parametrize(("direction", "sign"), [("CC", 1), ("CW", -1)])
def test_skyscan_turning_either_way_shows_one_object(tmp_path, direction, sign):
    log = skyscan(tmp_path, AIR | {"Rotation Direction": direction}, data=frames(sign * TURN))
    assert "Warning" not in assert_reads(log, sign * TURN)
    assert_reads(log, sign * TURN, angle_range=(0, 360))
    assert_reads(log, sign * TURN, angle_range=(0, sign * 360))
    assert_reads(log, -sign * TURN, integrals(sign * TURN), reverse_angles=True)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("table", "listed"), [(None, None), ("_ctdata.txt", TURN), ("part.ang", -TURN), ("part.ang", (TURN + 40) % 360)]
)
def test_nikons_three_sources_of_angles_agree(tmp_path, way, table, listed):
    degrees = 40 + way * TURN
    file = nikon(tmp_path, degrees=degrees, InitialAngle=40, AngularStep=way * 12)
    if table:
        rows = [f"{number}\t{angle:.4f}" for number, angle in enumerate(listed, 1)]
        (tmp_path / table).write_text("\n".join(["Proj\tAngle(deg)", *rows]))
    np.testing.assert_allclose(np.exp(1j * opened(file).angles), np.exp(1j * np.deg2rad(degrees)), atol=1e-6)


def test_nikons_axis_and_what_is_not_applied(tmp_path):
    found = opened(nikon(tmp_path, ObjectOffsetX=-0.1, ObjectRoll=0.3)).instrument
    assert (found.axis_column, found.axis_tilt, found.source_column) == pytest.approx((29.5, 0.3, 31.5))
    file = nikon(tmp_path, CentreOfRotationTop=0, CentreOfRotationBottom=0, Scale=1.0, CoefX1=1.0)
    assert opened(file).instrument.axis_column is None and not opened(file).warnings
    file.with_stem("part_recon").write_text(file.read_text("cp1252").replace("Bottom=0", "Bottom=0.006"))
    found = opened(tmp_path).instrument
    assert (found.axis_column, found.axis_tilt) == pytest.approx((31.515, np.rad2deg(0.01)), abs=1e-3)
    changes = {"CoefX2": 0.25, "Scattering": 0.1, "DetectorPixelSizeY": 0.3, "ObjectOffsetY": 2}
    said = "\n".join(opened(nikon(tmp_path, **changes)).warnings)
    assert all(key in said for key in changes)


def test_skyscans_air_counts_only_for_corrected_frames(tmp_path):
    dim = frames() // 2
    assert_reads(skyscan(tmp_path, AIR, data=dim), TURN, integrals(TURN) + np.log(2))
    assert "without flats" in assert_reads(skyscan(tmp_path, AIR | {"Flat Field Correction": "OFF"}, data=dim), TURN)


@pytest.mark.parametrize("line", [8, 31])
def test_the_views_tell_from_which_end_the_sources_row_counts(tmp_path, line):
    settings = AIR | {"Image Pixel Size (um)": 1000, "Optical Axis (line)": line}
    scan = opened(skyscan(tmp_path, settings, data=cone(40, 8)))
    assert scan.instrument.source_row == 8 and not scan.warnings


def test_a_sources_row_that_the_views_do_not_bear_out_is_warned_of(tmp_path):
    rods = np.random.default_rng(0).poisson(frames(rows=1).repeat(40, 1) * 0.9).astype("u2")
    log = skyscan(tmp_path, AIR | {"Image Pixel Size (um)": 1000, "Optical Axis (line)": 8}, data=rods)
    assert opened(log).instrument.source_row == 31 and "--source-row" in opened(log).warnings[0]
    assert not opened(log, source_row=8).warnings


@pytest.mark.parametrize(("signs", "order"), [((1, 1), 1), ((-1, 1), -1), ((-1, -1), 1)])
def test_skyscans_shifts_are_applied_as_the_views_bear_them_out(tmp_path, signs, order):
    shifts = np.random.default_rng(0).integers(-2, 3, (60, 2))
    moved = np.array([np.roll(view, by[::-1], (0, 1))[4:-4] for view, by in zip(cone(48, 23.5), shifts, strict=True)])
    log = skyscan(tmp_path, AIR | {"TS modified according to": r"D:\scans\bone_1_TS.csv"}, data=moved)
    assert "bone_1_TS.csv, is not there" in opened(log).warnings[0]

    def with_table(values):
        lines = [f"bone_1{at:04}.tif, {a:.2f}, {b:.2f}" for at, (a, b) in enumerate(values)]
        (tmp_path / "bone_1_TS.csv").write_text("\n".join(["Thermal shifts", ", Y1, Y2", *lines]))
        return opened(log)

    scan = with_table((shifts * signs)[:, ::order])
    np.testing.assert_array_equal(scan.recording.shifts, shifts)
    assert not scan.warnings
    scan = with_table(shifts[::-1])
    assert scan.recording.shifts is None and "--align" in scan.warnings[0]


def connected(folder, positions, tall):
    for number, top in enumerate((12, 6, 0)):
        settings = AIR | {"Number of connected scans": 3, "Object to Source (mm)": 1e5, "Camera to Source (mm)": 1e5}
        settings |= {"Scanning position": positions and f"{positions[number]} mm"}
        skyscan(folder, settings, data=tall[:, top : top + 10], prefix=f"bone~{number:02}")
    (folder / "bone.log").write_bytes((folder / "bone~00.log").read_bytes())
    return folder / "bone.log"


@pytest.mark.parametrize("positions", [(1.0, 1.3, 1.6), (1.6, 1.3, 1.0)])
def test_connected_scans_are_joined_into_the_slices_of_one_tall_scan(tmp_path, positions):
    (scans := tmp_path / "scans").mkdir()
    log, tall = connected(scans, positions, frames(rows=22)), frames(rows=22)
    whole = skyscan(tmp_path, AIR | {"Object to Source (mm)": 1e5, "Camera to Source (mm)": 1e5}, data=tall)
    options = {"method": "fbp", "center": 31.5, "tilt": 0, "units": "per-mm", "progress": False, "workers": 1}
    reconstruct_scan(whole, tmp_path / "whole.npy", **options)
    reconstruct_scan(log, tmp_path / "joined.npy", **options)
    np.testing.assert_allclose(np.load(tmp_path / "joined.npy"), np.load(tmp_path / "whole.npy"), atol=1e-4)
    details = reconstruct_scan(scans, tmp_path / "some.tif", rows="6:10", **options)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "some.tif"), np.load(tmp_path / "whole.npy")[6:10], atol=1e-4)
    assert len(details["parts"]) == 2 and not list(tmp_path.glob("*partial"))


def test_connected_scans_open_one_by_one_and_are_named_as_a_whole(tmp_path):
    log, truth = connected(tmp_path, None, frames(rows=22)), integrals(TURN, 22)
    for place in (log, tmp_path, tmp_path / "*.tif"):
        with pytest.raises(ValueError, match="3 connected scans.*bone~00.log to bone~02.log"):
            open_scan(place)
    assert "Warning" not in assert_reads(tmp_path / "bone~01.log", TURN, truth[:, 6:16])
    (tmp_path / "bone~02.log").unlink()
    assert "Warning" not in assert_reads(tmp_path / "bone~02*.tif", TURN, truth[:, :10])
    for file in tmp_path.glob("bone~0[01]*"):
        file.unlink()
    assert "Warning: This is bone~02 alone" in assert_reads(log, TURN, truth[:, :10])


def test_nrecons_slices_are_refused(tmp_path):
    log = skyscan(tmp_path, {"Filename Prefix": "bone_"}, prefix="bone__rec")
    for place in (log, tmp_path):
        with pytest.raises(ValueError, match="reconstructed slices"):
            open_scan(place)


def test_waygate_by_its_file_its_folder_or_a_pattern(tmp_path):
    file = waygate(tmp_path)
    for place in (file, tmp_path, tmp_path / "plug0*.tif"):
        assert "Warning" not in assert_reads(place, np.r_[TURN, 360])
    scan = opened(file)
    assert scan.fan == pytest.approx(FAN)
    assert (scan.instrument.source_column, scan.instrument.axis_column, scan.instrument.source_row) == (33.5, 32, 1)
    assert "Tilt=0.5" in opened(waygate(tmp_path, PCA.replace("Tilt=0.0", "Tilt=0.5"))).warnings[0]


def test_waygates_tables_give_the_angles_the_rejected_frames_and_a_helix(tmp_path):
    file, degrees = waygate(tmp_path), np.r_[TURN, 360] + 0.01
    rows = [f"{n}\t{angle:.3f}\t100\t{int(n != 5)}\t2023-05-30 16:49:37" for n, angle in enumerate(degrees, 1)]
    (tmp_path / "plug.pcp").write_text("\n".join(["datos|x 2 acquisition 2.4.0", "ImgNr\tRotPos\tU\tUse\tTime", *rows]))
    assert "rejected by the scanner" in assert_reads(file, np.delete(degrees, 4), tolerance=0.02)
    rows = [f"{n}\t0.0\t{200 + n / 10}" for n in range(1, 32)]
    (tmp_path / "plug.pcj").write_text("\n".join(["[Data]", ";ImgNr\tXS\t\tYS", *rows]))
    with open_scan(file) as scan:
        assert np.ptp(scan.geometry.stage.moves[:, 2]) * scan.voxel_size == pytest.approx(3e-3)


def test_a_damaged_table_of_waygate_gives_no_wrong_angle_in_silence(tmp_path):
    file, degrees = waygate(tmp_path), np.r_[TURN, 360] + 0.01
    rows = [f"{n}\t{'' if n == 3 else f'{angle:e}'}\t100\t1" for n, angle in enumerate(degrees, 1)]
    (table := tmp_path / "plug.pcp").write_text("\n".join(["ImgNr\tRotPos\tU\tUse", *rows]))
    assert "frame 2 (no angle)" in assert_reads(file, np.delete(degrees, 2), tolerance=0.02)
    table.write_text(table.read_text().replace("\t", ";"))
    assert "plug.pcp" in assert_reads(file, np.r_[TURN, 360])


@pytest.mark.parametrize("key", ["ReferenceData/ExpTime", None])
def test_xradias_exposures_are_evened_out(tmp_path, key):
    times, white = np.float32(np.resize([1, 1, 0.5], 30)), np.full((3, WIDTH), WHITE / 4, "f4")
    changes = {"ImageInfo/ExpTimes": times, "ReferenceData/Image": white, "ReferenceData/ExpTime": np.float32(0.25)}
    scan = xradia(tmp_path / "s.txrm", np.float32(frames() * times[:, None, None]), **changes)
    alone = {"ImageInfo/ExpTimes": np.float32(0.25), "ReferenceData/Image": None}
    assert_reads(scan, TURN, flats=None if key else xradia(tmp_path / "flat.xrm", white[None], [0], **alone))


def test_xradia_holds_counts_or_transmission_and_never_line_integrals(tmp_path):
    hollow = (WHITE * np.exp(integrals(TURN) - 1.5)).astype("u2")  # brightest in the middle
    assert opened(xradia(tmp_path / "s.txrm", hollow, **{"ReferenceData/Image": None})).values == "counts"
    assert_reads(xradia(tmp_path / "s.txrm", np.float32(frames() / WHITE)), TURN)


def test_xradias_axis_energy_and_distance(tmp_path):
    changes = {"ReconSettings/CenterShift": np.float32(2), "ImageInfo/Energy": np.float32([520] * 30)}
    found = opened(xradia(tmp_path / "s.txrm", **changes)).instrument
    assert (found.axis_column, found.energy, found.phase_distance) == pytest.approx((29.5, 0.52, 0.075))
