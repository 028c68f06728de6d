"""Moves, leans, the monitor and the sense reach `Instrument` in step with the frames. Other geometries are refused."""

import numpy as np
import pytest
import tifffile
from io_outputs import write_hdf5
from io_scans import (
    BEAM,
    DEGREES,
    OFFSET,
    assert_reads,
    counts,
    darks,
    flats,
    integrals,
    nxtomo_frames,
    open_quietly,
    write_dxchange,
    write_nxtomo,
)
from lab_files import write_dicom
from scanner_files import PCA, TURN, nikon, skyscan, waygate, xradia

from fcdm_diffusers.io import open_scan
from fcdm_diffusers.options.reading import Reading

RISE = np.arange(30) * 1e-4


@pytest.fixture
def read():
    def instrument(path, **options):
        with open_quietly(path, **({"pixel_size": 0.002} if str(path).endswith(".nx") else {}) | options) as scan:
            return scan.instrument

    return instrument


def nxtomo(folder, attributes=None, **fields):
    path = write_nxtomo(folder / "s.nx", *nxtomo_frames())
    fields = {f"entry/{name.replace('__', '/')}": value for name, value in fields.items()}
    return write_hdf5(path, fields, {"entry": attributes or {}})


@pytest.mark.parametrize(("version", "axes"), [(2.0, "yxz"), (1.4, "zyx")])
@pytest.mark.parametrize("flipped", [False, True])
def test_nxtomos_translations_follow_its_coordinates_and_flips(tmp_path, read, version, axes, flipped):
    moves = {f"sample__{axis}_translation": (np.r_[[9] * 4, 5 + k * RISE], "m") for k, axis in enumerate(axes, 1)}
    flips = {f"instrument__detector__{axis}_flipped": flipped for axis in "xy"}
    found = read(nxtomo(tmp_path, {"version": version}, **moves, **flips), frames="0:30:2")
    sign = 1 if flipped else -1
    expected = np.outer([sign, 2 * sign, 3], RISE[::2])
    np.testing.assert_allclose([found.heights, found.sideways, found.depths], expected, atol=1e-12)
    assert not found.is_one_circle and read(tmp_path / "s.nx", assume_still=True).is_one_circle


def test_lost_positions_are_interpolated_and_slight_moves_left_out(tmp_path, read):
    rise = np.where(np.arange(30) == 7, np.nan, RISE)
    found = read(nxtomo(tmp_path, sample__y_translation=(rise, "m"), sample__x_translation=(RISE, "mm")))
    np.testing.assert_allclose(found.heights, -RISE, atol=1e-12)
    assert found.sideways is None


def test_a_moving_stage_with_too_few_positions_is_refused(tmp_path):
    with pytest.raises(ValueError, match="30 projections but 20 positions"):
        open_scan(nxtomo(tmp_path, sample__y_translation=(RISE[:20], "m")))


def test_a_pitch_gives_the_heights(tmp_path, read):
    found = read(nikon(tmp_path, range(1, 31, 2), -3 * TURN[::2], ".xtekhelixct", AngularStep=-36, Pitch=2))
    np.testing.assert_allclose(found.heights, -2e-3 * np.arange(15) / 5, atol=1e-12)
    fields = {"process/acquisition/scan_type": "Helical", "process/acquisition/pixels_y_per_360_deg": 10}
    fields["measurement/instrument/detector/pixel_size"] = (2, "um")
    found = read(write_hdf5(write_dxchange(tmp_path / "s.h5", 4 * DEGREES % 360), fields))
    np.testing.assert_allclose(found.heights, -20e-6 * DEGREES / 90, atol=1e-12)


@pytest.mark.parametrize(("tilt", "lean"), [(30, -np.pi / 6), (0.5, None)])
def test_nikons_tilt_is_a_lean_if_it_shows(tmp_path, read, tilt, lean):
    assert read(nikon(tmp_path, ObjectTilt=tilt), frames="5:15").leans == (lean and pytest.approx([lean] * 10))


@pytest.mark.parametrize("origin", ["bottom-left", "top-left"])
def test_cils_axis_leans_as_its_vectors_say(tmp_path, read, origin):
    vectors = {"detector/direction_x": [1, 0, 0], "detector/direction_y": [0, 0, 1], "ray/direction": [0, 1, 0]}
    vectors["rotation_axis/direction"] = [0, 1, np.sqrt(3)]
    fields = {f"entry1/tomo_entry/config/{name}": value for name, value in vectors.items()}
    fields |= {(data := "entry1/tomo_entry/data/data"): integrals(), "entry1/tomo_entry/data/rotation_angle": DEGREES}
    path = write_hdf5(tmp_path / "s.nxs", fields, {data: {"data_type": "AcquisitionData", "panel_origin": origin}})
    assert read(path).leans == pytest.approx([np.pi / 6 * (1 if "bottom" in origin else -1)] * 30)


def test_dicoms_second_angle(tmp_path, read):
    (folder := tmp_path / "scan").mkdir()
    second = 10 + np.arange(30) / 2
    for at, frame in enumerate(counts()):
        tags = {"InstanceNumber": at, "PositionerPrimaryAngle": DEGREES[at], "PositionerSecondaryAngle": second[at]}
        write_dicom(folder / f"{at}.dcm", frame, **tags)
    tags = {"PositionerPrimaryAngleIncrement": 6, "PositionerSecondaryAngle": 10}
    np.testing.assert_allclose(read(write_dicom(tmp_path / "s.dcm", counts(), **tags)).leans, np.deg2rad(-10))
    tags["PositionerSecondaryAngleIncrement"] = (second - 10).tolist()
    for place in (folder, write_dicom(tmp_path / "s.dcm", counts(), **tags)):
        np.testing.assert_allclose(read(place).leans, -np.deg2rad(second))
    with pytest.raises(ValueError, match="table moves"):
        open_scan(write_dicom(tmp_path / "s.dcm", counts(), **tags, TableMotion="DYNAMIC", TableLateralIncrement=1))


def test_a_clinical_scanners_private_tags(tmp_path):
    def scan(tag, word):
        geometry = {"DistanceSourceToDetector": 400, "DistanceSourceToPatient": 100, "ImagerPixelSpacing": [4, 4]}
        path = write_dicom(tmp_path / "s.dcm", counts(), PositionerPrimaryAngleIncrement=6, **geometry)
        (file := pytest.importorskip("pydicom").dcmread(path)).add_new(tag, "CS", word)
        file.save_as(path)
        return path

    with open_quietly(scan(0x7029100B, "CYLINDRICAL")) as curved:
        assert curved.instrument.is_curved and curved.columns == 66
    for tag, word, message in [(0x7033100E, "FFSZ", "focal spot"), (0x70371009, "HELICAL", "helical")]:
        with pytest.raises(ValueError, match=message):
            open_scan(scan(tag, word))


def test_waygates_motors(tmp_path, read):
    active = PCA.replace("[Trajectory]\nActive=0", "[Trajectory]\nActive=1")

    def scan(motors, text=active):
        rows = ["\t".join(map(str, row)) for row in zip(range(1, 32), *motors.values(), strict=True)]
        (tmp_path / "plug.pcj").write_text("\n".join(["[Data]", "\t".join([";ImgNr", *motors]), *rows]))
        return waygate(tmp_path, text)

    way = np.arange(31) / 10
    found = read(scan({"XS": 2 * way, "YS": 200 + way, "ZS": -100 - 3 * way, "XD": way % 0.3}))
    np.testing.assert_allclose([found.heights, found.sideways, found.depths], np.outer([-1, 2, 3], way / 1e3), 0, 1e-9)
    for motors, message in [({"YS": way, "TS": way}, "a moving TS"), ({"RS": way}, "without a .pcj")]:
        with pytest.raises(ValueError, match=message):
            open_scan(scan(motors))
    with pytest.raises(ValueError, match="not applied.*Tilt=20.*--assume-still"):
        open_scan(file := scan({"YS": 0 * way}, PCA.replace("Tilt=0.0", "Tilt=20")))
    assert_reads(file, np.r_[TURN, 360], assume_still=True)


def test_xradias_dither_is_left_to_its_shifts(tmp_path, read):
    def scan(**streams):
        return xradia(tmp_path / "s.txrm", **{name.replace("_", "/"): np.float32(at) for name, at in streams.items()})

    dither, shifts = np.resize([0, 400, -400], 30), {"Alignment_X-Shifts": np.resize([0, 1], 30)}
    assert read(scan(ImageInfo_YPosition=dither, **shifts)).is_one_circle
    np.testing.assert_allclose(read(scan(ImageInfo_YPosition=dither + 1e7 * RISE, **shifts)).heights, -10 * RISE, 5e-3)
    nearer = {"ImageInfo_StoRADistance": -100 + 1e3 * RISE, "ImageInfo_DtoRADistance": 300 + 1e3 * RISE}
    np.testing.assert_allclose(read(scan(**nearer)).depths, -RISE, atol=1e-7)
    for streams in ({"ImageInfo_DtoRADistance": 300 + 1e3 * RISE}, {"ImageInfo_XPosition": 1e6 * RISE}):
        with pytest.raises(ValueError, match="geometry that is not applied"):
            open_scan(scan(**streams))


def test_the_monitor_counts_against_each_views_own_flat(tmp_path, read):
    flux = np.linspace(0.9, 0.6, 30)
    found = read(nxtomo(tmp_path, control__data=200 * np.r_[0, 0, 0.9, 1.1, flux]), frames="10:")
    np.testing.assert_allclose(found.monitor, flux[10:])
    frames, keys = np.concatenate([flats(), counts(), flats(), darks()]), np.repeat([1, 0, 1, 2], [2, 30, 2, 2])
    path = write_nxtomo(tmp_path / "both.nx", frames, keys, np.r_[0, 0, DEGREES, [0] * 4])
    np.testing.assert_allclose(read(write_hdf5(path, {"entry/control/data": np.linspace(9, 5, 36)})).monitor, 1)
    path = write_nxtomo(tmp_path / "off.nx", *nxtomo_frames())
    assert read(write_hdf5(path, {"entry/control/data": np.zeros(34)})).monitor is None


@pytest.mark.parametrize(
    ("write", "sense"), [(nikon, 1), (skyscan, -1), (waygate, -1), (lambda folder: xradia(folder / "s.txrm"), -1)]
)
def test_a_makers_sense_holds_for_its_own_angles(tmp_path, read, write, sense):
    path = write(tmp_path)
    senses = [read(path, **options).sense for options in ({}, {"reverse_angles": True}, {"angle_range": (0, 360)})]
    assert senses == [sense, -sense, None]


@pytest.mark.parametrize("unmarked", [0, 2])
def test_a_range_describes_the_stored_views_whichever_are_taken(tmp_path, unmarked):
    tifffile.imwrite(path := tmp_path / "s.tif", np.concatenate([flats()[:unmarked], counts()]))
    options = {"flats": BEAM + OFFSET, "darks": OFFSET, "angle_range": (0, 174), "endpoint": True}
    assert_reads(path, DEGREES[4:20:3], frames=f"{unmarked + 4}:{unmarked + 20}:3", **options)


def test_hardening_takes_auto_or_factors():
    assert Reading(hardening="auto").hardening == Reading(hardening=["auto"]).hardening == "auto"
    assert Reading(hardening="auto").hardening_terms is None and Reading(hardening=[1, 2]).hardening_terms == (1, 2)
    for wrong in (["auto", 1], "strong"):
        with pytest.raises(ValueError, match="--hardening"):
            Reading(hardening=wrong)
