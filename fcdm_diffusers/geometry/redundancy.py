"""The range of directions that each ray of any trajectory stands for, and how fully the rays surround a point.

A filter along the rows serves the frequencies that lie across a ray. By the Fourier slice theorem, these are measured
by every view whose ray through the same point is at right angles to them. So a ray's share is one over the density of
such views. That gives π over the views for a circle, the weights of short scans and offset detectors, those of a
helix, whose points are seen for part of the way, and the cosine of a laminography's lean.
"""

from dataclasses import dataclass

import numpy as np

from .path import Path
from .poses import Poses, dot, unit

_ROWS, _COLUMNS = 25, 17  # The lattice of pixels on which shares are worked out.
_TAPERS = 0.25, 0.12  # Of the rows and of the columns, over which a view hands its rays over to others.
_FINEST_STEP = 0.14  # Radians. Of closer views, some stand for the rest.


@dataclass(frozen=True, eq=False)
class Shares:
    poses: Poses
    lattice: np.ndarray
    """Radians, `(views, rows, columns)`, from the detector's first pixel to its last."""
    heights: np.ndarray
    """The `heights_crossed` of the volume."""

    @classmethod
    def of(cls, poses: Poses, radius: float, flatness: float) -> "Shares":
        """In a volume of this `radius`, which is `flatness` times as wide as it is tall."""
        path, heights = Path(poses, flatness), poses.heights_crossed(radius)
        step = float(np.ptp(path.places)) / (len(poses) - 1)
        groups = np.array_split(path.order, -(-len(poses) // max(1, int(_FINEST_STEP / step))))
        taken, counts = np.array([group[len(group) // 2] for group in groups]), np.array([len(one) for one in groups])
        some, width = poses.select(taken), max(0.8 * step * counts.mean(), 0.1)
        at = np.linspace(0, poses.rows - 1, _ROWS), np.linspace(0, poses.columns - 1, _COLUMNS)
        own, (low, high) = _trust(some, *np.meshgrid(*at, indexing="ij")).ravel(), heights[:, taken]
        densities = np.empty((len(some), _ROWS * _COLUMNS))
        for view in range(len(some)):
            one = some.select(slice(view, view + 1))
            here, directions = (part.reshape(-1, 3) for part in (one.midpoints(*at, flatness), one.rays(*at)[1]))
            across = unit(one.vectors[0, 2] - directions * (directions @ one.vectors[0, 2])[:, None])
            others = some.select(near := (low <= high[view]) & (high >= low[view]))
            angles = np.arcsin(_along(others, here, across).clip(-1, 1))
            densities[view] = counts[near] @ (
                _trust(others, *others.pixels_of(here)) * np.exp(-0.5 * (angles / width) ** 2)
            )
        shares = own / np.maximum(densities, 1e-9) * (width * np.sqrt(2 * np.pi))
        ranks = np.argsort(path.order)
        lattice = np.stack([np.interp(ranks, ranks[taken], pixel) for pixel in shares.T], 1)
        return cls(poses, lattice.reshape(-1, _ROWS, _COLUMNS), heights)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of these pixels, `(rows, views, columns)` in float32. Beyond the detector, the nearest ones' hold."""
        down = _interpolation(rows, self.poses.rows, _ROWS)
        across = _interpolation(columns, self.poses.columns, _COLUMNS)
        return np.tensordot(down, self.lattice.astype(np.float32), (1, 1)) @ across.T

    def around(self, points: np.ndarray) -> np.ndarray:
        """The sum of the shares of the rays through each of `(points, 3)`. It is π where they come from all sides."""
        near = np.flatnonzero((self.heights[0] <= points[:, 2].max()) & (self.heights[1] >= points[:, 2].min()))
        poses, stride = self.poses, len(near) // 256 + 1
        rows, columns = poses.select(near := near[::stride]).pixels_of(points)
        down, across = (
            np.rint(at.clip(0, count - 1) * ((cells - 1) / max(count - 1, 1))).astype(int)
            for at, count, cells in ((rows, poses.rows, _ROWS), (columns, poses.columns, _COLUMNS))
        )
        return stride * (self.lattice[near[:, None], down, across] * (_trust(poses, rows, columns) > 0)).sum(0)


def _along(poses: Poses, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The cosine between each view's ray through `(points, 3)` and that point's direction: `(views, points)`."""
    sources = poses.vectors[:, 0]
    if poses.parallel:
        return unit(sources) @ directions.T
    squares = dot(points, points) - 2 * sources @ points.T + dot(sources, sources)[:, None]
    return (dot(points, directions) - sources @ directions.T) / np.sqrt(squares.clip(1e-12))


def _trust(poses: Poses, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """1 within the detector, falling smoothly towards its edges, and 0 beyond them."""
    trust = np.ones(rows.shape)
    for at, count, taper in zip((rows, columns), (poses.rows, poses.columns), _TAPERS, strict=True):
        inside = (np.minimum(at + 0.5, count - 0.5 - at) / (taper * count)).clip(0, 1)
        trust *= inside * inside * (3 - 2 * inside) + 0.01 * (inside > 0)
    return trust


def _interpolation(at: np.ndarray, count: int, cells: int) -> np.ndarray:
    """Linear, from `cells` nodes that span `count` pixels to the pixels `at`: `(len(at), cells)`."""
    place = np.clip(at, 0, count - 1) * ((cells - 1) / max(count - 1, 1))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(cells)), 0).astype(np.float32)
