"""Resampling the frames of a detector that is curved, or turned in its own plane, or whose views have moved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .curve import Curve

_TAPS, _STEPS = range(-2, 4), 1024
_LAGS = np.array(_TAPS)[:, None] - np.arange(_STEPS) / _STEPS
_LANCZOS = np.sinc(_LAGS) * np.sinc(_LAGS / 3)
_LANCZOS = (_LANCZOS / _LANCZOS.sum(0)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Motion:
    """Where each pixel of a flat, upright, steady detector lies on the real one.

    Attributes:
        tilt: Degrees, positive where the axis' column grows with the row.
        pivot: The row and column about which the detector is turned.
        shifts: (views, 2), how far each view has moved towards higher columns and towards higher rows.
        curve: Of the real detector. Its frames come padded to the flat one's width, and the rest is of the flat one.
        is_inverse: The other way round: where each pixel of the real detector lies on the upright one.
    """

    tilt: float = 0.0
    pivot: tuple[float, float] = (0.0, 0.0)
    shifts: np.ndarray | None = None
    curve: Curve | None = None
    is_inverse: bool = False

    def __bool__(self) -> bool:
        return bool(self.tilt) or self.shifts is not None or self.curve is not None

    def turned_back(self) -> "Motion":
        """The inverse of the turn and the flattening alone."""
        return replace(self, tilt=-self.tilt, shifts=None, is_inverse=True)

    def reach(self, rows: int, columns: int) -> int:
        """How many rows away a pixel's sources may lie."""
        turn, far = math.radians(self.tilt), max(self.pivot[1], columns - self.pivot[1])
        across, along = (0.0, 0.0) if self.shifts is None else np.abs(self.shifts).max(0)
        reach = (far + across) * abs(math.tan(turn)) + rows / 2 * (1 / math.cos(turn) - 1) + along
        reach += self.curve.rise(rows + 2 * math.ceil(reach)) if self.curve else 0
        return math.ceil(reach) + _TAPS.stop if reach else 0

    def places(self, views: slice, rows: range, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """The two passes of the resampling, each (views or 1, rows, columns).

        First the row at which each upright row crosses each real column, and then the real column of each pixel.
        """
        shifts = np.zeros((1, 2)) if self.shifts is None else self.shifts[views]
        across, along = shifts.T[..., None, None]
        cos, sin = math.cos(math.radians(self.tilt)), math.sin(math.radians(self.tilt))
        row, column, curve = np.array(rows)[:, None], np.arange(columns), self.curve

        def crossing(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return self.pivot[0] + along + (row - self.pivot[0] - (column - self.pivot[1] - across) * sin) / cos

        def source(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return self.pivot[1] + across + (column - self.pivot[1]) * cos + (row - self.pivot[0]) * sin

        if curve is None:
            return crossing(row, column), source(row, column)
        flat = curve.flat(np.minimum(column, curve.columns - 1))
        if not self.is_inverse:
            return curve.row(crossing(row, flat), flat), curve.curved(source(row, column))
        # A real row is an arc on the flat detector. Where it meets a turned column is found by iteration.
        met = column
        for _ in range(3):
            met = self.pivot[1] + (column - self.pivot[1] - (curve.row(row, met, -1) - self.pivot[0]) * sin) / cos
        return crossing(curve.row(row, met, -1), column), source(curve.row(row, flat, -1), flat)

    def resample(self, frames: np.ndarray, first: int, rows: range, views: slice = slice(None)) -> np.ndarray:
        """These upright `rows` from (views, rows, columns), which start at row `first`. Edge pixels are repeated."""
        crossing, column = self.places(views, rows, frames.shape[2])
        return _interpolated(_interpolated(frames, crossing - first, 1), column, 2)

    def gather(self, load: Callable[[int], np.ndarray], height: int, rows: range, shape: tuple[int, int]) -> np.ndarray:
        """`resample` without shifts, as (rows, views, columns), of which `load` gives one row of `shape` at a time."""
        crossing, column = self.places(slice(None), rows, shape[1])
        whole, step = _split(crossing[0])
        sources = np.clip(whole + np.reshape(_TAPS, (-1, 1, 1)), 0, height - 1)
        level = np.zeros((shape[0], len(rows), shape[1]), np.float32)
        for source in np.unique(sources).tolist():
            weights = (_LANCZOS[:, step] * (sources == source)).sum(0)
            used = np.flatnonzero(weights.any(0))
            level[..., used] += load(source)[:, None, used] * weights[:, used]
        return _interpolated(level, column, 2).swapaxes(0, 1)

    def nearest(self, frames: np.ndarray, first: int, rows: range, views: slice, beside: float) -> np.ndarray:
        """The same without interpolation, and with the value `beside` to the detector's left and right."""
        crossing, column = (np.rint(at).astype(int) for at in self.places(views, rows, frames.shape[2]))
        inside = np.clip(column, 0, (self.curve.columns if self.curve else frames.shape[2]) - 1)
        level = np.take_along_axis(frames, np.clip(crossing - first, 0, frames.shape[1] - 1), 1)
        return np.where(column == inside, np.take_along_axis(level, inside, 2), beside)


def _split(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.rint(at * _STEPS).astype(int), _STEPS)


def _interpolated(frames: np.ndarray, at: np.ndarray, axis: int) -> np.ndarray:
    """Lanczos interpolation, which keeps detail and leaves white noise nearly white."""
    whole, step = _split(at)
    taps = zip(_TAPS, _LANCZOS, strict=True) if step.any() else [(0, _LANCZOS[-_TAPS.start])]
    total = np.zeros((len(frames), *at.shape[1:]), np.float32)
    for tap, weights in taps:
        total += np.take_along_axis(frames, np.clip(whole + tap, 0, frames.shape[axis] - 1), axis) * weights[step]
    return total
