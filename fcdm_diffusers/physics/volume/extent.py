"""The grid on which a scan is solved. It must hold all that the rays cross of the object, whatever is asked for."""

import math

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from torch.nn.functional import adaptive_avg_pool1d

from ...geometry import Geometry
from ...geometry.poses import Poses
from ...geometry.trajectory import Trajectory
from ..filters import median5
from ..survey import Survey
from .cone_grid import ConeGrid
from .grid import SIZE_STEP, VolumeGrid
from .stacks import Stack, read_one
from .survey import bridged
from .trajectory_grid import TrajectoryGrid, columns_a_voxel

_WIDEST = 0.8  # A cone's radius, in distances to the source.
_SAMPLED_ROWS, _BINS, _SAMPLED_VIEWS = 64, 48, 512
_POINTS, _HEIGHTS = 13, 40
_STRAY = 0.002  # The share of the attenuated rays that may be flaws.


def grid_for(
    geometry: Geometry, shadow: float, pixel: float, device: torch.device, measured: tuple[Stack, Survey] | None = None
) -> VolumeGrid:
    """For an object whose `shadow` reaches so many columns from the axis, and voxels at least `pixel` columns wide.

    Off a circle, the `measured` views also tell how far up and down it goes.
    """
    if geometry.is_circular:
        beam, center = geometry.cone, geometry.center
        radius = np.abs(beam.offsets([center - shadow, center + shadow], center)).max()
        return ConeGrid(geometry, _size(min(radius, _WIDEST * beam.focal_length), pixel), pixel, device)
    trajectory = geometry.posed()
    voxel, slices = columns_a_voxel(trajectory), range(trajectory.shape[0])
    radius, capped = shadow / voxel, (False, False)
    if measured is not None:
        radius, slices, capped = _extent(trajectory, radius, *measured)
    pixel = voxel if voxel > 0.9 * pixel else pixel
    return TrajectoryGrid(trajectory, _size(radius * voxel, pixel), pixel, slices, device, trajectory.shares, capped)


def _size(radius: float, pixel: float) -> int:
    return SIZE_STEP * max(2, math.ceil(2 * radius / pixel / SIZE_STEP))


def _extent(
    geometry: Trajectory, shadow: float, measured: Stack, found: Survey
) -> tuple[float, range, tuple[bool, bool]]:
    """The radius in voxels, the slices, and whether air lies beyond their two ends, from the attenuated rays.

    No view of a laminography looks along the slices, so none tells where a wide plate ends above and below. There the
    geometry's shape is believed, unless an attenuated ray misses it.
    """
    views, slices = slice(None, None, len(geometry.angles) // _SAMPLED_VIEWS + 1), geometry.shape[0]
    poses, bins = geometry.poses.select(views), min(_BINS, geometry.columns)
    rows = np.unique(np.linspace(0, geometry.rows - 1, _SAMPLED_ROWS).round().astype(int))
    columns = (np.arange(bins) + 0.5) * geometry.columns / bins - 0.5
    sample = [
        adaptive_avg_pool1d(median5(bridged(read_one(measured, row))[views]).cpu(), bins) for row in rows.tolist()
    ]
    hit = (torch.stack(sample, 1) > 0.04 + 4 * found.noise * math.sqrt(bins / geometry.columns)).numpy() | (
        not found.sees_air
    )
    if not hit.any():
        return shadow, range(slices), (False, False)
    pixels, directions = (part[hit] for part in poses.rays(rows, columns))
    away = np.linalg.norm(poses.midpoints(rows, columns, geometry.flatness)[hit][:, :2], axis=1)
    width, height = np.median(poses.pitches(geometry.flatness), 1) * (
        geometry.columns / bins,
        geometry.rows / len(rows),
    )
    reach = max(geometry.center + 0.5, geometry.columns - 0.5 - geometry.center) * width * bins / geometry.columns
    radius = 1.03 * (float(np.quantile(away, 1 - _STRAY)) + width / 2) * max(shadow / (1.03 * reach), 1)
    if geometry.turns_about_z:
        radius = max(radius, _nearest_pass(geometry, shadow))
    tallest = slices / 2 + 3 * radius + float(np.abs(poses.foci(geometry.flatness)[:, 2]).max())
    heights = pixels[:, 2] + poses.chords(pixels, directions, radius, (-tallest, tallest)) * directions[:, 2]
    crossed = np.quantile(heights, [_STRAY / 20, 1 - _STRAY / 20]) + (-height, height)
    given = np.array([-slices, slices]) / 2
    crossed = np.array([min(crossed[0], given[0]), max(crossed[1], given[1])])
    air = ~binary_dilation(hit, np.ones((1, 3, 3), bool))
    faces = [_first_in_air(poses, air, radius, *ends) for ends in zip(given, crossed, strict=True)]
    ends, capped = crossed, (False, False)
    for tried in [faces] if geometry.looks_level else [given.tolist(), faces]:
        bounds = np.array([far if face is None else face for face, far in zip(tried, crossed, strict=True)])
        enter, leave = poses.chords(pixels, directions, radius, bounds + (-1, 1))
        if (leave <= enter).mean() <= _STRAY:
            ends, capped = bounds, (tried[0] is not None, tried[1] is not None)
            break
    return radius, range(math.floor(ends[0] + slices / 2), math.ceil(ends[1] + slices / 2)), capped


def _first_in_air(poses: Poses, air: np.ndarray, radius: float, start: float, stop: float) -> float | None:
    """The first height from `start` to `stop` where some view sees `air`, `(views, rows, bins)`, at every point."""
    x, y = np.meshgrid(*[np.linspace(-radius, radius, _POINTS)] * 2)
    inside, views = np.hypot(x, y) < 0.95 * radius, np.arange(len(air))[:, None]
    for height in np.linspace(start, stop, _HEIGHTS):
        rows, columns = poses.pixels_of(np.column_stack([x[inside], y[inside], np.full(inside.sum(), height)]))
        down, across = (rows + 0.5) / poses.rows, (columns + 0.5) / poses.columns
        seen = (down >= 0) & (down < 1) & (across >= 0) & (across < 1)
        if (
            (air[views, (down * seen * air.shape[1]).astype(int), (across * seen * air.shape[2]).astype(int)] & seen)
            .any(0)
            .all()
        ):
            return float(height)
    return None


def _nearest_pass(geometry: Trajectory, shadow: float) -> float:
    """How far from the axis a ray passes that is `shadow` beside it, in the plane that faces the source."""
    if geometry.parallel:
        return shadow
    away = float(
        np.median(np.linalg.norm(geometry.poses.foci(geometry.flatness) - geometry.poses.vectors[:, 0], axis=1))
    )
    return shadow * away / math.hypot(shadow, away)
