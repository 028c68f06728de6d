"""Interpolating views along the angle and the detector, and extending them beyond it."""

import math

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import Neighbours, find_neighbours


def sample_columns(views: Tensor, at: Tensor) -> Tensor:
    """`views` at the fractional column indices `at`; beyond the detector its edge value holds."""
    at = at.clamp(0, views.shape[-1] - 1)
    left = at.floor().clamp(max=views.shape[-1] - 2).long()
    index = left.flatten().expand(*views.shape[:-1], -1)  # `gather` is several times as fast as indexing.
    sides = (part.gather(-1, index).unflatten(-1, at.shape) for part in (views, views[..., 1:]))
    return torch.lerp(next(sides), next(sides), (at - left).to(views.dtype))


def mirror(views: Tensor, center: float) -> Tensor:
    """The views as they would be seen half a turn later."""
    return sample_columns(views, 2 * center - torch.arange(views.shape[-1], device=views.device, dtype=torch.float32))


def blend_neighbours(views: Tensor, neighbours: Neighbours, center: float) -> Tensor:
    """The linear blend of each target's two neighbours, `(..., targets, columns)`."""
    weights = torch.as_tensor(neighbours.weight, dtype=views.dtype, device=views.device)
    index = neighbours.index.copy()
    if neighbours.mirrored.any():
        needed, place = np.unique(index[neighbours.mirrored], return_inverse=True)
        index[neighbours.mirrored] = views.shape[-2] + place
        views = torch.cat([views, mirror(views[..., torch.as_tensor(needed, device=views.device), :], center)], -2)
    before, after = (views.index_select(-2, side) for side in torch.as_tensor(index, device=views.device))
    return before.mul_(weights[0, :, None]).addcmul_(after, weights[1, :, None])


def interpolate_views(views: Tensor, angles: np.ndarray, targets: np.ndarray, center: float) -> Tensor:
    """Interpolate `(..., views, columns)` linearly from `angles` to `targets`, wrapping around the scan."""
    return blend_neighbours(views, find_neighbours(angles, targets), center)


def leave_one_out(views: Tensor, angles: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """How far each view lies from the line through its two neighbours, and the product of its distances to them.

    The views are in order along the scan's arc. The two at its ends get the values of the next ones.
    """
    steps = np.mod(np.diff(angles), 2 * math.pi)
    weight = torch.as_tensor(steps[:-1] / (steps[:-1] + steps[1:]), dtype=views.dtype, device=views.device)
    errors = views[1:-1] - torch.lerp(views[:-2], views[2:], weight[:, None])
    return torch.cat([errors[:1], errors, errors[-1:]]), np.pad(steps[:-1] * steps[1:], 1, "edge")


def extend_views(views: Tensor, at: Tensor, center: float | Tensor, radius: float, power: int = 1) -> Tensor:
    """`views` at the columns `at`. Beyond the detector they fade from their edge value to zero at the grid's rim."""
    beyond, fade = _fade(at, views.shape[-1] - 1, center, radius, power)
    edges = torch.cat(_edges(views), -1)
    return torch.where(beyond, edges[..., (at > 0).long()] * fade, sample_columns(views, at))


def pad_views(views: Tensor, before: int, width: int, center: float, radius: float, power: int = 1) -> Tensor:
    """`extend_views` to `width` whole columns, of which so many lie `before` the detector. Nothing is interpolated."""
    at, columns = torch.arange(-before, width - before, dtype=views.dtype, device=views.device), views.shape[-1]
    (left, right), (_, fade) = _edges(views), _fade(at, columns - 1, center, radius, power)
    return torch.cat([left * fade[:before], views, right * fade[before + columns :]], -1)


def _edges(views: Tensor) -> tuple[Tensor, Tensor]:
    return views[..., :3].mean(-1, True), views[..., -3:].mean(-1, True)


def _fade(at: Tensor, last: int, center: float | Tensor, radius: float, power: int) -> tuple[Tensor, Tensor]:
    """Which of the columns `at` lie beyond the detector, and the share of its edge's value that they get."""
    beyond = torch.maximum(-at, at - last).clamp(min=0)
    room = (radius - (at.clamp(0, last) - center).abs()).clamp(min=8)
    return beyond > 0, torch.cos((beyond / room).clamp(max=1) * (math.pi / 2)) ** power


def bridge_gaps(views: Tensor, missing: Tensor | None) -> Tensor:
    """`(views, columns)` with straight lines across the `missing` pixels of each view, which are never read.

    A view with no pixel left is bridged from the views around it. A mask of one view stands for all.
    """
    if missing is None:
        return views
    columns = views.shape[1]
    at = torch.arange(columns, device=views.device).expand_as(missing)
    left = at.masked_fill(missing, -1).cummax(1).values
    right = at.masked_fill(missing, columns).flip(1).cummin(1).values.flip(1)
    left, right = torch.where(left < 0, right, left), torch.where(right == columns, left, right)
    known = views.masked_fill(missing, 0)
    ends = [known.gather(1, side.clamp(0, columns - 1).expand_as(views)) for side in (left, right)]
    bridged = torch.lerp(ends[0], ends[1], ((at - left) / (right - left).clamp(min=1)).clamp(0, 1).to(views.dtype))
    empty = missing.all(1)
    return bridge_gaps(bridged.T, empty.expand(columns, -1)).T if empty.any() and not empty.all() else bridged
