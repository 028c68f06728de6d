"""`fcdm inpaint` and `fcdm reconstruct` on volumes: neighbours, geometry, denoising, error bars and slices."""

import inspect
import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from discs import ROOT
from io_scans import WIDTH, counts, integrals, nxtomo_frames, write_dxchange, write_nxtomo, write_without_flats
from known_views import FINE, names, pixels
from PIL import Image

from fcdm_diffusers import FCDMInpaintPipeline, inpaint_scan, reconstruct_scan
from fcdm_diffusers.cli import main
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.physics import FanBeam, fbp
from fcdm_diffusers.volumes.rows import RowWork
from fcdm_diffusers.volumes.stacks import tiff
from fcdm_diffusers.volumes.staging import Staging

SPARSE, MIDDLE = FINE[::3], (WIDTH - 1) / 2
FORMAT_1 = ROOT / "tests/stored/checkpoint-v1"
FAN = {"source_distance": 100.0, "detector_distance": 200.0, "pixel_size": 2.0}
QUICK = {"center": MIDDLE, "tilt": 0, "rounds": 1, "workers": 1}


def fcdm(*words):
    return main(list(map(str, words)))


def error(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def noisy(rows, level=0.02):
    return (integrals(SPARSE, rows=rows) + np.random.default_rng(0).normal(0, level, (20, rows, WIDTH))).astype("f4")


def fan_integrals(degrees, rows, sense):
    """Each ray of the fan is a parallel one."""
    beam, columns = FanBeam(**FAN, sense=sense), np.arange(WIDTH)
    turns, offsets = np.rad2deg(beam.fan_angles(columns, MIDDLE)), beam.offsets(columns, MIDDLE)
    rays = [
        integrals(degrees + turn, rows, center=-offset)[..., 0] for turn, offset in zip(turns, offsets, strict=True)
    ]
    return np.stack(rays, -1).astype("f4")


@pytest.fixture
def scan(tmp_path):
    return write_without_flats(tmp_path / "scan.h5", noisy(2), SPARSE)


@pytest.mark.parametrize(("command", "job"), [("inpaint", inpaint_scan), ("reconstruct", reconstruct_scan)])
def test_each_flag_is_a_keyword_with_the_same_default(monkeypatch, command, job):
    given = {}
    monkeypatch.setattr(f"fcdm_diffusers.volumes.{job.__name__}", lambda **flags: given.update(flags))
    assert fcdm(command, "a", "-o", "b") == 0
    known = inspect.signature(job).parameters
    assert set(known) - set(given) == {"progress"}
    assert set(inspect.signature(open_scan).parameters) - set(known) == {"path", "series"}
    assert all(given[name] == known[name].default for name in given.keys() - {"scan", "output", "log"})


def test_rows_are_the_pipelines_whatever_the_workers_the_selection_or_an_interruption(tmp_path, pipe, monkeypatch):
    def save_and_stop(self, row, arrays):
        save(self, row, arrays)
        if row == 3:
            raise KeyboardInterrupt

    data, save = noisy(7), Staging.save
    scan = write_without_flats(tmp_path / "scan.h5", data, SPARSE)
    call = {"angles": np.deg2rad(SPARSE), "target_angles": np.deg2rad(FINE), "center": MIDDLE, "rounds": 1}
    expected = pipe(data.swapaxes(0, 1), adjacent=True, **call).sinograms.swapaxes(0, 1)
    inpaint_scan(scan, tmp_path / "all.h5", **QUICK | {"workers": 2})
    np.testing.assert_allclose(pixels(tmp_path / "all.h5"), expected, atol=1e-6)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Staging, "save", save_and_stop)
        inpaint_scan(scan, tmp_path / "some.h5", rows=range(3, 6), **QUICK)
    said = []
    inpaint_scan(scan, tmp_path / "some.h5", rows="3:6", log=said.append, **QUICK)
    assert "Resuming: 1 of 3 rows are done." in said
    np.testing.assert_array_equal(pixels(tmp_path / "some.h5"), pixels(tmp_path / "all.h5")[:, 3:6])

    inpaint_scan(scan, tmp_path / "alone.h5", rows=(3, 4), independent_rows=True, **QUICK)
    np.testing.assert_allclose(pixels(tmp_path / "alone.h5")[:, 0], pipe(data[:, 3], **call).sinograms, atol=1e-6)
    assert not np.array_equal(pixels(tmp_path / "alone.h5")[:, 0], expected[:, 3])


def test_the_model_reaches_a_worker_that_is_not_forked(tmp_path, scan, monkeypatch):
    inpaint_scan(scan, tmp_path / "direct.h5", **QUICK)
    call = RowWork.__call__
    monkeypatch.setattr(RowWork, "__call__", lambda work, *more: call(pickle.loads(pickle.dumps(work)), *more))
    inpaint_scan(scan, tmp_path / "sent.h5", **QUICK)
    np.testing.assert_array_equal(pixels(tmp_path / "sent.h5"), pixels(tmp_path / "direct.h5"))


def test_noise_is_kept_with_advice_or_removed_on_record(tmp_path, monkeypatch):
    monkeypatch.setattr("fcdm_diffusers.volumes.preflight._GAIN_WORTH_TELLING", 0.1)
    data, said = noisy(2, 0.15), []
    scan = write_without_flats(tmp_path / "scan.h5", data, SPARSE)
    kept = inpaint_scan(scan, tmp_path / "kept.h5", values="line-integrals", log=said.append, **QUICK)
    np.testing.assert_array_equal(pixels(tmp_path / "kept.h5")[::3], data)
    assert not kept["denoised"] and f"--denoise would gain about {kept['self_check']['denoise_gain']:.1f} dB" in str(
        said
    )
    assert inpaint_scan(scan, tmp_path / "clean.h5", values="line-integrals", denoise=True, **QUICK)["denoised"]
    assert error(pixels(tmp_path / "clean.h5")[::3], integrals(SPARSE, rows=2)) < 0.75 * 0.15


def test_the_error_bars_hold_most_missing_pixels(tmp_path, scan):
    inpaint_scan(scan, tmp_path / "out.npy", std=True, **QUICK)
    filled, std, missing = np.load(tmp_path / "out.npy"), np.load(tmp_path / "out.std.npy"), FINE % 9 != 0
    truth = integrals(FINE, rows=2) + np.random.default_rng(1).normal(0, 0.02, filled.shape)
    assert not std[~missing].any() and 0.8 < np.mean((np.abs(filled - truth) < 1.645 * std)[missing]) < 0.97


def test_each_row_has_its_own_axis_and_the_check_spans_the_rows_written(tmp_path, capsys):
    centers = np.linspace(28.5, 34.5, 13)
    data = np.concatenate([counts(FINE[::2], rows=1, center=center) for center in centers], 1)
    scan = write_dxchange(tmp_path / "scan.h5", FINE[::2], data=data)
    found = inpaint_scan(scan, tmp_path / "found.h5", factor=2, rows=range(3), rounds=1, log=print)
    assert found["center"] == pytest.approx(31.5, abs=0.3) and found["self_check"]["rows"] == [0, 1, 2]
    assert found["first_and_last_center"] == pytest.approx([28.5, 29.5], abs=0.4)
    assert f"tilted by {found['tilt']:.3f}° (found" in capsys.readouterr().out
    assert (
        fcdm("inpaint", scan, "-o", tmp_path / "upright.h5", "--factor=2", "--rows=:1", "--rounds=1", "--tilt=0") == 0
    )
    truth = np.exp(-integrals(FINE, rows=1, center=28.5))
    assert error(pixels(tmp_path / "found.h5")[:, :1], truth) < 0.7 * error(pixels(tmp_path / "upright.h5"), truth)


@pytest.mark.parametrize(("views", "sense"), [(40, 1), (26, -1)], ids=["full turn", "short scan"])
def test_a_fan_beam_is_filled_over_its_own_arc(tmp_path, views, sense):
    degrees = np.arange(3 * views) * 3.0
    truth = fan_integrals(degrees, 1, sense)
    scan = write_without_flats(tmp_path / "scan.h5", truth[::3], degrees[::3])
    found = inpaint_scan(scan, tmp_path / "fan.h5", factor=3, preview=tmp_path / "p.png", **FAN, **QUICK)
    assert found["beam"] == FAN | {"sense": sense, "source_column": None}
    lines = np.apply_along_axis(lambda column: np.interp(degrees, degrees[::3], column), 0, truth[::3])
    assert error(pixels(tmp_path / "fan.h5")[:-2], truth[:-2]) < error(lines[:-2], truth[:-2])


def test_rows_far_from_the_sources_plane_are_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr("fcdm_diffusers.volumes.preflight.CONE_LIMIT_DEGREES", 1.0)  # 1.7 rows
    scan = write_without_flats(tmp_path / "scan.h5", fan_integrals(2 * SPARSE, 7, 1), 2 * SPARSE)
    with pytest.warns(UserWarning, match="1 of these 2 rows lie at a cone angle over 1°.*--rows 2:5"):
        inpaint_scan(scan, tmp_path / "far.h5", rows=range(1, 3), beam="fan", **FAN, **QUICK)
    near = inpaint_scan(scan, tmp_path / "near.h5", rows=range(3, 4), beam="fan", **FAN, **QUICK)
    assert "cone" not in str(near["warnings"])


def test_views_that_drop_measured_ones_are_warned_of(tmp_path, scan, capsys):
    assert fcdm("inpaint", scan, "-o", tmp_path / "out.h5", "--views", 50, "--rows=:1", "--rounds=1") == 0
    assert "Warning: The output leaves out 10 of the 20 measured views" in capsys.readouterr().out


def test_counts_are_the_scans_own(tmp_path):
    scan = write_dxchange(tmp_path / "scan.h5", SPARSE, data=counts(SPARSE, rows=1))
    inpaint_scan(scan, tmp_path / "out.h5", counts=True, **QUICK)
    np.testing.assert_allclose(pixels(tmp_path / "out.h5")[::3], counts(SPARSE, rows=1), atol=0.05)


def test_slices_are_the_pipelines_and_beat_fbp(tmp_path, scan, pipe):
    flags = ["--center", MIDDLE, "--rounds=1", "--std", "--preview", tmp_path / "p.png"]
    assert fcdm("reconstruct", scan, "-o", tmp_path / "out.npy", *flags) == 0
    measured, angles, slices = noisy(2).swapaxes(0, 1), np.deg2rad(SPARSE), np.load(tmp_path / "out.npy")
    expected = pipe.reconstruct(measured, angles=angles, center=MIDDLE, rounds=1, adjacent=True, return_std=True)
    np.testing.assert_allclose(slices, expected.images, atol=1e-7)
    np.testing.assert_allclose(np.load(tmp_path / "out.std.npy"), expected.std, atol=1e-7)
    dense = np.arange(180.0)
    truth = fbp(torch.tensor(integrals(dense, rows=2)[:, 0], dtype=torch.float32), np.deg2rad(dense)).numpy()
    assert error(slices[0], truth) < 0.5 * error(fbp(torch.tensor(measured[0]), angles).numpy(), truth)
    assert json.loads((tmp_path / "out.npy.json").read_text())["voxel_size_um"] is None
    with Image.open(tmp_path / "p.png") as picture:
        assert np.ptp(np.asarray(picture)) > 100


def test_slice_files_hold_the_voxel_size(tmp_path, monkeypatch):
    scan = write_nxtomo(tmp_path / "scan.nx", *nxtomo_frames())
    with h5py.File(scan, "a") as file:
        for name, size in [("x", 0.65), ("y", 1.3)]:
            file[f"entry/instrument/detector/{name}_pixel_size"] = size
            file[f"entry/instrument/detector/{name}_pixel_size"].attrs["units"] = "um"
    reconstruct_scan(scan, tmp_path / "out.h5", std=True, **QUICK)
    with h5py.File(tmp_path / "out.h5") as file:
        slices = file["exchange/data"][:]
        assert slices.dtype == np.float32 and slices.shape == file["exchange/std"].shape == (3, WIDTH, WIDTH)
        assert file["exchange/data"].attrs["element_size_um"].tolist() == [1.3, 0.65, 0.65]
    for name, pages in [("out.tif", 3), ("large.tif", 1)]:
        reconstruct_scan(scan, tmp_path / name, **QUICK)
        with tifffile.TiffFile(tmp_path / name) as file:
            np.testing.assert_array_equal(file.asarray(), slices)
            assert (file.series[0].axes, len(file.pages), file.is_bigtiff) == ("ZYX", pages, False)
            assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (1.3, "um")
            assert file.pages.first.resolution == pytest.approx((1 / 0.65, 1 / 0.65))
        monkeypatch.setattr(tiff, "_LARGEST_WHOLE_TIFF", 1000)


def test_a_checkpoint_of_format_1_fills_each_row_as_its_pipeline_does(tmp_path):
    data = noisy(3)
    data[7, 1] = np.nan
    scan = write_without_flats(tmp_path / "scan.h5", data, SPARSE)
    inpaint_scan(scan, tmp_path / "out.h5", model=FORMAT_1, center=MIDDLE, workers=2, keep_odd_frames=True)
    call = {"angles": np.deg2rad(SPARSE), "target_angles": np.deg2rad(FINE), "center": MIDDLE}
    old = FCDMInpaintPipeline.from_pretrained(FORMAT_1)
    expected = np.stack([old(data[:, row], **call).sinograms for row in range(3)], 1)
    np.testing.assert_allclose(pixels(tmp_path / "out.h5"), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("reconstruct", "fcdm reconstruct needs the slice prior"),
        ("inpaint --denoise", "--denoise needs the slice prior"),
        ("inpaint --std", "--samples 8"),
        ("inpaint --rounds 2", "--rounds needs the slice prior"),
        ("inpaint --source-distance 100 --detector-distance 200 --pixel-size 2", "only parallel beams"),
    ],
)
def test_format_1_refuses_what_it_cannot_do(tmp_path, scan, capsys, words, message):
    assert fcdm(*words.split(), scan, "-o", tmp_path / "out.h5", "--model", FORMAT_1) == 1
    assert message in capsys.readouterr().err and names(tmp_path) == ["scan.h5"]


@pytest.mark.parametrize(
    ("job", "options", "message"),
    [
        (reconstruct_scan, {"output": "out.nx"}, "end out.nx in .tif"),
        (inpaint_scan, {"rows": range(0, 2, 2)}, "--rows takes a start and a stop"),
        (inpaint_scan, {"rows": slice(-1, None)}, "--rows takes a whole number"),
        (inpaint_scan, {"workers": 0}, "--workers takes a whole number of at least 1"),
        (inpaint_scan, {"factor": 2.5}, "--factor takes a whole number"),
        (inpaint_scan, {"tilt": float("nan")}, "--tilt takes an angle"),
        (inpaint_scan, {"tilt": 89.9, "center": MIDDLE}, "off the detector.*--tilt"),
        (inpaint_scan, {"rounds": 99}, "rounds must be a whole number from 1 to"),
        (inpaint_scan, {"counts": True}, "Leave out --counts"),
    ],
)
def test_wrong_keywords_are_refused_and_leave_nothing(tmp_path, scan, monkeypatch, job, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        job(scan, **{"output": Path("out.h5")} | options)
    assert names(tmp_path) == ["scan.h5"]
