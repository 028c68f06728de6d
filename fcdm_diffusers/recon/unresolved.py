"""Layers and lattices that a slice has lost whole. It looks smooth there, so the prior expects too little error."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..physics.batches import table
from ..physics.filters import BOTH, median_view
from ..physics.solver import Plane
from .statistics import Nearest, binomial_blur

_SIGNIFICANT = 7.0  # Times the power that the other views have at a frequency.
_MISSED = 2.0  # The peak of a lost wave lies between the views, which catch only its flanks.


def _smoothed(values: Tensor, width: int) -> Tensor:
    return avg_pool1d(values, width, 1, width // 2, count_include_pad=False)


def lost_waves(misfit: Tensor, nearest: Nearest, grid: Plane) -> Tensor:
    """The energy in each slice of the waves that stand out in the misfit of a few views, `(rows, 1, 1)`.

    Noise is alike in all views. By the Fourier slice theorem, what a view has beyond it is the slice's, in that view's
    share of the directions. The misfit is pooled with that of the `nearest` rows, whose weights add up to 1 or 0.
    """
    misfit = sum((2 * weight * other for weight, other in nearest), misfit) / sum((2 * w for w, _ in nearest), 1)
    power = _smoothed(torch.view_as_real(torch.fft.rfft(misfit)).square().sum(-1), 5)
    excess = (power - _SIGNIFICANT * _smoothed(median_view(power), 9)).clamp_(min=0)
    ramp = torch.arange(power.shape[2], dtype=power.dtype, device=power.device) * (2 / misfit.shape[2] ** 2)
    return table(grid.shares[None], power) @ excess @ ramp[:, None] * (_MISSED / grid.pixel**2)


def with_lost_waves(error: Tensor, image: Tensor, energy: Tensor) -> Tensor:
    """The `error` that a round expects, raised by their `energy`. That has no place, and is spread over the object."""
    density = binomial_blur(image).abs_()
    typical = (density.pow(3).sum(BOTH, True) / (density.sum(BOTH, True) + 1e-30)).sqrt()
    inside = density.div_(typical / 2 + 1e-30).clamp_(max=1).square_()
    return inside.mul_(energy / (inside.sum(BOTH, True) + 1)).addcmul_(error, error).sqrt_()
