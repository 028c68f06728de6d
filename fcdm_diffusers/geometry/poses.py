"""A source and a flat detector for each view, anywhere in space, and the rays between them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .angles import middle

Shape = tuple[int, int, int]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", first, second)


@dataclass(frozen=True, eq=False)
class Poses:
    """Points are (x, y, z) from the volume's middle, along a volume's last, middle and first axis."""

    vectors: np.ndarray
    """`(views, 4, 3)`: the source or the rays' direction, the detector's middle, a column's step and a row's."""
    rows: int
    columns: int
    parallel: bool

    def __len__(self) -> int:
        return len(self.vectors)

    def select(self, views: Any) -> "Poses":
        return replace(self, vectors=self.vectors[views])

    def mapped(self, factors: ArrayLike, shift: ArrayLike = 0.0) -> "Poses":
        """In coordinates that are these times `factors`, plus `shift`."""
        is_point = np.array([not self.parallel, True, False, False])[:, None]
        return replace(self, vectors=self.vectors * factors + is_point * shift)

    def window(self, rows: range, columns: range) -> "Poses":
        """A part of the detector, which may reach beyond it. A range's step is the size of a bin."""
        source, detector, across, down = self.vectors.swapaxes(0, 1)
        for cells, count, step in ((columns, self.columns, across), (rows, self.rows, down)):
            detector = detector + (cells.start + middle(len(cells) * cells.step) - middle(count)) * step
        vectors = np.stack([source, detector, across * columns.step, down * rows.step], 1)
        return Poses(vectors, len(rows), len(columns), self.parallel)

    def rays(self, rows: ArrayLike, columns: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The places of these pixels and their rays' unit directions, each `(views, rows, columns, 3)`."""
        source, detector, across, down = self.vectors.swapaxes(0, 1)[:, :, None, None]
        pixels = detector + (np.reshape(columns, (-1, 1)) - middle(self.columns)) * across
        pixels = pixels + (np.reshape(rows, (-1, 1, 1)) - middle(self.rows)) * down
        return pixels, unit(np.broadcast_to(source, pixels.shape) if self.parallel else pixels - source)

    @property
    def directions(self) -> np.ndarray:
        """Of each view's middle ray."""
        return unit(self.vectors[:, 0] if self.parallel else self.vectors[:, 1] - self.vectors[:, 0])

    @property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The `rays` of the detector's corners, each `(views, 4, 3)`."""
        pixels, directions = self.rays([-0.5, self.rows - 0.5], [-0.5, self.columns - 0.5])
        return pixels.reshape(-1, 4, 3), directions.reshape(-1, 4, 3)

    def midpoints(self, rows: ArrayLike, columns: ArrayLike, flatness: float) -> np.ndarray:
        """Where these rays come nearest the middle of a volume that is `flatness` times as wide as it is tall."""
        (pixels, directions), metric = self.rays(rows, columns), np.array([1, 1, flatness**2])
        return (
            pixels - directions * (dot(pixels * metric, directions) / dot(directions * metric, directions))[..., None]
        )

    def foci(self, flatness: float) -> np.ndarray:
        """The `midpoints` of the middle rays, `(views, 3)`."""
        return self.midpoints(middle(self.rows), middle(self.columns), flatness)[:, 0, 0]

    def pitches(self, flatness: float) -> np.ndarray:
        """How far apart neighbouring columns' rays are at the `foci`, and neighbouring rows': `(2, views)`."""
        (source, detector, across, down), way = self.vectors.swapaxes(0, 1), self.directions
        shrink = 1.0 if self.parallel else dot(self.foci(flatness) - source, way) / dot(detector - source, way)
        width = np.linalg.norm(np.cross(across, way), axis=1)
        return np.stack([width, np.abs(dot(np.cross(across, down), way)) / width]) * shrink

    def pixels_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column on which `(points, 3)` fall, each `(views, points)`. Behind the source, far off."""
        source, detector, across, down = self.vectors.swapaxes(0, 1)
        origin, onward = (detector, source) if self.parallel else (source, detector - source)
        inverse = np.linalg.inv(np.stack([across, down, onward], 2))
        column, row, depth = (inverse @ points.mT - inverse @ origin[..., None]).swapaxes(0, 1)
        if not self.parallel:
            column, row = (np.where(depth > 1e-9, part / np.maximum(depth, 1e-9), 1e9) for part in (column, row))
        return row + middle(self.rows), column + middle(self.columns)

    def heights_crossed(self, radius: float) -> np.ndarray:
        """Bounds on z along each view's rays, within `radius` of the z axis: `(2, views)`. Steep rays have none."""
        pixels, directions = self.corners
        level = self.directions * [1, 1, 0]
        level = (level / (np.linalg.norm(level, axis=1, keepdims=True) + 1e-12))[:, None]
        rate = dot(directions, level)
        lengths = (np.array([-radius, radius])[:, None, None] - dot(pixels, level)) / np.maximum(rate, 1e-6)
        heights, steep = pixels[..., 2] + lengths * directions[..., 2], (rate < 0.02).any(1)
        return np.stack([np.where(steep, -1e9, heights.min((0, 2))), np.where(steep, 1e9, heights.max((0, 2)))])

    def chords(self, pixels: np.ndarray, directions: np.ndarray, radius: float, ends: ArrayLike) -> np.ndarray:
        """How far along these rays they enter and leave an upright cylinder between the heights `ends`, `(2, ...)`."""
        flat = np.maximum(dot(directions[..., :2], directions[..., :2]), 1e-12)
        nearest = -dot(pixels[..., :2], directions[..., :2]) / flat
        half = np.sqrt(np.maximum(nearest**2 - (dot(pixels[..., :2], pixels[..., :2]) - radius**2) / flat, 0))
        rise = np.where(np.abs(directions[..., 2]) < 1e-12, 1e-12, directions[..., 2])
        low, high = np.sort([(end - pixels[..., 2]) / rise for end in np.asarray(ends)], 0)
        enter = np.maximum(nearest - half, low)
        return np.stack([enter, np.maximum(enter, np.minimum(nearest + half, high))])
