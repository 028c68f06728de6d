"""Layers and lattices that a slice has lost whole. It looks smooth there, so the prior expects too little error."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..physics.filters import median_view
from .evidence import Neighbour, SliceState, nearest_of
from .statistics import binomial_blur

_SIGNIFICANT = 7.0  # Times the power that the other views have at a frequency.
_MISSED = 2.0  # The peak of a lost wave lies between the views, which catch only its flanks.


def _smoothed(values: Tensor, width: int) -> Tensor:
    return avg_pool1d(values[None], width, 1, width // 2, count_include_pad=False)[0]


def with_lost_waves(error: Tensor, state: SliceState, neighbours: Sequence[Neighbour]) -> Tensor:
    """The `error` that a round expects, raised by the waves that stand out in the misfit of a few views.

    Noise is alike in all views. By the Fourier slice theorem, what a view has beyond it is the slice's, in that view's
    share of the directions. It cannot be placed, so it is spread over the object.
    """
    beside = nearest_of(neighbours)
    clean_misfit = sum((other.clean_misfit * unit for other, unit in beside), state.clean_misfit) / (1 + len(beside))
    power = _smoothed(torch.view_as_real(torch.fft.rfft(clean_misfit)).square().sum(-1), 5)
    excess = (power - _SIGNIFICANT * _smoothed(median_view(power)[None], 9)).clamp_(min=0)
    grid, columns = state.grid, clean_misfit.shape[1]
    ramp = torch.arange(power.shape[1], dtype=power.dtype, device=power.device) * (2 / columns**2)
    energy = power.new_tensor(grid.shares) @ excess @ ramp / grid.pixel**2

    density = binomial_blur(state.image).abs_()
    typical = (density.pow(3).sum() / (density.sum() + 1e-30)).sqrt()
    inside = density.div_(typical / 2 + 1e-30).clamp_(max=1).square_()
    return inside.mul_(_MISSED * energy / (inside.sum() + 1)).addcmul_(error, error).sqrt_()
