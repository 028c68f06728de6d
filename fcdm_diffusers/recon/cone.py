"""A cone beam's way through the pipeline. Its rows are solved together, and then diffused one by one as fans are."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import radii
from ..geometry.coverage import Coverage
from ..geometry.ranges import overlap
from ..physics import ConeBeam, ConeProjector, FanBeam
from ..physics.field import slice_width
from ..physics.volume.grid import backproject_stack
from ..physics.volume.solver import ConeSolver, Volume
from ..physics.volume.stacks import Stack, ThreadedWorkspace, Workspace, each, read_beyond, read_one
from .cone_rounds import volume_rounds
from .cone_rows import ProjectedRows, Projections
from .fidelity import given_back, restraint
from .fills import Components
from .images import angles_between, compose, fidelity_of, rest_of
from .inputs import ViewPlan
from .options import Options
from .results import Result, restore
from .safety_net import FEWEST_HIDDEN, CoarseTrial, lean_on_interpolation
from .slices import Row
from .uncertainty import Calibration, views_to_hide
from .views import Filler, GeneratorOf, Views, fit_calibration
from .voxels import mean_over_height, without_overshoot

_FAN_ENOUGH = 2.0  # Slices that a row's rays may stray, for the safety net to try it as a fan.
_UNFORESEEN = 0.5  # The error of a voxel that no ray reaches, over the spread of its slice's values.


@dataclass(frozen=True)
class Rows:
    """Adjacent rows, counted from the first of them."""

    read: Callable[[int], Row]
    count: int
    beam: ConeBeam
    center: float

    def part(self, rows: range) -> "Rows":
        return Rows(
            lambda place: self.read(rows[place]), len(rows), self.beam.cropped(rows.start, self.count), self.center
        )

    def without(self, hidden: np.ndarray) -> "Rows":
        return replace(self, read=lambda place: replace(row := self.read(place), views=row.views[~hidden]))


@dataclass(frozen=True)
class _Solved:
    rows: Rows
    solver: ConeSolver
    volume: Volume
    error: Stack

    def release(self) -> None:
        solver = self.solver
        solver.work.release(solver.unseen, self.volume.image, self.volume.step, self.error)


def between_for_slices(measured: np.ndarray, columns: int) -> np.ndarray:
    """The views that are filled for a cone's slices. Half as many as for a fan's serve as well."""
    return angles_between(measured, columns // 2)


def cone_of(beam: FanBeam) -> ConeBeam:
    return beam if isinstance(beam, ConeBeam) else ConeBeam.about(beam)


class ConeFiller(Filler):
    """Fills the rows of a cone. Each step is a pass of a workspace, and gives stacks."""

    solver_kind = ProjectedRows

    def __init__(
        self, pipe: Components, angles: np.ndarray, columns: int, options: Options, generator_of: GeneratorOf
    ) -> None:
        super().__init__(pipe, angles, columns, options, generator_of, safety_net=False)

    def workspace(self) -> Workspace:
        """In memory. Rows keep their order where they may draw from one generator, or are shown to a callback."""
        how = self.options
        ordered = how.temperature or how.eta or how.num_samples > 1 or how.callback_on_step_end
        ordered = ordered or (how.num_inference_steps or 0) > 1  # Some schedulers add noise between steps.
        return Workspace() if ordered or self.pipe.device.type != "cpu" else ThreadedWorkspace()

    def _solve(self, rows: Rows, work: Workspace) -> _Solved:
        """The coarse TV pass and the learned rounds."""

        def line_integrals(place: int) -> list[Tensor]:
            return [(row := rows.read(place)).views * row.span + row.low]

        assert self.pipe.prior is not None
        (given,) = work.make(each(line_integrals), range(rows.count), 8)
        solver = ConeSolver(given, self.angles, rows.center, rows.beam, work)
        schedule = self.pipe.prior.schedule(self.options.rounds or 0)
        return _Solved(
            rows, solver, *volume_rounds(solver, solver.start(), self.pipe.prior, schedule, self._batch_size)
        )

    def _each_filled(
        self,
        solved: _Solved,
        wanted: np.ndarray,
        places: range,
        finish: Callable[[int, Views], Sequence[Tensor]],
        count: int,
    ) -> list[Stack]:
        """Project the volume, diffuse what each row then lacks, and stack what `finish` makes of it."""
        seen = Projections.of(solved.solver, solved.volume, wanted, places)

        def task(part: range) -> list[Tensor]:
            filled = self.views((seen.attach(solved.rows.read(place), place) for place in part), wanted)
            return [torch.stack(parts) for parts in zip(*map(finish, part, filled), strict=True)]

        stacks = solved.solver.work.make(task, places, max(4, self._batch_size), count)
        seen.release()
        return stacks

    def _reduced_by(self, hidden: np.ndarray, **changes: object) -> "ConeFiller":
        options = replace(self.options, callback_on_step_end=None, **changes)  # type: ignore[arg-type]
        return ConeFiller(self.pipe, self.angles[~hidden], self.columns, options, self._generator_of)

    def without_hidden_views(self, rows: Iterable[Row], wanted: np.ndarray) -> Iterator[tuple[Views, slice, Tensor]]:
        """As for fans, but a cone's `rows` are solved together. They are all those of the options' beam."""
        assert self.options.beam is not None
        given, beam = list(rows), self.options.beam
        for slab in [given] if isinstance(beam, ConeBeam) else [[row] for row in given]:
            yield from self._try(Rows(slab.__getitem__, len(slab), cone_of(beam), slab[0].center), wanted)

    def _try(self, rows: Rows, wanted: np.ndarray) -> Iterator[tuple[Views, slice, Tensor]]:
        hidden = views_to_hide(len(self.angles))
        reduced, angles = self._reduced_by(hidden), np.r_[self.angles[hidden], wanted]
        solved = reduced._solve(rows.without(hidden), self.workspace())
        seen = Projections.of(solved.solver, solved.volume, angles, range(rows.count))
        for place in range(rows.count):
            row = replace(seen.attach(solved.rows.read(place), place), error=read_one(solved.error, place))
            yield (
                next(reduced.views([row], angles)),
                slice(len(reduced.angles), len(hidden)),
                rows.read(place).views[hidden],
            )

    def _trial_rows(self, rows: Rows) -> range:
        coverage = Coverage(rows.beam, rows.count, self.columns, rows.center)
        return coverage.trial_rows(lambda sample: [rows.read(place).span for place in sample])

    def _hidden_guesses(self, rows: Rows, places: range, work: Workspace) -> list[tuple[np.ndarray, Stack]]:
        """The safety net's trials: none if a coarse slice near the source's plane foretells hidden views."""
        tried, beam = self._trial_rows(rows), rows.beam
        row = rows.read(place := tried[len(tried) // 2])
        if Coverage(beam, rows.count, self.columns, rows.center).stray(place) > _FAN_ENOUGH or not row.span:
            return []
        blank = self.solver_kind(self.angles, self.columns, beam.fan).blank(row.views, rows.center)
        if beam.source_column is not None or not CoarseTrial(self.angles, self.columns, beam.fan).fails(blank):
            return []
        trials, first = [], views_to_hide(len(self.angles))
        for shift in (0, 2, -2)[: math.ceil(FEWEST_HIDDEN / first.sum())]:
            hidden = np.roll(first, shift)
            reduced = self._reduced_by(hidden, num_samples=1, temperature=0.0, eta=0.0)
            solved = reduced._solve(rows.without(hidden), work)
            guess = partial(lambda kept, _, views: [views.estimate[kept:]], len(reduced.angles))
            trials.append((hidden, reduced._each_filled(solved, self.angles[hidden], places, guess, 1)[0]))
            solved.release()
        return trials

    def fill(
        self, rows: Rows, places: range, plan: ViewPlan, calibration: Calibration | None, work: Workspace
    ) -> list[Stack]:
        """The rows at `places`, at the plan's targets; and their std if that is asked for."""
        if self.options.has_std and calibration is None:
            trials = [one for one in self._try(rows.part(self._trial_rows(rows)), plan.wanted) if one[0].row.span]
            calibration = fit_calibration(trials) if trials else Calibration((1.0, 1.0))
        guesses = self._hidden_guesses(rows, places, work) if len(plan.wanted) else []

        def finish(place: int, views: Views) -> list[Tensor]:
            if guesses and views.row.estimate:
                tried = [(hidden, read_one(guess, place)) for hidden, guess in guesses]
                lean_on_interpolation(views.estimate, views.row.estimate, views.angles, tried)
            return [part for part in restore(views, self, plan, calibration) if part is not None]

        solved = self._solve(rows, work)
        stacks = self._each_filled(solved, plan.wanted, places, finish, 1 + self.options.has_std)
        solved.release()
        return stacks

    def reconstruct(self, rows: Rows, places: range, size: int, work: Workspace) -> list[Stack]:
        """The prior's slices plus the FDK of what they leave of the filled views; and their std if asked for."""
        solved, between = self._solve(rows, work), between_for_slices(self.angles, self.columns)
        coverage = Coverage(rows.beam, rows.count, self.columns, rows.center)
        radius, distances = coverage.radius, radii(size)
        geometry = np.r_[self.angles, between], self.columns, rows.center, size
        fdk = ConeProjector(*geometry, beam=rows.beam, rows=rows.count, radius=min(radius, size / math.sqrt(2)))

        def filtered(place: int, views: Views) -> list[Tensor]:
            rest, here = rest_of(views, rows.beam) * views.row.span + views.row.low, range(place, place + 1)
            return [fdk.between(here, here).filter_for_fdk(rest[None])[0]]

        reached = fdk.rows_reached(places)
        reading = overlap(range(min(reached.start, places.start), max(reached.stop, places.stop)), range(rows.count))
        (views,) = self._each_filled(solved, between, reading, filtered, 1)
        rests = backproject_stack(work, fdk.for_fdk(), views, places, reached)
        work.release(views)
        like, solver = rows.read(0).given, solved.solver
        seen = torch.as_tensor(distances <= radius, device=self.pipe.device)

        fidelity, contrast = fidelity_of(self), solver.found.contrast
        corrections = [solver.correction(solved.volume)] if fidelity else []

        def finish(place: int) -> list[Tensor]:
            around = range(place - 1, place + 2)
            image = mean_over_height(read_beyond(solved.volume.image, around)) * contrast
            error = read_one(solved.error, place) * contrast
            back, std = None, self.options.return_std
            for correction in corrections:
                three = read_beyond(correction, around) * contrast
                back = given_back(three[1], three.sum(0), error, fidelity)
            parts = compose(image, error if std else None, back, read_one(rests, place), solver.pixel)
            parts[0] = without_overshoot(parts[0], restraint(fidelity))
            if std:  # The prior takes the object to go on where rays miss the detector, and it may not.
                lost = parts[0].new_tensor(coverage.lost_shares(place, distances))
                parts[1] = torch.hypot(parts[1], _UNFORESEEN * parts[0][seen].std() * lost)
            return [(part * seen).to(like.device, torch.promote_types(like.dtype, torch.float32)) for part in parts]

        stacks = work.make(each(finish), places, 4, 1 + self.options.return_std)
        work.release(rests, *corrections)
        solved.release()
        return stacks

    def results(
        self,
        read: Callable[[int], Row],
        wanted: range,
        centers: np.ndarray,
        plan: ViewPlan | None,
        calibration: Calibration | None = None,
        work: Workspace | None = None,
    ) -> Iterator[Result]:
        """The `wanted` rows filled by `plan`, or their slices if there is none. `centers` are those of all rows."""
        assert self.options.beam is not None
        beam, size = self.options.beam, slice_width(self.options.size, centers, self.columns, self.options.beam)
        for part, slab in slabs_to_solve(beam, wanted, centers, self.columns):
            cone = cone_of(beam).cropped(slab.start, len(centers)) if isinstance(beam, ConeBeam) else cone_of(beam)
            rows = Rows(lambda place, slab=slab: read(slab[place]), len(slab), cone, float(centers[part[0]]))  # type: ignore[misc]
            places, space = range(part.start - slab.start, part.stop - slab.start), work or self.workspace()
            stacks = (
                self.fill(rows, places, plan, calibration, space)
                if plan
                else self.reconstruct(rows, places, size, space)
            )
            for place in places:
                values, *std = (read_one(stack, place) for stack in stacks)
                yield values, std[0] if std else None


def slabs_to_solve(beam: FanBeam, wanted: range, centers: np.ndarray, columns: int) -> list[tuple[range, range]]:
    """Parts of `wanted`, each with the rows that are solved for it. A fan's rows stand alone."""
    if isinstance(beam, ConeBeam):
        return [(wanted, Coverage(beam, len(centers), columns, float(centers[0])).rows_for(wanted))]
    return [(range(row, row + 1),) * 2 for row in wanted]


def filler_for(
    pipe: Components,
    angles: np.ndarray,
    columns: int,
    centers: np.ndarray,
    options: Options,
    generator_of: GeneratorOf = lambda row: None,
) -> Filler:
    """The filler of a detector whose rows have these `centers`.

    A cone whose rays keep to their own slices is a stack of adjacent fans. A fan on a table that was moved sideways is
    a cone of one row.
    """
    beam = options.beam
    if isinstance(beam, ConeBeam):
        if np.ptp(centers) > 1e-6:
            raise ValueError(
                "A cone beam has one center for all rows. Turn the frames upright, as fcdm reconstruct does."
            )
        if not is_solved_whole(beam, len(centers), columns, float(centers[0])):
            options = replace(options, beam=(beam := beam.fan), adjacent=True)
    if isinstance(beam, ConeBeam) or (beam is not None and beam.source_column is not None):
        return ConeFiller(pipe, angles, columns, options, generator_of)
    return Filler(pipe, angles, columns, options, generator_of)


def is_solved_whole(beam: FanBeam | None, rows: int, columns: int, center: float) -> bool:
    """Whether the rows are solved together as a volume, and not streamed."""
    return isinstance(beam, ConeBeam) and (
        beam.source_column is not None or not Coverage(beam, rows, columns, center).is_flat
    )
