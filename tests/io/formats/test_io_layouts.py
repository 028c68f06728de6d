"""HDF5 files beyond plain DXchange and NXtomo, and what they say of the instrument."""

from contextlib import ExitStack

import h5py
import numpy as np
import pytest
from io_outputs import write_aps, write_cil, write_diad, write_esrf, write_hdf5
from io_scans import (
    DEGREES,
    OFFSET,
    WIDTH,
    assert_reads,
    counts,
    darks,
    flats,
    integrals,
    nxtomo_frames,
    write_dxchange,
    write_nxtomo,
)

from fcdm_diffusers.io import open_scan
from fcdm_diffusers.io.format import Source
from fcdm_diffusers.io.formats import hdf5, read_angles
from fcdm_diffusers.io.instrument import Instrument

GONE = h5py.ExternalLink("gone.h5", "/data")


def instrument_of(path):
    with ExitStack() as stack:
        return hdf5.read(Source(path, stack)).instrument


def test_nexus_with_keys_and_angles_beside_the_frames(tmp_path):
    notes = assert_reads(write_diad(tmp_path / "s.nxs"), DEGREES + 0.01, integrals())
    assert "4 flats and 2 darks" in notes
    assert instrument_of(tmp_path / "s.nxs").voxel_size == pytest.approx(0.54e-6)


def test_naming_the_frames_does_not_lose_their_keys(tmp_path):
    assert_reads(write_diad(tmp_path / "s.nxs"), DEGREES + 0.01, integrals(), entry="entry/imaging/data")
    assert_reads(write_dxchange(tmp_path / "s.h5"), entry="/exchange/data")


def test_keys_and_angles_in_groups_of_their_own(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    fields = {"pco/data": frames, "image_key/image_key": keys, "stage/ss1_rot": degrees, "stage/x": np.arange(34.0)}
    assert_reads(write_hdf5(tmp_path / "s.nxs", {f"entry1/instrument/{name}": v for name, v in fields.items()}))


def test_an_nxtomo_entry_whose_detector_has_another_name(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    fields = {"definition": "NXtomo", "instrument/pco/data": frames, "instrument/pco/image_key": keys}
    fields["sample/rotation_angle"] = degrees
    assert_reads(write_hdf5(tmp_path / "s.nxs", {f"entry/{name}": value for name, value in fields.items()}))


def test_a_detectors_map_of_gains_is_no_flat(tmp_path):
    path = write_nxtomo(tmp_path / "s.nx", integrals(), np.zeros(30), DEGREES)
    assert_reads(write_hdf5(path, {"entry/instrument/detector/flatfield": np.full((3, WIDTH), 1.1)}))


def test_two_lists_of_angles_that_disagree_are_named(tmp_path):
    path = write_diad(tmp_path / "s.nxs", {"entry/imaging/phi": np.arange(36.0)})
    with pytest.raises(ValueError, match="gts_theta_value.*phi.*FILE::DATASET"):
        open_scan(path)


def test_keys_of_the_wrong_length_beside_the_frames_are_refused(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    path = write_hdf5(tmp_path / "s.nxs", {"e/cam/data": frames, "e/cam/image_key": keys[:-1], "e/cam/theta": degrees})
    with pytest.raises(ValueError, match="34 frames but 33"):
        open_scan(path)


def test_flats_darks_and_angles_are_known_by_their_names(tmp_path):
    fields = {"img_tomo": counts(), "img_bkg": flats(), "img_dark": darks(), "angle": DEGREES, "mask": flats()[0]}
    assert "flats, by their name: /img_bkg" in assert_reads(write_hdf5(tmp_path / "s.h5", fields))


def test_a_stack_that_is_passed_over_is_warned_of(tmp_path):
    path = write_hdf5(tmp_path / "s.h5", {"a": integrals(), "b": integrals()[:9], "theta": DEGREES})
    assert_reads(path)
    with pytest.warns(UserWarning, match="Left out.*/b"):
        open_scan(path).close()


def test_two_stacks_that_could_be_the_scan_are_named(tmp_path):
    with pytest.raises(ValueError, match="--entry: /a, /b"):
        open_scan(write_hdf5(tmp_path / "s.h5", {"a": counts(), "b": counts(), "theta": DEGREES}))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_cil(tmp_path, order):
    labels = np.array(["angle", "vertical", "horizontal"])[list(order)].tolist()
    assert_reads(write_cil(tmp_path / "s.nxs", integrals().transpose(order), labels))


def test_cil_with_scaled_integers_and_a_cone(tmp_path):
    places = {"source": [0, -110.0, 0], "rotation_axis": [0, 0.0, 0], "detector": [0, 190.0, 0]}
    more = {f"config/{part}/position": place for part, place in places.items()} | {"config/angles": DEGREES}
    stored = np.rint(integrals() * 2e4 + 500).astype("u2")
    path = write_cil(tmp_path / "s.nxs", stored, more=more, scale=2e4, offset=500, pixel_size_h=0.35)
    assert_reads(path)
    with open_scan(path) as scan:
        assert scan.fan == {"source_distance": 110, "detector_distance": 300, "pixel_size": 0.35}


@pytest.mark.parametrize("name", ["entry/furnace/data", "entry/camera/temperature", "entry/white_beam_slits"])
@pytest.mark.parametrize("data", [integrals(), integrals(rows=1)[:, 0]], ids=["stack", "sinogram"])
def test_a_broken_link_to_a_log_is_passed_over(tmp_path, name, data):
    path = write_hdf5(tmp_path / "s.nxs", {"entry/camera/data": data, name: GONE})
    assert f"/{name}" in assert_reads(path, truth=data.reshape(30, -1, WIDTH), angle_range=(0, 180))


@pytest.mark.parametrize(
    "fields",
    [
        {"entry/pco/data": GONE, "entry/flat": flats()},
        {"entry/detector/data": GONE, "entry/preview": integrals()},
        {"entry/camera/data": counts(), "entry/camera/flats": GONE, "entry/theta": DEGREES},
        {"entry/camera/data": counts(), "entry/camera/image_key": GONE, "entry/theta": DEGREES},
        {"entry/camera/data": integrals(), "entry/camera/theta": GONE},
    ],
    ids=["frames", "frames beside a preview", "flats", "keys", "angles"],
)
def test_a_broken_link_to_a_part_of_the_scan_is_named(tmp_path, fields):
    with pytest.raises(OSError, match="gone.h5"):
        open_scan(write_hdf5(tmp_path / "s.nxs", fields))


def write_als(path, degrees, name="white_oak", lost=(), angle=None, **attributes):
    with h5py.File(path, "a") as file:
        group = file.require_group("scan")
        group.attrs.update({key: np.bytes_(str(value)) for key, value in attributes.items()})
        for view, frame in enumerate(counts(degrees)):
            if view not in lost:
                group[f"{name}_0000_{view:04}.tif"] = frame[None]
                group[f"{name}_0000_{view:04}.tif"].attrs.update({angle: str(degrees[view])} if angle else {})
        for index in range(2):
            group[f"{name}bak_{index:04}_0000.tif"], group[f"{name}drk_{index:04}_0030.tif"] = flats()[:1], darks()[:1]
    return path


def test_one_dataset_a_frame_with_the_range_of_the_als(tmp_path):
    degrees = np.linspace(0, 180, 31)
    path = write_als(tmp_path / "s.h5", degrees, lost=(7, 30), nangles=31, arange=180, pxsize=0.00065, senergy=24000)
    assert "2 flats and 2 darks" in assert_reads(path, np.delete(degrees, [7, 30]))
    assert instrument_of(path).known() == pytest.approx({"pixel_size": 0.65e-6, "energy": 24})


def test_one_dataset_a_frame_with_an_angle_on_each(tmp_path):
    assert_reads(write_als(tmp_path / "s.h5", DEGREES + 2, angle="rot_angle", arange=180), DEGREES + 2)


def test_unpadded_numbers_with_a_list_of_angles(tmp_path):
    fields = {f"frames/{2 * view}": frame for view, frame in enumerate(integrals())} | {"angles": DEGREES}
    assert_reads(write_hdf5(tmp_path / "s.h5", fields))


def test_one_dataset_a_sinogram(tmp_path):
    fields = {f"sino_{row}": sinogram for row, sinogram in enumerate(integrals(rows=5).swapaxes(0, 1))}
    assert_reads(write_hdf5(tmp_path / "s.h5", fields), truth=integrals(rows=5), angle_range=(0, 180))


def test_two_series_in_a_group_are_not_merged(tmp_path):
    write_als(path := tmp_path / "s.h5", DEGREES + 1, "a", angle="theta")
    write_als(path, DEGREES, "b", angle="theta")
    with pytest.raises(ValueError, match="2 series.*/scan/a_0000_, /scan/b_0000_"):
        open_scan(path)
    assert_reads(path, entry="scan/b_0000_")


def references(path, role, dataset=None):
    with ExitStack() as stack:
        return np.concatenate([frames.read() for frames in hdf5.read_references(Source(path, stack, dataset), role)[0]])


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_nxtomo(path, np.r_[darks(), flats()], [2, 2, 1, 1], np.zeros(4)),
        lambda path: write_hdf5(path, {"exchange/data_white": flats(), "exchange/data_dark": darks()}),
        lambda path: write_dxchange(path, data=np.empty((0, 3, WIDTH))),
        lambda path: write_hdf5(path, {"e/cam/data": np.r_[darks(), flats()], "e/cam/image_key": [2, 2, 1, 1]}),
    ],
    ids=["NXtomo", "DXchange", "DXchange with empty data", "NeXus"],
)
def test_a_file_of_references_alone(tmp_path, write):
    path = write(tmp_path / "r.h5")
    np.testing.assert_array_equal(references(path, "flats"), flats())
    np.testing.assert_array_equal(references(path, "darks"), darks())
    with pytest.raises(ValueError, match="only flats and darks.*--flats"):
        open_scan(path)


def test_references_by_name_by_dataset_or_as_a_scan_of_their_own(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"flat": flats(), "dark": darks(), "other": flats() + 1})
    np.testing.assert_array_equal(references(path, "darks"), darks())
    np.testing.assert_array_equal(references(path, "flats", "other"), flats() + 1)
    path = write_nxtomo(tmp_path / "b.nx", flats(), [0, 0], [0, 0])
    np.testing.assert_array_equal(references(path, "flats"), flats())
    path = write_nxtomo(tmp_path / "c.nx", *nxtomo_frames())
    np.testing.assert_array_equal(references(path, "darks", "entry/instrument/detector/data"), darks())


@pytest.mark.parametrize(("key", "role"), [(2, "flats"), (1, "darks")])
def test_darks_are_never_taken_for_flats_nor_flats_for_darks(tmp_path, key, role):
    for path in (
        write_nxtomo(tmp_path / "r.nx", flats(), [key, key], [0, 0]),
        write_hdf5(tmp_path / "r.h5", {"dark" if key == 2 else "flat": flats()}),
    ):
        with pytest.raises(ValueError, match=f"without {role}"):
            references(path, role)


def test_angles_from_another_file(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"log/turn": (DEGREES, "deg"), "log/time": DEGREES * 2, "image": flats()})
    assert read_angles(path).unit == "deg"
    np.testing.assert_array_equal(read_angles(f"{path}::log/time").values, DEGREES * 2)
    for name, message in [("image", "one angle a frame"), ("nothing", "/log/turn")]:
        with pytest.raises(ValueError, match=message):
            read_angles(f"{path}::{name}")


def test_dxchange_with_its_dark_as_one_number_and_its_instrument(tmp_path):
    assert f"{OFFSET} as the dark" in assert_reads(write_aps(tmp_path / "s.h5"))
    found = instrument_of(tmp_path / "s.h5")
    assert (found.energy, found.voxel_size, found.sample_detector_distance) == pytest.approx((25, 0.69e-6, 0.06))


def test_frame_numbers_tell_which_planned_angles_were_dropped(tmp_path):
    kept = np.delete(np.arange(30), [4, 5, 20])
    lists = {"defaults/NDArrayUniqueId": kept + 11, "defaults/HDF5FrameLocation": np.array([b"/exchange/data"] * 27)}
    assert_reads(write_hdf5(write_dxchange(tmp_path / "s.h5", data=counts()[kept]), lists), DEGREES[kept])


@pytest.mark.parametrize("flips", [(True, False), (False, True), (True, True), (False, False)])
def test_the_instrument_of_an_esrf_scan(tmp_path, flips):
    pytest.importorskip("nxtomo")
    found = instrument_of(write_esrf(tmp_path / "s.nx", flips=flips))
    assert (found.flipped_left_right, found.flipped_up_down, found.half_acquisition) == (*flips, False)
    assert (found.energy, found.voxel_size, found.detector_distance) == pytest.approx((19, 1.3e-6, 145.12))
    assert found.fan(2048) is None


@pytest.mark.parametrize("labelled", [True, False])
def test_a_fan_from_nxtomo(tmp_path, labelled):
    fields = {"source/distance": (-11.0, "cm"), "detector/distance": (0.19, "m"), "detector/x_pixel_size": (350, "µm")}
    if not labelled:
        fields = dict(zip(fields, (110.0, 190.0, 0.35), strict=True))
    path = write_nxtomo(tmp_path / "s.nx", *nxtomo_frames())
    with open_scan(write_hdf5(path, {f"entry/instrument/{name}": value for name, value in fields.items()})) as scan:
        assert scan.fan == pytest.approx({"source_distance": 110, "detector_distance": 300, "pixel_size": 0.35})
        assert scan.instrument.voxel_size == pytest.approx(0.35e-3 * 110 / 300)
        assert any("without a unit" in note for note in scan.notes) != labelled


def test_what_is_missing_of_a_fan_is_left_open():
    assert Instrument(source_distance=0.1, pixel_size=2e-4).fan(512)["detector_distance"] is None
    assert Instrument(source_distance=50, pixel_size=1e-4).fan(2048) is None
    lens = Instrument(source_distance=0.02, sample_detector_distance=0.02, pixel_size=27e-6, sample_pixel_size=3e-6)
    assert lens.fan(1024) == {"source_distance": 20, "detector_distance": 40, "pixel_size": 0.006}


def test_metadata_that_cannot_be_used_does_not_stop_a_scan(tmp_path):
    fields = {
        "detector/x_pixel_size": (3, "pixels"),
        "detector/distance": "unknown",
        "beam/incident_energy": GONE,
        "source/distance": np.nan,
        "detector/x_flipped": "perhaps",
    }
    path = write_nxtomo(tmp_path / "s.nx", *nxtomo_frames())
    assert "3 pixels" in assert_reads(write_hdf5(path, {f"entry/instrument/{name}": v for name, v in fields.items()}))
    assert instrument_of(path).known() == {}


@pytest.mark.parametrize(
    ("attributes", "moving", "seen"),
    [({}, "y", True), ({}, "z", True), ({"version": 1.4}, "z", True), ({"version": 2.0}, "z", False)],
)
def test_the_stages_height_follows_the_files_coordinates(tmp_path, attributes, moving, seen):
    fields = {f"entry/sample/{axis}_translation": (np.arange(34.0) * (axis == moving), "um") for axis in "xyz"}
    path = write_hdf5(write_nxtomo(tmp_path / "s.nx", *nxtomo_frames()), fields, {"entry": attributes})
    np.testing.assert_allclose(instrument_of(path).heights, np.arange(4, 34) * -1e-6 * seen)
