"""For views in any pose, the upright detectors on which the cone beam's kernels can project them.

A view is fixed by its source. Two detectors of one source differ by a homography, which costs little beside the
projection. So each view gets a detector that stands along one axis of the volume, with pixels as close as its own.
Where the real one stands so already, as in a helix or a parallel laminography, the pixels are the same and nothing is
blurred.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...geometry.poses import Poses, dot, unit
from .cone_rays import View
from .rectifying import MARGIN

_FAR = 1e7  # The source of a parallel beam, in voxels.
_STEEPEST = np.sin(np.radians(50))  # Of a ray to the slices. Steeper views stand along another axis.
_AXES = {0: [1, 2, 0], 1: [0, 2, 1], 2: [0, 1, 2]}  # For each axis to stand along: to the right, downwards, and it.


def stands_along(poses: Poses) -> np.ndarray:
    """For each view 0, 1 or 2: x, y or z."""
    slopes = np.abs(poses.corners[1]).max(1)
    return np.where(slopes[:, 2] <= _STEEPEST, 2, slopes.argmin(1))


@dataclass(frozen=True)
class Upright:
    """The detectors of some views that stand along one axis, in the kernels' frame."""

    axes: list[int]
    view: View
    """With a value for each view, counted from the pixel that the real detector's middle one falls on."""
    maps: np.ndarray
    """As in `rectifying`."""

    @classmethod
    def of(cls, poses: Poses, axis: int, foci: np.ndarray, reach: float, sides: np.ndarray) -> "Upright":
        """Lengths are in voxels, whose true `sides` may differ. The volume reaches so far from the `foci`."""
        axes, flip, up = _AXES[axis], np.array([1, -1, 1]), np.array([0.0, 0.0, 1.0])
        poses = replace(poses, vectors=poses.vectors[..., axes] * flip)
        (source, _, across, down), way, foci = poses.vectors.swapaxes(0, 1), poses.directions, foci[:, axes] * flip
        normal = unit(way * [1, 1, 0])
        if poses.parallel:
            source = foci - way * (_FAR / dot(way, normal))[:, None]
        else:  # A detector that is nearly square to the beam keeps its own direction.
            own = unit(np.cross(across, down)) * [1, 1, 0]
            along = dot(own, normal)[:, None]
            normal = unit(np.where(np.abs(along) > 0.85, own * np.sign(along), normal))
        right, focal = np.cross(up, normal), dot(foci - source, normal)

        # From (column, row, 1) to the ray, and to where it meets the upright plane: sideways and up from the focus.
        first = poses.rays(0, 0)[0][:, 0, 0]
        points = np.stack([across, down, first - (foci if poses.parallel else source)], 2)
        rays = np.stack([0 * way, 0 * way, way], 2) if poses.parallel else points
        depth, toward = np.einsum("vi,vij->vj", normal, rays), way if poses.parallel else foci - source
        hits = (
            points
            - toward[..., None] * (np.einsum("vi,vij->vj", normal, points) / dot(toward, normal)[:, None])[:, None]
        )
        hits = np.stack([np.einsum("vi,vij->vj", right, hits), hits[:, 2]], 1)
        hits *= (depth[:, 2] if poses.parallel else focal)[:, None, None]

        anchor = np.array([poses.columns // 2, poses.rows // 2, 1.0])
        at = hits @ anchor / (depth @ anchor)[:, None]
        hits -= at[..., None] * depth[:, None]
        pitch = np.linalg.norm(hits[..., :2], axis=2) / (depth @ anchor)[:, None]
        pitch[:, 1] = np.minimum(
            pitch[:, 1], 1.999 / np.minimum(1 + reach / focal, 1.999)
        )  # A row spans up to two slices.
        maps = np.concatenate([hits / pitch[..., None], depth[:, None], rays * sides[axes][:, None], rays[:, :2]], 1)
        level, facing = foci[:, 2] + at[:, 1], (dot(source - foci, right) - at[:, 0]) / pitch[:, 0]
        rise = (level - source[:, 2]) / focal
        view = View(
            source[:, 0],
            source[:, 1],
            right[:, 0],
            right[:, 1],
            focal,
            facing,
            level,
            0 * focal,
            rise,
            1 / pitch[:, 0],
            pitch[:, 1],
        )
        return cls(axes, view, maps)

    def part(
        self, views: Any, rows: range, columns: int, origin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int, int]:
        """For some views and real rows: the kernels' views, the maps, and the upright detector's rows and columns.

        `origin` is the (x, y, z) of the middle of the volume's cross-section, where its slice 0 is.
        """
        maps, view = self.maps[views].copy(), View._make(part[views] for part in self.view)
        maps[..., 2] += maps[..., 1] * rows.start
        corners = maps[:, :3] @ np.array([[0, columns - 1] * 2, [0, 0] + [len(rows) - 1] * 2, [1] * 4])
        corners = corners[:, :2] / corners[:, 2:]
        first = np.floor(corners.min(2)) - MARGIN
        width, height = (np.ceil(corners.max(2) - first).max(0) + MARGIN + 1).astype(int).tolist()
        maps[:, :2] -= first[..., None] * maps[:, 2:3]
        x, y, z = origin[self.axes]
        view = view._replace(
            source_x=view.source_x - x,
            source_y=view.source_y + y,
            level=view.level - z,
            facing=view.facing - first[:, 0],
            first_row=first[:, 1] - 0.5,
        )
        return view.stacked(), maps, height, width
