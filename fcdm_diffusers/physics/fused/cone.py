"""The GPU's form of `projectors/cone_rays.py`: one launch for all views.

A program takes a square tile of voxel stacks and a run of rows or slices, which lie innermost in memory. Projecting
sums a tile's stacks onto its columns in a matrix product, so that few atomic additions are left. Back-projecting
gathers, and needs none.
"""

from typing import Any

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from ...geometry.beams import NEAREST
from ..projectors.cone_rays import Rays, View
from . import launching

_TILE, _COLUMNS, _RUN = tl.constexpr(8), tl.constexpr(16), tl.constexpr(32)
_NEAREST, _FIELDS = tl.constexpr(NEAREST), tl.constexpr(len(View.__annotations__) + 2)


@triton.jit
def keys(distance: tl.tensor) -> tl.tensor:
    near, far = tl.maximum(1 - tl.abs(distance), 0.0), tl.maximum(2 - tl.abs(distance), 0.0)
    return 0.5 * far * far * (far - 1) - near * near * (2 * near - 1)


@triton.jit
def _stacks(tile: tl.tensor, height: tl.tensor, width: tl.tensor, pixel: tl.tensor, reach: tl.tensor) -> tl.tensor:
    """A tile's flat indices, its coordinates, and which stacks count. `reach` is the squared radius in voxels."""
    cell, across = tl.arange(0, _TILE * _TILE), tl.cdiv(width, _TILE)
    row, column = tile // across * _TILE + cell // _TILE, tile % across * _TILE + cell % _TILE
    x, y = column - (width - 1) * 0.5, (height - 1) * 0.5 - row
    inside = (row < height) & (column < width) & (x * x + y * y <= reach)
    return row.to(tl.int64) * width + column, x * pixel, y * pixel, inside


@triton.jit
def _shadows(
    view: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    inside: tl.tensor,
    sense: tl.tensor,
    pixel: tl.tensor,
    columns: tl.tensor,
) -> tl.tensor:
    """For each stack: whether it is seen; its shadow's middle, width and weight; where the rows start; their step."""
    away_x, away_y, cos, sin = x - tl.load(view), y - tl.load(view + 1), tl.load(view + 2), tl.load(view + 3)
    focal, facing, level, first_row = tl.load(view + 4), tl.load(view + 5), tl.load(view + 6), tl.load(view + 7)
    rise, zoom, row_height = tl.load(view + 8), tl.load(view + 9), tl.load(view + 10)
    across, behind = x * cos + y * sin + tl.load(view + 11), sense * (x * sin - y * cos) + tl.load(view + 12)
    depth = 1 + behind / focal
    seen = inside & (depth >= _NEAREST) & (depth * row_height <= 2)
    depth = tl.where(seen, depth, 1.0)
    spread, step = pixel * zoom / (focal * depth * depth), depth * row_height
    wide, at = tl.maximum(spread * tl.maximum(tl.abs(away_x), tl.abs(away_y)), 1.0), facing + across * zoom / depth
    weight = spread * pixel * tl.sqrt(away_x * away_x + away_y * away_y) / wide
    seen = seen & (at + 2 * wide > 0) & (at - 2 * wide < columns - 1)
    return seen, at, wide, weight, step * first_row + rise * behind + level, step


@triton.jit
def _shared(low: tl.tensor, high: tl.tensor, cell: tl.tensor) -> tl.tensor:
    """The length of the interval that lies in the cell, which reaches from `cell` to `cell + 1`."""
    return tl.maximum(tl.minimum(high, cell + 1) - tl.maximum(low, cell), 0.0)


@launching.kernel
def _project(
    voxels: tl.tensor,
    pixels: tl.tensor,
    table: tl.tensor,
    views: int,
    rows: int,
    columns: int,
    slices: int,
    height: int,
    width: int,
    sense: float,
    pixel: float,
    reach: float,
) -> None:
    """Add `(stacks, slices)` to `(views, columns, rows)`."""
    view, top = tl.program_id(0) % views, tl.program_id(1) * _RUN
    stack, x, y, inside = _stacks(tl.program_id(0) // views, height, width, pixel, reach)
    seen, at, wide, weight, start, step = _shadows(table + view * _FIELDS, x, y, inside, sense, pixel, columns)
    seen = seen & (start + step * top < slices) & (start + step * (top + _RUN) > 0)
    first = tl.min(tl.where(seen, tl.maximum(tl.ceil(at - 2 * wide), 0.0), columns)).to(tl.int32)
    last = tl.max(tl.where(seen, tl.minimum(at + 2 * wide, columns - 1), 0.0)).to(tl.int32)
    if first <= last:
        row = top + tl.arange(0, _RUN)[None, :]
        low, lines = start[:, None] + step[:, None] * row, tl.zeros((_TILE * _TILE, _RUN), tl.float32)
        for tap in tl.static_range(3):  # A row covers up to two slices.
            cell = tl.floor(low) + tap
            there = seen[:, None] & (cell >= 0) & (cell < slices)
            values = tl.load(voxels + stack[:, None] * slices + cell.to(tl.int32), there, 0.0)
            lines += values * _shared(low, low + step[:, None], cell)
        while first <= last:
            column = first + tl.arange(0, _COLUMNS)[:, None]
            weights = keys((column - at[None, :]) / wide[None, :]) * (weight / step)[None, :]
            target = pixels + (view.to(tl.int64) * columns + column) * rows + row
            sums = tl.dot(weights, lines, input_precision="ieee")
            tl.atomic_add(target, sums, (column <= last) & (row < rows), sem="relaxed")
            first += _COLUMNS


@launching.kernel
def _backproject(
    voxels: tl.tensor,
    pixels: tl.tensor,
    table: tl.tensor,
    views: int,
    rows: int,
    columns: int,
    slices: int,
    height: int,
    width: int,
    sense: float,
    pixel: float,
    reach: float,
) -> None:
    """The other way."""
    stack, x, y, inside = _stacks(tl.program_id(0), height, width, pixel, reach)
    bottom = tl.program_id(1) * _RUN
    level, total = bottom + tl.arange(0, _RUN)[None, :], tl.zeros((_TILE * _TILE, _RUN), tl.float32)
    view = tl.full((), 0, tl.int64)
    while view < views:
        seen, at, wide, weight, start, step = _shadows(table + view * _FIELDS, x, y, inside, sense, pixel, columns)
        seen = seen & (start < bottom + _RUN) & (start + step * rows > bottom)
        left, scale = tl.maximum(tl.ceil(at - 2 * wide), 0.0), 1 / step
        taps = tl.max(tl.where(seen, tl.minimum(at + 2 * wide, columns) - left, 0.0))
        covered = tl.max(tl.where(seen, tl.minimum(scale + 1, rows), 0.0))
        low = (level - start[:, None]) * scale[:, None]
        down = 0
        while down < covered:
            row = tl.maximum(tl.floor(low), 0.0) + down
            share = _shared(low, low + scale[:, None], row)
            there = seen[:, None] & (row < rows) & (share > 0)
            tap = 0
            while tap < taps:
                column = left + tap
                source = pixels + ((column.to(tl.int64) + view * columns) * rows)[:, None]
                values = tl.load(source + row.to(tl.int32), there & (column < columns)[:, None], 0.0)
                total += values * share * (keys((column - at) / wide) * weight)[:, None]
                tap += 1
            down += 1
        view += 1
    tl.store(voxels + stack[:, None] * slices + level, total, inside[:, None] & (level < slices))


def _launch(function: Any, voxels: Tensor, pixels: Tensor, rays: Rays, repeats: int, length: int) -> None:
    """`voxels` are `(height, width, slices)`, and `pixels` `(views, columns, rows)`."""
    (height, width, slices), (views, columns, rows), view = voxels.shape, pixels.shape, View._make(rays.views.T)
    # Counted from the axis and the detector while in float64, so that a distant source costs no digits.
    across = -view.source_x * view.cos - view.source_y * view.sin
    behind = rays.sense * (view.source_y * view.cos - view.source_x * view.sin) - view.focal
    table = np.stack([*view._replace(level=view.level - rays.first_slice), across, behind], 1)
    tiles = triton.cdiv(height, _TILE.value) * triton.cdiv(width, _TILE.value)
    launching.launch(
        function,
        (tiles * repeats, triton.cdiv(length, _RUN.value)),
        *(voxels, pixels, launching.uploaded(table, voxels)),
        *(views, rows, columns, slices, height, width),
        *map(float, (rays.sense, rays.pixel, min(rays.radius / rays.pixel, height + width) ** 2)),
        num_warps=8,  # With four, a thread runs out of registers.
    )


def project(volume: Tensor, rays: Rays, rows: int, columns: int) -> Tensor:
    """`(slices, height, width)` to `(rows, views, columns)`."""
    pixels = volume.new_zeros(len(rays.views), columns, rows)
    _launch(_project, volume.permute(1, 2, 0).contiguous(), pixels, rays, len(pixels), rows)
    return pixels.permute(2, 0, 1)


def backproject(views: Tensor, rays: Rays, slices: int, shape: tuple[int, int]) -> Tensor:
    """The adjoint of `project`."""
    voxels = views.new_zeros(*shape, slices)
    _launch(_backproject, voxels, views.permute(1, 2, 0).contiguous(), rays, 1, slices)
    return voxels.permute(2, 0, 1).contiguous()
