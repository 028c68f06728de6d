"""A sparse scan as the rounds meet it, with the slices that they should reach: row by row, or as a cone's volume."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..physics.resampling import on_grid
from ..physics.solver import SliceSolver
from ..physics.stripes import find_stripes
from ..physics.volume.solver import VolumeSolver
from ..recon.evidence import OFFSETS, Neighbour, SliceState
from .scans import FullVolume

Slices = Sequence[Tensor]
_TRUTH_ITERATIONS = 2


class _Problem:
    """`views` are the measured `(rows, views, columns)`. Each slice has a unit of its own, in those of the views."""

    geometry: Geometry
    units: list[float]
    indices: range
    """Of the slices, where slice k is level with row k."""

    def states(self, images: Slices, steps: Slices) -> list[SliceState]:
        raise NotImplementedError

    def with_neighbours(self, images: Slices, steps: Slices) -> list[tuple[SliceState, list[Neighbour]]]:
        states, units = self.states(images, steps), self.units
        return [
            (
                state,
                [(states[n + by], units[n + by] / units[n]) if 0 <= n + by < len(units) else None for by in OFFSETS],
            )
            for n, state in enumerate(states)
        ]


class RowsProblem(_Problem):
    def __init__(self, views: Tensor, geometry: Geometry, pixel: float) -> None:
        self.geometry, self._center = geometry, geometry.center
        self._solver = SliceSolver(geometry.angles, geometry.columns, geometry.beam, pixel=pixel)
        self._blanks = [self._solver.blank(row, self._center) for row in views]
        self.units, self.indices = [blank.found.contrast for blank in self._blanks], range(len(views))

    def start(self) -> tuple[Slices, Slices]:
        started = self._solver.start(self._blanks)
        return [one.image for one in started], [one.step for one in started]

    def states(self, images: Slices, steps: Slices) -> list[SliceState]:
        return [replace(one, image=x, step=step) for one, x, step in zip(self._blanks, images, steps, strict=True)]

    def truth(self, volume: FullVolume, images: Slices) -> Slices:
        """The slices that the full scan gives. Where that says nothing, they stay `images`."""
        dense, angles = volume.flawless or (volume.sinograms, volume.angles)
        frames = [self._solver.frame(len(image), self._center, image.device, angles) for image in images]
        full = [
            one.found.normalise(torch.as_tensor(row).to(one.views))
            for one, row in zip(self._blanks, dense, strict=True)
        ]
        for _ in range(_TRUTH_ITERATIONS):
            misfits = torch.stack([row - at.project(x) for row, at, x in zip(full, frames, images, strict=True)])
            if volume.expected is None:
                misfits -= _rows_own(torch.stack([find_stripes(misfit).narrow for misfit in misfits]))
            images = [x + at.invert(misfit) for misfit, at, x in zip(misfits, frames, images, strict=True)]
        return images


class ConeProblem(_Problem):
    def __init__(self, views: Tensor, geometry: Geometry, pixel: float) -> None:
        self.geometry, self._solver = geometry, VolumeSolver(views, geometry, pixel=pixel)
        self.indices = self._solver.slices
        self.units = [self._solver.found.contrast] * len(self.indices)

    def start(self) -> tuple[Slices, Slices]:
        volume = self._solver.start()
        return list(volume.image.read(self.indices)), list(volume.step.read(self.indices))

    def states(self, images: Slices, steps: Slices) -> list[SliceState]:
        misfit = self._solver.misfit(self._solver.volume(torch.stack(list(images)), torch.stack(list(steps))))
        return [misfit[index] for index in self.indices]

    def truth(self, volume: FullVolume, images: Slices) -> Slices:
        """The simulated object, or else the slices that the full scan gives."""
        values, indices = volume.slices or self._of_the_full_scan(volume, images)
        return list(
            _placed(torch.as_tensor(values).to(images[0].device), indices, len(images[0]), self.indices) / self.units[0]
        )

    def _of_the_full_scan(self, volume: FullVolume, images: Slices) -> tuple[Tensor, range]:
        views, angles = volume.flawless or (volume.sinograms, volume.angles)
        sparse = self._solver
        full = VolumeSolver(torch.as_tensor(views).to(images[0]), sparse.geometry.at(angles), pixel=sparse.grid.pixel)
        image = _placed(torch.stack(list(images)), self.indices, full.grid.size, full.slices)
        image *= sparse.found.contrast / full.found.contrast
        for _ in range(_TRUTH_ITERATIONS):
            misfit = full.misfit(full.volume(image, image))
            rings = misfit.rings.read(full.slices)
            image = image + misfit.correction.read(full.slices) + rings - _rows_own(rings)
        return image * full.found.contrast, full.slices


def _rows_own(stripes: Tensor) -> Tensor:
    """What differs from row to row is a real detector's, and would teach the prior rings. The rest may be a rim."""
    return stripes - stripes.median(0).values


def _placed(volume: Tensor, indices: range, size: int, wanted: range) -> Tensor:
    """`volume` on another grid about the same axis. Beyond its ends, it goes on as it is there."""
    return on_grid(volume[np.clip(wanted, indices[0], indices[-1]) - indices[0]], size)


Problem = RowsProblem | ConeProblem


def problem_of(views: Tensor, geometry: Geometry, pixel: float) -> Problem:
    return (ConeProblem if geometry.is_cone or geometry.is_volume else RowsProblem)(views, geometry, pixel)
