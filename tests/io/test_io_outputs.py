"""What an output holds, what it keeps of its input, and that it opens again."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from io_outputs import FINE, record, value, write_aps, write_cil, write_diad, write_esrf, write_hdf5, write_output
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
    nxtomo_frames,
    write_dxchange,
    write_nxtomo,
    write_without_flats,
)

from fcdm_diffusers import inpaint_scan
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.io.counts import check_counts
from fcdm_diffusers.io.formats import tiff
from fcdm_diffusers.io.hdf5 import inheritance

STORED = Path(__file__).parents[1] / "stored" / "output-v1"
FINER = np.arange(120) * 1.5
DETECTOR = "entry0000/instrument/detector"


def contents(group, path=""):
    """Every dataset and attribute that can be reached, by each of its paths."""
    found = {f"{path}@{key}": item for key, item in group.attrs.items()}
    for name, node in group.items() if isinstance(group, h5py.Group) else []:
        found |= {f"{path}/{name}": node[()] if isinstance(node, h5py.Dataset) else None} | contents(
            node, f"{path}/{name}"
        )
    return found


def changed(before, after):
    """The paths of `before` whose values differ in `after`. None may be missing but the unit of the counts."""
    with h5py.File(before) as one, h5py.File(after) as other:
        old, new = contents(one), contents(other)
    assert {path for path in old.keys() - new.keys() if not path.endswith(("data@units", "@target"))} == set()
    return {path.rpartition("/")[2] for path in old.keys() & new.keys() if not np.array_equal(old[path], new[path])}


@pytest.mark.parametrize("name", ["out.h5", "out.nx", "row.nx", "out.tif", "lines.npy"])
def test_outputs_of_format_1_open(tmp_path, name):
    degrees = np.arange(16) * 11.25
    with open_scan(STORED / name) as scan:
        np.testing.assert_allclose(np.rad2deg(scan.angles), degrees)
        read, truth = scan.line_integrals().swapaxes(0, 1), integrals(degrees, rows=2)[:, : scan.rows]
    np.testing.assert_allclose(read[::2], truth[::2], atol=1e-3)
    assert np.abs(read - truth).mean() < 0.03
    again = write_output(STORED / name, tmp_path / "again.h5", np.arange(32) * 5.625)
    np.testing.assert_array_equal(value(again, "exchange/measured"), np.arange(32) % 4 == 0)


@pytest.mark.parametrize("suffix", [".h5", ".nx"])
@pytest.mark.parametrize(
    "source", ["DXchange", "exchange_2", "entry1/tomo_entry", "entry0000/tomo_entry", "entry", "", "DIAD"]
)
def test_every_path_of_format_1_is_still_there(tmp_path, suffix, source):
    path, reading = tmp_path / "scan.h5", {}
    if source == "DIAD":
        write_diad(path)
    elif "entry" in source or not source:
        write_nxtomo(path, *nxtomo_frames(), entry=source)
    else:
        with h5py.File(write_dxchange(path), "a") as file:
            if source == "exchange_2":
                file.move("exchange", source)
                file["exchange/data"], reading = darks(), {"entry": source}
    output = write_output(
        path, tmp_path / f"out{suffix}", FINE + 0.01 * (source == "DIAD"), reading=reading, has_std=True
    )
    with h5py.File(STORED / f"out{suffix}") as old, h5py.File(output) as new:
        before, now = contents(old), contents(new)
    assert before.keys() - now.keys() <= {"/entry0000@NX_class", "/entry0000@default", "/entry0000@definition"}
    for name in before.keys() & now.keys() - {"/entry0000/definition"}:  # which is the input's own
        assert (np.ndim(now[name]), np.asarray(now[name]).dtype.kind) == (
            np.ndim(before[name]),
            np.asarray(before[name]).dtype.kind,
        )
    assert record(output).keys() >= {"program", "format_version", "values", "shape", "input", "center"}
    assert_reads(output, FINE + 0.01 * (source == "DIAD"), tolerance=0.03)


def test_transmission_comes_with_three_flats_of_ones_and_a_dark_of_zeros(tmp_path):
    scan = write_dxchange(tmp_path / "scan.h5")
    output = write_output(scan, tmp_path / "out.h5", has_std=True)
    np.testing.assert_array_equal(value(output, "exchange/data_white"), np.ones((3, 3, WIDTH)))
    np.testing.assert_array_equal(value(output, "exchange/data_dark"), np.zeros((1, 3, WIDTH)))
    np.testing.assert_allclose(value(output, "exchange/std"), 0.1 * integrals(FINE), atol=1e-6)
    assert value(output, "process/fcdm/format_version") == record(output)["format_version"] == 2
    frames = value(other := write_output(scan, tmp_path / "out.nx"), f"{DETECTOR}/data")
    assert value(other, f"{DETECTOR}/image_key").tolist() == [2, 1, 1, 1] + [0] * 60
    assert (frames[0] == 0).all() and (frames[1:4] == 1).all()
    np.testing.assert_array_equal(frames[4:], value(output, "exchange/data"))


@pytest.mark.parametrize("suffix", [".h5", ".nx", ".tif", ".npy"])
@pytest.mark.parametrize("values", ["transmission", "line-integrals"])
@pytest.mark.parametrize("rows", [1, 3])
def test_every_output_and_its_own_output_read_back_bit_for_bit(tmp_path, suffix, values, rows):
    data = (np.exp(-integrals(rows=rows)) if values == "transmission" else integrals(rows=rows)).astype("f4")
    first = write_output(write_without_flats(tmp_path / "scan.h5", data), tmp_path / f"a{suffix}", has_std=True)
    second = write_output(first, tmp_path / f"b{suffix}", FINER)
    for output, degrees in [(first, FINE), (second, FINER)]:
        assert_reads(output, degrees, integrals(degrees, rows=rows))
        with open_scan(output) as scan:
            np.testing.assert_array_equal(scan.read(slice(None)).values.swapaxes(0, 1)[degrees % 6 == 0], data)
            np.testing.assert_array_equal(
                np.isin(scan.frames.positions, scan.recording.origin.measured), degrees % 6 == 0
            )
            assert (scan.values == "line-integrals") == (values == "line-integrals")
    if suffix in (".h5", ".nx"):
        with h5py.File(second) as file:
            assert not any(path.endswith("/std") for path in contents(file))


def test_replaced_views_are_said_to_be_and_stay_so(tmp_path):
    scan = write_dxchange(tmp_path / "scan.h5")
    plain = write_output(scan, tmp_path / "plain.h5")
    denoised = write_output(scan, tmp_path / "a.tif", details={"denoised": True})
    for output, replaced in [(plain, False), (write_output(denoised, tmp_path / "b.h5"), True)]:
        with h5py.File(output) as file:
            assert file["exchange/measured"].attrs["replaced"] == record(output)["measured_replaced"] == replaced
            np.testing.assert_array_equal(file["exchange/measured"], FINE % 6 == 0)


@pytest.mark.parametrize("suffix", [".h5", ".npy"])
def test_an_output_of_a_newer_format_is_refused(tmp_path, suffix, monkeypatch):
    output = write_output(write_dxchange(tmp_path / "scan.h5"), tmp_path / f"out{suffix}")
    monkeypatch.setattr("fcdm_diffusers.io.record.FORMAT_VERSION", 1)
    with pytest.raises(ValueError, match="format version 2.*Upgrade"):
        open_scan(output)


def test_a_large_tiff_is_a_bigtiff(tmp_path, monkeypatch):
    write_output(scan := write_dxchange(tmp_path / "scan.h5"), tmp_path / "small.tif")
    monkeypatch.setattr(tiff, "_LARGEST_CLASSIC_TIFF", 10_000)
    write_output(scan, tmp_path / "large.tif")
    with tifffile.TiffFile(tmp_path / "small.tif") as small, tifffile.TiffFile(tmp_path / "large.tif") as large:
        assert (small.is_bigtiff, large.is_bigtiff, len(large.pages)) == (False, True, 60)
        np.testing.assert_array_equal(large.pages[59].asarray(), small.asarray()[59])


def test_dxchange_keeps_its_metadata_and_updates_what_describes_the_frames(tmp_path):
    output = write_output(scan := write_aps(tmp_path / "scan.h5"), tmp_path / "out.h5", rows=range(1, 3))
    expected = {
        "measurement/instrument/source/current": np.maximum(100 - FINE / 60, 97.1),
        "measurement/instrument/detector/array_size_y": [2],
        "process/acquisition/dark_fields/dark_field_value": [0],
        "process/acquisition/rotation/rotation_step": [3],
        "process/acquisition/rotation/num_angles": [60],
        "defaults/NDArrayUniqueId": np.arange(64) + 7,
        "defaults/NDArrayTimeStamp": np.r_[0.25, [9.25] * 3, np.minimum(2 + FINE / 12, 16.5)],
    }
    for name, wanted in expected.items():
        np.testing.assert_allclose(value(output, name), wanted, err_msg=name)
    places = value(output, "defaults/HDF5FrameLocation").tolist()
    assert places == [b"/exchange/data_dark"] + [b"/exchange/data_white"] * 3 + [b"/exchange/data"] * 60
    frames = {"data", "data_white", "data_dark", "theta", "HDF5FrameLocation"}
    assert changed(scan, output) == frames | {name.rpartition("/")[2] for name in expected}
    assert_reads(output, FINE, integrals(FINE)[:, 1:])


def test_nxtomo_keeps_its_metadata_and_updates_what_describes_the_frames(tmp_path):
    pytest.importorskip("nxtomo")
    output = write_output(scan := write_esrf(tmp_path / "scan.nx"), tmp_path / "out.nx", rows=range(1, 3))
    expected = {
        f"{DETECTOR}/count_time": [0.05] * 4 + [0.1] * 60,
        f"{DETECTOR}/sequence_number": np.arange(64),
        f"{DETECTOR}/tomo_n": 60,
        f"{DETECTOR}/roi": [0, 101, WIDTH, 103],
        "entry0000/sample/x_translation": [0.25, 5, 5, 5] + [0.25] * 60,
        "entry0000/sample/y_translation": np.zeros(64),
        "entry0000/sample/z_translation": np.zeros(64),
    }
    for name, wanted in expected.items():
        np.testing.assert_array_equal(value(output, name), wanted, err_msg=name)
    np.testing.assert_array_equal(
        *(value(path, "entry0000/control/data")[part] for path, part in [(output, np.s_[4::2]), (scan, np.s_[4:-1])])
    )
    frames = {"data", "image_key", "image_key_control", "rotation_angle"}
    assert changed(scan, output) == frames | {name.rpartition("/")[2] for name in expected}


def test_values_follow_their_views_in_a_scan_that_turns_backwards_and_has_lost_a_frame(tmp_path):
    frames, keys, degrees = (np.concatenate([part[:4], part[:3:-1]]) for part in nxtomo_frames())
    frames[10] = 0
    lists = {
        "entry/sample/temperature": 300 + degrees,
        "entry/sample/label": np.array([f"at {angle:g}" for angle in degrees], h5py.string_dtype()),
        "entry/sample/position": np.c_[degrees, -degrees],
        "entry/sample/of_views": 2 * degrees[4:],
        "entry/sample/readback": np.deg2rad(degrees),
        "entry/instrument/detector/pixel_mask": np.arange(3 * WIDTH).reshape(3, -1),
    }
    scan = write_hdf5(write_nxtomo(tmp_path / "scan.nx", frames, keys, degrees), lists)
    output, held = write_output(scan, tmp_path / "out.nx", rows=range(2, 3)), np.minimum(FINE, 174)
    np.testing.assert_allclose(value(output, "entry/sample/temperature")[4:], 300 + held)
    np.testing.assert_allclose(value(output, "entry/sample/position")[4:], np.c_[held, -held])
    np.testing.assert_allclose(value(output, "entry/sample/of_views"), 2 * held)
    np.testing.assert_allclose(value(output, "entry/sample/readback")[4:], np.deg2rad(FINE))
    assert value(output, "entry/sample/label")[4:10:2].tolist() == [b"at 0", b"at 6", b"at 12"]
    np.testing.assert_array_equal(value(output, f"{DETECTOR}/pixel_mask"), [2 * WIDTH + np.arange(WIDTH)])


@pytest.mark.parametrize("suffix", [".h5", ".nx"])
def test_values_follow_the_turn_that_was_chosen(tmp_path, suffix):
    degrees, path = np.arange(60) * 6.0, tmp_path / f"scan{suffix}"
    if suffix == ".h5":
        write_hdf5(write_dxchange(path, degrees), {"log/heat": 2 * degrees})
    else:
        listed = np.r_[0, 0, degrees]
        write_nxtomo(path, np.r_[flats(), counts(degrees) - OFFSET], np.r_[1, 1, np.zeros(60)], listed)
        write_hdf5(path, {"log/heat": 2 * listed})
    output = write_output(path, tmp_path / f"out{suffix}", FINE + 180, reading={"frames": "30:60"})
    np.testing.assert_allclose(value(output, "log/heat")[-60:], 2 * np.minimum(FINE + 180, 354))


def test_links_large_broken_circular_and_external(tmp_path, monkeypatch):
    monkeypatch.setattr(inheritance, "_LARGEST_DATASET", 10_000)
    (folder := tmp_path / "in").mkdir()
    frames, keys, degrees = nxtomo_frames()
    logs = {"furnace/heat": degrees + 20, "furnace/same": h5py.SoftLink("/furnace/heat"), "trace": np.arange(5000.0)}
    write_hdf5(folder / "logs.h5", logs | {"frames": frames})
    scan = write_nxtomo(folder / "scan.nx", h5py.ExternalLink("logs.h5", "frames"), keys, degrees)
    links = {name: h5py.ExternalLink("logs.h5", name) for name in ("furnace", "trace", "frames")}
    links |= {"gone": h5py.ExternalLink("gone.h5", "/"), "up": h5py.SoftLink("/entry"), "void": h5py.Empty("f")}
    with h5py.File(write_hdf5(scan, {f"entry/logs/{name}": link for name, link in links.items()}), "a") as file:
        file["entry/logs/reference"] = file["entry/sample"].ref
        layout = h5py.VirtualLayout((9,), "f8")
        layout[:] = h5py.VirtualSource("gone.h5", "data", (9,))
        file.create_virtual_dataset("entry/logs/virtual", layout)
    with pytest.warns(UserWarning, match="Left out.*/entry/logs/gone"), pytest.warns(UserWarning, match="large.*trace"):
        output = write_output(scan, tmp_path / "out.nx")
    lost = [f"/entry/logs/{name}" for name in ("gone", "reference", "trace", "virtual")]
    assert sorted(record(output)["left_out"]) == lost
    with h5py.File(output) as file:
        assert file.get("entry/logs/trace", getlink=True) is None
    shutil.rmtree(folder)
    np.testing.assert_allclose(value(output, "entry/logs/furnace/same")[4:-1], FINE[:-1] + 20)
    assert value(output, "entry/logs/frames").shape == (64, 3, WIDTH)
    assert_reads(output, FINE)


def test_the_other_scans_of_a_file_are_not_copied(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    for entry in ("entry0000", "entry0001"):
        scan = write_nxtomo(tmp_path / "scan.nx", frames, keys, degrees + (entry == "entry0000"), entry)
    write_hdf5(
        scan, {"entry0000/title": "first", "entry0000/user": "x", "entry0001/user": h5py.SoftLink("/entry0000/user")}
    )
    output = write_output(scan, tmp_path / "out.nx", reading={"entry": "entry0001"})
    with h5py.File(output) as file:
        assert "entry0000/title" not in file and file["entry0001/user"][()] == b"x"
    for entry in (None, "entry0000", "entry0001"):
        assert_reads(output, FINE, entry=entry)


def test_other_nexus_keeps_its_own_paths(tmp_path):
    output = write_output(write_diad(tmp_path / "scan.nxs"), tmp_path / "a.nxs", FINE + 0.01)
    output = write_output(output, tmp_path / "b.nxs", FINER + 0.01)
    views = value(output, "entry/instrument/imaging/image_key") == 0
    np.testing.assert_allclose(value(output, "entry/imaging/gts_theta_value")[views], FINER + 0.01)
    np.testing.assert_allclose(-np.log(value(output, "entry/imaging/data")[views]), integrals(FINER), atol=0.03)
    assert value(output, f"{DETECTOR}/x_pixel_size") == 0.54


def test_nexus_without_keys_keeps_its_views_and_flats_apart(tmp_path):
    more = {"data/rotation_angle": (np.deg2rad(DEGREES), "radian"), "data/flat": flats(), "data/dark": darks()}
    output = write_output(write_cil(tmp_path / "scan.nxs", counts(), more=more), tmp_path / "a.nxs")
    output = write_output(output, tmp_path / "b.nxs", FINER)
    (tmp_path / "a.nxs").unlink()
    data, flat, dark, angles = (
        value(output, f"entry1/tomo_entry/data/{name}") for name in ("data", "flat", "dark", "rotation_angle")
    )
    np.testing.assert_allclose(-np.log((data - dark.mean(0)) / (flat - dark).mean(0)), integrals(FINER), atol=1e-3)
    np.testing.assert_allclose(angles, np.deg2rad(FINER))


@pytest.mark.parametrize("suffix", [".h5", ".tif"])
def test_the_instrument_survives_another_format(tmp_path, suffix):
    pytest.importorskip("nxtomo")
    between = write_output(scan := write_esrf(tmp_path / "scan.nx"), tmp_path / f"a{suffix}")
    with open_scan(scan) as before, open_scan(write_output(between, tmp_path / "b.nx")) as after:
        upright = before.instrument.known() | {"flipped_left_right": False}
        assert after.recording.origin.layout.instrument.known() == pytest.approx(upright)
    if suffix == ".h5":
        assert value(between, "measurement/instrument/monochromator/energy") == [19]
        assert value(between, "measurement/instrument/detection_system/objective/resolution") == [1.3]
        assert value(between, "implements") == b"exchange:measurement:process"


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "counts.h5", "out.nx"])
@pytest.mark.parametrize(("flip", "axis"), [("x_flipped", 2), ("y_flipped", 1)])
def test_flips_are_undone_unless_the_format_can_state_them(tmp_path, name, flip, axis):
    frames, *rest = nxtomo_frames()
    frames = np.flip(frames * np.linspace(0.8, 1, WIDTH) * [[0.8], [0.9], [1]], axis)
    scan = write_hdf5(write_nxtomo(tmp_path / "s.nx", frames, *rest), {f"entry/instrument/detector/{flip}": True})
    output = write_output(scan, tmp_path / name, DEGREES, details={"center": 30.0}, counts=name == "counts.h5")
    is_kept = name == "out.nx"
    assert_reads(output, truth=np.flip(integrals(), axis) if is_kept else integrals())
    with open_scan(output) as again:
        assert bool(again.instrument.flipped_left_right or again.instrument.flipped_up_down) == is_kept
    if name == "out.tif":
        assert json.loads((tmp_path / "out.tif.json").read_text())["center"] == (33 if axis == 2 else 30)


def test_some_rows_of_a_cone_remember_where_the_source_is(tmp_path):
    fan = {"source_distance": 110, "detector_distance": 300, "pixel_size": 0.35}
    scan = write_dxchange(tmp_path / "s.h5", data=counts(rows=9))
    with open_scan(write_output(scan, tmp_path / "out.h5", DEGREES, reading=fan, rows=range(6, 9))) as again:
        assert again.instrument.source_row == -2


@pytest.mark.parametrize("suffix", [".h5", ".nx", ".npy"])
def test_a_fan_that_was_given_by_hand_is_known_to_the_output(tmp_path, suffix):
    fan = {"source_distance": 110, "detector_distance": 300, "pixel_size": 0.35}
    with open_scan(write_output(write_dxchange(tmp_path / "s.h5"), tmp_path / f"out{suffix}", reading=fan)) as scan:
        assert scan.fan == fan


def noisy_references():
    random = np.random.default_rng(0)
    return {"data_white": random.poisson(flats()).astype("u2"), "data_dark": random.poisson(darks()).astype("u2")}


def test_counts_come_with_the_scans_own_flats_and_darks(tmp_path):
    scan = write_dxchange(tmp_path / "scan.h5", **(own := noisy_references()))
    output = write_output(scan, tmp_path / "out.h5", rows=range(1, 3), counts=True)
    np.testing.assert_array_equal(value(output, "exchange/data")[::2], counts()[:, 1:])
    np.testing.assert_array_equal(value(output, "exchange/data_white"), np.tile(own["data_white"][:, 1:], (2, 1, 1)))
    np.testing.assert_array_equal(value(output, "exchange/data_dark"), own["data_dark"][:, 1:])
    assert record(output)["values"] == "counts"
    for path in (output, write_output(scan, tmp_path / "out.nx", rows=range(1, 3), counts=True)):
        with open_scan(path) as again:
            np.testing.assert_allclose(
                again.line_integrals().swapaxes(0, 1)[1::2], integrals(FINE)[1::2, 1:], atol=1e-5
            )


@pytest.mark.parametrize("flaw", ["a dead pixel", "a blank flat", "no darks", "no flats"])
@pytest.mark.filterwarnings("ignore:.*flats")
def test_counts_normalise_to_the_transmission_whatever_the_references_lack(tmp_path, flaw):
    own = noisy_references()
    if flaw == "a dead pixel":
        own["data_white"][:, 1, 40] = own["data_dark"][:, 1, 40]
    own |= {
        "a blank flat": {"data_white": np.r_[own["data_white"], 0 * flats()[:1]]},
        "no darks": {"data_dark": None},
        "no flats": {"data_white": None},
    }.get(flaw, {})
    scan = write_dxchange(tmp_path / "scan.h5", **own)
    output, plain = write_output(scan, tmp_path / "a.h5", counts=True), write_output(scan, tmp_path / "b.h5")
    data, flat, dark = (value(output, f"exchange/data{name}") for name in ("", "_white", "_dark"))
    assert len(flat) >= 3 and flat.min() == pytest.approx(BEAM + OFFSET, rel=0.03)
    np.testing.assert_allclose(
        (data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)), value(plain, "exchange/data"), rtol=1e-5
    )


@pytest.mark.parametrize("degrees", [DEGREES, DEGREES[::-1]], ids=["forwards", "backwards"])
def test_series_of_flats_keep_their_places_and_measured_counts_their_values(tmp_path, degrees):
    pytest.importorskip("nxtomo")
    scan = write_esrf(tmp_path / "scan.nx", degrees, flat_slots=(0, 10, 30))
    output = write_output(scan, tmp_path / "out.nx", counts=True)
    keys, slot = value(output, f"{DETECTOR}/image_key"), 20 if degrees[0] == 0 else 40
    assert np.unique(np.cumsum(keys == 0)[keys == 1]) == pytest.approx([0, slot, 60], abs=1)
    measured = value(scan, f"{DETECTOR}/data")[value(scan, f"{DETECTOR}/image_key_control") == 0]
    np.testing.assert_array_equal(value(output, f"{DETECTOR}/data")[keys == 0][::2], measured[np.argsort(degrees)])


def test_counts_are_refused_where_there_are_none_or_no_place_for_flats(tmp_path):
    with open_scan(write_dxchange(tmp_path / "a.h5")) as scan, pytest.raises(ValueError, match=r"\.h5 or \.nx"):
        check_counts(scan, Path("out.tif"))
    with (
        open_scan(write_without_flats(tmp_path / "b.h5", integrals())) as scan,
        pytest.raises(ValueError, match="not counts"),
    ):
        check_counts(scan, Path("out.h5"))


def test_a_sidecar_holds_the_angles_and_the_record(tmp_path):
    output = write_output(write_aps(tmp_path / "scan.h5"), tmp_path / "out.npy")
    found = json.loads(Path(f"{output}.json").read_text())
    assert (found["theta"], found["measured"], found["instrument"]["energy"]) == (FINE.tolist(), [True, False] * 30, 25)


def test_binning_reaches_the_maps_and_sizes_that_an_output_inherits(tmp_path):
    mask = np.zeros((3, WIDTH), "u4")
    mask[0, 10], mask[1, 11] = 1, 4
    fields = {"pixel_mask": mask, "x_pixel_size": (2.0, "um")}
    scan = write_nxtomo(tmp_path / "s.nx", *nxtomo_frames())
    write_hdf5(scan, {f"entry/instrument/detector/{name}": each for name, each in fields.items()})
    inpaint_scan(scan, output := tmp_path / "out.nx", bin=2, views=30, center=31.5, tilt=0, workers=1, progress=False)
    assert value(output, "entry/instrument/detector/pixel_mask").tolist() == [[5 * (at == 5) for at in range(32)]]
    assert value(output, "entry/instrument/detector/x_pixel_size") == 4
    with pytest.raises(ValueError, match="--counts .* --bin"):
        inpaint_scan(scan, tmp_path / "counts.nx", bin=2, counts=True)
