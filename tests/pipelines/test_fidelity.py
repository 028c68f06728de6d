"""The knob between the smoothest slice and the one that fits the measured views."""

import numpy as np
import torch
from discs import disc_sinogram, half_turn

from fcdm_diffusers.physics import NufftProjector
from fcdm_diffusers.recon.fidelity import given_back


def test_what_stands_out_is_given_back_first_and_the_noise_last():
    noise = torch.randn(3, 96, 96, generator=torch.Generator().manual_seed(0))
    noise[:, 40:43, 50:53] += 2.5
    error = torch.full((96, 96), 3.0)
    nothing, some, everything = (given_back(noise[1], noise.sum(0), error, fidelity) for fidelity in (0, 0.5, 1))
    assert not nothing.any() and torch.allclose(everything, noise[1])
    assert some[40:43, 50:53].mean() > 2.5 and some[:30].std() < 0.3
    assert not given_back(0 * noise[0], 0 * noise[0], 0 * error, 0.5).any()


def test_a_correction_far_above_the_expected_error_is_given_back_only_on_demand():
    noise = torch.randn(3, 96, 96, generator=torch.Generator().manual_seed(0))
    usual, asked = (given_back(noise[1], noise.sum(0), torch.full((96, 96), 0.3), fidelity) for fidelity in (0.5, 1))
    assert usual.std() < 0.02 and torch.allclose(asked, noise[1])


def test_a_pore_that_stands_out_of_strong_noise_is_given_back():
    correction = torch.randn(3, 96, 96, generator=torch.Generator().manual_seed(0))
    correction[:, 40:43, 50:53] -= 2
    default, none = (given_back(correction[1], correction.sum(0), torch.full((96, 96), 0.3), f) for f in (0.5, 0))
    assert default[41, 51] < -0.6 and not none.any()


def test_the_error_bars_grow_by_the_noise_that_is_given_back(pipe):
    views = disc_sinogram(half_turn(24), 64) + 0.5 * np.random.default_rng(0).standard_normal((24, 64), np.float32)
    smooth, faithful = (pipe.reconstruct(views, center=31.5, fidelity=share, return_std=True) for share in (0, 1))
    added = np.mean((faithful.images - smooth.images) ** 2)
    # More than that alone, as far as the denoiser has passed on the same noise.
    assert 0.9 * added < np.mean(faithful.std**2 - smooth.std**2) < 2 * added


def test_a_more_faithful_slice_fits_the_views_better(pipe):
    angles = half_turn(24)
    views = disc_sinogram(angles, 64) + 0.02 * np.random.default_rng(0).standard_normal((24, 64), np.float32)
    slices = np.stack([pipe.reconstruct(views, center=31.5, fidelity=share).images for share in (0, 0.5, 1)])
    smooth, usual, faithful = np.std(NufftProjector(angles, 64).project(torch.tensor(slices)).numpy() - views, (1, 2))
    assert smooth > usual > faithful and faithful < 0.75 * smooth
