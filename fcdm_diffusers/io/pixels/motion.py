"""Resampling the frames of a detector that is turned in its own plane, or whose views have moved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

_TAPS, _STEPS = range(-2, 4), 1024
_LAGS = np.array(_TAPS)[:, None] - np.arange(_STEPS) / _STEPS
_LANCZOS = np.sinc(_LAGS) * np.sinc(_LAGS / 3)
_LANCZOS = (_LANCZOS / _LANCZOS.sum(0)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Motion:
    """Where each pixel of an upright, steady detector lies on the real one.

    Attributes:
        tilt: Degrees, positive where the axis' column grows with the row.
        pivot: The row and column about which the detector is turned.
        shifts: (views, 2), how far each view has moved towards higher columns and towards higher rows.
    """

    tilt: float = 0.0
    pivot: tuple[float, float] = (0.0, 0.0)
    shifts: np.ndarray | None = None

    def __bool__(self) -> bool:
        return bool(self.tilt) or self.shifts is not None

    def turned_back(self) -> "Motion":
        """The inverse of the turn alone."""
        return replace(self, tilt=-self.tilt, shifts=None)

    def reach(self, rows: int, columns: int) -> int:
        """How many rows away a pixel's sources may lie."""
        turn, far = math.radians(self.tilt), max(self.pivot[1], columns - self.pivot[1])
        across, along = (0.0, 0.0) if self.shifts is None else np.abs(self.shifts).max(0)
        reach = (far + across) * abs(math.tan(turn)) + rows / 2 * (1 / math.cos(turn) - 1) + along
        return math.ceil(reach) + _TAPS.stop if reach else 0

    def places(self, views: slice, rows: range, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """The two passes of the resampling, each (views or 1, rows, columns).

        First the row at which each upright row crosses each real column, and then the real column of each pixel.
        """
        shifts = np.zeros((1, 2)) if self.shifts is None else self.shifts[views]
        across, along = shifts.T[..., None, None]
        cos, sin = math.cos(math.radians(self.tilt)), math.sin(math.radians(self.tilt))
        down, right = np.array(rows)[:, None] - self.pivot[0], np.arange(columns) - self.pivot[1]
        crossing = self.pivot[0] + along + (down - (right - across) * sin) / cos
        return crossing, self.pivot[1] + across + right * cos + down * sin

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
        inside = np.clip(column, 0, frames.shape[2] - 1)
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
