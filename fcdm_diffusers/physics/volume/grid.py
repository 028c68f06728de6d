"""A volume's grid in a cone beam, and the passes between it and the views."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...geometry import Geometry
from ...geometry.arcs import is_full_turn, redundancy_weights
from ...geometry.beams import ConeBeam
from ...geometry.ranges import grown, overlap, slabs
from ..interpolation import pad_views
from ..projectors.base import fft_length
from ..projectors.cone import ConeProjector
from ..solver import Grid
from ..tv import filter_views
from .stacks import Stack, Workspace, read_beyond

_LARGEST_SLAB, _LARGEST_PIECE = 1 << 27, 1 << 21  # In values, for the projector and for other work.
_CROSSOVER = 1.5
_OUT_OF_PLACE = 0.05  # In voxels at the rim, up to which views count as evenly spaced.


def slab_height(values: int) -> int:
    """How many rows or slices of so many values the projector takes at once. Its vectors hold up to 16."""
    return int(np.clip(_LARGEST_SLAB // values // 16, 1, 4)) * 16


def piece_height(values: int) -> int:
    """The same for a worker's other tasks."""
    return int(np.clip(_LARGEST_PIECE // values, 4, 16))


class ConeGrid:
    """A cylinder of voxels, `size` of `pixel` columns across and each a row high, and the rays that cross it.

    The rays of the outer rows cross slices beyond the detector, so those are unknowns too. Views are `level`: divided
    by the projector's `slant`.
    """

    def __init__(
        self,
        angles: np.ndarray,
        shape: tuple[int, int],
        center: float,
        beam: ConeBeam,
        size: int,
        pixel: float,
        device: torch.device,
    ) -> None:
        rows, columns = shape
        self.size, self.device, self.rows = size, device, range(rows)
        self.projector = ConeProjector(
            angles, columns, center, size, pixel, beam=beam, rows=rows, radius=size * pixel / 2
        )
        crossed = grown(self.projector.slices_crossed(self.rows), -1)  # The last ones are copies of their neighbours.
        self.slices = range(min(crossed.start, 0), max(crossed.stop, rows))

        rim = math.asin(min(size * pixel / 2 / beam.focal_length, 0.9))
        self.shadow = float(min(np.abs(beam.column_at([-rim, rim], center) - center).max(), 4 * columns))
        """How far from the axis the cylinder reaches on the detector, in columns."""
        width = fft_length(2 * max(self.shadow, center + 1, columns - center) + 16)
        self._before = width // 2 - math.floor(center)
        self._wide = self.projector.widened(self._before, width)
        self.plane = Grid(self._wide, float(np.square(self._wide.shares()).sum() / math.pi), device)
        """The grid of one slice."""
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
        apart = _CROSSOVER / (real.size * real.pixel * math.pi / len(real.angles))
        broad = tensor(1 / (1 + (np.arange(response.shape[1]) / wide.columns / apart) ** 4))
        alone = np.minimum(2 * weights, 1) if is_full_turn(real.angles) else 1
        return [
            (response * broad, tensor(np.sqrt(slant * weights))),
            (response * (1 - broad), tensor(np.sqrt(slant * alone))),
        ]

    def coarser(self, divisor: int, rows: int) -> "ConeGrid":
        """The grid of voxels `divisor` times as large each way, for `rows` that each are the mean of so many."""
        fine, level = self.projector, self.projector.beam.level(len(self.rows))
        beam, shape = replace(fine.beam, source_row=(level + 0.5) / divisor - 0.5), (rows, fine.columns)
        return ConeGrid(fine.angles, shape, fine.center, beam, self.size // divisor, fine.pixel * divisor, self.device)

    def with_views(self, views: slice) -> "ConeGrid":
        """The same voxels, and a filter as if the scan had only these views."""
        rays, shape = self.projector, (len(self.rows), self.projector.columns)
        return ConeGrid(rays.angles[views], shape, rays.center, rays.beam, self.size, rays.pixel, self.device)

    def widen(self, views: Tensor, power: int = 2) -> Tensor:
        """`(..., views, columns)` on a detector that covers the cylinder, fading out beyond the real one."""
        return pad_views(views, self._before, self._wide.columns, self.projector.center, self.shadow, power)

    def filter(self, views: Tensor, power: int = 2) -> Tensor:
        """Widen and filter as FDK does, but leave out the detail which these views are too few to place."""
        wide = self.widen(views, power)
        return sum(filter_views(wide, *band) for band in self._bands)  # type: ignore[return-value]

    def beyond_detector(self, missing: Tensor) -> Tensor:
        """A mask `(..., views, columns)` on the wide detector, where all that the real one lacks is missing too."""
        return torch.nn.functional.pad(
            missing, [self._before, self._wide.columns - self._before - missing.shape[-1]], value=1
        )

    @property
    def peak_bytes(self) -> int:
        """Of the stacks that the solver keeps at a time, which are most during TV on this grid."""
        views = len(self.rows) * len(self._wide.angles) * (2 * self.projector.columns + 2 * self._wide.columns)
        return round(4 * (9.5 * len(self.slices) * self.size**2 + views))

    @property
    def row_piece(self) -> int:
        return piece_height(4 * len(self._wide.angles) * self._wide.columns)

    @property
    def slice_piece(self) -> int:
        return piece_height(self.size**2)

    def project(
        self, work: Workspace, volume: Stack, views: Geometry | None = None, rows: range | None = None
    ) -> Stack:
        """A pass to the level views that were measured, or to others."""
        projector = self.projector if views is None else self.projector.at(views.angles)
        return project_stack(work, projector, volume, rows or self.rows)

    def backproject(self, work: Workspace, filtered: Stack, reach: int = 1) -> Stack:
        """A pass from views on the wide detector. Its outermost rows stand in for the next `reach` beyond them."""
        return backproject_stack(work, self._wide, filtered, self.slices, grown(self.rows, reach))

    def filter_steady(self, profile: Tensor) -> Tensor:
        """`filter` of a row that is this `profile` in every view, as far as `backproject_steady` needs it."""
        views = len(self.projector.angles)
        return self.filter(profile.expand(views, -1))[: views // self._sectors]

    def backproject_steady(self, work: Workspace, filtered: Stack) -> Stack:
        """`backproject` for such rows. The sectors of an even, full turn give one image, each turned by its angle."""
        sector = self._wide.at(self._wide.angles[: len(self._wide.angles) // self._sectors])
        return backproject_stack(work, sector, filtered, self.slices, grown(self.rows, 1), self._sectors)

    def project_one(self, image: Tensor) -> Tensor:
        """The views of an upright object, which are those of a fan."""
        return _flat(self.projector).project_level(image[None])[0]

    def backproject_one(self, filtered: Tensor) -> Tensor:
        return _flat(self._wide).backproject_level(filtered[None])[0]


def _equal_sectors(angles: np.ndarray, tolerance: float) -> int:
    """4 or 2 if these are an even, full turn of so many equal parts, and otherwise 1."""
    drift = np.unwrap(angles) - angles[0] - np.arange(len(angles)) * 2 * math.pi / len(angles)
    return math.gcd(len(angles), 4) if np.abs(drift).max() <= tolerance else 1


def _flat(projector: ConeProjector) -> ConeProjector:
    flat = projector.between(range(1), range(1))
    flat.beam = replace(flat.beam, source_row=0.0)
    return flat


def _even_slabs(cells: range, most: int) -> list[range]:
    return list(slabs(cells, math.ceil(len(cells) / math.ceil(len(cells) / most)))) if cells else []


def project_stack(work: Workspace, projector: ConeProjector, volume: Stack, rows: range) -> Stack:
    """Each block of rows gathers from the slices that its rays cross, so no two tasks add to the same pixel."""
    most = slab_height(projector.size**2) * 3 // 2

    def task(block: range) -> list[Tensor]:
        first, *others = _even_slabs(projector.slices_crossed(block), most)
        views = projector.between(first, block).project_level(read_beyond(volume, first))
        for slab in others:
            views += projector.between(slab, block).project_level(read_beyond(volume, slab))
        return [views]

    return work.make(task, rows, slab_height(len(projector.angles) * projector.columns), alone=True)[0]


def backproject_stack(
    work: Workspace, projector: ConeProjector, views: Stack, slices: range, rows: range, sectors: int = 1
) -> Stack:
    """The same the other way. Where `rows` go beyond those of `views`, the outermost ones stand in.

    With 2 or 4 `sectors`, the views are taken to repeat so many times around the axis.
    """
    most = slab_height(len(projector.angles) * projector.columns) * 3 // 2

    def task(slab: range) -> list[Tensor]:
        first, *others = _even_slabs(overlap(projector.rows_reached(slab), rows), most) or [rows[:1]]
        volume = projector.between(slab, first).backproject_level(read_beyond(views, first))
        for block in others:
            volume += projector.between(slab, block).backproject_level(read_beyond(views, block))
        for quarters in (2, 1)[: sectors // 2]:
            volume += volume.rot90(quarters, (1, 2))
        return [volume]

    return work.make(task, slices, slab_height(projector.size**2), alone=True)[0]
