"""A volume's grid on any trajectory, and the passes between it and the views."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import zoom
from torch import Tensor

from ...geometry import Geometry
from ...geometry.angles import disc, middle, radii
from ...geometry.poses import Poses
from ...geometry.ranges import overlap
from ...geometry.redundancy import Shares
from ...geometry.trajectory import Trajectory
from ..projectors.trajectory import PosedRays, RowFilter, squareness
from ..solver import Plane
from ..tv import filter_views
from .grid import CROSSOVER, Inverse, VolumeGrid, WideDetector, even_slabs, slab_height
from .stacks import Stack, Workspace, each

_LEVELS = ((4, [12]), (2, [16]), (1, [16]))
_WITH_A_MISSING_CONE = ((4, [40]), (2, [40, 40]), (1, [30, 30]))  # Total variation alone fills it, and slowly.
_MOST_SLAB_VALUES = 1 << 22  # Of the rows that are projected at once, which all views of a helix have a part in.


@dataclass(frozen=True, eq=False)
class TrajectoryGrid(VolumeGrid):
    """Lengths are in columns, as wide as they mostly are in the volume. Slice 0 is the first of the geometry's."""

    geometry: Trajectory
    size: int
    pixel: float
    slices: range
    device: torch.device
    shares: Shares
    capped: tuple[bool, bool] = (False, False)
    divisor: int = 1

    @property
    def has_missing_cone(self) -> bool:  # type: ignore[override]
        return not self.geometry.looks_level

    @property
    def levels(self) -> Sequence[tuple[int, Sequence[int]]]:  # type: ignore[override]
        return _WITH_A_MISSING_CONE if self.has_missing_cone else _LEVELS

    @cached_property
    def voxel(self) -> float:
        """The width of the geometry's voxels."""
        return columns_a_voxel(self.geometry)

    @cached_property
    def wide(self) -> WideDetector:  # type: ignore[override]
        geometry, radius = self.geometry, self.size * self.pixel / 2
        if not geometry.parallel:
            away = np.linalg.norm(geometry.poses.foci(geometry.flatness) - geometry.poses.vectors[:, 0], axis=1)
            radius /= math.sqrt(1 - min(radius / (float(np.median(away)) * self.voxel), 0.8) ** 2)
        return WideDetector(geometry.center, geometry.columns, min(radius, 1.5 * geometry.columns))

    @cached_property
    def plane(self) -> Plane:  # type: ignore[override]
        share = float(np.median(self._typical_shares))
        inside, sparsity = self._tensor(disc(self.size)), self._tensor(radii(self.size) * share)
        return Plane(inside, sparsity, self.pixel, np.full(self.views_a_slice, math.pi / self.views_a_slice))

    @cached_property
    def views_a_slice(self) -> int:  # type: ignore[override]
        """The usual number that see a point of the axis."""
        poses = self.geometry.poses
        rows, _ = poses.pixels_of(poses.foci(self.geometry.flatness)[:: len(poses) // 16 + 1] * [0, 0, 1])
        return max(int(np.quantile((np.abs(rows - middle(poses.rows)) <= poses.rows / 2).sum(0), 0.7)), 4)

    def coarser(self, divisor: int) -> "TrajectoryGrid":
        geometry = self.geometry
        poses = geometry.poses.window(range(0, geometry.rows, divisor), range(geometry.columns))
        binned = replace(geometry, rows=poses.rows, centers=geometry.row_centers[::divisor], poses=poses)
        slices = range(self.slices.start // divisor, -(-self.slices.stop // divisor))
        shares = replace(self.shares, poses=poses)
        return TrajectoryGrid(
            binned, self.size // divisor, self.pixel * divisor, slices, self.device, shares, self.capped, divisor
        )

    def with_views(self, views: slice) -> "TrajectoryGrid":
        geometry = self.geometry.select(views)
        lattice = self.shares.lattice[views] * (len(self.geometry.angles) / len(geometry.angles))
        return replace(self, geometry=geometry, shares=Shares(geometry.poses, lattice, self.shares.heights[:, views]))

    def project(
        self, work: Workspace, volume: Stack, views: Geometry | None = None, rows: range | None = None
    ) -> Stack:
        rays = self._real_rays if views is None else self._rays(views.posed().poses)
        shape = len(rays.poses), rays.poses.columns

        def task(block: range) -> list[Tensor]:
            total = torch.zeros(len(block), *shape, dtype=torch.float32, device=self.device)
            for slab in even_slabs(self.slices, self.size**2):
                rays.add_views(volume.read(slab), slab, total, block)
            return [total]

        height = int(np.clip(_MOST_SLAB_VALUES // math.prod(shape) // 16, 1, 8)) * 16
        return work.make(task, rows or self.rows, height, alone=True)[0]

    def filter(self, views: Tensor, rows: range, power: int = 2) -> Tensor:
        """Two views of a line repeat each other only in the broad shapes, and only there are they weighed."""
        wide, at, (broad, fine) = self.wide.widen(views, power), np.array(self.wide.columns), self._responses
        cosines = self._tensor(squareness(self.geometry.poses, rows, at))
        weights = self._tensor(self.shares.at(np.array(rows), at)).div_(self._tensor(self._typical_shares)[:, None])
        return filter_views(wide, broad, weights.sqrt_() * cosines).add_(filter_views(wide, fine, cosines))

    def backproject(self, work: Workspace, filtered: Stack, endless: bool = False) -> Stack:
        return _backproject(work, self._wide_rays, filtered, self.slices, self.device)

    def norm(self, work: Workspace) -> float:
        def noise(index: int) -> list[Tensor]:
            return [self._tensor(np.random.default_rng(abs(index)).standard_normal((self.size,) * 2)) * self.plane.disc]

        def inside(part: range) -> list[Tensor]:
            values = pulled.read(part) * self.plane.disc
            return [values, values.square().sum((1, 2))]

        (image,), norms = work.make(each(noise), self.slices, self.slice_piece), []
        for _ in range(6):
            projected = self.project(work, image)
            (filtered,) = work.make(lambda part: [self.filter(projected.read(part), part)], self.rows, self.row_piece)  # noqa: B023
            pulled = self.backproject(work, filtered)
            work.release(image, projected, filtered)
            image, powers = work.make(inside, self.slices, self.slice_piece, 2)
            work.release(pulled)
            norms.append(float(powers.read(self.slices).sum().sqrt()))
        work.release(image)
        return norms[-1] / norms[-2]

    def unseen(self, work: Workspace, measured: Stack) -> Stack:
        height = self.voxel * self.divisor
        weights = self._tensor(self._pitches.prod(0) / (self.views_a_slice * self.pixel**2 * height))[:, None]
        (gaps,) = work.make(lambda part: [measured.read(part).isnan() * weights], self.rows, self.row_piece)
        shares, width = (
            _backproject(work, self._real_rays, gaps, self.slices, self.device),
            self.size * self.pixel / self.voxel,
        )

        def total(index: int) -> list[Tensor]:
            lost = self._tensor(_lost(self.geometry, index, (self.size,) * 2, (width,) * 2))
            return [(shares.read(range(index, index + 1))[0] + lost).clamp_(0, 1).mul_(self.plane.disc).half()]

        (unseen,) = work.make(each(total), self.slices, self.slice_piece)
        work.release(gaps, shares)
        return unseen

    def by_slice(self, work: Workspace, views: Stack) -> Stack:
        """The rows on which the slice's middle falls. A view has the same place for all slices that it sees."""
        poses, count = self.geometry.poses, self.views_a_slice

        def task(part: range) -> list[Tensor]:
            rows = poses.pixels_of(np.outer(np.array(part) - middle(self.geometry.shape[0]), [0, 0, 1]))[0].T
            chosen = np.argsort(np.abs(rows - middle(poses.rows)), 1, kind="stable")[:, :count]
            chosen = np.take_along_axis(chosen, np.argsort(chosen % count, 1, kind="stable"), 1)
            rows = np.rint(np.take_along_axis(rows, chosen, 1).clip(0, poses.rows - 1)).astype(int)
            held = views.read(range(rows.min(), rows.max() + 1), slice(chosen.min(), chosen.max() + 1))
            return [held[rows - rows.min(), chosen - chosen.min()]]

        (stack,) = work.make(task, self.slices, 16)
        work.release(views)
        return stack

    def inverse(self, geometry: Geometry, size: int) -> Inverse:
        return TrajectoryInverse(geometry.posed(), self.geometry, self.voxel, self.device)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.device)

    def _rays(self, poses: Poses) -> PosedRays:
        geometry, voxel, sides = self.geometry, self.voxel, (self.pixel, self.voxel * self.divisor)
        bottom, radius = -geometry.shape[0] / 2 * voxel, self.size * self.pixel / 2
        return PosedRays(poses.mapped(voxel), (self.size,) * 2, bottom, geometry.flatness, *sides, radius)

    @cached_property
    def _real_rays(self) -> PosedRays:
        return self._rays(self.geometry.poses)

    @cached_property
    def _wide_rays(self) -> PosedRays:
        return self._rays(self.geometry.poses.window(self.rows, self.wide.columns))

    @cached_property
    def _pitches(self) -> np.ndarray:
        return self.geometry.poses.pitches(self.geometry.flatness) * self.voxel

    @cached_property
    def _typical_shares(self) -> np.ndarray:
        return self.shares.lattice.mean((1, 2))

    @cached_property
    def _responses(self) -> tuple[Tensor, Tensor]:
        """The ramp, capped where a view stands for no more than its own rays can tell, in a broad and a fine band."""
        poses, (width, height), period = self.geometry.poses, self._pitches[..., None], len(self.wide.columns)
        ends = np.array([self.slices.start, self.slices.stop]) * self.divisor - self.geometry.shape[0] / 2
        radius, at = (
            self.size * self.pixel / 2 / self.voxel,
            (np.linspace(0, n - 1, 7) for n in (poses.rows, poses.columns)),
        )
        chords = np.diff(poses.chords(*poses.rays(*at), radius, ends), axis=0).max((0, 2, 3))
        longest = self.voxel * np.maximum(chords, np.median(chords) + 1)[:, None]
        frequencies = np.maximum(np.arange(period // 2), 0.25) / period / width
        ramp = self._typical_shares[:, None] * frequencies * longest
        response = np.minimum(ramp, 1) / longest * width * height / (self.pixel**2 * self.voxel * self.divisor)
        response = (response * (frequencies <= 0.5 / self.pixel))[
            :, : math.ceil(period / 2 * min(width.max() / self.pixel, 1))
        ]
        broad = 1 / (1 + (ramp[:, : response.shape[1]] / CROSSOVER) ** 4)
        return self._tensor(response * broad), self._tensor(response * (1 - broad))


class TrajectoryInverse(Inverse):
    """From the views of `dense`, of which those of `measured` tell how well a voxel is seen."""

    def __init__(self, dense: Trajectory, measured: Trajectory, voxel: float, device: torch.device) -> None:
        (slices, *section), self._measured, self._device = dense.shape, measured, device
        self.shape, self.voxel, self._filter = (section[0], section[1]), voxel, RowFilter(dense)
        self._rays = PosedRays(self._filter.poses, self.shape, -slices / 2, dense.flatness)

    def rows_for(self, slices: range) -> range:
        return range(self._measured.rows)

    def filter(self, views: Tensor, row: int) -> Tensor:
        return self._filter(views[None], range(row, row + 1))[0] / self.voxel

    def backproject(self, work: Workspace, filtered: Stack, slices: range) -> Stack:
        return _backproject(work, self._rays, filtered, slices, self._device)

    def coverage(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(self.shape), _lost(self._measured, index, self.shape, self.shape)


def columns_a_voxel(geometry: Trajectory) -> float:
    return 1 / float(np.median(geometry.poses.pitches(geometry.flatness)[0]))


def _lost(geometry: Trajectory, index: int, shape: tuple[int, int], sides: tuple[float, float]) -> np.ndarray:
    lattice = geometry.lost_shares(index, *sides[::-1])
    return zoom(lattice, np.divide(shape, lattice.shape), order=1, mode="nearest") if lattice.any() else np.zeros(shape)


def _backproject(work: Workspace, rays: PosedRays, views: Stack, slices: range, device: torch.device) -> Stack:
    """Each slab gathers from the views that see it, so no two tasks add to the same voxel."""

    def task(slab: range) -> list[Tensor]:
        total, seeing = torch.zeros(len(slab), *rays.section, dtype=torch.float32, device=device), rays.views_of(slab)
        values = (seeing.stop - seeing.start) * rays.poses.columns
        for block in even_slabs(overlap(views.cells, range(rays.poses.rows)), values) if values else []:
            rays.add_slices(views.read(block, seeing), block, total, slab, seeing.start)
        return [total]

    return work.make(task, slices, slab_height(math.prod(rays.section)), alone=True)[0]
