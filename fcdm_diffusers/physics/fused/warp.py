"""The GPU's form of `projectors/rectifying.py`."""

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from . import launching
from .cone import keys

_SIDE = tl.constexpr(16)


@triton.jit
def _mapped(matrix: tl.tensor, part: tl.tensor, column: tl.tensor, row: tl.tensor) -> tl.tensor:
    return tl.load(matrix + 3 * part) * column + tl.load(matrix + 3 * part + 1) * row + tl.load(matrix + 3 * part + 2)


@launching.kernel
def _warp(
    upright: tl.tensor,
    real: tl.tensor,
    maps: tl.tensor,
    views: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    back: tl.constexpr,
) -> None:
    """Fill `real`, `(rows, views, columns)`, or add it `back` to `upright`, `(views, width, height)`."""
    view = tl.program_id(0).to(tl.int64)
    row = tl.program_id(1) * _SIDE + tl.arange(0, _SIDE)[:, None]
    column = tl.program_id(2) * _SIDE + tl.arange(0, _SIDE)[None, :]
    inside, place = (row < rows) & (column < columns), real + (row.to(tl.int64) * views + view) * columns + column
    row, column, matrix = tl.minimum(row, rows - 1), tl.minimum(column, columns - 1), maps + view * 24
    depth = _mapped(matrix, 2, column, row)
    x, y = _mapped(matrix, 0, column, row) / depth, _mapped(matrix, 1, column, row) / depth
    a, b, c = _mapped(matrix, 3, column, row), _mapped(matrix, 4, column, row), _mapped(matrix, 5, column, row)
    u, v = _mapped(matrix, 6, column, row), _mapped(matrix, 7, column, row)
    slant = tl.sqrt((a * a + b * b + c * c) / (u * u + v * v))
    value = tl.load(place, inside, 0.0) if back else tl.zeros((_SIDE, _SIDE), tl.float32)
    for tap in tl.static_range(16):
        across, down = tl.floor(x) + (tap // 4 - 1), tl.floor(y) + (tap % 4 - 1)
        weight = keys(across - x) * keys(down - y) * slant
        there = inside & (across >= 0) & (across < width) & (down >= 0) & (down < height) & (weight != 0)
        cell = upright + (view * width + across.to(tl.int32)) * height + down.to(tl.int32)
        if back:
            tl.atomic_add(cell, value * weight, there, sem="relaxed")
        else:
            value += tl.load(cell, there, 0.0) * weight
    if not back:
        tl.store(place, value, inside)


def warp(upright: Tensor, maps: np.ndarray, real: Tensor, back: bool) -> None:
    (rows, views, columns), (_, width, height) = real.shape, upright.shape
    grid, table = (
        (views, triton.cdiv(rows, _SIDE.value), triton.cdiv(columns, _SIDE.value)),
        launching.uploaded(maps, real),
    )
    launching.launch(_warp, grid, upright, real, table, views, rows, columns, height, width, back=back)
