"""For `cone_kernels.py`: from a voxel stack's slices to the detector's rows and back, by the lengths that they share.

A line holds one stack's cells between two margins. A vector of new cells, each a step long, takes its integrals.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import compiled, inline
from .simd import (
    LANES,
    counting,
    filled,
    greater,
    lesser,
    load,
    pick,
    pick_of_two,
    repeated,
    store,
    store_whole,
    truncated,
    whole,
)

STACKS = 256
MARGIN = 3 * LANES  # Zeros at both ends of a line, so that no vector needs a mask.
_PERMUTES = LANES == 16  # Only AVX-512 picks from two vectors at once.
_WITHIN_TWO = 1.99 - 1 / LANES  # Up to this step, a vector's cells lie within two vectors of its line.


class Starts(NamedTuple):
    """Where in its line each vector starts to read, `(vectors, STACKS)`."""

    wholes: np.ndarray
    fractions: np.ndarray


@inline
def reached(low: float, high: float, count: int) -> tuple[int, int]:
    """Of `count` cells, the vectors that an interval touches."""
    first, stop = max(math.floor(low - 0.01), 0), min(math.ceil(high + 0.01), count)
    return first // LANES, -(-stop // LANES) if first < stop else 0


@compiled
def place_vectors(
    first: int, stop: int, origins: np.ndarray, steps: np.ndarray, length: int, count: int, starts: Starts
) -> None:
    """Note where the vectors of cells from `origins` on, each `steps` long, begin in lines of `length`."""
    for vector in range(first, stop):
        for stack in range(0, count, LANES):
            step = load(steps, stack)
            lag = filled(0) if _PERMUTES else greater(1 - step, 0) * (LANES - 1)  # The last lane's, behind its cell.
            low = lesser(greater(step * (vector * LANES) + load(origins, stack) - lag, -MARGIN), length)
            cell = truncated(low + MARGIN)
            store_whole(starts.wholes, vector * STACKS + stack, cell)
            store(starts.fractions, vector * STACKS + stack, greater(low - (cell - MARGIN), 0) + lag)


@inline
def _permuted(lines: np.ndarray, at: int, fraction: Any, step: Any, longest: float) -> Any:
    """Each lane picks its cells, of which cell 0 is the value `at`. The `step` is up to `longest`."""
    low = counting() * step + fraction
    inside = low - truncated(low)
    first = lesser(1 - inside, step)
    if longest <= 1:
        return pick(load(lines, at), low) * first + pick(load(lines, at + 1), low) * (step - first)
    last, lower, upper = greater(inside + step - 2, 0), load(lines, at), load(lines, at + LANES)
    if longest <= _WITHIN_TWO:
        third = pick_of_two(lower, upper, low, 2)
    else:
        third = pick_of_two(load(lines, at + 2), load(lines, at + LANES + 2), low, 0)
    ends = pick_of_two(lower, upper, low, 0) * first + third * last
    return ends + pick_of_two(lower, upper, low, 1) * (step - first - last)


@inline
def _shifted(lines: np.ndarray, at: int, fraction: Any, step: Any, shifts: int) -> Any:
    """The same from the line at so many `shifts`, of which each lane weighs those that hold its cells."""
    edge, total, covered = counting() * (1 - step) - fraction, filled(0), filled(0)
    for shift in range(shifts - 1):
        edge = edge + 1
        below = lesser(greater(edge, 0), step)
        total, covered = total + load(lines, at + shift) * (below - covered), below
    return total + load(lines, at + shifts - 1) * (step - covered)


_integrals = _permuted if _PERMUTES else _shifted


@inline
def _each_stack(job: tuple, limit: Any) -> None:
    lines, stacks, vector, steps, starts, out, to, adding = job
    wholes, fractions, line = starts.wholes, starts.fractions, 0
    for stack in range(*stacks):
        place = vector * STACKS + stack
        at, fraction = line + whole(wholes, place), repeated(fractions, place)
        values = _integrals(lines, at, fraction, repeated(steps, stack), limit)
        store(out, to + stack * LANES, values + load(out, to + stack * LANES) if adding else values)
        line += lines.shape[1]


@inline
def _by_permuting(job: tuple, shortest: float, longest: float) -> None:
    if longest <= 1:
        _each_stack(job, 1)
    elif longest <= _WITHIN_TWO:
        _each_stack(job, _WITHIN_TWO)
    else:
        _each_stack(job, 2)


@inline
def _by_shifting(job: tuple, shortest: float, longest: float) -> None:
    shifts = math.ceil(1 + max(longest + (LANES - 1) * (longest - 1), shortest + (LANES - 1) * (1 - shortest)))
    if shifts <= 3:
        _each_stack(job, 3)
    elif shifts == 4:
        _each_stack(job, 4)
    else:
        _each_stack(job, shifts)


rebin = _by_permuting if _PERMUTES else _by_shifting
"""Makes one vector of each stack, with steps from `shortest` to `longest`, which is at most 2. Each branch is a loop of
its own. A `job` is: the lines from the first stack's on, the first and the stop of the stacks, the vector's index, the
steps, the starts, the output, the place of stack 0 in it, and whether to add."""


@compiled
def rebin_singly(line: np.ndarray, bottom: float, scale: float, slices: int, sums: np.ndarray, stack: int) -> None:
    """For a stack close to the source, whose slices each cover `scale` rows, from `bottom` on."""
    for level in range(slices):
        low, high = bottom + level * scale, bottom + (level + 1) * scale
        for row in range(max(math.floor(low), 0), min(math.ceil(high), len(line))):
            sums[level // LANES, stack * LANES + level % LANES] += (min(high, row + 1) - max(low, row)) * line[row]
