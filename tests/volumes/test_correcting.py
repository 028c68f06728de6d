"""A turned detector, views that moved, and metal, through both commands."""

import json
import warnings
from dataclasses import replace

import balls
import numpy as np
import pytest
from balls import cone_of, cone_views
from discs import decibels, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram
from scipy.ndimage import rotate, shift

from fcdm_diffusers import inpaint_scan, reconstruct_scan
from fcdm_diffusers.calibration.axis import find_geometry, fit_axis
from fcdm_diffusers.evaluation import self_check
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.io.fan import LENGTHS
from fcdm_diffusers.options.volumes import Method
from fcdm_diffusers.physics.opaque import Opaque
from fcdm_diffusers.volumes.calibrating import calibrate_scan

PARALLEL, CONE = cone_of(0.01, 64), cone_of(20, 64)
HALF, FULL = half_turn(36), np.arange(41) * 2 * np.pi / 41
PIN = 0.1, -0.15, 0.09, 0.04, 400.0


def saved(folder, stack, angles, **more):
    np.savez(folder / "scan.npz", data=stack.swapaxes(0, 1), theta=np.degrees(angles))
    return folder / "scan.npz", {"axes": "theta:y:x", "values": "line-integrals"} | more


def run(command, folder, stack, angles, **options):
    path, reading = saved(folder, stack, angles, **options)
    details = command(path, folder / "out.npy", workers=1, rounds=2, overwrite=True, progress=False, **reading)
    return np.load(folder / "out.npy"), details


def turned(angles, degrees):
    return rotate(cone_views(angles, 45, 64, PARALLEL), degrees, (2, 0), reshape=False, mode="nearest")[6:-6]


def moves(angles, kind):
    idle = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    steps = np.random.default_rng(0).normal(size=(len(angles), 2))
    shifts = {"steady": 0 * steps, "jitter": steps, "drift": np.linspace((-2, -2), (2, 2), len(angles))}[kind]
    return shifts - np.c_[idle @ np.linalg.lstsq(idle, shifts[:, 0], rcond=None)[0], 0 * angles + shifts[:, 1].mean()]


def moved(stack, shifts):
    views = [shift(view, by[::-1], mode="nearest") for view, by in zip(stack.swapaxes(0, 1), shifts, strict=True)]
    return np.stack(views, 1) + np.random.default_rng(1).normal(0, 0.002, stack.shape).astype("f4")


def test_a_turned_detector_gives_the_slices_of_an_upright_one(tmp_path):
    upright, _ = run(reconstruct_scan, tmp_path, turned(HALF, 0), HALF, rows=(22, 23), center=31.5, tilt=0)
    image, details = run(reconstruct_scan, tmp_path, turned(HALF, 4), HALF, rows=(22, 23))
    assert details["turned"] and details["tilt"] == pytest.approx(4, abs=0.25)
    assert decibels(image, upright) > 38


def test_filled_views_lie_as_the_turned_detector_did(tmp_path):
    truth = turned(half_turn(72), 4)
    options = {"rows": (21, 23), "center": 31.5, "tilt": 4, "factor": 3, "std": True}
    views, _ = run(inpaint_scan, tmp_path, truth[:, ::3], half_turn(24), **options)
    np.testing.assert_array_equal(views[::3], truth[21:23, ::3].swapaxes(0, 1))
    alone, details = run(inpaint_scan, tmp_path, truth[:, ::3], half_turn(24), independent_rows=True, **options)
    assert not details["turned"] and not list(tmp_path.glob("*partial"))
    assert decibels(views.swapaxes(0, 1), truth[21:23]) > decibels(alone.swapaxes(0, 1), truth[21:23]) + 2


@pytest.mark.parametrize("kind", ["steady", "jitter", "drift"])
@pytest.mark.parametrize(("beam", "angles"), [(None, HALF), (CONE, FULL)], ids=["parallel", "cone"])
def test_shifts_are_removed_unasked_or_else_warned_of(tmp_path, beam, angles, kind):
    shifts, lengths = moves(angles, kind), {name: getattr(beam, name) for name in LENGTHS if beam}
    path, reading = saved(tmp_path, moved(cone_views(angles, 33, 64, beam or PARALLEL), shifts), angles, **lengths)
    with open_scan(path, **reading) as scan:
        noticed, aligned = (calibrate_scan(scan, Method(no_calibrate=off, tilt=0)) for off in (True, False))
    assert noticed.shifts is None and any("--align" in doubt for doubt in noticed.warnings) == (kind != "steady")
    assert [finding.kind for finding in aligned.findings] == ["shifts"] * (kind != "steady")
    assert aligned.center == pytest.approx(31.5, abs=0.1)
    assert aligned.shifts is None if kind == "steady" else (aligned.shifts - shifts).std(0).max() < 0.25


def test_aligned_views_are_written_steady_and_their_shifts_recorded(tmp_path):
    shifts, truth = moves(HALF, "jitter") * (1, 0), disc_sinogram(half_turn(72), 128)[None].repeat(2, 0)
    views, _ = run(inpaint_scan, tmp_path, moved(truth[:, ::2], shifts), HALF, align=True, factor=2, bin=2)
    assert decibels(views[:, 0], truth[0].reshape(72, 64, 2).mean(2)) > 41
    assert np.std(json.loads((tmp_path / "out.npy.json").read_text())["shifts"] - shifts) < 0.15


@pytest.mark.parametrize(("rows", "is_checked"), [(slice(None), True), (slice(14, 15), False)])
def test_bridged_shadows_are_not_taken_for_views_that_do_not_fit(tmp_path, monkeypatch, rows, is_checked):
    pins = [(x, y, PIN[2], 0.07, 400.0) for x, y in ((-0.26, 0.02), (-0.04, -0.11), (0.2, 0.2))]
    monkeypatch.setattr(balls, "BALLS", [*balls.BALLS, *pins])
    counts = np.random.default_rng(0).poisson(40_000 * np.exp(-cone_views(HALF, 17, 64, PARALLEL)[rows])).astype("u2")
    path, reading = saved(tmp_path, counts, HALF, values="counts", flats=40_000)
    with open_scan(path, **reading) as scan:
        found = calibrate_scan(scan, Method())
    assert not found.findings and found.center == pytest.approx(31.5, abs=0.3)
    assert (found.misfit is not None and found.misfit.share < 0.03) if is_checked else found.misfit is None


def test_metal_is_in_its_place_and_does_not_streak(tmp_path, monkeypatch):
    plain = cone_views(HALF, 17, 64, PARALLEL)[13:16]
    monkeypatch.setattr(balls, "BALLS", [*balls.BALLS, PIN])
    dense = cone_views(half_turn(72), 17, 64, PARALLEL)[13:16]
    counts = np.random.default_rng(0).poisson(40_000 * np.exp(-dense[:, ::2])).astype("u2")
    options = {"values": "counts", "flats": 40_000, "center": 31.5, "tilt": 0, "rows": (1, 2)}
    (image,), details = run(reconstruct_scan, tmp_path, counts, HALF, **options)
    (without,), _ = run(reconstruct_scan, tmp_path, plain, HALF, center=31.5, tilt=0, rows=(1, 2))
    away = np.hypot(np.arange(64) - 31.5 - 6.4, np.arange(64)[:, None] - 31.5 - 9.6)
    assert image[away < 2].min() > 10 * without.max() and decibels(image[away > 5], without[away > 5]) > 30
    assert details["opaque_pixels"] > 0 and details["repaired_pixels"] == 0

    filled = -np.log(run(inpaint_scan, tmp_path, counts, HALF, factor=2, **options)[0][1::2, 0])
    truth = dense[1, 1::2]
    assert filled[truth > 20].min() > 5 and np.median(np.abs(filled - truth)[truth < 2]) < 0.01


@pytest.mark.parametrize("beam", [CONE, replace(CONE, sense=-1, source_column=20, source_row=3)])
def test_metal_far_from_the_sources_plane(monkeypatch, beam):
    monkeypatch.setattr(balls, "BALLS", [(0.25, -0.15, 0.25, 0.05, 40.0)])
    shadows, others = (cone_views(at, 49, 64, beam, rod=(0, 0)) for at in (FULL, FULL + 0.07))
    opaque, level = Opaque(shadows.__getitem__, (49, 64), FULL, 31.5, beam, 64), round(beam.level(49))
    image = opaque.image(level + 16)
    np.testing.assert_allclose(np.argwhere(image).mean(0), [31.5 + 9.6, 31.5 + 16], atol=0.5)
    assert np.median(image[image > 0]) == pytest.approx(40 / 64, rel=0.3) and opaque.image(level + 8) is None
    for row in (level + 14, level + 18):
        assert np.corrcoef(opaque.views(row, FULL + 0.07).ravel(), others[row].ravel())[0, 1] > 0.9


@pytest.mark.parametrize("source_column", [None, 31.5])
def test_the_axis_and_sense_of_a_cone(source_column):
    beam, angles = cone_of(30, 64, sense=-1, source_row=4, source_column=source_column), np.arange(61) * 2 * np.pi / 61
    stack, unknown = cone_views(angles, 24, 64, beam, center=14.3, width=80), replace(beam, sense=None)
    fit = fit_axis(stack.__getitem__, 24, angles, usable_rows=range(24), beam=unknown)
    assert (fit.center, fit.tilt, fit.beam) == (pytest.approx(14.3, abs=0.15), 0, beam)
    assert find_geometry(stack, angles, beam=unknown) == (pytest.approx(14.3, abs=0.15), beam)


@pytest.mark.parametrize("count", [37, 61])
def test_the_self_check_of_a_step_that_does_not_divide_the_turn(pipe, count):
    angles, beam = np.deg2rad(np.arange(count) * 360 / (count - 0.1)), fan_of(20, 64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check = self_check(pipe, fan_sinogram(angles, 64, 31.5, beam), angles, 31.5, beam=beam, rounds=2)
    assert check.psnr > check.linear_psnr + 3
