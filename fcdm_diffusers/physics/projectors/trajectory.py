"""The projector of any trajectory, its adjoint, and an approximate inverse."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...geometry import Geometry
from ...geometry.angles import middle
from ...geometry.poses import Poses, dot, unit
from ...geometry.trajectory import Trajectory
from ..interpolation import pad_views
from .base import LinearMap, ramp_filter
from .cone import form_for
from .cone_rays import Rays
from .rectifying import to_real, to_upright
from .upright import Upright, stands_along

_MOST_PIXELS = 2**24  # Of the views that are projected at once.


class PosedRays:
    """Between voxels `pixel` wide and `height` high, and a detector in `poses`. Slice 0 starts at the height `bottom`.

    Args:
        section: the (y, x) of a slice, whose middle is at x = y = 0.
        radius: voxels further from the z axis may be left out, which saves their time.
    """

    def __init__(
        self,
        poses: Poses,
        section: tuple[int, int],
        bottom: float,
        flatness: float,
        pixel: float = 1.0,
        height: float = 1.0,
        radius: float | None = None,
    ) -> None:
        self.poses, self.section, sides = poses, section, np.array([pixel, pixel, height])
        self._radius = radius / pixel if radius else math.hypot(*section) / 2
        shift = np.array([0, 0, -bottom / height - 0.5])
        in_voxels, foci = poses.mapped(1 / sides, shift), poses.foci(flatness) / sides + shift
        self._heights, axes = in_voxels.heights_crossed(self._radius), stands_along(in_voxels)
        self._groups = [
            (views, Upright.of(in_voxels.select(views), axis, foci[views], self._radius, sides))
            for axis in range(3)
            if len(views := np.flatnonzero(axes == axis))
        ]

    def views_of(self, slices: range) -> slice:
        """The run of views that holds all which may see these slices."""
        seeing = np.flatnonzero(self._sees(slices))
        return slice(int(seeing[0]), int(seeing[-1]) + 1) if len(seeing) else slice(0, 0)

    def _sees(self, slices: range) -> np.ndarray:
        return (self._heights[0] < slices.stop + 4) & (self._heights[1] > slices.start - 5)

    def _batches(
        self, slices: range, rows: range
    ) -> Iterator[tuple[np.ndarray, list[int], Rays, np.ndarray, int, int]]:
        """Views that see `slices`; the volume's axes in the kernels' order; their rays, maps, rows and columns."""
        sees, sides = self._sees(slices), np.array([*self.section[::-1], len(slices)])
        for views, upright in self._groups:
            places, along = np.flatnonzero(sees[views]), upright.axes[2]
            origin = np.array([0, 0, slices.start + middle(len(slices))]) - middle(sides[along]) * (
                np.arange(3) == along
            )
            count = max(1, _MOST_PIXELS // (len(rows) * self.poses.columns))
            for some in (places[first : first + count] for first in range(0, len(places), count)):
                stacked, maps, height, width = upright.part(some, rows, self.poses.columns, origin)
                rays = Rays(stacked, 1.0, 1.0, self._radius if along == 2 else math.inf, -0.5)
                yield views[some], [2 - axis for axis in upright.axes[::-1]], rays, maps, height, width

    def add_views(self, volume: Tensor, slices: range, views: Tensor, rows: range) -> None:
        """Add the line integrals of these slices to `views`, which are these rows of all views."""
        for some, order, rays, maps, height, width in self._batches(slices, rows):
            upright = form_for(volume, width).project(volume.permute(order), rays, height, width)
            views.index_add_(
                1, torch.as_tensor(some, device=views.device), to_real(upright, maps, len(rows), views.shape[2])
            )

    def add_slices(self, views: Tensor, rows: range, volume: Tensor, slices: range, first: int = 0) -> None:
        """The adjoint of `add_views`. `views` may be just those `views_of` these slices, from the `first` on."""
        for some, order, rays, maps, height, width in self._batches(slices, rows):
            upright, turned = to_upright(views[:, some - first], maps, height, width), volume.permute(order)
            turned += form_for(views, width).backproject(upright, rays, len(turned), (turned.shape[1], turned.shape[2]))


class TrajectoryProjector:
    """Maps volumes `(..., z, y, x)` to views `(..., rows, views, columns)` of any `geometry`. Lengths are in voxels."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry: Trajectory = geometry.posed()
        self._slices, self._rows = range(self.geometry.shape[0]), range(geometry.rows)
        self._rays = self._rays_to(self.geometry.poses)

    def _rays_to(self, poses: Poses) -> PosedRays:
        z, y, x = self.geometry.shape
        return PosedRays(poses, (y, x), -z / 2, self.geometry.flatness)

    def project(self, volumes: Tensor) -> Tensor:
        """Line integrals. Differentiable."""
        _check_shape("volumes", volumes, self.geometry.shape)
        return LinearMap.apply(volumes, self._project, self._backproject)

    def backproject(self, views: Tensor) -> Tensor:
        """The adjoint of `project`. Differentiable."""
        _check_shape("views", views, self._views_shape)
        return LinearMap.apply(views, self._backproject, self._project)

    def fbp(self, views: Tensor) -> Tensor:
        """Filtered back-projection, in attenuation per voxel. Differentiable.

        It filters along the rows, so it is the nearer to an inverse the more the source moves along them. It cannot
        give what no view measures, such as a laminography's missing cone.
        """
        _check_shape("views", views, self._views_shape)
        inverse, wide = RowFilter(self.geometry), copy.copy(self)
        wide._rays = self._rays_to(inverse.poses)
        return LinearMap.apply(inverse(views, self._rows), wide._backproject, wide._project)

    @property
    def _views_shape(self) -> tuple[int, int, int]:
        return len(self._rows), len(self._rays.poses), self._rays.poses.columns

    def _project(self, volumes: Tensor) -> Tensor:
        views = volumes.new_zeros(*volumes.shape[:-3], *self._views_shape)
        for volume, own in zip(
            volumes.detach().reshape(-1, *self.geometry.shape), views.view(-1, *self._views_shape), strict=True
        ):
            self._rays.add_views(volume, self._slices, own, self._rows)
        return views

    def _backproject(self, views: Tensor) -> Tensor:
        volumes = views.new_zeros(*views.shape[:-3], *self.geometry.shape)
        for own, volume in zip(
            views.detach().reshape(-1, *self._views_shape), volumes.view(-1, *self.geometry.shape), strict=True
        ):
            self._rays.add_slices(own, self._rows, volume, self._slices)
        return volumes


class RowFilter:
    """Weighs and filters rows so that the adjoint on the wider detector `poses` inverts them.

    They fade out beyond the real detector, or a truncated object's rim would glow.
    """

    def __init__(self, geometry: Trajectory) -> None:
        self._geometry, columns = geometry, geometry.columns
        self._margin = columns // 4 + 2 + round(abs(2 * geometry.center + 1 - columns))
        self._columns = range(-self._margin, columns + self._margin)
        self.poses = geometry.poses.window(range(geometry.rows), self._columns)
        self._row_heights, self._shares = geometry.poses.pitches(geometry.flatness)[1], geometry.shares

    def __call__(self, views: Tensor, rows: range) -> Tensor:
        geometry, at = self._geometry, np.array(self._columns)
        rim = max(geometry.center, geometry.columns - geometry.center) + geometry.columns / 4
        weights, cosines = (
            torch.as_tensor(part, dtype=views.dtype, device=views.device)
            for part in (
                self._shares.at(np.array(rows), at) * self._row_heights[:, None],
                squareness(geometry.poses, rows, at),
            )
        )
        wide = pad_views(views, self._margin, len(at), geometry.center, rim, 2)
        return ramp_filter(wide * weights * cosines) * cosines


def squareness(poses: Poses, rows: range, columns: np.ndarray) -> np.ndarray:
    """The cosine between each pixel's ray and the middle one, `(rows, views, columns)`."""
    if poses.parallel:
        return np.ones((1, 1, 1), np.float32)
    source, detector, across, down = poses.vectors.swapaxes(0, 1)
    length = np.linalg.norm(detector - source, axis=1, keepdims=True)
    way, across, down = unit(detector - source), across / length, down / length
    x, y = (
        (columns - middle(poses.columns)).astype(np.float32),
        (np.array(rows, np.float32) - middle(poses.rows))[:, None, None],
    )
    xx, xy, yy, xw, yw = (
        dot(*pair).astype(np.float32)[:, None]
        for pair in ((across, across), (across, down), (down, down), (across, way), (down, way))
    )
    onward = x * xw + y * yw
    return np.maximum(1 + onward, 0) / np.sqrt(1 + 2 * onward + x * x * xx + 2 * x * y * xy + y * y * yy)


def _check_shape(name: str, tensor: Tensor, shape: tuple[int, int, int]) -> None:
    if tuple(tensor.shape[-3:]) != shape or not tensor.is_floating_point():
        raise ValueError(
            f"{name} must be floats of shape (..., {str(shape)[1:]}, got {tensor.dtype} of shape {tuple(tensor.shape)}."
        )
