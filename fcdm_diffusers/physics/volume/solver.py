"""A scan in one scale, the start of its volume, and what a volume leaves unexplained, slice by slice."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...geometry import Geometry
from ..projectors.cone import ConeProjector
from ..solver import Plane, grid_pixel, without_outliers
from ..stripes import find_stripes
from ..survey import Survey
from .extent import grid_for
from .stacks import DerivedStack, HeldStack, Stack, Workspace, each, read_one
from .survey import bridged, from_zero, survey_scan
from .tv import start_volume


@dataclass(frozen=True)
class Volume:
    """In the survey's units, on the solver's grid."""

    image: Stack
    step: Stack
    """The last change of `image`."""


@dataclass(frozen=True)
class SliceOfVolume:
    """What a round is told of one slice. The fields are those of a fan's `Estimate`."""

    image: Tensor
    step: Tensor
    correction: Tensor
    rings: Tensor
    unseen: Tensor
    clean_misfit: Tensor
    """Of the rays that look along the slice."""
    grid: Plane
    found: Survey
    has_missing_cone: bool
    is_of_volume = True


@dataclass(frozen=True)
class Misfit:
    """What a volume leaves unexplained of the views. Indexed by a slice of the solver's `slices`."""

    solver: "VolumeSolver"
    volume: Volume
    clean_misfit: Stack
    correction: Stack
    rings: Stack

    def __getitem__(self, index: int) -> SliceOfVolume:
        stacks = self.volume.image, self.volume.step, self.correction, self.rings, self.solver.unseen, self.clean_misfit
        image, step, correction, rings, unseen, clean_misfit = (read_one(one, index) for one in stacks)
        shared = self.solver.grid.plane, self.solver.found, self.solver.grid.has_missing_cone
        return SliceOfVolume(image, step, correction, rings, unseen.to(image), clean_misfit, *shared)

    def release(self) -> None:
        self.solver.work.release(self.clean_misfit, self.correction, self.rings)


class VolumeSolver:
    """Surveys a scan, and chooses the grid of its volume.

    Args:
        given: line integrals `(rows, views, columns)`, NaN where a pixel was not measured. The views are distinct, in
            order along the scan's arc.
        geometry: theirs, settled.
        work: where the stacks are kept; by default in memory.
        pixel: a voxel's width in columns; by default `grid_pixel`.

    Attributes:
        measured: the views over their slant, in the units of `found`, with air at 0 and the object's height as 1.
    """

    def __init__(
        self,
        given: Tensor | Stack,
        geometry: Geometry,
        work: Workspace | None = None,
        pixel: float | None = None,
    ) -> None:
        stack = HeldStack(given, range(len(given))) if isinstance(given, Tensor) else given
        self.work, rows, like = work or Workspace(), stack.cells, stack.read(range(1))
        self.geometry = geometry
        level = DerivedStack(lambda part: stack.read(part) / self.slant(part, like), rows)
        self.found, shadow = survey_scan(self.work, level, geometry.center)
        self.found = self.found if geometry.is_circular else from_zero(self.found)
        scale = replace(self.found, contrast=self.found.contrast or 1.0)
        self.measured = DerivedStack(lambda part: scale.normalise(level.read(part)), rows)
        pixel = pixel or grid_pixel(len(geometry.angles), geometry.columns)
        self.grid = grid_for(geometry, shadow, pixel, like.device, (self.measured, self.found))
        self.work.expect(self.grid.peak_bytes)
        self.unseen = self.grid.unseen(self.work, self.measured)

    @property
    def slices(self) -> range:
        """The volume's slices. Slice 0 is the geometry's first, and there may be more on either side."""
        return self.grid.slices

    def slant(self, rows: range, like: Tensor) -> Tensor:
        """What the solver divides these rows by. On a circle, an upright rod then looks the same in all of them."""
        if not (geometry := self.geometry).is_circular:
            return like.new_ones(len(rows), 1, 1)
        rays = ConeProjector(geometry.angles, geometry.columns, geometry.center, beam=geometry.cone)
        return rays.between(rows, rows).slant(like)

    def start(self) -> Volume:
        """Reconstruct with total variation."""
        return Volume(*start_volume(self.work, self.grid, self.measured, self.found))

    def volume(self, image: Tensor, step: Tensor) -> Volume:
        """The volume of two tensors `(len(slices), size, size)`."""
        return Volume(HeldStack(image, self.slices), HeldStack(step, self.slices))

    def misfit(self, volume: Volume) -> Misfit:
        """Project the whole volume, filter what it lacks row by row, and back-project that along the rays."""
        clean_misfit, *images = self._unexplained(volume, rings=True)
        return Misfit(self, volume, self.grid.by_slice(self.work, clean_misfit), *images)

    def correction(self, volume: Volume) -> Stack:
        """That of `misfit` alone."""
        clean_misfit, correction = self._unexplained(volume, rings=False)
        self.work.release(clean_misfit)
        return correction

    def _unexplained(self, volume: Volume, rings: bool) -> list[Stack]:
        grid, work = self.grid, self.work
        projected = grid.project(work, volume.image)

        def weigh(row: int) -> list[Tensor]:
            misfit = bridged(read_one(self.measured, row) - read_one(projected, row))
            narrow = find_stripes(misfit.detach()).narrow
            clean_misfit = without_outliers(misfit - narrow, 5, 0.04)
            return [
                clean_misfit,
                grid.filter(clean_misfit[None], range(row, row + 1))[0],
                *([grid.filter_steady(narrow, row)] if rings else []),
            ]

        clean_misfit, *filtered = work.make(each(weigh), grid.rows, grid.row_piece, 2 + rings)
        images = [grid.backproject(work, filtered[0]), *(grid.backproject_steady(work, one) for one in filtered[1:])]
        work.release(projected, *filtered)
        return [clean_misfit, *images]
