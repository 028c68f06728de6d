"""The tuned CPU form of `cone_rays.py`, in numba.

A tile of voxel stacks is copied with its slices innermost, and stays in the cache while all views pass. The views
have their rows innermost, so every inner loop runs along the axis, a vector at a time. Sums keep their order however
many threads there are.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numba import float32
from torch import Tensor

from ..compiled import compiled
from .cone_rays import NEAREST, Rays
from .lanes import LANES, counting, filled, greater, lesser, load, pick, pick_of_two, repeated, store, truncated

_TILE, _SLAB = 16, 256
_STACKS = _TILE * _TILE
_MARGIN = 3 * LANES  # Zeros at both ends of a line, so that no vector needs a mask.
_AT, _WIDTH, _WEIGHT, _SCALE, _STEP = range(5)

_inline: Any = numba.njit(inline="always", fastmath=True, error_model="numpy")


@_inline
def _aligned(count: int) -> np.ndarray:
    values = np.zeros(count + LANES, np.float32)
    return values[LANES - np.intp(values.ctypes.data) // 4 % LANES :]


@_inline
def _list_stacks(tile: int, size: int, rays: Rays, places: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> int:
    """The flat indices and coordinates of a tile's voxel stacks, and their number."""
    down, across = divmod(tile, -(-size // _TILE))
    count = 0
    for row in range(down * _TILE, min(size, (down + 1) * _TILE)):
        for column in range(across * _TILE, min(size, (across + 1) * _TILE)):
            x, y = (column - (size - 1) / 2) * rays.pixel, ((size - 1) / 2 - row) * rays.pixel
            if x * x + y * y <= rays.radius**2:
                places[count], xs[count], ys[count] = row * size + column, x, y
                count += 1
    return count


@_inline
def _cast_shadows(view: int, rays: Rays, count: int, xs: np.ndarray, ys: np.ndarray, shadows: np.ndarray) -> None:
    source_x, source_y, cos, sin = rays.poses[view]
    # Counted from the axis, so that a distant source costs no digits.
    across_axis, axis_depth = float32(-source_x * cos - source_y * sin), float32(source_y * cos - source_x * sin)
    source_x32, source_y32, cos32, sin32 = float32(source_x), float32(source_y), float32(cos), float32(sin)
    focal, pixel, facing, sense = float32(rays.focal), float32(rays.pixel), float32(rays.facing), float32(rays.sense)
    for stack in range(count):
        x, y = xs[stack], ys[stack]
        step = sense * (x * sin32 - y * cos32 + axis_depth) / focal
        seen = (step >= float32(NEAREST)) & (step <= float32(2))
        scale = float32(1) / (step if seen else float32(1))
        spread, away_x, away_y = scale * scale * pixel / focal, abs(x - source_x32), abs(y - source_y32)
        width = max(spread * max(away_x, away_y), float32(1))
        shadows[_AT, stack] = facing + (x * cos32 + y * sin32 + across_axis) * scale if seen else float32(-1e6)
        shadows[_WIDTH, stack] = width
        shadows[_WEIGHT, stack] = spread * pixel * np.sqrt(away_x * away_x + away_y * away_y) / width
        shadows[_SCALE, stack], shadows[_STEP, stack] = scale, step


@_inline
def _spread(shadows: np.ndarray, stack: int, columns: int, weight: float, weights: np.ndarray) -> tuple[int, int]:
    """Fill `weights` with Keys' cubic, and return the first column and their number."""
    at, width = shadows[_AT, stack], shadows[_WIDTH, stack]
    first = max(math.ceil(at - float32(2) * width), 0)
    taps = min(math.ceil(at + float32(2) * width), columns) - first
    for tap in range(0, taps, LANES):
        offset = (counting() + (float32(first + tap) - at)) * (float32(1) / width)
        distance = greater(offset, 0 - offset)
        near, far = greater(1 - distance, 0), greater(2 - distance, 0)
        store(weights, tap, (far * far * (far * 0.5 - 0.5) - near * near * (near * 2 - 1)) * weight)
    return first, taps


@_inline
def _rebinned(line: np.ndarray, origin: int, start: float, step: float) -> Any:
    """The integrals over `LANES` intervals of a `step` of up to 2, of the line whose cell 0 is at `origin`."""
    whole = math.floor(start)
    low, at = counting() * step + (start - whole), origin + whole
    inside = low - truncated(low)
    first = lesser(1 - inside, step)
    if step <= 1:
        return pick(load(line, at), low) * first + pick(load(line, at + 1), low) * (step - first)
    last = greater(inside + step - 2, 0)
    return (
        pick_of_two(load(line, at), load(line, at + LANES), low) * first
        + pick_of_two(load(line, at + 1), load(line, at + LANES + 1), low) * (step - first - last)
        + pick_of_two(load(line, at + 2), load(line, at + LANES + 2), low) * last
    )


@_inline
def _reached(start: float, length: float, count: int) -> tuple[int, int]:
    """The cells of `count` that an interval touches, from the start of a vector."""
    first, stop = max(math.floor(start), 0), min(math.ceil(start + length), count)
    return first & -LANES, stop if first < stop else 0


@compiled
def _project(volume: np.ndarray, size: int, rays: Rays, views: np.ndarray, rows: int) -> None:
    """Add `(slices, size²)` to `(views, columns, padded rows)`."""
    slices, (_, columns, height) = len(volume), views.shape
    length = slices + 2 * _MARGIN
    lines, weights = np.zeros(_STACKS * length, np.float32), _aligned(columns + LANES)
    places, xs, ys = np.empty(_STACKS, np.intp), np.empty(_STACKS, np.float32), np.empty(_STACKS, np.float32)
    shadows = np.empty((5, _STACKS), np.float32)
    for tile in range((-(-size // _TILE)) ** 2):
        count = _list_stacks(tile, size, rays, places, xs, ys)
        for level in range(slices):
            for stack in range(count):
                lines[stack * length + _MARGIN + level] = volume[level, places[stack]]
        for view in range(len(views)):
            _cast_shadows(view, rays, count, xs, ys, shadows)
            for stack in range(count):
                scale, step = shadows[_SCALE, stack], shadows[_STEP, stack]
                row, stop = _reached(rays.first_slice * scale - rays.first_row, slices * scale, rows)
                if row >= stop:
                    continue
                first, taps = _spread(shadows, stack, columns, shadows[_WEIGHT, stack] * scale, weights)
                corner, origin = (view * columns + first) * height, stack * length + _MARGIN
                while row < stop and taps > 0:
                    values = _rebinned(lines, origin, (rays.first_row + row) * step - rays.first_slice, step)
                    at = corner + row
                    for tap in range(taps):
                        store(views, at, load(views, at) + values * repeated(weights, tap))
                        at += height
                    row += LANES


@compiled
def _backproject(views: np.ndarray, rows: int, rays: Rays, volume: np.ndarray, size: int, tiles: np.ndarray) -> None:
    """Write these `tiles` of `(slices, size²)`."""
    slices, (_, columns, height) = len(volume), views.shape
    length, line_length = -(-slices // LANES) * LANES, height + 2 * _MARGIN
    sums, lines, weights = _aligned(_STACKS * length), _aligned(_TILE * line_length), _aligned(columns + LANES)
    places, xs, ys = np.empty(_STACKS, np.intp), np.empty(_STACKS, np.float32), np.empty(_STACKS, np.float32)
    shadows, seen = np.empty((5, _STACKS), np.float32), np.empty(_TILE, np.bool_)
    for tile in tiles:
        count = _list_stacks(tile, size, rays, places, xs, ys)
        sums[:] = 0
        for view in range(len(views)):
            _cast_shadows(view, rays, count, xs, ys, shadows)
            # In two steps: a load that straddles two fresh stores would have to wait for them.
            for group in range(0, count, _TILE):
                for stack in range(group, min(group + _TILE, count)):
                    scale = shadows[_SCALE, stack]
                    row, stop = _reached(rays.first_slice * scale - rays.first_row - 1, slices * scale + 2, rows)
                    first, taps = _spread(shadows, stack, columns, shadows[_WEIGHT, stack], weights)
                    seen[stack - group] = taps > 0 and row < stop
                    corner, origin = (view * columns + first) * height, (stack - group) * line_length + _MARGIN
                    while row < stop and taps > 0:
                        values, at = filled(0), corner + row
                        for tap in range(taps):
                            values = values + load(views, at) * repeated(weights, tap)
                            at += height
                        store(lines, origin + row, values)
                        row += LANES
                for stack in range(group, min(group + _TILE, count)):
                    if not seen[stack - group]:
                        continue
                    scale, step = shadows[_SCALE, stack], shadows[_STEP, stack]
                    level, stop = _reached(rays.first_row * step - rays.first_slice, rows * step, slices)
                    origin = (stack - group) * line_length + _MARGIN
                    while level < stop and scale <= 2:
                        values = _rebinned(lines, origin, (rays.first_slice + level) * scale - rays.first_row, scale)
                        store(sums, stack * length + level, load(sums, stack * length + level) + values)
                        level += LANES
                    for near in range(level, stop):  # Close to the source, one by one.
                        low = (rays.first_slice + near) * scale - rays.first_row
                        for row in range(max(math.floor(low), 0), min(math.ceil(low + scale), rows)):
                            shared = min(low + scale, row + 1) - max(low, row)
                            sums[stack * length + near] += shared * lines[origin + row]
        for level in range(slices):
            for stack in range(count):
                volume[level, places[stack]] = sums[stack * length + level]


def _on_all_threads(work: Callable[[int, int], None], most: int) -> None:
    """Call `work(share, shares)` on as many threads as torch uses."""
    shares = max(1, min(torch.get_num_threads(), most))
    if shares == 1:
        return work(0, 1)
    with ThreadPoolExecutor(shares) as pool:
        list(pool.map(work, range(shares), [shares] * shares))


def _padded_views(views: int, columns: int, rows: int) -> Tensor:
    """An odd number of vectors to a column, so that neighbouring columns fall into different sets of the cache."""
    return torch.zeros(views, columns, (-(-rows // LANES) | 1) * LANES, dtype=torch.float32, device="cpu")


def project(volume: Tensor, rays: Rays, rows: int, columns: int) -> Tensor:
    """`(slices, size, size)` to `(rows, views, columns)`."""
    voxels, views = volume.detach().flatten(1).contiguous().numpy(), _padded_views(len(rays.poses), columns, rows)

    def work(share: int, shares: int) -> None:
        mine = slice(len(views) * share // shares, len(views) * (share + 1) // shares)
        for first in range(0, len(voxels), _SLAB):
            part = rays._replace(poses=rays.poses[mine], first_slice=rays.first_slice + first)
            _project(voxels[first : first + _SLAB], volume.shape[-1], part, views[mine].numpy(), rows)

    _on_all_threads(work, len(views))
    return views[..., :rows].permute(2, 0, 1)


def backproject(views: Tensor, rays: Rays, slices: int, size: int) -> Tensor:
    """The adjoint of `project`."""
    rows, pixels = len(views), _padded_views(*views.shape[1:], len(views))
    pixels[..., :rows] = views.detach().permute(1, 2, 0)
    volume, tiles = views.new_zeros(slices, size * size), math.ceil(size / _TILE) ** 2

    def work(share: int, shares: int) -> None:
        for first in range(0, slices, _SLAB):
            part, slab = rays._replace(first_slice=rays.first_slice + first), volume[first : first + _SLAB]
            _backproject(pixels.numpy(), rows, part, slab.numpy(), size, np.arange(share, tiles, shares))

    _on_all_threads(work, tiles)
    return volume.unflatten(1, (size, size))
