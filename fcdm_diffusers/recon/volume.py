"""The slices of a scan whose rays cross many of them. Each step is a pass of a workspace over the whole volume."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.ranges import grown, overlap
from ..models.prior import NEIGHBOURS
from ..physics.batches import batched
from ..physics.interpolation import bridge_gaps, missing_in
from ..physics.stripes import find_stripes
from ..physics.volume.solver import Volume, VolumeSolver
from ..physics.volume.stacks import Cells, Stack, Workspace, each, read_beyond, read_one
from .evidence import OFFSETS
from .images import SliceParts, angles_between
from .rounds import Learned
from .rows import FillRests, FillRows, ReadRow, Row, RowFit


def between_for_slices(geometry: Geometry) -> Geometry:
    """The views that are filled for a volume's slices. Half as many as for a fan's serve as well."""
    return geometry.at(angles_between(geometry.angles, round(geometry.columns // 2 * (geometry.winding or 1))))


@dataclass(frozen=True)
class VolumeSlices:
    """The results can be asked for once. Rows and slices are counted from the first row that is solved."""

    solver: VolumeSolver
    read: ReadRow
    wanted: range
    """Rows for views, and slices for slices."""
    batch_size: int
    volume: Volume
    error: Stack | None = None

    @classmethod
    def start(
        cls, read: ReadRow, geometry: Geometry, wanted: range, among: range, batch_size: int, work: Workspace
    ) -> "VolumeSlices":
        """By total variation, from the rows `among`."""

        def line_integrals(place: int) -> list[Tensor]:
            return [(row := read(among[place])).views * row.span + row.low]

        (given,) = work.make(each(line_integrals), range(len(among)), 8)
        solver = VolumeSolver(given, geometry.cropped(among), work)
        places = range(wanted.start - among.start, wanted.stop - among.start)
        return cls(solver, lambda place: read(among[place]), places, batch_size, solver.start())

    def advanced(self, learned: Learned) -> "VolumeSlices":
        solver, volume = self.solver, self.volume

        def task(part: range) -> list[Tensor]:
            states = {at: misfit[at] for at in overlap(grown(part, NEIGHBOURS), solver.slices)}
            pairs = (
                (states[at], [(states[at + by], 1.0) if at + by in states else None for by in OFFSETS]) for at in part
            )
            answers = batched(learned, pairs, self.batch_size)
            steps, errors = (torch.stack(values).mul_(solver.grid.plane.disc) for values in zip(*answers, strict=True))
            return [volume.image.read(part) + steps, steps, errors]

        solver.work.release(*([self.error] if self.error else []))
        misfit = solver.misfit(volume)
        image, step, error = solver.work.make(task, solver.slices, solver.grid.slice_piece, 3)
        misfit.release()
        solver.work.release(volume.image, volume.step)
        return replace(self, volume=Volume(image, step), error=error)

    def rows(self, targets: Geometry) -> Iterator[Row]:
        """The wanted rows, each with its fit at the measured views and at `targets`."""
        projections = self._project(targets, self.wanted)
        return (self._fitted(place, projections) for place in self.wanted)

    def each_row(self, targets: Geometry, fill: FillRows, count: int) -> Iterable[Sequence[Tensor]]:
        stacks = self._stacked(targets, self.wanted, fill, count)
        self._release()
        return Cells(stacks)

    def between(self) -> Geometry:
        return between_for_slices(self.solver.geometry)

    def each_slice(
        self,
        between: Geometry,
        size: int,
        fill: FillRests,
        finish: Callable[[SliceParts], Sequence[Tensor]],
        count: int,
    ) -> Iterable[Sequence[Tensor]]:
        solver, work, like, first = self.solver, self.solver.work, (top := self.read(0)).given, top.index
        inverse = solver.grid.inverse(solver.geometry.followed_by(between), size)

        def filtered(rows: Iterable[Row]) -> Iterator[Sequence[Tensor]]:
            return ([inverse.filter(rest * row.span + row.low, row.index - first)] for row, rest in fill(rows))

        (views,) = self._stacked(between, inverse.rows_for(self.wanted), filtered, 1)
        rests = inverse.backproject(work, views, self.wanted)
        work.release(views)
        correction, contrast, errors = solver.correction(self.volume), solver.found.contrast, self.error
        pixel, width = solver.grid.pixel / inverse.voxel, solver.grid.size * solver.grid.pixel
        typical = 0.0 if solver.geometry.is_circular else 2 * contrast / width
        assert errors is not None

        def one(place: int) -> Sequence[Tensor]:
            image, three = (read_beyond(part, range(place - 1, place + 2)) for part in (self.volume.image, correction))
            own = (part * contrast for part in (image[1], read_one(errors, place), three[1], three.sum(0)))
            rest, bend = read_one(rests, place), image.diff(2, 0)[0] * contrast
            seen, lost = (torch.as_tensor(part).to(rest) for part in inverse.coverage(place))
            return finish(SliceParts._make([*own, rest, seen, pixel, inverse.voxel, like, lost, typical, bend]))

        stacks = work.make(each(one), self.wanted, 4, count)
        work.release(rests, correction)
        self._release()
        return Cells(stacks)

    def _project(self, targets: Geometry, rows: range) -> list[Stack]:
        solver, views = self.solver, self.solver.geometry.followed_by(targets)
        return [solver.grid.project(solver.work, part, views, rows) for part in (self.volume.image, self.volume.step)]

    def _stacked(self, targets: Geometry, rows: range, fill: FillRows, count: int) -> list[Stack]:
        """Project the volume, and stack what `fill` makes of each of `rows`."""
        projections = self._project(targets, rows)

        def task(part: range) -> list[Tensor]:
            filled = fill(self._fitted(place, projections) for place in part)
            return [torch.stack(parts) for parts in zip(*filled, strict=True)]

        stacks = self.solver.work.make(task, rows, max(4, self.batch_size), count)
        self.solver.work.release(*projections)
        return stacks

    def _fitted(self, place: int, projections: Sequence[Stack]) -> Row:
        """The solver's views are divided by their slant and share one survey. A row's are neither."""
        if not (row := self.read(place)).span:
            return row
        solver, grid, errors = self.solver, self.solver.grid, self.error
        baseline, contrast = solver.found.baseline, solver.found.contrast or row.span
        found = replace(solver.found, baseline=(baseline - row.low) / row.span, contrast=contrast / row.span)
        slant = solver.slant(range(place, place + 1), row.views)[0]
        both = torch.stack([read_one(stack, place) for stack in projections]).mul_(slant)
        both[0] += (slant - 1) * (baseline / contrast)
        missing = missing_in(row.views)
        views = found.normalise(bridge_gaps(row.views, missing))
        misfit = bridge_gaps(views - both[0, : len(views)], missing)

        def variance() -> float:
            assert errors is not None
            slices, rows = solver.geometry.shape[0], solver.geometry.rows
            return float(read_one(errors, (2 * place + 1) * slices // (2 * rows))[grid.plane.disc > 0].square().mean())

        where = row.center, solver.geometry.fan, grid.wide.shadow, grid.pixel
        return replace(row, fit=RowFit(views, missing, found, misfit, find_stripes(misfit), both, *where, variance))

    def _release(self) -> None:
        assert self.error is not None
        self.solver.work.release(self.solver.unseen, self.volume.image, self.volume.step, self.error)
