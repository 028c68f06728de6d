"""The tuned CPU form of `cone_rays.py`, in numba.

A tile of voxel stacks is copied with its slices innermost, and stays in the cache while all views pass. The views
have their rows innermost, so every inner loop runs along the axis, a vector at a time. Sums keep their order however
many threads there are.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.beams import NEAREST
from ..compiled import compiled, inline
from ..threads import share_out
from .cone_rays import Rays
from .cone_rebinning import MARGIN, STACKS, Starts, place_vectors, reached, rebin, rebin_singly
from .simd import (
    LANES,
    filled,
    greater,
    largest,
    lesser,
    load,
    repeated,
    root,
    same,
    store,
    store_whole,
    truncated,
    whole,
)

FEWEST_COLUMNS = 4
_TILE, _SLAB = math.isqrt(STACKS), 256
_COPIES = 4  # Neighbouring stacks add to shadows of their own, or each would wait for the sum before it.
_GROUP = 64  # So many stacks' lines stay in the first cache.


class Tile(NamedTuple):
    """Room for what each stack of a tile needs in one view. It is worked out for all at once, a vector at a time."""

    places: np.ndarray
    xs: np.ndarray
    ys: np.ndarray
    ats: np.ndarray
    """The column of the shadow's middle."""
    widths: np.ndarray
    heights: np.ndarray
    steps: np.ndarray
    """The slices that a row covers."""
    scales: np.ndarray
    """Its inverse."""
    row_origins: np.ndarray
    """Where the first row starts among the slices."""
    slice_origins: np.ndarray
    """The same the other way."""
    firsts: np.ndarray
    """The first column."""
    weights: np.ndarray
    """`(taps, stacks)`."""
    starts: Starts

    @classmethod
    def blank(cls, columns: int, length: int) -> "Tile":
        def room(*shape: int, kind: type = np.float32) -> np.ndarray:
            return np.zeros((*shape, STACKS), kind)

        vectors = length // LANES + 1
        of_stacks = [room(kind=np.intp), *(room() for _ in range(9)), room(kind=np.int32)]
        return cls._make([*of_stacks, room(columns), Starts(room(vectors, kind=np.int32), room(vectors))])


@compiled
def _list_stacks(number: int, shape: tuple[int, int], rays: Rays, tile: Tile) -> int:
    """Note the flat indices and coordinates of a tile's voxel stacks, and return how many there are."""
    (height, width), count = shape, 0
    down, across = divmod(number, -(-width // _TILE))
    for row in range(down * _TILE, min(height, (down + 1) * _TILE)):
        for column in range(across * _TILE, min(width, (across + 1) * _TILE)):
            x, y = (column - (width - 1) / 2) * rays.pixel, ((height - 1) / 2 - row) * rays.pixel
            if x * x + y * y <= rays.radius**2:
                tile.places[count], tile.xs[count], tile.ys[count] = row * width + column, x, y
                count += 1
    if count:  # The last vector is filled up with copies.
        tile.xs[count:], tile.ys[count:] = tile.xs[0], tile.ys[0]
    return count


@compiled
def _cast_shadows(
    index: int, rays: Rays, count: int, sizes: tuple[int, int, int], magnified: bool, tile: Tile
) -> tuple[int, float, float, tuple[int, int], tuple[int, int]]:
    """Note each stack's columns and weights. `sizes` are the numbers of slices, rows and columns.

    Returns the taps, 0 for a tile out of sight; the scales' range; and the vectors of rows and of slices that meet.
    """
    source_x, source_y, cos, sin, focal, facing, level, first_row, rise, zoom, row_height = rays.views[index]
    slices, rows, columns = sizes
    # Counted from the axis and the detector, so that a distant source costs no digits.
    axis_across, axis_behind = -source_x * cos - source_y * sin, rays.sense * (source_y * cos - source_x * sin) - focal
    least, most, widest, tallest = filled(1e9), filled(0), filled(0), filled(0)
    low_row, high_row, low_slice, high_slice = filled(1e9), filled(-1e9), filled(1e9), filled(-1e9)
    for stack in range(0, count, LANES):
        x, y = load(tile.xs, stack), load(tile.ys, stack)
        behind = (x * sin - y * cos) * rays.sense + axis_behind
        true_depth = behind * (1 / focal) + 1
        depth = lesser(greater(true_depth, NEAREST), 2 / row_height)
        wider, away_x, away_y = 1 / depth, _size(x - source_x), _size(y - source_y)
        spread, step, scale = wider * wider * (rays.pixel * zoom / focal), depth * row_height, wider * (1 / row_height)
        width, at = (
            greater(spread * greater(away_x, away_y), 1),
            (x * cos + y * sin + axis_across) * wider * zoom + facing,
        )
        height = spread * rays.pixel * root(away_x * away_x + away_y * away_y) / width * same(depth, true_depth)
        height = height * same(at, lesser(greater(at, -2 * width), 2 * width + columns))
        row_origin = step * first_row + behind * rise + (level - rays.first_slice)
        slice_origin = 0 - row_origin * scale
        store(tile.ats, stack, at)
        store(tile.widths, stack, width)
        store(tile.heights, stack, height * scale if magnified else height)
        store(tile.scales, stack, scale)
        store(tile.steps, stack, step)
        store(tile.row_origins, stack, row_origin)
        store(tile.slice_origins, stack, slice_origin)
        least, most, widest, tallest = (
            lesser(least, scale),
            greater(most, scale),
            greater(widest, width),
            tallest + height,
        )
        low_row, high_row = lesser(low_row, slice_origin), greater(high_row, scale * slices + slice_origin)
        low_slice, high_slice = lesser(low_slice, row_origin), greater(high_slice, step * rows + row_origin)
    row_vectors = reached(-largest(0 - low_row), largest(high_row), rows)
    slice_vectors = reached(-largest(0 - low_slice), largest(high_slice), slices)
    taps = min(math.ceil(4 * largest(widest)), columns) if largest(tallest) > 0 and row_vectors[1] else 0
    for stack in range(0, count if taps else 0, LANES):
        at, width, height = load(tile.ats, stack), load(tile.widths, stack), load(tile.heights, stack)
        first, narrowing = truncated(lesser(greater(at - 2 * width + 1, 0), columns - taps)), 1 / width
        store_whole(tile.firsts, stack, first)
        for tap in range(taps):  # Keys' cubic.
            distance = _size((first + tap - at) * narrowing)
            near, far = greater(1 - distance, 0), greater(2 - distance, 0)
            store(
                tile.weights,
                tap * STACKS + stack,
                (far * far * (far * 0.5 - 0.5) - near * near * (near * 2 - 1)) * height,
            )
    return taps, -largest(0 - least), largest(most), row_vectors, slice_vectors


@compiled
def _tiles(shape: tuple[int, int]) -> int:
    return -(-shape[0] // _TILE) * -(-shape[1] // _TILE)


@inline
def _size(values: Any) -> Any:
    return greater(values, 0 - values)


@inline
def _add(array: np.ndarray, at: int, values: Any) -> None:
    store(array, at, load(array, at) + values)


@inline
def _spread(values: np.ndarray, count: int, taps: int, tile: Tile, shadows: np.ndarray, origin: int) -> None:
    """Add each stack's vector to its columns of `shadows`, which start at the column `origin`."""
    firsts, weights, length = tile.firsts, tile.weights, shadows.shape[1]
    for tap in range(0, taps - 3, 4):
        for stack in range(count):
            value, weight = load(values, stack * LANES), tap * STACKS + stack
            at = (stack & (_COPIES - 1)) * length + (whole(firsts, stack) + tap - origin) * LANES
            _add(shadows, at, value * repeated(weights, weight))
            _add(shadows, at + LANES, value * repeated(weights, weight + STACKS))
            _add(shadows, at + 2 * LANES, value * repeated(weights, weight + 2 * STACKS))
            _add(shadows, at + 3 * LANES, value * repeated(weights, weight + 3 * STACKS))
    for tap in range(taps - taps % 4, taps):
        for stack in range(count):
            at = (stack & (_COPIES - 1)) * length + (whole(firsts, stack) + tap - origin) * LANES
            _add(shadows, at, load(values, stack * LANES) * repeated(weights, tap * STACKS + stack))


@compiled
def _project(
    volume: np.ndarray,
    shape: tuple[int, int],
    rays: Rays,
    views: np.ndarray,
    rows: int,
    lines: np.ndarray,
    values: np.ndarray,
    shadows: np.ndarray,
    tile: Tile,
) -> None:
    """Add `(slices, stacks)` to `(views, columns, padded rows)`. `lines` are `(stacks, slices and margins)`."""
    slices, (_, columns, height) = len(volume), views.shape
    places, steps, firsts = tile.places, tile.steps, tile.firsts
    for number in range(_tiles(shape)):
        count = _list_stacks(number, shape, rays, tile)
        for level in range(slices):
            for stack in range(count):
                lines[stack, MARGIN + level] = volume[level, np.uintp(places[stack])]
        for view in range(len(views) if count else 0):
            taps, least, most, (first, stop), _ = _cast_shadows(view, rays, count, (slices, rows, columns), True, tile)
            place_vectors(first, stop, tile.row_origins, steps, slices, count, tile.starts)
            left, right = columns, 0
            for stack in range(count):
                left, right = min(left, firsts[stack]), max(right, firsts[stack])
            for vector in range(first, stop if taps else 0):
                rebin((lines, (0, count), vector, steps, tile.starts, values, 0, False), 1 / most, 1 / least)
                _spread(values, count, taps, tile, shadows, left)
                for column in range(left, right + taps):
                    total = filled(0)
                    for copy in range(_COPIES):
                        at = copy * shadows.shape[1] + (column - left) * LANES
                        total = total + load(shadows, at)
                        store(shadows, at, filled(0))
                    _add(views, (view * columns + column) * height + vector * LANES, total)


@inline
def _gather(
    views: np.ndarray, origin: int, stacks: tuple[int, int], taps: int, tile: Tile, lines: np.ndarray, to: int
) -> None:
    """The adjoint of `_spread`: a vector of each stack's line, from the view and the rows that start at `origin`."""
    firsts, weights, height = tile.firsts, tile.weights, views.shape[2]
    for tap in range(0, taps - 3, 4):
        line = to
        for stack in range(*stacks):
            at, weight = origin + (whole(firsts, stack) + tap) * height, tap * STACKS + stack
            total = load(views, at) * repeated(weights, weight)
            total = total + load(views, at + height) * repeated(weights, weight + STACKS)
            total = total + load(views, at + 2 * height) * repeated(weights, weight + 2 * STACKS)
            total = total + load(views, at + 3 * height) * repeated(weights, weight + 3 * STACKS)
            store(lines, line, total + load(lines, line) if tap else total)
            line += lines.shape[1]
    for tap in range(taps - taps % 4, taps):
        line = to
        for stack in range(*stacks):
            at = origin + (whole(firsts, stack) + tap) * height
            _add(lines, line, load(views, at) * repeated(weights, tap * STACKS + stack))
            line += lines.shape[1]


@compiled
def _backproject(
    views: np.ndarray,
    rows: int,
    rays: Rays,
    volume: np.ndarray,
    shape: tuple[int, int],
    numbers: np.ndarray,
    lines: np.ndarray,
    sums: np.ndarray,
    tile: Tile,
) -> None:
    """Write these tiles of `(slices, stacks)`. `lines` are a group's rows, and `sums` a tile's vectors of slices."""
    slices, (_, columns, height) = len(volume), views.shape
    places, scales = tile.places, tile.scales
    for number in numbers:
        count = _list_stacks(number, shape, rays, tile)
        sums[:] = 0
        for view in range(len(views) if count else 0):
            found = _cast_shadows(view, rays, count, (slices, rows, columns), False, tile)
            taps, least, most, (first_row, row_stop), (first, stop) = found
            place_vectors(first, stop, tile.slice_origins, scales, rows, count, tile.starts)
            for group in range(0, count if taps else 0, _GROUP):
                stacks = group, min(group + _GROUP, count)
                for row in range(first_row * LANES, row_stop * LANES, LANES):
                    _gather(views, view * columns * height + row, stacks, taps, tile, lines, MARGIN + row)
                for vector in range(first, stop if most <= 2 else 0):
                    rebin((lines, stacks, vector, scales, tile.starts, sums, vector * sums.shape[1], True), least, most)
                for stack in range(group, stacks[1] if most > 2 else 0):
                    line, scale = lines[stack - group, MARGIN : MARGIN + rows], scales[stack]
                    rebin_singly(line, tile.slice_origins[stack], scale, slices, sums, stack)
        for level in range(slices):
            for stack in range(count):
                volume[level, np.uintp(places[stack])] = sums[level // LANES, stack * LANES + level % LANES]


def _padded(*shape: int) -> Tensor:
    """Aligned zeros, with an odd number of vectors along the last axis, which spreads the lines over the cache."""
    return torch.zeros(*shape[:-1], (-(-shape[-1] // LANES) | 1) * LANES, dtype=torch.float32, device="cpu")


def project(volume: Tensor, rays: Rays, rows: int, columns: int) -> Tensor:
    """`(slices, height, width)` to `(rows, views, columns)`."""
    voxels, views = volume.detach().flatten(1).contiguous().numpy(), _padded(len(rays.views), columns, rows)

    def work(run: range) -> None:
        mine, tile = slice(run.start, run.stop), Tile.blank(columns, rows)
        values, shadows = _padded(STACKS * LANES).numpy(), _padded(_COPIES, columns * LANES).numpy()
        for first in range(0, len(voxels), _SLAB):
            part, slab = rays._replace(views=rays.views[mine], first_slice=rays.first_slice + first), voxels[first:]
            lines = _padded(STACKS, len(slab[:_SLAB]) + 2 * MARGIN).numpy()
            _project(
                slab[:_SLAB],
                (volume.shape[1], volume.shape[2]),
                part,
                views[mine].numpy(),
                rows,
                lines,
                values,
                shadows,
                tile,
            )

    share_out(work, len(views), 4)
    return views[..., :rows].permute(2, 0, 1)


def backproject(views: Tensor, rays: Rays, slices: int, shape: tuple[int, int]) -> Tensor:
    """The adjoint of `project`."""
    rows, pixels = len(views), _padded(*views.shape[1:], len(views))
    pixels[..., :rows] = views.detach().permute(1, 2, 0)
    volume, tiles = views.new_zeros(slices, math.prod(shape)), _tiles(shape)

    def work(run: range) -> None:
        lines, numbers = _padded(_GROUP, rows + 2 * MARGIN).numpy(), np.arange(run.start, run.stop)
        for first in range(0, slices, _SLAB):
            part, slab = rays._replace(first_slice=rays.first_slice + first), volume[first : first + _SLAB].numpy()
            sums = _padded(-(-len(slab) // LANES), STACKS * LANES).numpy()
            tile = Tile.blank(views.shape[-1], len(slab))
            _backproject(pixels.numpy(), rows, part, slab, shape, numbers, lines, sums, tile)

    share_out(work, tiles)
    return volume.unflatten(1, shape)
