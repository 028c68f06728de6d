"""Rows on their way through the coarse TV pass and the learned rounds.

Each step is a generator over ascending rows that keeps only those which the next step still needs, so a volume of
any height passes through a fixed amount of memory and every row is computed once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..models.prior import NEIGHBOURS, SlicePriorModel
from ..physics.solver import Estimate, SliceSolver
from .evidence import OFFSETS, Adjacent, Neighbour, gather_evidence
from .fidelity import pooled_correction
from .inputs import ViewPlan
from .rounds import run_round
from .unresolved import with_lost_waves

_T = TypeVar("_T")


@dataclass(frozen=True)
class Row:
    """One detector row. Its values are `low + span ·` those of `views`; a blank row has no span."""

    index: int
    given: Tensor
    views: Tensor
    """The distinct measured views in order along the arc, in [0, 1], and NaN where a pixel was not measured."""
    low: float
    span: float
    center: float
    estimate: Estimate | None = None
    error: Tensor | None = None
    """What the last round expects of the slice's error."""
    pooled: Tensor | None = None
    """The `pooled_correction` that the last round met."""

    @property
    def unit(self) -> float:
        """The given value that is 1 in the estimate."""
        return self.span * (self.estimate.found.contrast if self.estimate else 0)


class _Behind(NamedTuple):
    """All that is kept of a row that has had its round."""

    image: Tensor
    correction: Tensor
    lack: Tensor


def in_batches(items: Iterable[_T], size: int) -> Iterator[list[_T]]:
    stream = iter(items)
    return iter(lambda: list(islice(stream, size)), [])  # A loop would hold on to the last batch.


def read_rows(
    read: Callable[[int], Tensor], indices: Iterable[int], plan: ViewPlan, centers: np.ndarray, device: torch.device
) -> Iterator[Row]:
    for index in indices:
        views, low, span = plan.measured(given := read(index))
        if not np.isfinite([low, span]).all():
            raise ValueError(f"Row {index} holds inf, or no measured pixel at all.")
        yield Row(index, given, views.to(device), low, span, float(centers[index]))


def coarse_pass(rows: Iterable[Row], solver: SliceSolver, batch_size: int) -> Iterator[Row]:
    for batch in in_batches(rows, batch_size):
        started = iter(solver.start([solver.blank(row.views, row.center) for row in batch if row.span]))
        yield from (replace(row, estimate=next(started)) if row.span else row for row in batch)


def learned_rounds(
    rows: Iterable[Row], prior: SlicePriorModel, rounds: int, wanted: range | None, batch_size: int
) -> Iterator[Row]:
    """With `wanted`, the rows are adjacent, and those beyond that range are computed only as far as it needs them."""
    for done, index in enumerate(prior.schedule(rounds), 1):
        reach = NEIGHBOURS * (rounds - done)
        needed = None if wanted is None else range(wanted.start - reach, wanted.stop + reach)
        rows = _one_round(with_neighbours(rows, needed), prior, index, batch_size, done == rounds)
    return iter(rows)


def with_neighbours(rows: Iterable[Row], needed: range | None) -> Iterator[tuple[Row, list[Neighbour]]]:
    if needed is None:
        nobody: list[Neighbour] = [None] * len(OFFSETS)
        yield from ((row, nobody) for row in rows)
        return
    waiting: dict[int, Row] = {}
    window: dict[int, tuple[Adjacent, float]] = {}

    def around(index: int) -> tuple[Row, list[Neighbour]]:
        row, others = waiting.pop(index), [window.get(index + offset) for offset in OFFSETS]
        window.pop(index - NEIGHBOURS, None)  # Before the yield, at which a round waits while the others work.
        if row.estimate:
            window[index] = _Behind(row.estimate.image, row.estimate.correction, row.estimate.lack), row.unit
        return row, [(one[0], one[1] / row.unit) if one and row.unit else None for one in others]

    for row in rows:
        if row.estimate:
            window[row.index] = row.estimate, row.unit
        if row.index in needed:
            waiting[row.index] = row
        if row.index - NEIGHBOURS in waiting:
            yield around(row.index - NEIGHBOURS)
        window.pop(row.index - 2 * NEIGHBOURS, None)
    yield from map(around, list(waiting))


def _one_round(
    rows: Iterable[tuple[Row, list[Neighbour]]], prior: SlicePriorModel, index: int, batch_size: int, last: bool
) -> Iterator[Row]:
    for _, alike in groupby(rows, lambda pair: pair[0].estimate and len(pair[0].estimate.image)):
        for batch in in_batches(alike, batch_size):
            done = _advanced(batch, prior, index, last)
            batch.clear()  # No round holds on to what it is done with while the others work.
            while done:
                yield done.pop(0)


def _advanced(batch: list[tuple[Row, list[Neighbour]]], prior: SlicePriorModel, index: int, last: bool) -> list[Row]:
    rows, pairs = [row for row, _ in batch], [(row.estimate, others) for row, others in batch if row.estimate]
    if not pairs:
        return rows
    answers = run_round(prior, index, [gather_evidence(*pair, prior.config.format_version) for pair in pairs])
    for n, (pair, (step, error)) in enumerate(zip(pairs, answers, strict=True)):
        rows[n] = replace(rows[n], estimate=pair[0].advanced(step))
        if last:
            rows[n] = replace(rows[n], error=with_lost_waves(error, *pair), pooled=pooled_correction(*pair))
    return rows
