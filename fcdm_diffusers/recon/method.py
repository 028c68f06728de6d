"""FCDM on one scan, whatever its geometry.

total variation → learned rounds → projection → diffusion of each row's views → those views, or their slices
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..physics import projector_named
from ..physics.batches import as_batch, batched
from ..physics.devices import free_bytes
from ..physics.field import slice_width
from ..physics.interpolation import pick
from ..physics.solver import SliceSolver
from ..physics.volume.spilling import SpillingWorkspace
from ..physics.volume.stacks import ThreadedWorkspace, Workspace
from .fidelity import default_fidelity
from .fills import Components, reach_of
from .images import compose, rests_of
from .options import Options
from .plan import ViewPlan
from .rounds import rounds_of
from .rows import FilledRow, ReadRow, Row, terms_of
from .safety_net import FEWEST_HIDDEN, CoarseTrial, lean_on_interpolation
from .streamed import StreamedSlices
from .trials import Trial, fit_error_scale
from .uncertainty import ErrorScale, views_to_hide
from .views import GeneratorOf, ViewDiffusion
from .volume import VolumeSlices
from .wedge import with_wedge_rounds

Result = Sequence[Tensor]
"""A row's or a slice's values, and their expected error if that was asked for."""
Guesses = Callable[[Sequence[int]], list[tuple[np.ndarray, Tensor]]]
"""For some rows: masks of their measured views, each with what the model gave for those when they were hidden."""
_Kept = TypeVar("_Kept")

_FAN_ENOUGH = 2.0  # Slices that a row's rays may stray, for the safety net to try it as a fan.
_MOST_SCALING_ROWS = 3


class Method:
    """Holds what the rows of a scan share.

    Args:
        geometry: of the distinct measured views, in order along the scan. It is settled, and so are `options`.
        work: keeps a volume while it is solved; by default in memory.
    """

    def __init__(
        self,
        pipe: Components,
        geometry: Geometry,
        options: Options,
        generator_of: GeneratorOf = lambda row: None,
        work: Workspace | None = None,
        safety_net: bool = True,
    ) -> None:
        self.pipe, self.geometry, self.options = pipe, geometry, options
        self._generator_of, self._work, self._safety_net = generator_of, work, safety_net and pipe.prior is not None
        self._reduced: dict[tuple[int, bool], Method] = {}

    def solve(self, read: ReadRow, wanted: range, among: range | None = None) -> StreamedSlices | VolumeSlices:
        """The `wanted` slices, from the rows `among`: by default all that bear on them."""
        geometry, batch, prior = self.geometry, self.options.batch_size or 1, self.pipe.prior
        among = among or geometry.rows_for(wanted, reach_of(self.pipe, self.options.rounds))
        rounds = (
            with_wedge_rounds(rounds_of(prior, self.options.rounds or 0), prior.wedge, geometry.arc) if prior else []
        )
        slices: StreamedSlices | VolumeSlices
        if geometry.is_volume:
            slices = VolumeSlices.start(read, geometry, wanted, among, batch, work := self.workspace())
            steps = work.progress(rounds, "Learned rounds")
        else:
            slices, steps = (
                StreamedSlices.start(map(read, among), prior and self._solver, geometry, wanted, batch),
                rounds,
            )
        for learned in steps:
            slices = slices.advanced(learned)
        return slices

    def fill(self, read: ReadRow, wanted: range, plan: ViewPlan, scale: ErrorScale | None = None) -> Iterator[Result]:
        """The `wanted` rows at the plan's targets. Without a `scale`, error bars are fitted on hidden views."""
        for part in self._parts(wanted):
            own = scale
            if self.options.has_std and own is None and self.geometry.is_volume:
                own = self.error_scale(read, self._trial_rows(read, part), plan.wanted)
            fill = self._filling(plan.wanted, partial(self._restored, plan, own), self._doubts(read, part, plan.wanted))
            yield from self.solve(read, part).each_row(plan.wanted, fill, 1 + self.options.has_std)

    def reconstruct(self, read: ReadRow, wanted: range) -> Iterator[Result]:
        """The `wanted` slices: the prior's, plus the FBP of what they leave of the filled views."""
        geometry, options, prior = self.geometry, self.options, self.pipe.prior
        assert prior is not None
        size = slice_width(options.size, geometry.row_centers, geometry.columns, geometry.beam, geometry.angles)
        fidelity = default_fidelity(prior) if options.fidelity is None else options.fidelity
        gives_means = prior.config.format_version > 4
        finish = partial(compose, fidelity=fidelity, with_std=options.return_std, gives_means=gives_means)
        for part in self._parts(wanted):
            slices = self.solve(read, part)
            fill = self._filling(between := slices.between(), rests_of)
            yield from slices.each_slice(between, size, fill, finish, 1 + options.return_std)

    def trials(self, read: ReadRow, rows: range, targets: Geometry) -> Iterator[Trial]:
        """Fill `rows` from most of their views. Each stands alone, unless the rays cross slices."""
        hidden, reduced = self._without(0, careful=True)
        wanted = self.geometry.select(hidden).followed_by(targets)
        for part in self._parts(rows):
            slices = reduced.solve(lambda index: read(index).without(hidden), part, part)
            for index, filled in zip(part, reduced._filling(wanted, list)(slices.rows(wanted)), strict=True):
                yield Trial(filled, pick(read(index).views, hidden))

    def error_scale(self, read: ReadRow, rows: range, targets: Geometry) -> ErrorScale:
        return fit_error_scale(self.trials(read, rows, targets))

    def shared_error_scale(self, read: ReadRow, targets: Geometry) -> ErrorScale | None:
        """Adjacent rows share one. A slice that stands alone gets its own as it comes, and so does a volume."""
        geometry, options = self.geometry, self.options
        if geometry.is_volume or not (geometry.adjacent and options.return_std) or options.num_samples > 1:
            return None
        step = geometry.rows // min(_MOST_SCALING_ROWS, math.ceil(geometry.rows / 8))
        rows = range(step // 2, geometry.rows, step)[:_MOST_SCALING_ROWS]
        return self.error_scale(read, rows, targets) if any(read(row).span for row in rows) else None

    def workspace(self) -> Workspace:
        """In memory, rows keep their order where they may draw from one generator, or are shown to a callback."""
        how = self.options
        ordered = how.temperature or how.eta or how.num_samples > 1 or how.callback_on_step_end
        ordered = ordered or (how.num_inference_steps or 0) > 1  # Some schedulers add noise between steps.
        if self._work or self.pipe.device.type == "cpu":
            return self._work or (Workspace() if ordered else ThreadedWorkspace())
        return SpillingWorkspace(free_bytes(self.pipe.device))

    @cached_property
    def _solver(self) -> SliceSolver:
        geometry = self.geometry
        return SliceSolver(geometry.angles, geometry.columns, geometry.fan, projector_named(self.options.projector))

    @cached_property
    def _coarse_trial(self) -> CoarseTrial:
        return CoarseTrial(self.geometry.angles, self.geometry.columns, self.geometry.fan)

    @cached_property
    def _diffusion(self) -> ViewDiffusion:
        return ViewDiffusion(self.pipe, self.geometry, self.options, self._generator_of)

    def _parts(self, wanted: range) -> list[range]:
        """A fan on a table that was moved sideways is solved as a cone of one row."""
        alone = self.geometry.is_volume and not self.geometry.couples_rows
        return [range(row, row + 1) for row in wanted] if alone else [wanted]

    def _trial_rows(self, read: ReadRow, wanted: range) -> range:
        among = self.geometry.rows_for(wanted)
        rows = self.geometry.cropped(among).trial_rows(lambda some: [read(among[at]).span for at in some], 1)
        return among[rows.start : rows.stop]

    def _restored(self, plan: ViewPlan, scale: ErrorScale | None, batch: list[FilledRow]) -> Iterator[Result]:
        """The rows in the caller's units, with the measured pixels put back."""
        estimates, keep = as_batch([one.estimate for one in batch]).cpu(), not self.options.denoise
        stds = self._stds(batch, scale, plan.wanted).cpu() if self.options.has_std else None
        for place, row in enumerate(one.row for one in batch):
            values = estimates[place].double() * row.span + row.low
            parts = [plan.assemble(row.given, values, row.given if keep else None)]
            if stds is not None:
                std = stds[place].double() * row.span
                parts.append(plan.assemble(row.given, std, torch.zeros_like(row.given) if keep else None))
            yield parts

    def _stds(self, batch: list[FilledRow], scale: ErrorScale | None, targets: Geometry) -> Tensor:
        """Without a `scale`, each row gets one from its own hidden views."""
        if not batch[0].row.span:
            return as_batch([one.doubt for one in batch])
        if scale:
            return scale.std(terms_of(batch))
        trials = self.trials(lambda place: batch[place].row, range(len(batch)), targets)
        return as_batch(
            [fit_error_scale([one]).std(own) for one, own in zip(trials, terms_of(batch).unbind(1), strict=True)]
        )

    def _filling(
        self, targets: Geometry, finish: Callable[[list[FilledRow]], Iterable[_Kept]], doubts: Guesses | None = None
    ) -> Callable[[Iterable[Row]], Iterator[_Kept]]:
        """For each batch the diffusion, the safety net, and `finish`."""

        def fill(rows: list[Row]) -> Iterable[_Kept]:
            batch = self._diffusion(rows, targets.angles)
            if rows[0].fit and doubts:
                _lean(batch, doubts([row.index for row in rows]))
            elif rows[0].fit and not self.geometry.is_volume and any(fails := self._fails(rows, targets)):
                failed, own = list(compress(batch, fails)), range(sum(fails))
                _lean(failed, self._guesses(lambda place: failed[place].row, own, own, targets)(own))
            return finish(batch)

        return partial(batched, fill, size=self.options.batch_size or 1, kind=lambda row: not row.span)

    def _fails(self, rows: Sequence[Row], targets: Geometry) -> list[bool]:
        """For each row, whether a coarse slice clearly does not help to foretell hidden views."""
        if not (self._safety_net and len(targets.angles)):
            return [False] * len(rows)
        return self._coarse_trial.fails(as_batch([row.views for row in rows]), [row.center for row in rows])

    def _doubts(self, read: ReadRow, wanted: range, targets: Geometry) -> Guesses | None:
        """A volume is tried as a whole, if a row near the source's plane fails as a fan."""
        geometry = self.geometry
        if not (geometry.is_circular and geometry.couples_rows) or geometry.cone.source_column is not None:
            return None
        row = read((tried := self._trial_rows(read, wanted))[len(tried) // 2])
        if geometry.coverage.stray(row.index) > _FAN_ENOUGH or not row.span or not self._fails([row], targets)[0]:
            return None
        return self._guesses(read, wanted, geometry.rows_for(wanted), targets.select(slice(0)))

    def _guesses(self, read: ReadRow, wanted: range, among: range, targets: Geometry) -> Guesses:
        """Fill the `wanted` rows again, with other views hidden each time."""

        def guessed(shift: int) -> tuple[np.ndarray, Sequence[Result]]:
            hidden, reduced = self._without(shift, careful=False)
            views, own = self.geometry.select(hidden).followed_by(targets), slice(int((~hidden).sum()), len(hidden))
            slices = reduced.solve(lambda index: read(index).without(hidden), wanted, among)
            guesses = slices.each_row(
                views, reduced._filling(views, lambda batch: [[one.estimate[own]] for one in batch]), 1
            )
            return hidden, guesses if isinstance(guesses, Sequence) else list(guesses)

        count = math.ceil(FEWEST_HIDDEN / views_to_hide(len(self.geometry.angles)).sum())
        tried = [guessed(shift) for shift in (0, 2, -2)[:count]]
        return lambda rows: [(mask, as_batch([own[row - wanted.start][0] for row in rows])) for mask, own in tried]

    def _without(self, shift: int, careful: bool) -> tuple[np.ndarray, "Method"]:
        """A mask of views to hide, and the method on the others: as here if `careful`, else its plain mean."""
        hidden = np.roll(views_to_hide(len(self.geometry.angles)), shift)
        if (shift, careful) not in self._reduced:
            options = replace(self.options, callback_on_step_end=None)
            options = options if careful else replace(options, num_samples=1, temperature=0.0, eta=0.0)
            geometry, work = replace(self.geometry.select(~hidden), adjacent=False), None if careful else self._work
            self._reduced[shift, careful] = Method(self.pipe, geometry, options, self._generator_of, work, careful)
        return hidden, self._reduced[shift, careful]


def _lean(batch: Sequence[FilledRow], guesses: Iterable[tuple[np.ndarray, Tensor]]) -> None:
    views, fits = as_batch([one.estimate for one in batch]), [one.row.fit for one in batch if one.row.fit]
    for one, leaned in zip(batch, lean_on_interpolation(views, fits, batch[0].angles, guesses), strict=True):
        one.estimate.copy_(leaned)
