"""Interpolating views along the angle and the detector, and extending them beyond it."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import Centers, Neighbours, find_neighbours
from .batches import may_hold, table


def sample_columns(views: Tensor, at: Tensor) -> Tensor:
    """`views` at the fractional column indices `at`, which broadcast. Beyond the detector its edge value holds."""
    at = at.clamp(0, views.shape[-1] - 1)
    left = at.floor().clamp(max=views.shape[-1] - 2).long()
    index = left.expand(*views.shape[:-1], -1)  # `gather` is several times as fast as indexing.
    return torch.lerp(views.gather(-1, index), views[..., 1:].gather(-1, index), (at - left).to(views.dtype))


def pick(views: Tensor, which: np.ndarray) -> Tensor:
    """Some of `(..., views, columns)`, by their indices or a mask."""
    return views.index_select(-2, table(np.flatnonzero(which) if which.dtype == bool else which, views))


def mirror(views: Tensor, center: Centers) -> Tensor:
    """The views as they would be seen half a turn later."""
    return sample_columns(views, table(2.0 * center - np.arange(views.shape[-1]), views))


def blend_neighbours(views: Tensor, neighbours: Neighbours, center: Centers) -> Tensor:
    """The linear blend of each target's two neighbours, `(..., targets, columns)`."""
    weights, index = table(neighbours.weight[..., None], views), neighbours.index.copy()
    if neighbours.mirrored.any():
        needed, place = np.unique(index[neighbours.mirrored], return_inverse=True)
        index[neighbours.mirrored] = views.shape[-2] + place
        views = torch.cat([views, mirror(pick(views, needed), center)], -2)
    return pick(views, index[0]).mul_(weights[0]).addcmul_(pick(views, index[1]), weights[1])


def interpolate_views(views: Tensor, angles: np.ndarray, targets: np.ndarray, center: Centers) -> Tensor:
    """Interpolate `(..., views, columns)` linearly from `angles` to `targets`, wrapping around the scan."""
    return blend_neighbours(views, find_neighbours(angles, targets), center)


def leave_one_out(views: Tensor, angles: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """How far each view lies from the line through its two neighbours, and the product of its distances to them.

    The views are in order along the scan's arc. The two at its ends get the values of the next ones.
    """
    steps = np.mod(np.diff(angles), 2 * math.pi)
    weight = table(steps[:-1] / (steps[:-1] + steps[1:]), views)[:, None]
    errors = views[..., 1:-1, :] - torch.lerp(views[..., :-2, :], views[..., 2:, :], weight)
    return with_ends_repeated(errors), np.pad(steps[:-1] * steps[1:], 1, "edge")


def with_ends_repeated(views: Tensor) -> Tensor:
    return torch.cat([views[..., :1, :], views, views[..., -1:, :]], -2)


def extend_views(views: Tensor, at: Tensor, center: float | Tensor, radius: float, power: int = 1) -> Tensor:
    """`views` at the columns `at`. Beyond the detector they fade from their edge value to zero at the grid's rim."""
    (left, right), (beyond, fade) = _edges(views), _fade(at, views.shape[-1] - 1, center, radius, power)
    return torch.where(beyond, torch.where(at > 0, right, left) * fade, sample_columns(views, at))


def pad_views(views: Tensor, before: int, width: int, center: Centers, radius: float, power: int = 1) -> Tensor:
    """`extend_views` to `width` whole columns, of which so many lie `before` the detector. Nothing is interpolated."""
    (left, right), columns, axes = _edges(views), views.shape[-1], (np.shape(center), *np.ravel(center).tolist())
    fade = _whole_fade(range(-before, width - before), columns - 1, axes, radius, power, views.dtype, views.device)
    return torch.cat([left * fade[..., :before], views, right * fade[..., before + columns :]], -1)


@lru_cache(maxsize=32)
def _whole_fade(
    columns: range, last: int, axes: tuple, radius: float, power: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """`axes` are the shape of the centers, and then their values. Every round of a row needs the same."""
    at = torch.arange(columns.start, columns.stop, dtype=dtype, device=device)
    return _fade(at, last, table(np.reshape(axes[1:], axes[0]), at), radius, power)[1]


def _edges(views: Tensor) -> tuple[Tensor, Tensor]:
    return views[..., :3].mean(-1, True), views[..., -3:].mean(-1, True)


def _fade(at: Tensor, last: int, center: float | Tensor, radius: float, power: int) -> tuple[Tensor, Tensor]:
    """Which of the columns `at` lie beyond the detector, and the share of its edge's value that they get."""
    beyond = torch.maximum(-at, at - last).clamp(min=0)
    room = (radius - (at.clamp(0, last) - center).abs()).clamp(min=8)
    return beyond > 0, torch.cos((beyond / room).clamp(max=1) * (math.pi / 2)) ** power


def missing_in(views: Tensor) -> Tensor | None:
    """The pixels that are NaN, if there are any."""
    return missing if (missing := views.isnan()).any() else None


def bridge_gaps(views: Tensor, missing: Tensor | None) -> Tensor:
    """`(..., views, columns)` with straight lines across the `missing` pixels of each view, which are never read.

    A view with no pixel left is bridged from the views around it. A mask of one view stands for all.
    """
    if missing is None:
        return views
    bridged, empty = _bridged(views, missing), missing.all(-1, True)
    return _bridged(bridged.mT, empty.mT).mT if empty.shape[-2] > 1 and may_hold(empty) else bridged


def _bridged(views: Tensor, missing: Tensor) -> Tensor:
    columns = views.shape[-1]
    at = torch.arange(columns, device=views.device).expand_as(missing)
    left = at.masked_fill(missing, -1).cummax(-1).values
    right = at.masked_fill(missing, columns).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == columns, left, right)
    known = views.masked_fill(missing, 0)
    ends = [known.gather(-1, side.clamp(0, columns - 1).expand_as(views)) for side in (left, right)]
    return torch.lerp(ends[0], ends[1], ((at - left) / (right - left).clamp(min=1)).clamp(0, 1).to(views.dtype))
