"""A volume's grid in a cone beam, and the passes between it and the views."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...geometry import Geometry
from ...geometry.angles import radii
from ...geometry.arcs import is_full_turn, redundancy_weights
from ...geometry.ranges import grown, overlap
from ..projectors.cone import ConeProjector
from ..solver import Grid
from ..tv import filter_views
from .grid import CROSSOVER, Inverse, VolumeGrid, WideDetector, even_slabs, slab_height
from .stacks import Stack, Workspace, read_beyond

_OUT_OF_PLACE = 0.05  # In voxels at the rim, up to which views count as evenly spaced.


class ConeGrid(VolumeGrid):
    """Voxels are a row high. The rays of the outer rows cross slices beyond the detector, so those are unknowns too."""

    plane: Grid
    levels = ((4, [12]), (2, [16]), (1, [14]))

    def __init__(self, geometry: Geometry, size: int, pixel: float, device: torch.device) -> None:
        angles, columns, center, beam = geometry.angles, geometry.columns, geometry.center, geometry.cone
        self.geometry, self.size, self.pixel, self.device = geometry, size, pixel, device
        self.projector = ConeProjector(
            angles, columns, center, size, pixel, beam=beam, rows=geometry.rows, radius=size * pixel / 2
        )
        crossed = grown(self.projector.slices_crossed(self.rows), -1)  # The last ones are copies of their neighbours.
        self.slices, self.views_a_slice = range(min(crossed.start, 0), max(crossed.stop, geometry.rows)), len(angles)

        rim = math.asin(min(size * pixel / 2 / beam.focal_length, 0.9))
        shadow = float(min(np.abs(beam.column_at([-rim, rim], center) - center).max(), 4 * columns))
        self.wide = WideDetector(center, columns, shadow)
        self._before = -self.wide.columns.start
        self._wide = self.projector.widened(self._before, len(self.wide.columns))
        self.plane = Grid(self._wide, float(np.square(self._wide.shares()).sum() / math.pi), device)
        self._bands = self._split_response()
        self._sectors = _equal_sectors(angles, 2 * _OUT_OF_PLACE / size)

    def _split_response(self) -> list[tuple[Tensor, Tensor]]:
        """The filter, as bands that each have a weight on the rays before and after them.

        Two views of a line repeat each other only in the broad shapes, and only there does a short scan weigh them.
        """
        real, wide, response = self.projector, self._wide, self.plane.response
        at = np.arange(wide.columns) - self._before
        slant = np.cos(real.beam.fan_angles(at, real.center)) * wide.squareness()
        weights = redundancy_weights(real.angles, real.beam, real.center, real.columns, at)

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, dtype=torch.float32, device=self.device)

        if (weights == 1).all():
            return [(response, tensor(np.sqrt(slant)))]
        apart = CROSSOVER / (real.size * real.pixel * math.pi / len(real.angles))
        broad = tensor(1 / (1 + (np.arange(response.shape[1]) / wide.columns / apart) ** 4))
        alone = np.minimum(2 * weights, 1) if is_full_turn(real.angles) else 1
        return [
            (response * broad, tensor(np.sqrt(slant * weights))),
            (response * (1 - broad), tensor(np.sqrt(slant * alone))),
        ]

    def coarser(self, divisor: int) -> "ConeGrid":
        fine, centers = self.geometry, self.geometry.row_centers[::divisor]
        beam = replace(fine.cone, source_row=(fine.cone.level(fine.rows) + 0.5) / divisor - 0.5)
        binned = replace(fine, rows=len(centers), centers=centers, beam=beam)
        return ConeGrid(binned, self.size // divisor, self.pixel * divisor, self.device)

    def with_views(self, views: slice) -> "ConeGrid":
        return ConeGrid(self.geometry.select(views), self.size, self.pixel, self.device)

    def project(
        self, work: Workspace, volume: Stack, views: Geometry | None = None, rows: range | None = None
    ) -> Stack:
        projector = self.projector if views is None else self.projector.at(views.angles)
        return _project(work, projector, volume, rows or self.rows)

    def filter(self, views: Tensor, rows: range, power: int = 2) -> Tensor:
        wide = self.wide.widen(views, power)
        return sum(filter_views(wide, *band) for band in self._bands)  # type: ignore[return-value]

    def backproject(self, work: Workspace, filtered: Stack, endless: bool = False) -> Stack:
        rows = grown(self.rows, 100 * len(self.slices) if endless else 1)
        return _backproject(work, self._wide, filtered, self.slices, rows)

    def filter_steady(self, profile: Tensor, row: int) -> Tensor:
        return super().filter_steady(profile, row)[: self.views_a_slice // self._sectors]

    def backproject_steady(self, work: Workspace, filtered: Stack) -> Stack:
        """The sectors of an even, full turn give one image, each turned by its angle."""
        sector = self._wide.at(self._wide.angles[: self.views_a_slice // self._sectors])
        return _backproject(work, sector, filtered, self.slices, grown(self.rows, 1), self._sectors)

    def norm(self, work: Workspace) -> float:
        """That of an upright object, whose views are a fan's."""
        real, wide = _flat(self.projector), _flat(self._wide)
        noise = np.random.default_rng(0).standard_normal((1, self.size, self.size), np.float32)
        image = torch.as_tensor(noise, device=self.device)
        for _ in range(8):
            image = wide.backproject_level(self.filter(real.project_level(image / image.norm()), range(1)))
        return float(image.norm())

    def unseen(self, work: Workspace, measured: Stack) -> Stack:
        def lost(part: range) -> list[Tensor]:
            missing = read_beyond(measured, part).isnan().float()
            missing[[row not in grown(self.rows, 1) for row in part]] = 1
            beyond = [self._before, self.wide.columns.stop - self.geometry.columns]
            return [torch.nn.functional.pad(missing, beyond, value=1) / (self.views_a_slice * self.pixel**2)]

        (mask,) = work.make(lost, grown(self.rows, 2), self.row_piece)
        shares = self.backproject(work, mask, endless=True)
        (unseen,) = work.make(lambda part: [shares.read(part).clamp(0, 1).half()], self.slices, self.slice_piece)
        work.release(mask, shares)
        return unseen

    def by_slice(self, work: Workspace, views: Stack) -> Stack:
        return views

    def inverse(self, geometry: Geometry, size: int) -> Inverse:
        return _FDK(geometry, size)


class _FDK(Inverse):
    def __init__(self, geometry: Geometry, size: int) -> None:
        self._coverage, self._rows, self._distances = geometry.coverage, range(geometry.rows), radii(size)
        radius, shape = min(self._coverage.radius, size / math.sqrt(2)), (geometry.columns, geometry.center, size)
        self.shape = size, size
        self._fdk = ConeProjector(geometry.angles, *shape, beam=geometry.cone, rows=geometry.rows, radius=radius)

    def rows_for(self, slices: range) -> range:
        reached = self._fdk.rows_reached(slices)
        return overlap(range(min(reached.start, slices.start), max(reached.stop, slices.stop)), self._rows)

    def filter(self, views: Tensor, row: int) -> Tensor:
        here = range(row, row + 1)
        return self._fdk.between(here, here).filter_for_fdk(views[None])[0]

    def backproject(self, work: Workspace, filtered: Stack, slices: range) -> Stack:
        return _backproject(work, self._fdk.for_fdk(), filtered, slices, self._fdk.rows_reached(slices))

    def coverage(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        return self._distances <= self._coverage.radius, self._coverage.lost_shares(index, self._distances)


def _equal_sectors(angles: np.ndarray, tolerance: float) -> int:
    """4 or 2 if these are an even, full turn of so many equal parts, and otherwise 1."""
    drift = np.unwrap(angles) - angles[0] - np.arange(len(angles)) * 2 * math.pi / len(angles)
    return math.gcd(len(angles), 4) if np.abs(drift).max() <= tolerance else 1


def _flat(projector: ConeProjector) -> ConeProjector:
    flat = projector.between(range(1), range(1))
    flat.beam = replace(flat.beam, source_row=0.0)
    return flat


def _project(work: Workspace, projector: ConeProjector, volume: Stack, rows: range) -> Stack:
    """Each block of rows gathers from the slices that its rays cross, so no two tasks add to the same pixel."""

    def task(block: range) -> list[Tensor]:
        first, *others = even_slabs(projector.slices_crossed(block), projector.size**2)
        views = projector.between(first, block).project_level(read_beyond(volume, first))
        for slab in others:
            views += projector.between(slab, block).project_level(read_beyond(volume, slab))
        return [views]

    return work.make(task, rows, slab_height(len(projector.angles) * projector.columns), alone=True)[0]


def _backproject(
    work: Workspace, projector: ConeProjector, views: Stack, slices: range, rows: range, sectors: int = 1
) -> Stack:
    """The same the other way. Where `rows` go beyond those of `views`, the outermost ones stand in.

    With 2 or 4 `sectors`, the views are taken to repeat so many times around the axis.
    """
    values = len(projector.angles) * projector.columns

    def task(slab: range) -> list[Tensor]:
        first, *others = even_slabs(overlap(projector.rows_reached(slab), rows), values) or [rows[:1]]
        volume = projector.between(slab, first).backproject_level(read_beyond(views, first))
        for block in others:
            volume += projector.between(slab, block).backproject_level(read_beyond(views, block))
        for quarters in (2, 1)[: sectors // 2]:
            volume += volume.rot90(quarters, (1, 2))
        return [volume]

    return work.make(task, slices, slab_height(projector.size**2), alone=True)[0]
