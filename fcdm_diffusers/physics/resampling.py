"""Resizing and turning square images about their middle, without the blur of interpolation."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor
from torch.nn.functional import pad

from ..geometry.angles import middle
from .projectors.base import fft_length

_NO_TURN = 1e-6
_FADING = 0.06  # Cycles a pixel. A shear would fold the finest waves over into other directions.


def on_grid(images: Tensor, size: int) -> Tensor:
    """Padded or cut to `size`, with the same pixels about the axis."""
    return images if images.shape[-1] == size else pad(images, [(size - images.shape[-1]) // 2] * 4)


@lru_cache(maxsize=32)
def _resizing(old: int, new: int, device: torch.device) -> Tensor:
    to, of = (dct(np.eye(side, dtype=np.float32), axis=0, norm="ortho")[: min(old, new)] for side in (new, old))
    return torch.from_numpy(to.T @ of * np.float32(math.sqrt(new / old))).to(device)


def resized(images: Tensor, size: int) -> Tensor:
    """The same square in `size` pixels. The waves that both grids can hold are kept as they are."""
    if images.shape[-1] == size:
        return images
    matrix = _resizing(images.shape[-1], size, images.device).to(images.dtype)
    return matrix @ images @ matrix.T


def turned(images: Tensor, angle: float) -> Tensor:
    """Anticlockwise by `angle` radians, as three shears. The corners and the very finest waves are lost."""
    quarters = round(angle / (math.pi / 2))
    images, angle, size = images.rot90(quarters, (-2, -1)), angle - quarters * math.pi / 2, images.shape[-1]
    if abs(angle) < _NO_TURN:
        return images
    period = fft_length(1.1 * size) + size % 2
    down, across = (of(period, device=images.device) for of in (torch.fft.fftfreq, torch.fft.rfftfreq))
    kept = ((0.5 - torch.hypot(down[:, None], across)) / _FADING).clamp(0, 1)
    images = torch.fft.irfft2(torch.fft.rfft2(on_grid(images, period)) * kept, (period, period))
    phases = 2 * math.pi * (torch.arange(period, device=images.device) - middle(period))[:, None] * across
    for slope in (math.tan(angle / 2), math.sin(angle), math.tan(angle / 2)):
        shifted = torch.fft.rfft(images) * torch.polar(torch.ones_like(phases), -slope * phases)
        images, phases = torch.fft.irfft(shifted, period).mT, -phases
    return on_grid(images.mT, size)
