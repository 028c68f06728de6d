"""What all views share of a misfit: the detector's stripes, or rings about the axis."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import Centers
from ..geometry.beams import FanBeam
from .batches import table
from .filters import blur, clipped, median, median5, median_view, narrow_peaks
from .interpolation import bridge_gaps, sample_columns, with_ends_repeated

_CLEAR = 3.0  # Deviations of chance, beyond which a single column counts.
_FEWEST_TO_STICK = 8  # In fewer views, a live pixel may well repeat its count.
_ERRATIC = 1.8  # A column's misfit over that of those around it.
_WIDEST_STRIPE, _RING_PROOF = 15.0, 4.0
_FAILING = 2.0  # In steps of the noise from view to view; at twice this, a pixel counts in full.
_COMMON = 1.3  # The power of all columns over that of chance, beyond which they all do.


class Stripes(NamedTuple):
    """Profiles `(..., 1, columns)`. Noise too has a mean over the views, which as stripes would make rings."""

    mean: Tensor
    """Outliers aside."""
    narrow: Tensor
    broad: Tensor
    """The two parts of `mean`, as far as each stands out from chance."""


def find_stripes(misfit: Tensor) -> Stripes:
    """Chance shows in how the even views differ from the odd ones."""
    middle = median_view(misfit)
    rest = misfit - middle
    rest = clipped(rest, 2.5 * rest.abs().mean(-2, True))
    halves = torch.stack([rest[..., first::2, :].mean(-2, True) for first in (0, 1)]) + middle
    narrow = narrow_peaks(halves)
    return Stripes(halves.mean(0), *_beyond_chance(torch.stack([narrow, halves - narrow], 1)))


def one_sided(stripes: Tensor, center: Centers, beam: FanBeam | None, proof: float = 1.0) -> Tensor:
    """`stripes` but for those that both sides of the axis share: they are a core's rim or a tube's wall.

    What is shared must have `proof` times the power of what is not, since stripes also meet by chance.
    """
    columns = np.arange(stripes.shape[-1], dtype=float)
    opposite = 2 * center - columns if beam is None else beam.column_at(-beam.fan_angles(columns, center), center)
    at = table(opposite, stripes)
    mirrored = sample_columns(stripes, at) * ((at >= 0) & (at <= len(columns) - 1))
    shared, lone = (stripes + mirrored) / 2, (stripes - mirrored) / 2
    return lone + shared * (proof * blur(lone.square(), 1.5) / (blur(shared.square(), 1.5) + 1e-30)).clamp(max=1)


def failing_pixels(misfit: Tensor) -> Tensor:
    """From 0 to 1, where single columns stay far off for three views or more, as a pixel that saturates or dies does.

    Stripes must have been taken out. A zinger lasts one view, and does not count.
    """
    peaks, steps = (misfit - median5(misfit)).abs(), misfit.diff(dim=-2).abs()
    lasting = peaks[..., :-2, :].minimum(peaks[..., 2:, :]).minimum(peaks[..., 1:-1, :])
    noise = blur(median5(steps[..., 1:, :] + steps[..., :-1, :]), 4.0) / 2 + (median(steps) + 1e-12)
    return with_ends_repeated((lasting / noise / _FAILING - 1).clamp(0, 1))


def stuck_columns(views: Tensor) -> Tensor:
    """The columns that hold one value in all `views`, among others that do not, and stand out from those."""
    lowest, highest = torch.aminmax(views, dim=0)
    frozen = (lowest == highest) & (len(views) >= _FEWEST_TO_STICK)
    if not frozen.any():
        return frozen
    profile = views.nanmean(0)
    profile = bridge_gaps(profile[None], profile.isnan()[None])[0]
    peaks = narrow_peaks(profile)
    smooth, lone = profile - peaks, narrow_peaks(frozen.to(views.dtype)) > 0
    return lone & (peaks.abs() > 0.05 * (smooth.max() - smooth.min()))


def without_rings(rest: Tensor, misfit: Tensor, center: Centers, beam: FanBeam | None) -> Tensor:
    """What a slice leaves of the filled views, less what the detector put there. `misfit` is that of the measured ones.

    A column that saturates, or is not linear, departs from the slice by another amount in each view. It is bridged.
    """
    departure = (misfit - median_view(misfit)).abs_()
    lasting = torch.minimum(departure[..., 1:, :], departure[..., :-1, :]).mean(-2, True)  # A zinger lasts one view.
    usual = torch.maximum(lasting - narrow_peaks(lasting), median(lasting))
    rest = bridge_gaps(rest, lasting > _ERRATIC * usual)
    steady = rest.mean(-2, True)
    return rest - one_sided(steady - blur(steady, _WIDEST_STRIPE), center, beam, _RING_PROOF)


def _beyond_chance(halves: Tensor) -> Tensor:
    """The mean of two estimates of a profile, under a Wiener filter."""
    mean, chance = halves.mean(0), (halves[0] - halves[1]).square() / 4
    variance = blur(chance, 12.0) + 1e-20
    power = mean.square() / variance
    overall = power.clamp(max=_CLEAR**2).mean(-1, True) / (chance / variance).mean(-1, True).clamp(min=1e-3)
    return mean * (1 - torch.minimum(_COMMON / overall, _CLEAR**2 / power)).clamp(min=0)
