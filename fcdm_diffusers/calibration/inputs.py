"""What the calibration is given: a detector's rows, and what is said of the instrument."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry import FanBeam
from .response import Response

# The rows that are examined are read in one pass, as each pass may have to decode every frame.
_FEWEST_ROWS, _MOST_ROWS, _MOST_PIXELS = 9, 54, 2**24


class Pose(NamedTuple):
    """Of the frames: turned by `tilt` degrees about the column `center` of their middle row, and moved by `shifts`."""

    tilt: float = 0.0
    center: float = 0.0
    shifts: np.ndarray | None = None  # (views, 2), towards higher columns and rows

    @property
    def moves(self) -> bool:
        return bool(self.tilt) or self.shifts is not None


@dataclass(frozen=True)
class Detector:
    """
    Attributes:
        read: gives finite line integrals `(rows, views, columns)`, with that pose undone.
        adjacent: whether the rows are neighbours.
        bins: the real pixels in one of these, across and along the axis.
        real_column: where a column lies on the real detector, as the messages count.
        is_resampled: whether even without a pose, a row is made of those around it.
        busiest: a few rows, those with the most structure first.
        counts: some of the pixels as they are stored, if they are counts.
        shadowed: those of the rows read so far in which the shadows of something opaque are bridged.
    """

    read: Callable[[range, Pose], np.ndarray]
    rows: int
    columns: int
    adjacent: bool = True
    bins: tuple[int, int] = (1, 1)
    real_column: Callable[[float], float] = float
    is_resampled: bool = False
    busiest: Sequence[int] = ()
    counts: np.ndarray | None = None
    shadowed: Container[int] = ()


@dataclass(frozen=True, eq=False)
class Setup:
    """What the file and the user say. Places are in the columns and rows of the `Detector`.

    Attributes:
        angles: radians, in the order in which the views were taken.
        center, tilt, sense: overrides, which are obeyed. A sense in `beam` is only where the search starts.
        align: remove shifts however small.
        is_parallel: whether a `beam` of None is an override too.
        is_curved: whether the frames are from a curved detector, which has no slant to be found.
        stated_axis: the scanner's own axis, which may be stale.
        level_row: the row that is level with the source of fans; by default the middle one.
        monitor: `(views,)`, the beam's strength over that of the flats.
        has_flats: whether the beam's profile has been divided out.
        straighten: whether hardening and scatter are corrected ("fit"), also where the views cannot prove them
            ("auto"), only reported ("report"), or not looked for ("off").
        for_slices: whether what lies around the field of view is looked for. Filled views must keep it.
    """

    angles: np.ndarray
    beam: FanBeam | None = None
    center: float | None = None
    tilt: float | None = None
    sense: int | None = None
    align: bool = False
    is_parallel: bool = False
    is_curved: bool = False
    stated_axis: float | None = None
    level_row: float | None = None
    monitor: np.ndarray | None = None
    has_flats: bool = True
    straighten: str = "fit"
    for_slices: bool = False

    def __post_init__(self) -> None:
        if self.sense is not None and self.beam is not None:
            object.__setattr__(self, "beam", replace(self.beam, sense=self.sense))


class Rows:
    """A detector in one pose and with one response. The `sampled` rows are spread over its height, and kept."""

    def __init__(self, detector: Detector, views: int, pose: Pose | None = None) -> None:
        pixels = views * detector.columns * detector.bins[0] * detector.bins[1]
        step = -(-detector.rows // int(np.clip(_MOST_PIXELS // pixels, _FEWEST_ROWS, _MOST_ROWS)))
        self.detector, self.pose, self.response, self._views = detector, pose or Pose(), Response(), views
        self.sampled = range((detector.rows - 1) % step // 2, detector.rows, step)
        self._held: dict[int, np.ndarray] = {}

    def posed(self, pose: Pose) -> "Rows":
        rows = Rows(self.detector, self._views, pose)
        rows.response = self.response
        return rows

    def __call__(self, row: int) -> np.ndarray:
        return self.response(self.measured(row)[None], np.array([row]))[0]

    def measured(self, row: int) -> np.ndarray:
        """Without the response. Rows of resampled frames cost a pass each, and are read when they are asked for."""
        if row not in self._held:
            apart = self.sampled.step > 1 and (self.pose.moves or self.detector.is_resampled)
            self.hold(range(row, row + 1) if apart or row not in self.sampled else self.sampled)
        return self._held[row]

    def hold(self, rows: range) -> None:
        if not all(row in self._held for row in rows):
            self._held.update(zip(rows, self.detector.read(rows, self.pose), strict=True))

    def read(self, rows: range) -> np.ndarray:
        held = all(row in self._held for row in rows)
        views = np.array([self._held[row] for row in rows]) if held else self.detector.read(rows, self.pose)
        return self.response(views, np.array(rows))
