"""The slices of a parallel or fan beam, where each row is one.

Each step is a generator over ascending rows that keeps only those which the next step still needs, so a volume of
any height passes through a fixed amount of memory and every row is computed once.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.ranges import grown
from ..models.prior import NEIGHBOURS
from ..physics.batches import as_batch, batched, centers_of, per_row, stacked, table
from ..physics.field import FieldFBP
from ..physics.solver import Estimate, SliceSolver, with_images
from .evidence import OFFSETS, Adjacent, Neighbour
from .fidelity import pooled_correction
from .images import SliceParts, angles_between
from .rounds import Learned
from .rows import FillRests, FillRows, Row, RowFit


@dataclass(frozen=True)
class _Slice:
    row: Row
    estimate: Estimate | None = None
    """`None` for a blank row."""
    last: Sequence[Tensor] = ()
    """The error that the last round expects of the slice, and the `pooled_correction` that it met."""

    @property
    def kind(self) -> tuple:
        """Its frame's, which begins with the size."""
        return self.estimate.frame.kind if self.estimate else ()

    @property
    def unit(self) -> float:
        """The given value that is 1 in the estimate."""
        return self.row.span * (self.estimate.found.contrast if self.estimate else 0)


class _Behind(NamedTuple):
    """All that is kept of a slice that has had its round."""

    image: Tensor
    correction: Tensor
    clean_misfit: Tensor


@dataclass(frozen=True)
class StreamedSlices:
    """Nothing is computed until the results are asked for, which can be done once."""

    solver: SliceSolver
    geometry: Geometry
    wanted: range
    batch_size: int
    slices: Iterator[_Slice]

    @classmethod
    def start(
        cls, rows: Iterable[Row], solver: SliceSolver | None, geometry: Geometry, wanted: range, batch_size: int
    ) -> "StreamedSlices":
        """By total variation. Without a `solver` the rows only pass through."""

        def started(batch: list[Row]) -> list[_Slice]:
            assert solver is not None
            if not batch[0].span:
                return list(map(_Slice, batch))
            blanks = solver.blanks(as_batch([row.views for row in batch]), [row.center for row in batch])
            return list(map(_Slice, batch, solver.start(blanks)))

        slices = batched(started, rows, batch_size, lambda row: not row.span) if solver else map(_Slice, rows)
        return cls(solver or SliceSolver(geometry.angles, geometry.columns), geometry, wanted, batch_size, slices)

    def advanced(self, learned: Learned) -> "StreamedSlices":
        """Rows beyond the wanted ones are computed only as far as those need them."""
        needed = grown(self.wanted, NEIGHBOURS * learned.remaining) if self.geometry.adjacent else None
        pairs = _with_neighbours(self.slices, needed)
        slices = batched(partial(_advanced, learned), pairs, self.batch_size, lambda pair: pair[0].kind[:1])
        return replace(self, slices=slices)

    def rows(self, targets: Geometry) -> Iterator[Row]:
        """The wanted rows, each with its fit at the measured views and at `targets`."""
        return self._rows(np.r_[self.geometry.angles, targets.angles], self.slices)

    def each_row(self, targets: Geometry, fill: FillRows, count: int) -> Iterable[Sequence[Tensor]]:
        return fill(self.rows(targets))

    def between(self) -> Geometry:
        """The views that are filled for the slices."""
        return self.geometry.at(angles_between(self.geometry.angles, self.geometry.columns))

    def each_slice(
        self,
        between: Geometry,
        size: int,
        fill: FillRests,
        finish: Callable[[SliceParts], Sequence[Tensor]],
        count: int,
    ) -> Iterable[Sequence[Tensor]]:
        angles, waiting = np.r_[self.geometry.angles, between.angles], dict[int, _Slice]()
        fbp = FieldFBP(angles, self.geometry.columns, size, self.solver.beam)

        def noted(one: _Slice) -> _Slice:
            return waiting.setdefault(one.row.index, one)

        def finished(batch: list[tuple[_Slice, Tensor]]) -> Iterable[Sequence[Tensor]]:
            parts = self._parts([one for one, _ in batch], as_batch([rest for _, rest in batch]), fbp)
            return zip(*finish(parts), strict=True)

        rests = fill(self._rows(angles, map(noted, self.slices)))
        pairs = starmap(lambda row, rest: (waiting.pop(row.index), rest), rests)
        return batched(finished, pairs, self.batch_size, lambda pair: (pair[0].kind, fbp.kind(pair[0].row.center)))

    def _parts(self, batch: list[_Slice], rests: Tensor, fbp: FieldFBP) -> SliceParts:
        rows, estimates = [one.row for one in batch], [one.estimate for one in batch if one.estimate]
        if not estimates:
            nothing = rests.new_zeros(len(rows), fbp.size, fbp.size)
            return SliceParts(nothing, nothing, nothing, nothing, nothing, nothing, 1.0, 0.0, rows[0].given)
        image, correction = stacked((one.image, one.correction) for one in estimates)
        (error, pooled), center = stacked(one.last for one in batch), centers_of([row.center for row in rows])
        low, contrast = per_row(((one.row.low / one.row.span, one.unit / one.row.span) for one in batch), rests)
        image, error, correction = (part * contrast for part in (image, error * estimates[0].grid.disc, correction))
        rest, seen = fbp(rests + low, center), table(fbp.seen(center), rests)
        spans = torch.from_numpy(np.reshape([row.span for row in rows], (-1, 1, 1)))
        return SliceParts(image, error, correction, pooled, rest, seen, self.solver.pixel, spans, rows[0].given)

    def _rows(self, angles: np.ndarray, slices: Iterable[_Slice]) -> Iterator[Row]:
        def fitted(one: _Slice, estimate: Estimate, projections: Tensor) -> Row:
            frame, error, disc = estimate.frame, one.last[0], estimate.grid.disc
            measured = estimate.views, estimate.missing, estimate.found, estimate.misfit, estimate.stripes
            place = frame.center, self.solver.beam, frame.radius, self.solver.pixel
            fit = RowFit(*measured, projections, *place, lambda: float(error[disc > 0].square().mean()))
            return replace(one.row, fit=fit)

        def projected(batch: list[_Slice]) -> Iterable[Row]:
            if not (estimates := [one.estimate for one in batch if one.estimate]):
                return [one.row for one in batch]
            images = torch.stack(stacked((one.image, one.step) for one in estimates))
            return map(fitted, batch, estimates, self.solver.project(estimates, images, angles).unbind(1))

        return batched(projected, slices, self.batch_size, lambda one: one.kind)


def _with_neighbours(slices: Iterable[_Slice], needed: range | None) -> Iterator[tuple[_Slice, list[Neighbour]]]:
    if needed is None:
        nobody: list[Neighbour] = [None] * len(OFFSETS)
        yield from ((one, nobody) for one in slices)
        return
    waiting: dict[int, _Slice] = {}
    window: dict[int, tuple[Adjacent, float]] = {}

    def around(index: int) -> tuple[_Slice, list[Neighbour]]:
        one, others = waiting.pop(index), [window.get(index + offset) for offset in OFFSETS]
        window.pop(index - NEIGHBOURS, None)  # Before the yield, at which a round waits while the others work.
        if one.estimate:
            window[index] = _Behind(one.estimate.image, one.estimate.correction, one.estimate.clean_misfit), one.unit
        return one, [(other[0], other[1] / one.unit) if other and one.unit else None for other in others]

    for one in slices:
        index = one.row.index
        if one.estimate:
            window[index] = one.estimate, one.unit
        if index in needed:
            waiting[index] = one
        if index - NEIGHBOURS in waiting:
            yield around(index - NEIGHBOURS)
        window.pop(index - 2 * NEIGHBOURS, None)
    yield from map(around, list(waiting))


def _advanced(learned: Learned, batch: list[tuple[_Slice, list[Neighbour]]]) -> list[_Slice]:
    """A batch is all blank, or not at all."""
    rows, pairs = [one.row for one, _ in batch], [(one.estimate, others) for one, others in batch if one.estimate]
    if not pairs:
        return list(map(_Slice, rows))
    estimates, (steps, errors) = [one for one, _ in pairs], stacked(learned(pairs))
    steps = steps * estimates[0].grid.disc
    estimates = with_images(estimates, as_batch([one.image for one in estimates]) + steps, steps)
    last = [()] * len(rows) if learned.remaining else zip(errors, pooled_correction(pairs), strict=True)
    return list(map(_Slice, rows, estimates, last))
