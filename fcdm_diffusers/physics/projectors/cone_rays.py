"""The model of a cone beam's rays, and its plain torch form, which runs on any device.

A stack of voxels along the axis casts a shadow that is magnified by m = focal length / depth. Across the detector it
is spread by Keys' cubic, as wide as the voxels' spacing seen along the ray and no narrower than a column. Along the
detector, each voxel gives each row the length that they share. The slant of a row's rays is left to the caller.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.beams import NEAREST

_VALUES_AT_ONCE = 1 << 24


class View(NamedTuple):
    """A source, and an upright detector at the distance `focal` from it. Heights are in slices."""

    source_x: Any
    source_y: Any
    cos: Any
    sin: Any
    """The unit vector along the detector's rows."""
    focal: Any
    facing: Any
    """The column that faces the source."""
    level: Any = 0.0
    """The height on the detector from which its rows are counted."""
    first_row: Any = 0.0
    """The lower edge of the first one, in rows."""
    rise: Any = 0.0
    """The slope of the ray to `level`."""
    zoom: Any = 1.0
    """The columns in a unit of length."""
    row_height: Any = 1.0

    def stacked(self) -> np.ndarray:
        """`(views, fields)`, if the fields are numbers or have one for each view."""
        return np.ascontiguousarray(np.stack(np.broadcast_arrays(*self), 1), np.float64)


class Rays(NamedTuple):
    """Through a volume whose cross-section has its middle at x = y = 0, with x to the right and y upwards."""

    views: np.ndarray
    """`View.stacked`."""
    sense: float
    pixel: float
    radius: float
    """Voxels further from the axis are left out."""
    first_slice: float
    """The height of its lower face."""


def keys(distance: Tensor) -> Tensor:
    near, far = (1 - distance.abs()).clamp_(min=0), (2 - distance.abs()).clamp_(min=0)
    return 0.5 * far * far * (far - 1) - near * near * (2 * near - 1)


def _shadows(rays: Rays, shape: tuple[int, int], columns: int, height: int, like: Tensor) -> Iterator[tuple]:
    """For each view and batch of voxel stacks: those, where the rows start in them and how many slices a row covers,
    and their columns and weights by tap."""
    down, along = ((torch.arange(n, dtype=like.dtype, device=like.device) - (n - 1) / 2) * rays.pixel for n in shape)
    xs, ys = along.repeat(shape[0]), -down.repeat_interleave(shape[1])
    for stacks in (torch.hypot(xs, ys) <= rays.radius).nonzero()[:, 0].split(max(1, _VALUES_AT_ONCE // height)):
        x, y = xs[stacks], ys[stacks]
        for index, view in enumerate(map(View._make, rays.views.tolist())):
            across = x * view.cos + y * view.sin - (view.source_x * view.cos + view.source_y * view.sin)
            nearer = view.focal + rays.sense * (view.source_x * view.sin - view.source_y * view.cos)
            behind = rays.sense * (x * view.sin - y * view.cos) - nearer
            depth = 1 + behind / view.focal
            seen = (depth >= NEAREST) & (depth * view.row_height <= 2)
            scale, away_x, away_y = 1 / torch.where(seen, depth, 1), x - view.source_x, y - view.source_y
            spread, step = scale * scale * (rays.pixel * view.zoom / view.focal), view.row_height / scale
            width = (spread * torch.maximum(away_x.abs(), away_y.abs())).clamp_(min=1) * seen + ~seen
            at = view.facing + across * scale * view.zoom
            taps = (at - 2 * width).ceil() + torch.arange(math.ceil(4 * width.max()), device=like.device)[:, None]
            weights = keys((taps - at) / width) * (spread * rays.pixel * torch.hypot(away_x, away_y) / width * seen)
            start = step * view.first_row + view.rise * behind + (view.level - rays.first_slice)
            yield (
                index,
                stacks,
                start,
                step,
                taps.clamp(0, columns - 1).long(),
                weights * ((taps >= 0) & (taps < columns)),
            )


def _rebin(lines: Tensor, start: Tensor, step: Tensor, count: int) -> Tensor:
    """The integrals of each line over `count` intervals of its `step`. Cell k of a line reaches from k to k + 1."""
    low = start[:, None] + step[:, None] * torch.arange(count, device=lines.device)
    high, cell, cells = low + step[:, None], low.floor(), lines.shape[1]
    total = torch.zeros_like(low)
    for _ in range(math.ceil(step.max()) + 1):
        shared = (high.minimum(cell + 1) - low.maximum(cell)).clamp_(min=0) * ((cell >= 0) & (cell < cells))
        total.addcmul_(shared, lines.gather(1, cell.clamp(0, cells - 1).long()))
        cell += 1
    return total


def project(volume: Tensor, rays: Rays, rows: int, columns: int) -> Tensor:
    """`(slices, height, width)` to `(rows, views, columns)`."""
    views, voxels = volume.new_zeros(len(rays.views), columns, rows), volume.flatten(1).T.contiguous()
    shape = volume.shape[1], volume.shape[2]
    for view, stacks, start, step, taps, weights in _shadows(rays, shape, columns, rows + len(volume), volume):
        lines = _rebin(voxels[stacks], start, step, rows)
        for tap, weight in zip(taps, weights / step, strict=True):
            views[view].index_add_(0, tap, lines * weight[:, None])
    return views.permute(2, 0, 1)


def backproject(views: Tensor, rays: Rays, slices: int, shape: tuple[int, int]) -> Tensor:
    """The adjoint of `project`."""
    voxels, pixels = views.new_zeros(math.prod(shape), slices), views.permute(1, 2, 0).contiguous()
    for view, stacks, start, step, taps, weights in _shadows(rays, shape, views.shape[-1], len(views) + slices, views):
        lines = views.new_zeros(len(stacks), len(views))
        for tap, weight in zip(taps, weights, strict=True):
            lines.addcmul_(pixels[view, tap], weight[:, None])
        voxels[stacks] += _rebin(lines, -start / step, 1 / step, slices)
    return voxels.T.unflatten(1, shape)
