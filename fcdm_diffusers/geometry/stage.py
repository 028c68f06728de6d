"""A stage that does more than turn about an upright axis, and the poses that follow from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .angles import middle
from .beams import ConeBeam
from .poses import Poses, Shape


@dataclass(frozen=True, eq=False)
class Stage:
    """Lengths are in columns at the axis."""

    moves: np.ndarray
    """`(views, 3)`: of the sample, to higher columns, away from the source, and along the axis to higher rows."""
    leans: np.ndarray
    """Radians by which the axis' end at the higher rows leans away from the source, `(views,)`."""
    tilt: float = 0.0
    """Radians by which that end leans towards the higher columns."""
    row_height: float = 1.0
    shape: Shape | None = None
    voxel_size: float | None = None
    """Of the volume, if it is not to be the default one."""

    def select(self, views: Any) -> "Stage":
        return replace(self, moves=self.moves[views], leans=self.leans[views])

    def between(self, angles: np.ndarray, wanted: np.ndarray) -> "Stage":
        """At the `wanted` angles, if it is this at `angles`. A helix goes on beyond its ends."""
        order, parts = np.argsort(angles), np.column_stack([self.moves, self.leans]).T
        slopes = [np.polyfit(angles, part, 1)[0] for part in parts]
        *moves, leans = (
            np.interp(wanted, angles[order], (part - slope * angles)[order]) + slope * wanted
            for part, slope in zip(parts, slopes, strict=True)
        )
        return replace(self, moves=np.column_stack(moves), leans=leans)

    def poses(self, angles: np.ndarray, rows: int, columns: int, center: float, beam: ConeBeam | None) -> Poses:
        """As the sample sees them. Without a move, the volume's middle is level with the detector's."""
        sense, facing, level = (
            (beam.sense or 1, beam.facing(center), beam.level(rows)) if beam else (1, center, middle(rows))
        )
        aside = np.arctan((center - facing) / beam.focal_length) if beam else 0.0
        turned, up = angles - sense * aside, np.array([0.0, 0.0, 1.0])
        across = np.stack([np.cos(turned), -np.sin(turned), 0 * turned], 1)
        level_beam, (cos, sin) = sense * np.cross(up, across), (f(self.leans)[:, None] for f in (np.cos, np.sin))
        normal, down = cos * level_beam + sin * up, cos * up - sin * level_beam
        offset = (middle(rows) - level) * self.row_height
        origin = -self.moves[:, :1] * across - self.moves[:, 1:2] * normal - self.moves[:, 2:] * up - offset * up / cos
        source = origin - beam.focal_length * (np.cos(aside) * normal + np.sin(aside) * across) if beam else normal
        foot = source + beam.focal_length * normal if beam else origin
        detector = foot + (center - facing) * across + offset * down
        across, down = (
            np.cos(self.tilt) * across + np.sin(self.tilt) * down,
            np.cos(self.tilt) * down - np.sin(self.tilt) * across,
        )
        vectors = [source, detector + (middle(columns) - center) * across, across, down * self.row_height]
        return Poses(np.stack(vectors, 1), rows, columns, beam is None)
