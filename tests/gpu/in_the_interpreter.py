"""Triton's kernels beside the CPU's loops. test_gpu.py runs this file with TRITON_INTERPRET=1."""

import math

import numpy as np
import pytest
import torch
from trajectories import orbit, wobble

from fcdm_diffusers.physics import ConeBeam, ConeProjector, Geometry, TrajectoryProjector, checking, compiled
from fcdm_diffusers.physics.fused import launching
from fcdm_diffusers.physics.projectors import fan_rebinning

ANGLES = np.array([0.0, 0.8, 4.0])


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def agree(monkeypatch):
    def check(operator, *given):
        wanted, launch, launches = operator(*given), launching.launch, []
        with monkeypatch.context() as patch:
            patch.setattr(compiled, "runs_fused", lambda tensor: True)
            patch.setattr(launching, "launch", lambda *words, **more: launches.append(launch(*words, **more)))
            assert checking.difference(operator(*given), wanted) < 3e-5 and launches

    return check


@pytest.mark.parametrize("case", [one for one in checking.cases(10, 3) if "fan" not in one[0]], ids=lambda one: one[0])
def test_the_checked_operators(agree, case):
    agree(case[1], *case[2])


@pytest.mark.parametrize(
    "columns, size, pixel, beam, more",
    [
        (9, 7, 1.0, ConeBeam(30, 30, 1, 60.0, sense=-1), {"rows": 37, "slices": range(-3, 40)}),
        (70, 9, 5.0, ConeBeam(90, 90, 1, sense=1), {"rows": 4, "radius": 20}),
        (12, 11, 0.5, ConeBeam(20, 20, 1, sense=1, source_column=2.0), {"rows": 1}),
        (40, 13, 1.0, ConeBeam(8, 8, 1, sense=1), {"rows": 20, "slices": range(7, 13)}),
    ],
    ids=["far from the source's plane", "wide voxels", "one row", "the source among the voxels"],
)
def test_a_circular_cone(agree, columns, size, pixel, beam, more):
    projector = ConeProjector(ANGLES, columns, 0.45 * columns, size, pixel, beam=beam, **more)
    agree(projector.project, noise(len(projector.slices), size, size))
    agree(projector.backproject, noise(more["rows"], len(ANGLES), columns))


@pytest.mark.parametrize(
    "path",
    [{"turns": 1.3, "rise": 14}, {"lean": 70, "parallel": True}, {"lean": wobble(4, 15), "roll": math.pi * 9}],
    ids=["helix", "steep and parallel", "rolled"],
)
def test_a_trajectory(agree, path):
    geometry = Geometry.from_vectors(orbit(4, **path), 9, 19, (12, 7, 10), 1.0, "parallel" in path)
    agree(TrajectoryProjector(geometry).project, noise(12, 7, 10))
    agree(TrajectoryProjector(geometry).backproject, noise(9, 4, 19))


@pytest.mark.parametrize("case", list(checking.cases(36, 1))[-1:], ids=lambda one: one[0])
def test_a_slice_of_several_programs(agree, case):
    agree(case[1], *(part[:3] for part in case[2]))


def test_a_fans_rays_on_both_sides_and_beyond_the_sinogram(agree):
    turns, shape = np.random.default_rng(0).uniform(-2, 2, (7, 23)), (25, 40)
    taps = fan_rebinning.Taps.of(turns, np.linspace(-21, 17, 23), shape, noise(1))
    agree(fan_rebinning.sample, noise(2, *shape), taps)
    agree(fan_rebinning.spread, noise(2, 7, 23), taps, shape)
