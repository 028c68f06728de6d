"""Whole runs on a device that is not the CPU. test_gpu.py runs this file in a process of its own."""

import numpy as np
import pytest
import torch
from accelerate.state import AcceleratorState
from discs import ROOT, decibels, half_turn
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
from fcdm_diffusers.recon import method


@pytest.fixture(autouse=True)
def factories():
    with Factories():
        yield


@pytest.fixture(scope="module")
def moved():
    with Factories():
        return FCDMInpaintPipeline.from_pretrained("fcdm-small").to(DEVICE)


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
    assert choose_device("pretend", "volume") == DEVICE
    right = cone.backproject
    for spoil in (1.01, np.nan):
        monkeypatch.setattr(cone, "backproject", lambda *given, by=spoil: right(*given) * by)
        with pytest.raises(ValueError, match="'cone, back-project' differs from the CPU's"):
            choose_device("pretend", "volume")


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
