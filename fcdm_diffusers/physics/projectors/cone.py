"""The cone-beam projector, its adjoint and FDK."""

import copy
import math
from dataclasses import replace
from types import ModuleType

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.angles import Centers
from ...geometry.arcs import half_arc_shares, redundancy_weights
from ...geometry.beams import ConeBeam
from .. import compiled
from ..interpolation import pad_views
from . import cone_kernels, cone_rays
from .base import LinearMap, Projector, ramp_filter


def form_for(like: Tensor, columns: int) -> ModuleType:
    """The module whose `project` and `backproject` serve such a tensor."""
    if compiled.runs_fused(like):
        from ..fused import cone

        return cone
    tuned = compiled.runs_compiled(like) and like.dtype == torch.float32 and columns >= cone_kernels.FEWEST_COLUMNS
    return cone_kernels if tuned else cone_rays


class ConeProjector(Projector):
    """Maps volumes `(..., slices, size, size)` to views `(..., rows, views, columns)` along the rays of `beam`.

    Lengths are in `beam.column_width`. Voxels are `pixel` wide and one row high. The other arguments are `Projector`'s.

    Args:
        rows: the detector's height. By default that of the volume or the views in each call.
        slices: the indices of the volume's slices, which may lie beyond the detector. By default those of its rows.
        radius: voxels further from the axis are left out, which saves their time.
    """

    def __init__(
        self,
        angles: ArrayLike,
        columns: int,
        center: float | None = None,
        size: int | None = None,
        pixel: float = 1.0,
        *,
        beam: ConeBeam,
        rows: int | None = None,
        slices: range | None = None,
        radius: float | None = None,
    ) -> None:
        super().__init__(angles, columns, center, size, pixel)
        if rows is None and slices is not None:
            raise ValueError("Give the detector's rows together with slices.")
        self.beam = beam if rows is None else beam.cropped(0, rows)
        self.rows = None if rows is None else range(rows)
        self.slices = self.rows if slices is None else slices
        self.radius = radius or self.size * pixel / math.sqrt(2)

    def about(self, center: Centers) -> "ConeProjector":
        return self._moved(center)

    def at(self, angles: np.ndarray) -> "ConeProjector":
        """The same scanner at other angles."""
        turned = copy.copy(self)
        turned.angles = angles
        return turned

    def between(self, slices: range, rows: range) -> "ConeProjector":
        """The projector from these slices to these rows. Those of the slabs of a volume sum to the whole one."""
        if self.beam.source_row is None:
            raise ValueError("A slab needs the detector's rows, or the beam's source_row.")
        slab = copy.copy(self)
        slab.slices, slab.rows = slices, rows
        return slab

    def slices_crossed(self, rows: range) -> range:
        """The slices that the rays of these rows cross."""
        return self.beam.slices_crossed(rows, self.center, self.radius)

    def rows_reached(self, slices: range) -> range:
        """The rows on which these slices cast a shadow, on the detector or beyond it."""
        return self.beam.rows_reached(slices, self.center, self.radius)

    def half_shares(self) -> np.ndarray:
        return half_arc_shares(self.angles)

    def shares(self) -> np.ndarray:
        return self.half_shares().sum(0)

    def ray_weights(self) -> np.ndarray:
        """For a short scan, or an offset detector."""
        return redundancy_weights(self.angles, self.beam, self.center, self.columns, np.arange(self.columns))

    def _for(self, name: str, given: Tensor, cells: range | None) -> "ConeProjector":
        """This projector with its rows settled, after a check of the height of what was `given`."""
        if given.ndim < 3 or (cells is not None and given.shape[-3] != len(cells)):
            count = "adjacent" if cells is None else len(cells)
            raise ValueError(f"A cone beam needs a stack of {count} {name}, got the shape {tuple(given.shape)}.")
        if cells is not None:
            return self
        settled = copy.copy(self)
        settled.beam = self.beam.cropped(0, given.shape[-3])
        settled.slices = settled.rows = range(given.shape[-3])
        return settled

    def _extent(self) -> tuple[range, range, float]:
        assert self.slices is not None and self.rows is not None and self.beam.source_row is not None
        return self.slices, self.rows, self.beam.source_row

    def _rays(self) -> cone_rays.Rays:
        slices, rows, level = self._extent()
        sense, focal, facing = self.beam.sense or 1, self.beam.focal_length, self.beam.facing(self.center)
        turned = self.angles - sense * math.atan((self.center - facing) / focal)
        source = sense * focal * np.stack([-np.sin(self.angles), np.cos(self.angles)])
        view = cone_rays.View(
            source[0], source[1], np.cos(turned), np.sin(turned), focal, facing, level, rows.start - 0.5 - level
        )
        return cone_rays.Rays(view.stacked(), float(sense), float(self.pixel), float(self.radius), slices.start - 0.5)

    def slant(self, like: Tensor) -> Tensor:
        """How much longer each ray is than its shadow in the source's plane, `(rows, 1, columns)`."""
        _, rows, level = self._extent()
        across = np.hypot(np.arange(self.columns) - self.beam.facing(self.center), self.beam.focal_length)
        slant = np.hypot(1, (np.asarray(rows)[:, None, None] - level) / across)
        return torch.as_tensor(slant, dtype=like.dtype, device=like.device)

    def project_level(self, volume: Tensor) -> Tensor:
        """The line integrals of one volume over their `slant`. An upright rod looks the same in all rows."""
        if volume.requires_grad and torch.is_grad_enabled():
            return LinearMap.apply(volume, self.project_level, self.backproject_level).clone()
        return form_for(volume, self.columns).project(volume, self._rays(), len(self._extent()[1]), self.columns)

    def backproject_level(self, views: Tensor) -> Tensor:
        """The adjoint of `project_level`."""
        if views.requires_grad and torch.is_grad_enabled():  # A copy, to which callers may add.
            return LinearMap.apply(views, self.backproject_level, self.project_level).clone()
        return form_for(views, self.columns).backproject(
            views, self._rays(), len(self._extent()[0]), (self.size, self.size)
        )

    def _project(self, images: Tensor) -> Tensor:
        cone = self._for("slices", images, self.slices)
        views = [cone.project_level(volume) for volume in images.reshape(-1, *images.shape[-3:])]
        return torch.stack(views).mul_(cone.slant(images)).reshape(*images.shape[:-3], *views[0].shape)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        cone = self._for("rows", sinograms, self.rows)
        stacks = (sinograms * cone.slant(sinograms)).reshape(-1, *sinograms.shape[-3:])
        volumes = [cone.backproject_level(views) for views in stacks]
        return torch.stack(volumes).reshape(*sinograms.shape[:-3], *volumes[0].shape)

    def widened(self, before: int, columns: int) -> "ConeProjector":
        """The same rays on a detector of `columns`, that starts so many columns `before` this one."""
        wide = self._moved(self.center + before)
        wide.columns = columns
        wide.beam = replace(self.beam, source_column=self.beam.facing(self.center) + before)
        return wide

    def _margins(self) -> tuple[int, int]:
        """The columns that FDK adds on either side. Beyond an offset detector's short side, voxels still pass."""
        mirrored = self.beam.column_at(-self.beam.fan_angles([0, self.columns - 1], self.center), self.center)
        ends = np.clip([-min(mirrored), max(mirrored) + 1 - self.columns], 0, 2 * self.columns)
        return math.ceil(ends[0]) + self.columns // 4 + 2, math.ceil(ends[1]) + self.columns // 4 + 2

    def for_fdk(self) -> "ConeProjector":
        """The projector whose `backproject_level` finishes what `filter_for_fdk` starts."""
        before, after = self._margins()
        return self.widened(before, before + self.columns + after)

    def filter_for_fdk(self, sinograms: Tensor) -> Tensor:
        """Weigh and filter these rows. They fade out beyond the detector, or a truncated object's rim would glow."""

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, dtype=sinograms.dtype, device=sinograms.device)

        wide, before = self.for_fdk(), self._margins()[0]
        at, rim = np.arange(wide.columns) - before, max(self.center, self.columns - self.center) + self.columns / 4
        weights = redundancy_weights(self.angles, self.beam, self.center, self.columns, at)
        views = pad_views(sinograms / self.slant(sinograms), before, wide.columns, self.center, rim, 2)
        views = views * tensor(weights * np.cos(self.beam.fan_angles(at, self.center)))
        return ramp_filter(views) * tensor(np.outer(self.shares(), wide.squareness()) / self.pixel**2)

    def fbp(self, sinograms: Tensor) -> Tensor:
        """Feldkamp, Davis and Kress' reconstruction, in attenuation per `beam.column_width`. Differentiable.

        It weighs a short scan and an offset detector. Where a voxel's ray misses the rows, the outermost stands in.
        """
        cone = self._for("rows", sinograms, self.rows)
        slices, rows, _ = cone._extent()
        reached = cone.rows_reached(slices)
        nearest = torch.as_tensor(np.clip(reached, rows.start, rows.stop - 1) - rows.start, device=sinograms.device)
        wide, views = cone.for_fdk().between(slices, reached), cone.filter_for_fdk(sinograms)
        return wide.backproject(views.index_select(-3, nearest).div_(wide.slant(views)))

    def squareness(self) -> np.ndarray:
        """The cosine between each column's ray and the detector's normal. With it, the adjoint has FDK's weight m²."""
        return np.cos(np.arctan((np.arange(self.columns) - self.beam.facing(self.center)) / self.beam.focal_length))
