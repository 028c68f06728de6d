"""What all views share of a misfit: the detector's stripes, or rings about the axis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .filters import blur, narrow_peaks

_CLEAR = 3.0  # Deviations of chance, beyond which a single column counts.
_COMMON = 1.3  # The power of all columns over that of chance, beyond which they all do.


@dataclass(frozen=True)
class Stripes:
    """Profiles `(columns,)`. Noise too has a mean over the views, and taken for stripes it would make rings."""

    mean: Tensor
    """Outliers aside."""
    narrow: Tensor
    broad: Tensor
    """The two parts of `mean`, as far as each stands out from chance."""


def find_stripes(misfit: Tensor) -> Stripes:
    """Chance shows in how the even views differ from the odd ones."""
    middle = misfit.median(0).values
    rest = misfit - middle
    limit = 2.5 * rest.abs().mean(0)
    rest = rest.clamp(-limit, limit)
    halves = torch.stack([rest[::2].mean(0), rest[1::2].mean(0)]) + middle
    narrow = narrow_peaks(halves)
    return Stripes(halves.mean(0), _beyond_chance(narrow), _beyond_chance(halves - narrow))


def _beyond_chance(halves: Tensor) -> Tensor:
    """The mean of two estimates of a profile, under a Wiener filter."""
    mean, chance = halves.mean(0), (halves[0] - halves[1]).square() / 4
    variance = blur(chance, 12.0) + 1e-20
    power = mean.square() / variance
    overall = power.clamp(max=_CLEAR**2).mean() / (chance / variance).mean().clamp(min=1e-3)
    return mean * (1 - torch.minimum(_COMMON / overall, _CLEAR**2 / power)).clamp(min=0)
