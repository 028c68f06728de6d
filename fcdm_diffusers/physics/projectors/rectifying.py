"""From an upright detector to one in any pose, and back: a homography for each view, sampled with Keys' cubic.

`maps` are `(views, 8, 3)`. The product of one with (column, row, 1) of a real pixel gives the upright detector's column
and row, both times a depth; that depth; the pixel's ray; and two sides of its shadow in the upright frame's level
plane. The ray's length over its shadow's scales the value.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .. import compiled
from ..threads import share_out
from .cone_rays import keys

MARGIN = 2
"""The upright detector's pixels around all that the real ones fall on."""
_ON_A_PIXEL = 1e-4


def _taps(maps: np.ndarray, shape: tuple[int, int], height: int, like: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each view: the flat indices in `(columns, height)` of the 16 taps of each real pixel, and their weights."""
    rows, columns = np.indices(shape).reshape(2, -1)
    pixels, offsets = np.stack([columns, rows, np.ones_like(rows)]), torch.arange(-1, 3, device=like.device)[:, None]
    for view, matrix in enumerate(maps):
        values = torch.as_tensor(matrix @ pixels, dtype=like.dtype, device=like.device)
        at = (values[:2] / values[2])[:, None]
        cells = at.floor() + offsets
        (across, down), slant = keys(cells - at), values[3:6].norm(dim=0) / values[6:].norm(dim=0)
        yield (
            view,
            (cells[0, :, None].long() * height + cells[1].long()).flatten(0, 1),
            (across[:, None] * down * slant).flatten(0, 1),
        )


@compiled.inline
def _cubic(at: float, weights: np.ndarray) -> tuple[int, int]:
    """The first tap and their number. On an upright detector, every pixel has one."""
    nearest = round(at)
    if abs(at - nearest) < _ON_A_PIXEL:
        weights[0] = 1
        return nearest, 1
    cell = math.floor(at)
    t = np.float32(at - cell)
    s, half = np.float32(1) - t, np.float32(0.5)
    weights[0], weights[3] = -half * t * s * s, -half * t * t * s
    weights[1], weights[2] = s - np.float32(2) * weights[0] + weights[3], t - np.float32(2) * weights[3] + weights[0]
    return cell - 1, 4


@compiled.compiled
def _warp(upright: np.ndarray, maps: np.ndarray, real: np.ndarray, first: int, stop: int, adjoint: bool) -> None:
    """Fill these views of `real`, `(rows, views, columns)`, or add them to `upright`, `(views, columns, rows)`."""
    across, down = np.empty(4, np.float32), np.empty(4, np.float32)
    lines, columns = np.empty((8, real.shape[2])), np.arange(real.shape[2]).astype(np.float64)
    for view in range(first, stop):
        plane = upright[view]
        for row in range(len(real)):
            for part in range(8):
                slope, start = maps[view, part, 0], maps[view, part, 1] * row + maps[view, part, 2]
                for column in range(len(columns)):
                    lines[part, column] = slope * columns[column] + start
            for column in range(len(columns)):
                ray = lines[3, column] ** 2 + lines[4, column] ** 2 + lines[5, column] ** 2
                lines[3, column] = np.sqrt(ray / (lines[6, column] ** 2 + lines[7, column] ** 2))
                lines[0, column] /= lines[2, column]
                lines[1, column] /= lines[2, column]
            for column in range(len(columns)):
                (left, wide), (top, tall) = _cubic(lines[0, column], across), _cubic(lines[1, column], down)
                slant = np.float32(lines[3, column])
                value = real[row, view, column] * slant if adjoint else np.float32(0)
                for a in range(wide):
                    for b in range(tall):
                        if adjoint:
                            plane[np.uintp(left + a), np.uintp(top + b)] += value * across[a] * down[b]
                        else:
                            value += plane[np.uintp(left + a), np.uintp(top + b)] * across[a] * down[b]
                if not adjoint:
                    real[row, view, column] = value * slant


def _run(planes: Tensor, maps: np.ndarray, real: Tensor, adjoint: bool) -> None:
    """`_warp` of all views, in the form that suits the tensors."""
    if compiled.runs_fused(real):
        from ..fused.warp import warp

        warp(planes, maps, real, adjoint)
    elif compiled.runs_compiled(real) and real.dtype == torch.float32:
        share_out(lambda run: _warp(planes.numpy(), maps, real.numpy(), run.start, run.stop, adjoint), len(maps), 4)
    else:
        for view, taps, weights in _taps(maps, (len(real), real.shape[2]), planes.shape[2], real):
            if adjoint:
                planes[view].view(-1).index_add_(0, taps.flatten(), (weights * real[:, view].flatten()).flatten())
            else:
                real[:, view] = (planes[view].flatten()[taps] * weights).sum(0).view(len(real), -1)


def to_real(upright: Tensor, maps: np.ndarray, rows: int, columns: int) -> Tensor:
    """Both detectors' views are `(rows, views, columns)`."""
    planes, real = upright.permute(1, 2, 0).contiguous(), upright.new_empty(rows, len(maps), columns)
    _run(planes, maps, real, False)
    return real


def to_upright(real: Tensor, maps: np.ndarray, rows: int, columns: int) -> Tensor:
    """The adjoint of `to_real`, onto an upright detector of this shape."""
    _run(planes := real.new_zeros(len(maps), columns, rows), maps, real.detach().contiguous(), True)
    return planes.permute(2, 0, 1)
