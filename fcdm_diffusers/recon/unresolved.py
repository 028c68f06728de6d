"""Layers and lattices that a slice has lost whole. It looks smooth there, so the prior expects too little error."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..physics.batches import stacked, table
from ..physics.filters import BOTH, median_view
from .evidence import Slices, neighbours_of
from .statistics import binomial_blur

_SIGNIFICANT = 7.0  # Times the power that the other views have at a frequency.
_MISSED = 2.0  # The peak of a lost wave lies between the views, which catch only its flanks.


def _smoothed(values: Tensor, width: int) -> Tensor:
    return avg_pool1d(values, width, 1, width // 2, count_include_pad=False)


def with_lost_waves(error: Tensor, slices: Slices) -> Tensor:
    """The `error` that a round expects, raised by the waves that stand out in the misfit of a few views.

    Noise is alike in all views. By the Fourier slice theorem, what a view has beyond it is the slice's, in that view's
    share of the directions. It cannot be placed, so it is spread over the object.
    """
    image, clean_misfit = stacked((one.image, one.clean_misfit) for one, _ in slices)
    beside = neighbours_of(slices, 1).values()
    clean_misfit = sum((other.clean_misfit * other.unit for other in beside), clean_misfit)
    clean_misfit = clean_misfit / sum((other.unit.sign() for other in beside), 1)
    power = _smoothed(torch.view_as_real(torch.fft.rfft(clean_misfit)).square().sum(-1), 5)
    excess = (power - _SIGNIFICANT * _smoothed(median_view(power), 9)).clamp_(min=0)
    grid, columns = slices[0][0].grid, clean_misfit.shape[2]
    ramp = torch.arange(power.shape[2], dtype=power.dtype, device=power.device) * (2 / columns**2)
    energy = table(grid.shares[None], power) @ excess @ ramp[:, None] / grid.pixel**2

    density = binomial_blur(image).abs_()
    typical = (density.pow(3).sum(BOTH, True) / (density.sum(BOTH, True) + 1e-30)).sqrt()
    inside = density.div_(typical / 2 + 1e-30).clamp_(max=1).square_()
    return inside.mul_(_MISSED * energy / (inside.sum(BOTH, True) + 1)).addcmul_(error, error).sqrt_()
