from dataclasses import replace

import numpy as np
import pytest
import torch
from discs import disc_sinogram, half_turn

from fcdm_diffusers import BFDCAutoencoderKL
from fcdm_diffusers.data.examples import Examples
from fcdm_diffusers.data.scans import FullScan
from fcdm_diffusers.data.sets import collate
from fcdm_diffusers.physics import fbp
from fcdm_diffusers.physics.projectors.base import ramp_power
from fcdm_diffusers.training.discriminator import PatchDiscriminator
from fcdm_diffusers.training.losses import absorption_loss, absorption_weights, frequency_loss
from fcdm_diffusers.training.settings import LossSettings
from fcdm_diffusers.training.stage1 import AutoencoderStage

ANGLES, CPU = half_turn(48), torch.device("cpu")


def test_the_weight_map_gives_the_integral_of_the_fbp():
    sinogram = torch.rand(48, 65, generator=torch.Generator().manual_seed(0))
    disc = (32.5 - torch.tensor(np.hypot(*np.mgrid[-32:33, -32:33]))).clamp(0, 1)
    total = (absorption_weights(ANGLES, 65, 32, CPU) * sinogram).sum()
    assert total.item() == pytest.approx((fbp(sinogram, ANGLES) * disc).sum().item(), rel=0.01)


def test_absorption_is_conserved_by_a_true_scan_and_not_by_a_brighter_view():
    sinogram = torch.tensor(disc_sinogram(ANGLES, 64, 34))[None, None]
    weights = absorption_weights(ANGLES, 64, 34, CPU)
    assert absorption_loss(sinogram, weights) < 1e-5
    sinogram[..., 7, :] += 1
    assert absorption_loss(sinogram, weights).item() == pytest.approx(1 / 48, rel=0.1)


def test_the_frequency_loss_is_the_pixel_loss_or_its_ramp_weighted_form():
    zero, wave = torch.zeros(1, 1, 8, 32), torch.cos(torch.arange(32) * torch.pi / 4).expand(1, 1, 8, 32)
    assert frequency_loss(wave, zero, "sinogram").item() == pytest.approx(0.5)
    assert frequency_loss(wave, zero, "image").item() == pytest.approx(0.5 * 4 / 8)


def test_the_ramp_power_of_an_error_ranks_as_that_of_its_slice():
    angles, t = half_turn(128), np.arange(64) - 31.5
    offsets = t - 9 * np.cos(angles[:, None])
    slow, fast = (torch.tensor(np.exp(-((offsets / 6) ** 2)) * np.cos(pace * offsets)) for pace in (0.7, 2.1))
    slices = float(fbp(fast, angles).square().mean() / fbp(slow, angles).square().mean())
    assert float(ramp_power(fast) / ramp_power(slow)) == pytest.approx(slices, rel=0.05) and slices > 2.5


def test_each_side_of_the_adversarial_game_moves_only_its_own_weights():
    discriminator, decoded = PatchDiscriminator(4), torch.ones(1, 1, 64, 64, requires_grad=True)
    assert discriminator(decoded).shape == (1, 1, 9, 9)
    fooling, judging = discriminator.losses(torch.zeros(1, 1, 64, 64), decoded)
    sides = [decoded, discriminator.layers[0].weight]
    for loss, moved in ((fooling, [True, False]), (judging, [False, True])):
        assert [gradient is not None for gradient in torch.autograd.grad(loss, sides, allow_unused=True)] == moved


def run_stage(weights, zoom=1.0):
    example = Examples([FullScan(disc_sinogram(ANGLES, 48, zoom=zoom), ANGLES, 23.5)], True, (0.5, 0.6)).whole(0, 8)
    torch.manual_seed(0)
    stage = AutoencoderStage(BFDCAutoencoderKL(block_out_channels=(8,), latent_channels=4), weights)
    losses = stage(collate([example]), torch.Generator().manual_seed(0))
    return losses, torch.autograd.grad(losses["loss"], stage.vae.encoder_shortcut.weight)[0]


@pytest.mark.parametrize("name", ["pixel", "adversarial", "absorption", "frequency", "kl"])
def test_switching_a_loss_off_changes_the_gradient(name):
    assert not torch.equal(run_stage(LossSettings())[1], run_stage(replace(LossSettings(), **{name: 0.0}))[1])


def test_the_total_has_the_papers_weights_and_a_truncated_scan_no_absorption():
    terms = run_stage(LossSettings())[0]
    paper = terms["pixel"] + 0.01 * terms["adversarial"] + 0.1 * terms["absorption"] + 0.1 * terms["frequency"]
    torch.testing.assert_close(terms["loss"], paper + 1e-6 * terms["kl"] + terms["discriminator"])
    assert terms["absorption"] > 0 and run_stage(LossSettings(), zoom=1.8)[0]["absorption"] == 0
