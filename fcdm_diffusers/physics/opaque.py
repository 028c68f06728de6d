"""What stops the beam, such as metal, from its shadows alone.

The model reconstructs the object as if those rays had not been measured, and so without streaks. What casts the
shadows is then added: it lies where nearly every view is in shadow, and attenuates at least enough to explain them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..geometry.angles import middle
from ..geometry.beams import ConeBeam, FanBeam

_MISSES, _FIRST_MISSES = 0.1, 2  # of the views that see a point, in which it may be out of the shadow
_MOST_VIEWS, _BATCH = 128, 2**20


@dataclass(frozen=True)
class Points:
    """Voxels of one slice: their indices in a flattened slice, and their attenuation."""

    places: np.ndarray
    values: np.ndarray


class Opaque:
    """The opaque parts of a volume.

    Args:
        excess: gives how far a row's shadows stand above their sides, `(views, columns)`, or `None` if it has none.
        shape: the detector's rows and columns.
        angles: of those views, in radians.
        size: the width of a slice, in voxels about the axis.
    """

    def __init__(
        self,
        excess: Callable[[int], np.ndarray | None],
        shape: tuple[int, int],
        angles: np.ndarray,
        center: float,
        beam: FanBeam | None,
        size: int,
    ) -> None:
        self._rows, self._columns, self._center, self._beam, self._size = *shape, center, beam, size
        # In this order, a few views rule out most of a slice.
        self._views = np.argsort(np.arange(len(angles)) * 0.618034 % 1)[:_MOST_VIEWS]
        self._angles, self._excess = angles[self._views], excess
        self._level = beam.level(self._rows) if isinstance(beam, ConeBeam) else None
        kept = 1 if self._level is None else self._rows
        self._shadows, self.points = lru_cache(kept)(self._sparse_shadows), lru_cache(kept)(self._points)

    def image(self, index: int) -> np.ndarray | None:
        """Slice `index`, `(size, size)`, or `None` if nothing in it is opaque."""
        if not len((points := self.points(index)).places):
            return None
        image = np.zeros((self._size, self._size), np.float32)
        image.flat[points.places] = points.values
        return image

    def views(self, row: int, angles: np.ndarray) -> np.ndarray | None:
        """The shadows in `row` at other angles, `(angles, columns)`, no higher than those that were measured."""
        slices = self._near(row)
        found = [self.points(index) for index in slices]
        places = np.unique(np.concatenate([points.places for points in found]))
        if not len(places):
            return None
        values = np.zeros((len(slices) + 1, len(places)), np.float32)  # with a last slice of air
        for line, points in zip(values, found, strict=False):
            line[np.searchsorted(places, points.places)] = points.values

        def weights(magnification: np.ndarray) -> np.ndarray:
            if self._level is None:
                return values[0]
            crossed = np.rint(self._level + (row - self._level) / magnification).astype(int) - slices.start
            return values[np.clip(crossed, -1, len(slices)), np.arange(len(places))]

        highest = max(shadows[1].max() for at in self._near(row) if (shadows := self._shadows(at)))
        return np.minimum(self._project(places, weights, angles), highest)

    def _near(self, index: int) -> range:
        """The rows that a slice is seen in, and the slices that a row's rays cross."""
        if self._level is None or self._beam is None:
            return range(index, index + 1)
        nearest = 1 - min(self._size / 2 / self._beam.focal_length, 0.5)
        reach = int(abs(index - self._level) * (1 / nearest - 1)) + 1
        return range(max(index - reach, 0), min(index + reach + 1, self._rows))

    def _sparse_shadows(self, row: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The flat indices of the pixels in shadow, and their excess."""
        if (excess := self._excess(row)) is None or not (excess := excess[self._views]).any():
            return None
        return np.flatnonzero(excess), excess[excess != 0]

    def _seen_at(self, places: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column and the magnification of each voxel in each view, `(angles, places)`."""
        x, y = places % self._size - middle(self._size), middle(self._size) - places // self._size
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        across = x * cos + y * sin
        if (beam := self._beam) is None:
            return self._center + across, np.ones_like(across)
        sense, focal = beam.sense or 1, beam.focal_length
        depth = np.maximum(focal - sense * (y * cos - x * sin), 1e-3 * focal)
        return beam.column_at(sense * np.arctan(across / depth), self._center), focal / depth

    def _project(
        self, places: np.ndarray, weights: Callable[[np.ndarray], np.ndarray], angles: np.ndarray
    ) -> np.ndarray:
        parts, width = [], self._columns + 3
        for some in np.array_split(angles, min(len(angles), len(angles) * len(places) // _BATCH + 1)):
            columns, magnification = self._seen_at(places, some)
            at = np.clip(columns + 1, 0, self._columns + 1) + width * np.arange(len(some))[:, None]
            mass, left = weights(magnification) * magnification, at.astype(int)
            shares = [(left, mass * (1 - at + left)), (left + 1, mass * (at - left))]
            total = sum(np.bincount(cell.ravel(), share.ravel(), width * len(some)) for cell, share in shares)
            parts.append(np.reshape(total, (len(some), width))[:, 1:-2])
        return np.concatenate(parts).astype(np.float32)

    def _points(self, index: int) -> Points:
        rows = self._near(index)
        shadows = [self._shadows(row) for row in rows]
        if not any(shadows):
            return Points(np.zeros(0, int), np.zeros(0))
        places = np.arange(self._size**2)
        seen, misses, total = np.zeros((3, len(places)), np.float32)
        for view, angle in enumerate(self._angles):
            frame, first = np.zeros((len(rows), self._columns), np.float32), view * self._columns
            for line, shadow in zip(frame, shadows, strict=True):
                if shadow:
                    own = slice(*np.searchsorted(shadow[0], [first, first + self._columns]))
                    line[shadow[0][own] - first] = shadow[1][own]
            (columns,), (magnification,) = self._seen_at(places, angle[None])
            column = np.rint(columns).astype(int)
            row = (
                0 * column
                if self._level is None
                else np.rint(self._level + (index - self._level) * magnification).astype(int) - rows.start
            )
            inside = (column >= 0) & (column < self._columns) & (row >= 0) & (row < len(rows))
            excess = frame[row * inside, column * inside] * inside
            seen, misses, total = seen + inside, misses + (inside & (excess == 0)), total + excess
            keep = misses <= _FIRST_MISSES + _MISSES * seen
            places, seen, misses, total = (part[keep] for part in (places, seen, misses, total))
        keep = (misses <= _MISSES * seen) & (seen > 0.4 * len(self._angles))
        places, mean = places[keep], (total / np.maximum(seen, 1))[keep]
        if not len(places):
            return Points(places, mean)
        chords = self._project(places, np.ones_like, self._angles)
        columns = np.clip(np.rint(self._seen_at(places, self._angles)[0]).astype(int), 0, self._columns - 1)
        return Points(places, mean / np.maximum(np.take_along_axis(chords, columns, 1).mean(0), 1))
