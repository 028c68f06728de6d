"""A cone-beam scan in one scale, the start of its volume, and what a volume leaves unexplained, slice by slice."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...geometry import Geometry
from ...geometry.beams import ConeBeam
from ..projectors.cone import ConeProjector
from ..solver import Grid, grid_pixel, without_outliers
from ..stripes import find_stripes
from ..survey import Survey
from .grid import ConeGrid
from .inverse import ConeInverse
from .stacks import DerivedStack, HeldStack, Stack, Workspace, each, read_beyond, read_one
from .survey import bridged, survey_scan
from .tv import start_volume

_SIZE_STEP = 8
_WIDEST = 0.8  # The grid's radius, in distances to the source.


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
    """Of the row nearest the slice."""
    grid: Grid
    found: Survey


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
        grid = self.solver.grid.plane
        return SliceOfVolume(image, step, correction, rings, unseen.to(image), clean_misfit, grid, self.solver.found)

    def release(self) -> None:
        self.solver.work.release(self.clean_misfit, self.correction, self.rings)


def grid_size(beam: ConeBeam, center: float, shadow: float, pixel: float) -> int:
    """The voxels across a cylinder whose `shadow` reaches so many columns from the axis."""
    radius = np.abs(beam.offsets([center - shadow, center + shadow], center)).max()
    return _SIZE_STEP * max(2, math.ceil(2 * min(radius, _WIDEST * beam.focal_length) / pixel / _SIZE_STEP))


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
        angles, center, beam = geometry.angles, geometry.center, geometry.cone
        self.geometry, self.pixel = geometry, pixel or grid_pixel(len(angles), geometry.columns)
        self._rays = ConeProjector(angles, geometry.columns, center, beam=beam)
        level = DerivedStack(lambda part: stack.read(part) / self.slant(part, like), rows)

        self.found, shadow = survey_scan(self.work, level, center)
        size = grid_size(beam, center, shadow, self.pixel)
        self.grid = ConeGrid(angles, (len(rows), geometry.columns), center, beam, size, self.pixel, like.device)
        scale = replace(self.found, contrast=self.found.contrast or 1.0)
        self.measured = DerivedStack(lambda part: scale.normalise(level.read(part)), rows)
        self.work.expect(self.grid.peak_bytes)
        self.unseen = self._unseen()

    @property
    def slices(self) -> range:
        """The volume's slices. Slice k is level with row k at the axis, and the first and last lie beyond the rows."""
        return self.grid.slices

    def slant(self, rows: range, like: Tensor) -> Tensor:
        """What the solver divides these rows by."""
        return self._rays.between(rows, rows).slant(like)

    def inverse(self, between: Geometry, size: int) -> ConeInverse:
        """From the measured views and those `between` to slices of `size` voxels."""
        return ConeInverse(self.geometry.followed_by(between), size)

    def _unseen(self) -> Stack:
        """For each voxel, the share of its rays that were not measured."""
        grid, work = self.grid, self.work

        def lost(part: range) -> list[Tensor]:
            missing = read_beyond(self.measured, part).isnan().float()
            missing[[row not in range(-1, len(grid.rows) + 1) for row in part]] = 1
            return [grid.beyond_detector(missing) / (len(self.geometry.angles) * self.pixel**2)]

        (mask,) = work.make(lost, range(-2, len(grid.rows) + 2), grid.row_piece)
        shares = grid.backproject(work, mask, reach=100 * len(self.slices))
        (unseen,) = work.make(lambda part: [shares.read(part).clamp(0, 1).half()], self.slices, grid.slice_piece)
        work.release(mask, shares)
        return unseen

    def start(self) -> Volume:
        """Reconstruct with total variation."""
        return Volume(*start_volume(self.work, self.grid, self.measured, self.found))

    def volume(self, image: Tensor, step: Tensor) -> Volume:
        """The volume of two tensors `(len(slices), size, size)`."""
        return Volume(HeldStack(image, self.slices), HeldStack(step, self.slices))

    def misfit(self, volume: Volume) -> Misfit:
        """Project the whole volume, filter what it lacks row by row, and back-project that along the cone."""
        return Misfit(self, volume, *self._unexplained(volume, rings=True))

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
            narrow = find_stripes(misfit).narrow
            clean_misfit = without_outliers(misfit - narrow, 5, 0.04)
            return [clean_misfit, grid.filter(clean_misfit), *([grid.filter_steady(narrow)] if rings else [])]

        clean_misfit, *filtered = work.make(each(weigh), grid.rows, grid.row_piece, 2 + rings)
        images = [grid.backproject(work, filtered[0]), *(grid.backproject_steady(work, one) for one in filtered[1:])]
        work.release(projected, *filtered)
        return [clean_misfit, *images]
