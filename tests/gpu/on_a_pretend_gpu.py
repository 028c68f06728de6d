"""Whole runs on a device that is not the CPU. test_gpu.py runs this file in a process of its own."""

import numpy as np
import pytest
import torch
from accelerate.state import AcceleratorState
from discs import ROOT, decibels, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram
from pretend import DEVICE, Factories, counts
from trajectories import exact_views, orbit

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.cli.train import main as train
from fcdm_diffusers.physics import ConeBeam, ConeProjector, Geometry
from fcdm_diffusers.physics.devices import choose_device
from fcdm_diffusers.physics.fused import cone
from fcdm_diffusers.physics.volume import grid
from fcdm_diffusers.physics.volume.cone_grid import ConeGrid
from fcdm_diffusers.physics.volume.spilling import SpillingWorkspace
from fcdm_diffusers.recon import method, options, precision


@pytest.fixture(autouse=True)
def factories():
    with Factories():
        yield


@pytest.fixture(scope="module")
def moved():
    with Factories():
        return FCDMInpaintPipeline.from_pretrained("fcdm-small").to(DEVICE)


def row_scan(rows, beam=None, tilt=0.0):
    """No two rows or scans are alike, so the device can keep nothing of one for another."""
    random, angles = np.random.default_rng(rows), half_turn(14) * (2 if beam else 1)
    centers = 15.3 + tilt * random.random(rows)
    views = np.stack([fan_sinogram(angles, 32, at, beam) if beam else disc_sinogram(angles, 32, at) for at in centers])
    views = views * random.uniform(1, 1.1, (rows, 1, 1)) + random.normal(0, 0.004, views.shape)
    return {"sinogram": views, "angles": angles, "center": centers, "beam": beam, "adjacent": True}


@pytest.mark.parametrize(
    "scan, call",
    [({"tilt": 0.4}, "reconstruct"), ({"beam": fan_of(20, 32)}, "reconstruct"), ({}, "fill")],
    ids=["parallel with an axis for each row", "fan", "views"],
)
def test_a_further_row_takes_few_launches_and_waits(moved, scan, call):
    """Each row of a second batch bears its share of all that the batch costs."""

    def cost(rows):
        given, before = row_scan(rows, **scan) | {"batch_size": 32}, counts.copy()
        moved(**given, target_angles=half_turn(42)) if call == "fill" else moved.reconstruct(**given)
        return np.array([counts[name] - before[name] for name in ("launches", "waits")])

    cost(2)
    one, two = cost(32), cost(64)
    launches, waits = (two - one) / 32
    assert 0 < launches <= 300 and 0 < waits <= 2


def test_a_batch_of_unlike_rows_gives_what_the_cpu_gives_one_by_one(pipe, moved, monkeypatch):
    monkeypatch.setattr(precision, "has_fast_bfloat16", lambda device: False)
    given = row_scan(7, tilt=1.5) | {"return_std": True, "return_dict": False, "rounds": 2}
    views, angles, centers = given["sinogram"], given["angles"], given["center"]
    views[1], views[3, :, 12] = 0.5, 0
    views[4], views[5] = (disc_sinogram(angles, 32, centers[n], zoom, 0.004) for n, zoom in ((4, 0.6), (5, 1.8)))
    for run in (lambda one: one.reconstruct(**given), lambda one: one(**given, target_angles=half_turn(42))):
        for ours, theirs in zip(run(moved), run(pipe), strict=True):
            assert decibels(ours, theirs) > 60


def test_the_default_batch_fits_the_free_memory(moved, monkeypatch):
    def peak(free):
        monkeypatch.setattr(options, "free_bytes", lambda device: int(free))
        before, counts["peak"] = counts["bytes"], 0
        moved.reconstruct(**row_scan(16), rounds=1)
        return counts["peak"] - before

    assert peak(4e6) < 4e6 < peak(8e9)


def cone_scan(rows, columns=32):
    angles, beam = 2 * half_turn(12), ConeBeam(4.0 * rows, 4.0 * rows, 1, sense=1)
    z, y, x = np.indices((rows, columns, columns)) - columns / 2
    volume = (np.hypot(x, y) < 12) * (1 + (np.hypot(x - 3, y + 4 * np.sin(z / 3)) < 4)) / 30
    views = ConeProjector(angles, columns, beam=beam).project(torch.tensor(volume).float()).numpy()
    return views, Geometry.circular(angles, rows, columns, (columns - 1) / 2, beam)


def test_a_cone_that_does_not_fit_goes_in_slabs(pipe, moved, monkeypatch):
    monkeypatch.setattr(method, "free_bytes", lambda device: 400_000)
    views, geometry = cone_scan(8)
    ours, theirs = (one.reconstruct(views, geometry=geometry, rounds=1).images for one in (moved, pipe))
    assert decibels(ours, theirs) > 45


def test_the_memory_of_a_pass_does_not_grow_with_the_volumes_height(monkeypatch):
    def peak(rows, free):
        cone = ConeGrid(cone_scan(rows, 16)[1], 16, 1.0, DEVICE)
        work, before, counts["peak"] = SpillingWorkspace(free), counts["bytes"], 0
        (volume,) = work.make(lambda part: [cone.plane.disc.expand(len(part), -1, -1)], cone.slices, 8)
        views = cone.project(work, volume)
        (filtered,) = work.make(lambda part: [cone.filter(views.read(part), part)], cone.rows, 8)
        assert cone.backproject(work, filtered).read(range(1)).device == DEVICE
        return counts["peak"] - before

    monkeypatch.setattr(grid, "_LARGEST_SLAB", 1)
    assert peak(256, 0) < 1.2 * peak(64, 0) and peak(256, 10**11) > 4 * peak(256, 0)


def test_a_laminography(pipe, moved):
    views = exact_views(geometry := Geometry.from_vectors(orbit(12, lean=30), 24, 32, (6, 24, 24), 1.0))
    ours, theirs = (one.reconstruct(views, geometry=geometry, rounds=1).images for one in (moved, pipe))
    assert decibels(ours, theirs) > 45


def test_the_check_finds_a_kernel_that_is_wrong(monkeypatch):
    assert choose_device("pretend", "scan") == DEVICE
    right = cone.backproject
    for spoil in (1.01, np.nan):
        monkeypatch.setattr(cone, "backproject", lambda *given, by=spoil: right(*given) * by)
        with pytest.raises(ValueError, match="'cone, back-project' differs from the CPU's"):
            choose_device("pretend", "scan")


@pytest.mark.parametrize(
    "stage, settings",
    [("prior", ["rounds.together=true", "data.cone_share=0.5"]), ("prior", []), (1, []), (2, [])],
)
def test_training(tmp_path_factory, stage, settings):
    AcceleratorState._reset_state(reset_partial_state=True)
    folder, before = tmp_path_factory.getbasetemp() / str(len(settings)), counts["launches"]
    flags = ["--preset", ROOT / "tests" / "tiny.toml", "--output", folder, "--max-steps", 1, "--mixed-precision", "no"]
    flags += ["--set", "data.validation_examples=1", "data.prior_examples=2", "data.cached_examples=2", *settings]
    assert train(stage, ROOT / "training" / "presets", list(map(str, flags))) == 0
    assert counts["launches"] > before + 1000
