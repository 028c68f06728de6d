import math

import pytest
import torch
from diffusers import AutoencoderKL
from transformers import PreTrainedModel

from fcdm_diffusers import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEConfig, FEMEModel
from fcdm_diffusers.models.bfdc import BFDC, SpectralConvolution
from fcdm_diffusers.models.rounds import _channels_last
from fcdm_diffusers.models.unet import _fold
from fcdm_diffusers.recon import tiles
from fcdm_diffusers.recon.diffusion import _in_strips


def scrambled(module):
    torch.manual_seed(0)
    for weight in module.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    return module.eval()


@pytest.mark.parametrize(
    ("branches", "reached"),
    [
        ((), set()),
        (("spatial",), {"near"}),
        (("detector",), {"row"}),
        (("angle",), {"column"}),
        (("spatial", "detector", "angle"), {"near", "row", "column"}),
        (("2d",), {"near", "row", "column", "far"}),
    ],
)
def test_each_branch_of_bfdc_reaches_along_its_own_axis(branches, reached):
    pulse = torch.zeros(1, 1, 24, 24)
    pulse[..., 10, 10] = 1
    response = scrambled(BFDC(1, branches, 0.6, 0.4))(pulse)[0, 0].abs()
    places = {"near": (11, 11), "row": (10, 15), "column": (15, 10), "far": (15, 15)}
    assert {name for name, at in places.items() if response[at] > 1e-6} == reached


def test_alphas_weigh_their_branches():
    x = torch.randn(1, 2, 8, 12, generator=torch.Generator().manual_seed(0))
    fused, detector, angle = (
        scrambled(BFDC(2, ("detector", "angle"), *a))(x) - x for a in ((0.6, 0.4), (1, 0), (0, 1))
    )
    torch.testing.assert_close(fused, 0.6 * detector + 0.4 * angle)
    assert not torch.allclose(detector, angle, atol=1e-3)


def test_a_kernel_treats_a_frequency_alike_at_every_size():
    convolution = scrambled(SpectralConvolution(1, (-1,)))
    short, long = (convolution(torch.cos(torch.arange(n) * math.pi / 5).expand(1, 1, 2, n)) for n in (20, 70))
    torch.testing.assert_close(short, long[..., :20])


@pytest.mark.parametrize("place", ["latent", "input"])
def test_the_autoencoder_applies_bfdc_where_asked_and_survives_saving(tmp_path, place):
    vae = scrambled(BFDCAutoencoderKL(block_out_channels=(8, 8), latent_channels=5, patch_size=2, bfdc_on=place))
    seen, x = [], torch.randn(2, 1, 16, 24)
    vae.bfdc.register_forward_hook(lambda _, given, __: seen.append(given[0].shape))
    assert isinstance(vae, AutoencoderKL) and vae(x).sample.shape == x.shape
    assert seen == [x.shape if place == "input" else (2, 5, 4, 6)]
    vae.save_pretrained(tmp_path)
    assert torch.equal(BFDCAutoencoderKL.from_pretrained(tmp_path)(x).sample, vae(x).sample)
    with pytest.raises(ValueError, match=r"multiples of 4, got \(2, 1, 15, 24\)"):
        vae.encode(x[:, :, 1:])


def test_feme_gives_the_mask_and_four_harmonics_of_the_true_angle():
    encoder, mask, angles = FEMEModel(FEMEConfig()), torch.tensor([[True, False]]), torch.tensor([[math.pi / 2, 0.3]])
    assert isinstance(encoder, PreTrainedModel)
    torch.testing.assert_close(encoder.features(mask, angles)[0, 0], torch.tensor([1.0, 1, 0, 0, -1, -1, 0, 0, 1]))
    tokens = [encoder(mask, angles + turn).last_hidden_state for turn in (0, 2 * math.pi, 1)]
    assert torch.allclose(tokens[0], tokens[1], atol=1e-5) and not torch.allclose(tokens[0], tokens[2], atol=1e-3)


def test_without_feme_the_angles_are_not_seen():
    encoder, mask = FEMEModel(FEMEConfig(num_frequencies=0)), torch.tensor([[True, False]])
    one, other = (encoder(mask, torch.full((1, 2), angle)).last_hidden_state for angle in (0.0, 1.0))
    assert torch.equal(one, other) and not torch.equal(one[0, 0], one[0, 1])


@pytest.mark.parametrize(("widths", "layers"), [((8,), 1), ((8, 8, 8), 1), ((8, 8), 3)])
def test_strips_give_what_the_whole_sinogram_gives(widths, layers, monkeypatch):
    unet = scrambled(FCDMUNet2DModel(4, 4, 3, 1, widths, layers, 4, predicts_error=True)).double()
    given = torch.randn(1, 4, 4, 64).double(), 5, torch.randn(1, 16, 4).double(), torch.randn(1, 3, 16, 256).double()
    monkeypatch.setattr(tiles, "_LONGEST", 80)
    strips = _in_strips(unet, *given[:3], given[3:], torch.float64)
    for whole, joined in zip(unet(*given).to_tuple(), strips.to_tuple(), strict=True):
        assert torch.allclose(whole, joined, rtol=1e-9, atol=1e-9)


def test_a_token_reaches_the_rows_near_its_view_and_no_others():
    unet = scrambled(FCDMUNet2DModel(block_out_channels=(8, 8), layers_per_block=1, cross_attention_dim=4))
    sample, condition, tokens = torch.randn(1, 16, 32, 4), torch.randn(1, 15, 128, 16), torch.randn(1, 128, 4)
    changed = tokens.clone()
    changed[:, 4] += 10
    difference = (unet(sample, 5, tokens, condition).sample - unet(sample, 5, changed, condition).sample).abs()
    assert difference[:, :, 1].max() > 1e-5 and difference[:, :, 16:].max() == 0


@pytest.mark.parametrize(
    ("side", "dtype"), [(4, torch.float32), (4, torch.bfloat16), (2, torch.float32), (1, torch.float32)]
)
@pytest.mark.parametrize("shape", [(2, 3, 8, 12), (1, 1, 4, 4)])
def test_the_fast_moves_of_channels_change_no_value(side, dtype, shape):
    planes = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)
    shifted = torch.cat([planes.new_zeros(1), planes.flatten()])[1:].view(shape)
    for same in (planes, planes.clone(memory_format=torch.channels_last), shifted):
        assert torch.equal(_fold(same, side), torch.nn.functional.pixel_unshuffle(planes, side))
    moved = _channels_last(planes)
    assert torch.equal(moved, planes) and moved.is_contiguous(memory_format=torch.channels_last)
