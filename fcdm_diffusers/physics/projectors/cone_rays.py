"""The model of a cone beam's rays, and its plain torch form, which runs on any device.

A stack of voxels along the axis casts a shadow that is magnified by m = focal length / depth. Across the detector it
is spread by Keys' cubic, as wide as the voxels' spacing seen along the ray and no narrower than a column. Along the
detector, each voxel gives each row the length that they share. The slant of a row's rays is left to the caller.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.beams import NEAREST

_VALUES_AT_ONCE = 1 << 24


class Rays(NamedTuple):
    """Lengths are in columns at the axis."""

    poses: np.ndarray
    """`(views, 4)`: the source's x and y, and the unit vector along the detector's rows."""
    sense: float
    focal: float
    facing: float
    """The column that faces the source."""
    pixel: float
    radius: float
    """Voxels further from the axis are left out."""
    first_slice: float
    first_row: float
    """The lower edges of the first slice and the first row, from the source's plane."""


def _keys(distance: Tensor) -> Tensor:
    near, far = (1 - distance.abs()).clamp_(min=0), (2 - distance.abs()).clamp_(min=0)
    return 0.5 * far * far * (far - 1) - near * near * (2 * near - 1)


def _shadows(rays: Rays, size: int, columns: int, height: int, like: Tensor) -> Iterator[tuple]:
    """For each view and batch of voxel stacks: those, their magnifications, and their columns and weights by tap."""
    along = (torch.arange(size, dtype=like.dtype, device=like.device) - (size - 1) / 2) * rays.pixel
    xs, ys = along.repeat(size), -along.repeat_interleave(size)
    for stacks in (torch.hypot(xs, ys) <= rays.radius).nonzero()[:, 0].split(max(1, _VALUES_AT_ONCE // height)):
        for view, (source_x, source_y, cos, sin) in enumerate(rays.poses.tolist()):
            x, y = xs[stacks] - source_x, ys[stacks] - source_y
            across, depth = x * cos + y * sin, rays.sense * (x * sin - y * cos)
            seen = (depth >= NEAREST * rays.focal) & (depth <= 2 * rays.focal)
            scale = rays.focal / torch.where(seen, depth, rays.focal)
            spread = scale * scale * (rays.pixel / rays.focal)
            width = (spread * torch.maximum(x.abs(), y.abs())).clamp_(min=1) * seen + ~seen
            at = rays.facing + across * scale
            taps = (at - 2 * width).ceil() + torch.arange(math.ceil(4 * width.max()), device=like.device)[:, None]
            weights = _keys((taps - at) / width) * (spread * rays.pixel * torch.hypot(x, y) / width * seen)
            yield view, stacks, scale, taps.clamp(0, columns - 1).long(), weights * ((taps >= 0) & (taps < columns))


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
    """`(slices, size, size)` to `(rows, views, columns)`."""
    views, voxels = volume.new_zeros(len(rays.poses), columns, rows), volume.flatten(1).T.contiguous()
    for view, stacks, scale, taps, weights in _shadows(rays, volume.shape[-1], columns, rows + len(volume), volume):
        lines = _rebin(voxels[stacks], rays.first_row / scale - rays.first_slice, 1 / scale, rows)
        for tap, weight in zip(taps, weights * scale, strict=True):
            views[view].index_add_(0, tap, lines * weight[:, None])
    return views.permute(2, 0, 1)


def backproject(views: Tensor, rays: Rays, slices: int, size: int) -> Tensor:
    """The adjoint of `project`."""
    voxels, pixels = views.new_zeros(size * size, slices), views.permute(1, 2, 0).contiguous()
    for view, stacks, scale, taps, weights in _shadows(rays, size, views.shape[-1], len(views) + slices, views):
        lines = views.new_zeros(len(stacks), len(views))
        for tap, weight in zip(taps, weights, strict=True):
            lines.addcmul_(pixels[view, tap], weight[:, None])
        voxels[stacks] += _rebin(lines, rays.first_slice * scale - rays.first_row, scale, slices)
    return voxels.T.unflatten(1, (size, size))
