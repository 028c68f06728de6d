"""Error bars of a slice that has lost fine layers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from discs import half_turn

from fcdm_diffusers.geometry.angles import radii
from fcdm_diffusers.physics import NufftProjector
from fcdm_diffusers.physics.solver import SliceSolver
from fcdm_diffusers.recon.unresolved import lost_waves, with_lost_waves

ANGLES, BODY = half_turn(64), radii(96) < 22
LAYERS = 0.2 * BODY * np.cos(1.4 * np.arange(96) + 0.6 * np.arange(96)[:, None])


def raised(error, state):
    return with_lost_waves(error, state.image[None], lost_waves(state.clean_misfit[None], [], state.grid))[0]


def lost_in(truth, pixel):
    """What is added to an error of zero, for a slice that is the plain body."""
    views = NufftProjector(ANGLES, 96).project(torch.tensor(truth).float())
    views += 0.3 * torch.randn(views.shape, generator=torch.Generator().manual_seed(0))
    blank = SliceSolver(ANGLES, 96, pixel=pixel).blank(views, 47.5)
    distances = radii(len(blank.image)) * pixel
    state = replace(blank, image=torch.tensor(distances < 22) / blank.found.contrast)
    added = raised(0 * state.image, state).numpy() * blank.found.contrast
    return added[distances < 19], added[distances > 26]


@pytest.mark.parametrize("pixel", [1.0, 1.5])
def test_lost_layers_count_about_as_much_as_they_are_high_and_only_in_the_object(pixel):
    inside, outside = lost_in(BODY + LAYERS, pixel)
    assert 0.5 < inside.min() / LAYERS[BODY].std() < inside.max() / LAYERS[BODY].std() * 1.01 < 1.5
    assert not outside.any()


def test_noise_counts_for_next_to_nothing():
    assert lost_in(BODY, 1.0)[0].max() < 0.1 * LAYERS[BODY].std()


def test_a_blank_slice_keeps_its_error():
    blank = SliceSolver(ANGLES, 96).blank(torch.zeros(64, 96), 47.5)
    error = torch.full_like(blank.image, 0.25)
    assert torch.equal(raised(error, blank), error)
