"""The slice that a row's filled views give, and its expected error."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..geometry.angles import gaps_after, middle
from ..physics.batches import as_batch, centers_of, stacked
from ..physics.stripes import without_rings
from .fidelity import given_back, restraint
from .rows import FilledRow, Row
from .voxels import mean_over_height, without_overshoot

_MOST_BETWEEN = 4
_UNFORESEEN = 0.5  # The error of a voxel that no ray reaches, over the spread of its slice's values.


def angles_between(measured: np.ndarray, columns: int) -> np.ndarray:
    """Angles that divide the gaps within the scan's arc, up to about a view a column for each half turn."""
    gaps = gaps_after(measured, 2 * math.pi)
    usual = (2 * math.pi - gaps.max()) / (len(gaps) - 1)
    gaps[gaps.argmax()] = min(gaps.max(), usual)
    step = max(math.pi / columns, usual / (_MOST_BETWEEN + 1))
    parts = np.maximum(1, np.round(gaps / step)).astype(int)
    return np.concatenate([at + gap * np.arange(1, n) / n for at, gap, n in zip(measured, gaps, parts, strict=True)])


@lru_cache(maxsize=2)
def _resampling(size: int, pixel: float, columns: int, device: torch.device) -> Tensor:
    """Band-limited interpolation from a grid of `size` pixels to one of a pixel a column, `(columns, size)`."""
    lag = (np.arange(columns) - middle(columns))[:, None] / pixel - (np.arange(size) - middle(size))
    return torch.from_numpy(np.sinc(lag) * np.sinc(lag / 16) * (np.abs(lag) < 16)).to(device, torch.float32)


def _resampled(image: Tensor, pixel: float, shape: Sequence[int]) -> Tensor:
    margins = [(side - image.shape[-1]) / 2 for side in shape]
    if abs(pixel - 1) < 1e-9 and all(margin.is_integer() for margin in margins):
        return pad(image, [int(margins[1])] * 2 + [int(margins[0])] * 2)
    down, across = (_resampling(image.shape[-1], pixel, side, image.device).to(image.dtype) for side in shape)
    return down @ image @ across.T


class SliceParts(NamedTuple):
    """What a slice or a batch is made of. The first four are on the prior's grid, of pixels `pixel` of its own wide."""

    image: Tensor
    error: Tensor
    correction: Tensor
    pooled: Tensor
    """The sum of the corrections of this slice and the two beside it."""
    rest: Tensor
    """The FBP of what the prior's slices leave of the filled views."""
    seen: Tensor
    """The field of view."""
    pixel: float
    unit: float | Tensor
    """On the host, since it may lie beyond the range of float32."""
    like: Tensor
    """Has the caller's type and device."""
    lost: Tensor | None = None
    """For one slice of a volume, the share of each voxel's rays that miss the detector."""
    typical: float = 0.0
    """The least that is taken for the spread of its values, since a slice that no ray reaches is blank."""
    bend: Tensor | None = None
    """Its second difference along the axis, on the prior's grid."""


def compose(parts: SliceParts, fidelity: float, with_std: bool, gives_means: bool) -> list[Tensor]:
    """The slice in the caller's units, and its expected error if that is asked for.

    A volume's voxels are means. A prior that `gives_means` itself leaves only a little ringing.
    """
    resampled = partial(_resampled, pixel=parts.pixel, shape=parts.rest.shape[-2:])
    added = parts.rest
    if fidelity:
        added = added + resampled(given_back(parts.correction, parts.pooled, parts.error, fidelity))
    results = [resampled(parts.image) + added]
    if parts.bend is not None:
        means = results[0] if gives_means else mean_over_height(results[0], resampled(parts.bend))
        results[0] = without_overshoot(means, restraint(fidelity) * (0.5 if gives_means else 1))
    if with_std:  # What only the views hold may be the object's or the detector's, so it counts as doubt.
        variance = resampled(parts.error).square() + avg_pool2d(added.square()[None], 5, 1, 2)[0]
        if parts.lost is not None:  # The prior takes the object to go on where rays miss the detector, and it may not.
            variance += (_UNFORESEEN * results[0][parts.seen > 0].std().clamp(min=parts.typical) * parts.lost).square()
        results.append(variance.sqrt())
    dtype = torch.promote_types(parts.like.dtype, torch.float32)
    return [((part * parts.seen).cpu().double() * parts.unit).to(parts.like.device, dtype) for part in results]


def rests_of(batch: Sequence[FilledRow]) -> Iterator[tuple[Row, Tensor]]:
    """Each row, with what the prior's slices leave of its filled views, in their units."""
    rests, rows = torch.sub(*stacked((one.estimate, one.explained) for one in batch)), [one.row for one in batch]
    if fits := [row.fit for row in rows if row.fit]:
        misfits, center = as_batch([fit.misfit for fit in fits]), centers_of([fit.center for fit in fits])
        rests = without_rings(rests, misfits, center, fits[0].beam)
    return zip(rows, rests, strict=True)
