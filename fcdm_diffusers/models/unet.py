"""The denoiser of stage 2."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import ConfigMixin, ModelMixin
from diffusers.configuration_utils import register_to_config
from diffusers.models.embeddings import TimestepEmbedding, get_timestep_embedding
from diffusers.models.unets.unet_2d import UNet2DOutput
from torch import Tensor, nn
from torch.nn.functional import glu, pad, scaled_dot_product_attention, silu

from .compiled_prior import convolve
from .privacy import private_by_default

_TIME_WIDTH, _HEAD_WIDTH = 64, 32
_WORDS = {8: torch.int64, 16: torch.complex128}  # By their bytes.


@dataclass
class DenoiserOutput(UNet2DOutput):
    """`log_error` is the logarithm of the error expected of the clean latent, `(batch, 1, height, width)`."""

    log_error: Tensor | None = None


def _fold(planes: Tensor, side: int) -> Tensor:
    """A pixel unshuffle that puts the channels last in memory in the same pass."""
    word, aligned = _WORDS.get(side * planes.element_size()), planes.storage_offset() % side == 0
    if word and aligned and planes.device.type == "cpu" and planes.is_contiguous() and not planes.requires_grad:
        # Each run of `side` pixels moves as one number, which is several times as fast.
        runs = planes.view(-1).view(word).view(*planes.shape[:2], -1, side, planes.shape[3] // side)
        folded = runs.permute(0, 2, 4, 1, 3).reshape(-1).view(planes.dtype)
        return folded.view(len(planes), runs.shape[2], runs.shape[4], -1).permute(0, 3, 1, 2)
    squares = planes.unflatten(3, (-1, side)).unflatten(2, (-1, side))
    return squares.permute(0, 2, 4, 1, 3, 5).flatten(3).permute(0, 3, 1, 2)


def _tamed(planes: Tensor) -> Tensor:
    """Outliers must not swamp the features."""
    divisor = planes.abs().div_(8).add_(1)
    return planes / divisor if planes.requires_grad else torch.div(planes, divisor, out=divisor)


class _Block(nn.Module):
    """A gated residual block. It has no normalisation, so a crop gives what the whole scan gives."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.expand = nn.Conv2d(width, 2 * width, 3, padding=1)
        self.time = nn.Linear(_TIME_WIDTH, width)
        self.merge = nn.Conv2d(width, width, 1)

    def forward(self, features: Tensor, time: Tensor) -> Tensor:
        shift = self.time(time)
        expanded = convolve(self.expand, features, pad(shift, (shift.shape[1], 0)))  # The gate's half.
        return features + self.merge(glu(expanded, 1))


class _ViewAttention(nn.Module):
    """Cross-attention from each pixel to the tokens of the views around it, so the cost is linear in the pixels."""

    def __init__(self, width: int, token_width: int, views_per_row: int) -> None:
        super().__init__()
        self.stride = views_per_row
        self.place = nn.Parameter(0.5 * torch.randn(3 * views_per_row, token_width))
        self.query = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * _HEAD_WIDTH))
        self.key_value = nn.Linear(token_width, 4 * _HEAD_WIDTH)
        self.merge = nn.Linear(2 * _HEAD_WIDTH, width)

    def forward(self, features: Tensor, tokens: Tensor) -> Tensor:
        windows = pad(tokens, (0, 0, self.stride, self.stride)).unfold(1, 3 * self.stride, self.stride).mT
        key, value = self.key_value(windows + self.place).chunk(2, dim=-1)
        query = self.query(features.permute(0, 2, 3, 1))
        heads = [part.flatten(0, 1).unflatten(-1, (2, _HEAD_WIDTH)).transpose(1, 2) for part in (query, key, value)]
        answer = scaled_dot_product_attention(*heads).transpose(1, 2).reshape(query.shape)
        return features + self.merge(answer).permute(0, 3, 1, 2)


@private_by_default
class FCDMUNet2DModel(ModelMixin, ConfigMixin):
    """A U-Net on the latent, conditioned on features of each pixel and, by cross-attention, on FEME's tokens.

    Args:
        latent_channels, downscale: those of the autoencoder.
        condition_planes: the features of each pixel of the sinogram.
        gated_planes: how many of the first planes the network may pass on to its output, in shares that it
            chooses for each pixel. That lets it cancel a zinger a hundred times the noise.
        block_out_channels: the width at each level; each level halves both sides.
        layers_per_block: residual blocks at each level, on the way down and again on the way up.
        cross_attention_dim: the width of a token.
        predicts_error: whether it also says how far off it expects to be.
    """

    @register_to_config
    def __init__(
        self,
        latent_channels: int = 16,
        downscale: int = 4,
        condition_planes: int = 15,
        gated_planes: int = 3,
        block_out_channels: Sequence[int] = (96, 128, 160),
        layers_per_block: int = 2,
        cross_attention_dim: int = 64,
        predicts_error: bool = False,
    ) -> None:
        super().__init__()
        widths, pixels = list(block_out_channels), downscale**2
        pairs = list(zip(widths, widths[1:], strict=False))

        def blocks(width: int) -> nn.ModuleList:
            return nn.ModuleList(_Block(width) for _ in range(layers_per_block))

        self.time_embedding = TimestepEmbedding(_TIME_WIDTH, _TIME_WIDTH)
        self.sample_gain = nn.Linear(_TIME_WIDTH, latent_channels)
        self.sample_in = nn.Conv2d(latent_channels, widths[0], 1, bias=False)
        self.condition_in = nn.Conv2d(condition_planes * pixels, widths[0], 1)
        self.down_blocks: Any = nn.ModuleList(blocks(width) for width in widths)
        self.downsamplers = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairs)
        self.attention = _ViewAttention(widths[-1], cross_attention_dim, self.size_multiple)
        self.upsamplers = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, 2) for fine, coarse in pairs)
        self.up_blocks: Any = nn.ModuleList(blocks(width) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 2 * latent_channels + gated_planes * pixels + predicts_error, 1)
        self.gated_out = nn.Conv2d(pixels, latent_channels, 1, bias=False)
        nn.init.dirac_(self.gated_out.weight)
        for parameter in (*self.head.parameters(), *self.sample_gain.parameters()):
            nn.init.zeros_(parameter)

    @property
    def size_multiple(self) -> int:
        """Both sides of the sinogram must be multiples of this."""
        return self.config.downscale * 2 ** (len(self.config.block_out_channels) - 1)

    @property
    def reach(self) -> int:
        """The columns on either side of an aligned strip that its result depends on; a multiple of `size_multiple`."""
        one_layer = 3 * self.size_multiple - 2 * self.config.downscale
        return self.size_multiple * math.ceil(self.config.layers_per_block * one_layer / self.size_multiple)

    def forward(
        self,
        sample: Tensor,
        timestep: Tensor | int,
        encoder_hidden_states: Tensor,
        condition: Tensor,
        return_dict: bool = True,
    ) -> DenoiserOutput | tuple[Tensor, ...]:
        """Predict the scheduler's target.

        Args:
            sample: the noisy latent, `(batch, latent_channels, views / downscale, columns / downscale)`.
            timestep: one for all, or `(batch,)`.
            encoder_hidden_states: FEME's tokens, `(batch, views, cross_attention_dim)`.
            condition: `(batch, condition_planes, views, columns)`.
        """
        steps = torch.as_tensor(timestep, device=sample.device).expand(len(sample))
        time = silu(self.time_embedding(get_timestep_embedding(steps, _TIME_WIDTH).to(sample.dtype)))
        planes = _fold(condition, self.config.downscale)
        sample = sample.contiguous(memory_format=torch.channels_last)
        features = self.condition_in(_tamed(planes))
        features = features + self.sample_in(sample * self.sample_gain(time)[..., None, None])

        skips = []
        for level, blocks in enumerate(self.down_blocks):
            if level:
                skips.append(features)
                features = self.downsamplers[level - 1](features)
            if level == len(self.down_blocks) - 1:
                features = self.attention(features, encoder_hidden_states)
            for block in blocks:
                features = block(features, time)
        for level in reversed(range(len(self.up_blocks))):
            features = skips.pop() + self.upsamplers[level](features)
            for block in self.up_blocks[level]:
                features = block(features, time)

        channels, pixels = self.config.latent_channels, self.config.downscale**2
        sizes = [channels] * 2 + [pixels] * self.config.gated_planes + [int(self.config.predicts_error)]
        direct, sample_gate, *gates, log_error = self.head(features).split(sizes, 1)
        passed = sum(gate * plane for gate, plane in zip(gates, planes.split(pixels, 1), strict=False))
        prediction = direct + sample_gate * sample + self.gated_out(passed)
        output = DenoiserOutput(prediction, log_error if self.config.predicts_error else None)
        return output if return_dict else output.to_tuple()
