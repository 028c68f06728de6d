"""A detector row of a solved cone-beam volume, in the form in which the diffusion takes a fan's row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..geometry.angles import match_angles
from ..physics.interpolation import bridge_gaps
from ..physics.solver import Estimate, Frame, SliceSolver
from ..physics.volume.solver import ConeSolver, Volume
from ..physics.volume.stacks import Stack, read_one
from .slices import Row


@dataclass(frozen=True)
class _Projected(Estimate):
    """Its rays cross many slices, so `image` and `step` are the volume's projections, `(angles, columns)`."""

    angles: np.ndarray
    """The measured ones come first."""

    @cached_property
    def misfit(self) -> Tensor:
        return bridge_gaps(self.views - self.image[: len(self.views)], self.missing)


class ProjectedRows(SliceSolver):
    """Stands in for the solver of rows that are projected already."""

    def project(self, estimate: Estimate, images: Tensor, angles: np.ndarray) -> Tensor:
        assert isinstance(estimate, _Projected)
        return images[..., match_angles(estimate.angles, angles), :]


@dataclass(frozen=True)
class Projections:
    """A volume and its last step, as some rows see them from the measured angles and then from others."""

    solver: ConeSolver
    angles: np.ndarray
    image: Stack
    step: Stack

    @classmethod
    def of(cls, solver: ConeSolver, volume: Volume, wanted: np.ndarray, rows: range) -> "Projections":
        angles = np.r_[solver.angles, wanted]
        image, step = (solver.grid.project(solver.work, part, angles, rows) for part in (volume.image, volume.step))
        return cls(solver, angles, image, step)

    def attach(self, row: Row, place: int) -> Row:
        """`row`, which is at this `place` among the solver's rows, with its estimate."""
        if not row.span:
            return row
        solver, grid, here = self.solver, self.solver.grid, range(place, place + 1)
        baseline, contrast = solver.found.baseline, solver.found.contrast or row.span
        found = replace(solver.found, baseline=(baseline - row.low) / row.span, contrast=contrast / row.span)
        slant, missing = grid.projector.between(here, here).slant(row.views)[0], row.views.isnan()
        image = read_one(self.image, place) * slant + (slant - 1) * (baseline / contrast)
        gaps, step = missing if missing.any() else None, read_one(self.step, place) * slant
        frame = Frame(grid.plane, grid.projector, solver.center, solver.columns, grid.shadow)
        views, unseen = found.normalise(bridge_gaps(row.views, gaps)), image.new_zeros(())
        return replace(row, estimate=_Projected(views, gaps, found, frame, unseen, image, step, self.angles))

    def release(self) -> None:
        self.solver.work.release(self.image, self.step)
