"""The programs that come after us, on our output: the manual's recipes, and nabu and tomoscan as a drop-in."""

import re

import h5py
import numpy as np
import pytest
from discs import ROOT
from io_outputs import FINE, record, write_aps, write_esrf, write_hdf5, write_output
from io_scans import DEGREES, WIDTH, counts, integrals, nxtomo_frames, write_dxchange, write_nxtomo

from fcdm_diffusers.cli import main

SECTIONS = dict(part.split("\n", 1) for part in (ROOT / "docs" / "recipes.md").read_text("utf-8").split("\n## "))


def blocks(section):
    return re.findall(r"```\w+\n(.*?)```", SECTIONS[section], re.S)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A folder with the command's outputs of a scan whose axis is off the middle."""
    folder = tmp_path_factory.mktemp("recipes")
    with h5py.File(scan := write_aps(folder / "scan.h5"), "a") as file:
        file["exchange/data"][...] = counts(center=34.0)
    for name, flags in [("filled.h5", ["--counts"]), ("filled.nx", [])]:
        assert main(["inpaint", str(scan), "-o", str(folder / name), "--views", "90", "--rows", "0:2", *flags]) == 0
    assert record(folder / "filled.h5")["values"] == "counts"
    return folder


@pytest.mark.parametrize("program", ["Algotom", "ASTRA"])
def test_a_recipe_gives_the_object(filled, monkeypatch, program):
    pytest.importorskip(program.lower())
    monkeypatch.chdir(filled)
    exec("".join(blocks("Reading the output") + blocks(program)), names := {})
    x, y = np.meshgrid(np.arange(WIDTH) - 31.5, 31.5 - np.arange(WIDTH))
    ellipses = [(1, -2, 24, 19, 0.02), (9, 5, 5, 7, 0.05), (-11, -3, 6, 4, 0.06)]
    truth = sum(mu * (np.hypot((x - at_x) / a, (y - at_y) / b) < 1) for at_x, at_y, a, b, mu in ellipses)
    inside = np.hypot(x, y) < 28
    assert np.linalg.norm((names["image"] - truth)[inside]) < 0.2 * np.linalg.norm(truth)


def plan(path, text=None):
    """nabu's reading of a file, by the manual's configuration with the axis given."""
    config = pytest.importorskip("nabu.pipeline.fullfield.processconfig")
    text = text or blocks("nabu")[0].replace("sliding-window", "31.5")
    path.with_suffix(".conf").write_text(text.replace("filled.nx", str(path)))
    return config.ProcessConfig(str(path.with_suffix(".conf")))


def test_nabu_takes_the_recipe_and_the_instrument_of_a_dxchange_scan(filled):
    options = plan(filled / "filled.nx", blocks("nabu")[0]).processing_options
    assert [options["phase"][name] for name in ("energy_kev", "distance_m", "pixel_size_microns")] == pytest.approx(
        [25, 0.06, 0.69]
    )
    assert options["reconstruction"]["rotation_axis_position"] == pytest.approx(34, abs=1)


def test_nabu_takes_what_the_scan_lacked_from_the_recipe(tmp_path):
    output = write_output(write_dxchange(tmp_path / "scan.h5"), tmp_path / "out.nx")
    config, line = blocks("nabu")
    text = config.replace("[dataset]\n", f"[dataset]\n{line}").replace("sliding-window", "31.5")
    assert plan(output, text).processing_options["phase"]["pixel_size_microns"] == pytest.approx(1.6)


def nabu_transmission(config):
    """The views after nabu's own flat-field and ring-current correction, by ascending angle."""
    from nabu.preproc.flatfield import FlatField

    scan, options = config.dataset_info, config.processing_options["flatfield"]
    views = scan.get_reader().load_data().astype("f4")
    currents = {name: options[name] for name in ("radios_srcurrent", "flats_srcurrent")}
    correction = FlatField(views.shape, scan.flats, scan.darks, radios_indices=options["projs_indices"], **currents)
    return correction.normalize_radios(views)[np.argsort(scan.rotation_angles)]


@pytest.mark.parametrize(
    ("scan_options", "as_counts"),
    [
        ({}, False),
        ({"flips": (False, True)}, True),
        ({"flat_slots": (0, 10, 30), "flips": (True, True)}, False),
        ({"flat_slots": (0, 10, 30), "degrees": DEGREES[::-1]}, True),
        ({"flat_slots": (0, 10, 30), "degrees": DEGREES[np.arange(30) * 7 % 30]}, False),
        ({"entry": "rock_0001", "version": 1.4}, False),
    ],
    ids=["plain", "counts", "three series", "backwards in counts", "interlaced", "an older version"],
)
def test_nabu_does_to_the_output_what_it_does_to_the_input(tmp_path, scan_options, as_counts):
    scan = write_esrf(tmp_path / "scan.nx", **scan_options)
    before, after = plan(scan), plan(write_output(scan, tmp_path / "out.nx", counts=as_counts))
    assert after.processing_steps == before.processing_steps
    assert after.processing_options["phase"] == before.processing_options["phase"]
    old, new = (dict(config.processing_options["reconstruction"]) for config in (before, after))
    np.testing.assert_allclose(np.rad2deg(new.pop("angles")), FINE)
    assert new.pop("position") == pytest.approx(old.pop("position"))
    assert new == {name: value for name, value in old.items() if name != "angles"}
    for flip in ("flip_frame_lr", "flip_frame_ud"):
        assert getattr(after.dataset_info, flip) == getattr(before.dataset_info, flip)
    np.testing.assert_allclose(nabu_transmission(after)[::2], nabu_transmission(before), rtol=0.01)


@pytest.mark.parametrize("source", ["ESRF", "APS", "nested", "through TIFF"])
def test_tomoscan_finds_one_valid_scan(tmp_path, source):
    validator = pytest.importorskip("tomoscan.validator")
    from tomoscan.esrf.scan.nxtomoscan import NXtomoScan

    path = tmp_path / "scan.h5"
    path = (
        write_aps(path)
        if source == "APS"
        else write_esrf(path, entry="entry1/tomo_entry" if source == "nested" else "a")
    )
    if source == "through TIFF":
        path = write_output(path, tmp_path / "between.tif")
    output = str(write_output(path, tmp_path / "out.nx"))
    assert len(NXtomoScan.get_valid_entries(output)) == 1
    flips = source in ("ESRF", "nested"), False  # A TIFF cannot state a flip, so there it was undone.
    for entry in (None, "entry0000"):
        scan = NXtomoScan(output, entry)
        # is_valid adds its validators' answers up, and so is true whatever they are.
        assert "No issue" in validator.ReconstructionValidator(scan, check_values=True).checkup(only_issues=True)
        assert (bool(scan.detector_is_lr_flip), bool(scan.detector_is_ud_flip)) == flips


def test_a_full_turn_about_an_axis_near_the_edge_is_marked_as_half_acquisition(tmp_path):
    degrees = np.arange(60) * 6.0
    scan = write_hdf5(
        write_dxchange(tmp_path / "scan.h5", degrees), {"measurement/instrument/detector/pixel_size": (2, "um")}
    )
    for center, half in [(33.0, False), (56.0, True)]:
        output = write_output(scan, tmp_path / f"{center}.nx", degrees, details={"center": center})
        text = f"[dataset]\nlocation = filled.nx\n[reconstruction]\nrotation_axis_position = {center}"
        assert plan(output, text).processing_options["reconstruction"]["enable_halftomo"] == half


@pytest.mark.parametrize("entry", [None, "entry", "entry1/tomo_entry", "a/b"])
def test_the_paths_that_mantid_imaging_asks_for(tmp_path, entry):
    path = tmp_path / "scan.h5"
    path = write_dxchange(path) if entry is None else write_nxtomo(path, *nxtomo_frames(), entry=entry)
    with h5py.File(write_output(path, tmp_path / "out.nxs")) as file:
        found = next(group["tomo_entry"] for group in file.values() if "tomo_entry" in group)
        views = found["instrument/detector/image_key"][:] == 0
        np.testing.assert_allclose(-np.log(found["instrument/detector/data"][:][views]), integrals(FINE), atol=1e-3)
        np.testing.assert_array_equal(found["sample/rotation_angle"][:][views], FINE)
        assert "deg" in found["sample/rotation_angle"].attrs["units"]
