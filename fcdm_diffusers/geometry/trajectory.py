"""The geometry of a scan that is not one upright circle."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import path
from .angles import FEWEST_VIEWS, middle
from .coverage import too_few_rays
from .poses import Poses, Shape, dot, unit
from .redundancy import Shares
from .scan import Geometry
from .wedge import Arc

MOST_VOXELS_A_SIDE = 2**14
_ARC = 1.5 * math.pi  # Of an unrolled path. It closes with its widest gap, and is never taken for a half turn.
_WIDEST_CONE = 50.0  # Degrees, from the middle ray to a corner's.
_LEVEL = math.sin(math.radians(10))
_TALL = 0.1  # The flatness of a volume whose shape is still to be chosen.
_LATTICE = 17


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory(Geometry):
    """Each view has a pose of its own. `angles` say how far it has turned about the z axis, until it is `unrolled`."""

    poses: Poses = field(repr=False)
    """In voxels."""
    grid: Shape
    voxel: float

    @classmethod
    def of(cls, poses: Poses, shape: ArrayLike | None = None, voxel_size: float | None = None) -> "Trajectory":
        """By default a voxel is as wide as a column is in the volume, and the volume holds all that was seen."""
        _check(poses)
        if voxel_size is not None and not 0 < voxel_size < math.inf:
            raise ValueError(f"voxel_size must be a length above zero, got {voxel_size!r}.")
        column = float(np.median(poses.pitches(_TALL)[0]))
        voxel = float(voxel_size or f"{column:.6g}")
        if not 1 / 16 <= voxel / column <= poses.columns / 4:
            raise ValueError(
                f"Voxels of {voxel:g} do not go with columns that are {column:.3g} wide in the volume. Give the voxel "
                "size in the unit of the geometry's lengths."
            )
        poses = poses.mapped(1 / voxel)
        grid = _checked_shape(_all_that_was_seen(poses) if shape is None else shape)
        axis = np.median(poses.pixels_of(poses.foci(_TALL)[:, None] * [0, 0, 1])[1]).clip(0, poses.columns - 1)
        detector = poses.rows, poses.columns, np.full(poses.rows, axis)
        trajectory = cls(path.azimuths(poses), *detector, poses=poses, grid=grid, voxel=voxel)
        trajectory._check_sight()
        return trajectory

    @property
    def shape(self) -> Shape:
        return self.grid

    @property
    def voxel_size(self) -> float:
        return self.voxel

    @property
    def vectors(self) -> np.ndarray:
        return self.poses.mapped(self.voxel).vectors.reshape(-1, 12)

    @property
    def parallel(self) -> bool:
        return self.poses.parallel

    @property
    def is_circular(self) -> bool:
        return False

    @property
    def flatness(self) -> float:
        return max(self.grid[1:]) / self.grid[0]

    @property
    def looks_level(self) -> bool:
        """Whether some views look along the slices, and so show where the object ends above and below."""
        return bool(np.abs(self.poses.directions[:, 2]).min() < _LEVEL)

    @property
    def turns_about_z(self) -> bool:
        return _turns_about_z(self.poses)

    def select(self, views: Any) -> "Trajectory":
        return replace(self, angles=self.angles[views], poses=self.poses.select(views))

    def at(self, angles: np.ndarray) -> "Trajectory":
        if self.winding is None:
            raise ValueError("Angles do not place a view on a free trajectory. Give target_geometry for target_angles.")
        return replace(self, angles=angles, poses=path.between(self.poses, self.angles, angles))

    def subdivided(self, factor: int) -> "Trajectory":
        """The `distinct` views, with `factor` − 1 more between each two."""
        unrolled, own = self.unrolled(self)[0], self.distinct()[0]
        steps, between = np.arange(len(own)), np.arange(factor * (len(own) - 1) + 1) / factor
        poses = unrolled.at(np.interp(between, steps, unrolled.angles[own])).poses
        poses.vectors[::factor] = self.poses.vectors[own]
        return replace(self, angles=np.interp(between, steps, np.unwrap(self.angles[own])), poses=poses)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first view of each pose, in order along the path; and for each view, its pose's place among those."""
        return np.unique(self.unrolled(self)[0].angles, return_index=True, return_inverse=True)[1:]

    def record(self) -> dict[str, Any]:
        """The arguments of `from_vectors` but the detector's size, fit for JSON."""
        return {
            "vectors": self.vectors.tolist(),
            "shape": self.grid,
            "voxel_size": self.voxel,
            "parallel": self.parallel,
        }

    def followed_by(self, other: Geometry) -> "Trajectory":
        vectors = np.concatenate([self.poses.vectors, other.posed().poses.vectors])
        return replace(self, angles=np.r_[self.angles, other.angles], poses=replace(self.poses, vectors=vectors))

    def cropped(self, rows: range) -> "Trajectory":
        poses = self.poses.window(rows, range(self.columns))
        return replace(self, rows=len(rows), centers=self.row_centers[: len(rows)], poses=poses)

    def binned(self, factor: int) -> "Trajectory":
        """With pixels and voxels so many times as large each way. Pixels that do not fill a bin are left out."""
        rows, columns = (range(0, count - count % factor, factor) for count in (self.rows, self.columns))
        poses, (z, y, x) = (
            self.poses.window(rows, columns).mapped(1 / factor),
            (-(-side // factor) for side in self.grid),
        )
        detector = {
            "rows": len(rows),
            "columns": len(columns),
            "centers": np.full(len(rows), (self.center + 0.5) / factor - 0.5),
        }
        return replace(self, poses=poses, grid=(z, y, x), voxel=self.voxel * factor, **detector)  # type: ignore[arg-type]

    def about(self, center: float | ArrayLike) -> "Trajectory":
        """The poses leave nothing open."""
        return self

    def posed(self) -> "Trajectory":
        return self

    def unrolled(self, targets: Geometry) -> tuple["Trajectory", "Trajectory"]:
        if self.winding is not None and targets is self:
            return self, self
        way, others = path.Path(self.poses, self.flatness), targets.posed()
        poses, winding = others.poses.mapped(others.voxel / self.voxel), max(float(way.places.max()), 1e-9) / _ARC
        own = replace(self, angles=way.places / winding, winding=winding)
        return own, own if targets is self else replace(own, angles=way.locate(poses) / winding, poses=poses)

    def trial_rows(self, heights_of: Callable[[range], Iterable[float]], count: int) -> range:
        return range(self.rows)

    @cached_property
    def shares(self) -> Shares:
        return Shares.of(self.poses, math.hypot(*self.grid[1:]) / 2, self.flatness)

    def lost_shares(self, index: float, width: float, height: float) -> np.ndarray:
        """How much is lacking of the directions that surround the best seen voxels, on a lattice across a slice."""
        x, y = np.meshgrid(*(np.linspace(-side / 2, side / 2, _LATTICE) for side in (width, height)))
        around = self.shares.around(
            np.column_stack([x.ravel(), y.ravel(), np.full(x.size, index - middle(self.grid[0]))])
        )
        return (1 - around / (0.85 * self._fullest)).clip(0, 1).reshape(x.shape)

    @cached_property
    def _fullest(self) -> float:
        foci = self.poses.foci(self.flatness)[:: len(self.poses) // 32 + 1]
        return float(np.quantile([self.shares.around(focus[None] * [0, 0, 1]) for focus in foci], 0.7)) or math.pi

    @property
    def arc(self) -> Arc | None:
        """Only level rays leave a wedge that is the same in each slice."""
        if np.abs(self.poses.directions[:, 2]).max() >= _LEVEL:
            return None
        _, edges = self.poses.rays(middle(self.rows), [-0.5, self.columns - 0.5])
        opening = np.arccos(dot(edges[:, 0, 0], edges[:, 0, 1]).clip(-1, 1))
        return Arc.of(path.azimuths(self.poses), float(np.median(opening)) / 2)

    def unseen_warning(self, slices: range) -> str | None:
        inner = 0.6 * min(self.grid[1:])
        return too_few_rays(slices, np.array([1 - self.lost_shares(index, inner, inner).mean() for index in slices]))

    def _check_sight(self) -> None:
        at = (np.linspace(0, count - 1, 9) for count in (self.rows, self.columns))
        ends = -self.grid[0] / 2, self.grid[0] / 2
        enter, leave = self.poses.chords(*self.poses.rays(*at), math.hypot(*self.grid[1:]) / 2, ends)
        row, column = self.poses.pixels_of(np.zeros((1, 3)))
        sees_middle = (np.abs(row - middle(self.rows)) < self.rows / 2) & (
            np.abs(column - middle(self.columns)) < self.columns / 2
        )
        if (count := int(((leave > enter).any((1, 2)) | sees_middle[:, 0]).sum())) < min(FEWEST_VIEWS, len(self.poses)):
            raise ValueError(
                f"Only {count} of the {len(self.poses)} views see anything of the volume, which is {self.grid} voxels "
                f"of {self.voxel:g} about the origin. The vectors must count from the volume's middle, in that unit."
            )


def _check(poses: Poses) -> None:
    """Refuse poses that no instrument can have."""

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            view = int(np.flatnonzero(wrong)[0])
            raise ValueError(
                f"The vectors of view {view} {cause}: {np.array2string(poses.vectors[view].ravel(), 999, 4)}."
            )

    refuse(~np.isfinite(poses.vectors).all((1, 2)), "are not all finite")
    source, detector, across, down = poses.vectors.swapaxes(0, 1)
    edges = np.stack([across, down, source if poses.parallel else detector - source], 1)
    flat = np.abs(np.linalg.det(edges)) <= 0.1 * np.linalg.norm(edges, axis=2).prod(1)
    order = "the rays' direction" if poses.parallel else "the source"
    refuse(
        flat,
        f"give no detector that faces the beam. They are {order}, the detector's middle, and the steps "
        "to the next column and row",
    )
    if not poses.parallel:
        hint = "If the first three are the direction of a parallel beam, say that it is parallel"
        narrowest = dot(poses.corners[1], poses.directions[:, None]).min(1)
        refuse(narrowest < math.cos(math.radians(_WIDEST_CONE)), f"give a cone of over {2 * _WIDEST_CONE:g}°. {hint}")
        refuse(dot(poses.foci(_TALL) - source, unit(detector - source)) <= 0, f"look away from the volume. {hint}")


def _checked_shape(shape: ArrayLike) -> Shape:
    sides = np.asarray(shape)
    if sides.shape != (3,) or sides.dtype.kind not in "iu" or not ((sides >= 1) & (sides <= MOST_VOXELS_A_SIDE)).all():
        raise ValueError(
            f"The shape must be three whole numbers (z, y, x) from 1 to {MOST_VOXELS_A_SIDE:,}, got {shape!r}. "
            "The vectors must count from its middle."
        )
    return int(sides[0]), int(sides[1]), int(sides[2])


def _all_that_was_seen(poses: Poses) -> Shape:
    """As wide as the detector, or as far as its rays pass from the axis; as tall as the middle column's cross it."""
    wide = poses.midpoints(middle(poses.rows), [-0.5, poses.columns - 0.5], _TALL)
    tall = poses.midpoints([-0.5, poses.rows - 0.5], middle(poses.columns), 1e-3 if _turns_about_z(poses) else 1.0)
    both = wide if _turns_about_z(poses) else np.concatenate([wide[:, 0], tall[:, :, 0]], 1)
    width = round(2 * float(np.quantile(np.linalg.norm(both[..., :2], axis=-1).reshape(len(poses), -1).max(1), 0.9)))
    height = max(float(np.abs(part[..., 2]).max()) for part in (wide, tall))
    width = max(width, round(poses.columns * float(np.median(poses.pitches(_TALL)[0]))))
    return max(round(2 * height), 1), width, width


def _turns_about_z(poses: Poses) -> bool:
    return bool(np.abs(poses.directions[:, 2]).max() < 0.95)
