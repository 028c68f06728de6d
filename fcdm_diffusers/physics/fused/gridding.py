"""The GPU's form of `projectors/gridding.py`: one launch for a batch of grids."""

import triton
import triton.language as tl
from torch import Tensor

from ..projectors.gridding_cpu import BITS, TAPS
from . import launching

_POINTS, _TAPS, _BITS, _TICK = tl.constexpr(128), tl.constexpr(TAPS), tl.constexpr(BITS), tl.constexpr(0.5**BITS)


@triton.jit
def _located(table: tl.tensor, phases: tl.tensor, places: tl.tensor) -> tl.tensor:
    """The cells that `places` lie in, the table's entries for their phases, and the share of the way to the next."""
    cell = places >> _BITS
    fine = (places - (cell << _BITS)) * phases
    phase = fine >> _BITS
    return cell, table + phase * (4 * _TAPS), (fine - (phase << _BITS)).to(tl.float32) * _TICK


@launching.kernel
def _interpolate(
    cells: tl.tensor,
    points: tl.tensor,
    table: tl.tensor,
    lines: tl.tensor,
    height: int,
    width: int,
    count: int,
    phases: int,
    back: tl.constexpr,
) -> None:
    """A point's taps in a row of cells lie along the second axis, with real and imaginary parts in turn."""
    line, grid = lines + 5 * tl.program_id(0), tl.program_id(2).to(tl.int64)
    wanted, tap = tl.program_id(1) * _POINTS + tl.arange(0, _POINTS)[:, None], tl.arange(0, 2 * _TAPS)[None, :]
    index, there = tl.minimum(wanted, count - 1), wanted < count
    row, downs, down_share = _located(table, phases, tl.load(line) + index * tl.load(line + 2))
    column, rights, right_share = _located(table, phases, tl.load(line + 1) + index * tl.load(line + 3))
    across = tl.load(rights + tap) + tl.load(rights + 2 * _TAPS + tap) * right_share
    across *= tl.where(tap % 2 == 1, tl.load(line + 4).to(tl.float32), 1.0)
    patch = cells + 2 * ((grid * height + row) * width + column) + tap
    point = points + 2 * ((grid * tl.num_programs(0) + tl.program_id(0)) * count + index)
    values = tl.load(point + tap % 2) * across if back else tl.zeros((_POINTS, 2 * _TAPS), tl.float32)
    for step in tl.static_range(_TAPS):
        weight = tl.load(downs + 2 * step) + tl.load(downs + 2 * (_TAPS + step)) * down_share
        if back:
            tl.atomic_add(patch + 2 * step * width, values * weight, there & (tap >= 0), sem="relaxed")
        else:
            values += tl.load(patch + 2 * step * width) * weight
    if not back:
        for part in tl.static_range(2):
            tl.store(point + part, tl.sum(tl.where(tap % 2 == part, values * across, 0.0), 1, keep_dims=True), there)


def interpolate(cells: Tensor, table: Tensor, lines: Tensor, points: Tensor, back: bool) -> None:
    """Fill `points`, `(batch, lines, count, 2)`, or add them `back` to `cells`, `(batch, height, width, 2)`."""
    (batch, height, width, _), count = cells.shape, points.shape[2]
    grid = len(lines), triton.cdiv(count, _POINTS.value), batch
    launching.launch(_interpolate, grid, cells, points, table, lines, height, width, count, len(table), back=back)
