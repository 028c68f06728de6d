"""How a time series' views are divided into frames, and which frames lend each other views."""

import math

import numpy as np

from .angles import gaps_after
from .ranges import grown, overlap

FEWEST_FRAME_VIEWS = 6
_LEAST_COVERED = 2 / 3  # Of the directions that the whole scan covers.
_REACH = 2  # Frames.
_CALIBRATION_VIEWS, _CALIBRATION_FRAMES = 128, (2, 6)


def split_views(angles: np.ndarray, views_per_frame: int, usable: np.ndarray | None = None) -> list[np.ndarray]:
    """Each frame's views, as indices among the `usable` ones. `angles` are radians, also of views that were lost."""
    count, usable = len(angles), np.arange(len(angles)) if usable is None else usable
    if views_per_frame > count:
        raise ValueError(f"--views-per-frame {views_per_frame} is more than the scan's {count} views.")
    if left := count % views_per_frame:
        fitting = [size for size in range(FEWEST_FRAME_VIEWS, count + 1) if count % size == 0]
        nearest = sorted(sorted(fitting, key=lambda size: abs(size - views_per_frame))[:2])
        raise ValueError(
            f"--views-per-frame {views_per_frame} does not divide the scan's {count} views: {left} would be left over. "
            f"Leave those out, as with --frames 0:{count - left}, or give {' or '.join(map(str, nearest or [count]))}."
        )
    frames = np.split(np.arange(len(usable)), np.searchsorted(usable, range(views_per_frame, count, views_per_frame)))
    angles = angles[usable]
    whole = _covered(angles)
    for number, views in enumerate(frames):
        if (distinct := len(np.unique(np.round(angles[views] % (2 * math.pi), 5)))) < FEWEST_FRAME_VIEWS:
            raise ValueError(
                f"Frame {number} is too short: it has {distinct} usable views at different angles, and needs "
                f"{FEWEST_FRAME_VIEWS}. Give a larger --views-per-frame, or leave it out with --frames."
            )
        if (own := _covered(angles[views])) < _LEAST_COVERED * whole:
            raise ValueError(
                f"Frame {number} is too short: its {len(views)} views cover {math.degrees(own):.0f}° of the scan's "
                f"{math.degrees(whole):.0f}° of directions, so a change could not be placed. Give a larger "
                f"--views-per-frame, such as {round(views_per_frame * whole / own)}."
            )
    return frames


def _covered(angles: np.ndarray) -> float:
    """Half a turn, less what the widest gap between directions has over the next one."""
    second, widest = np.sort(gaps_after(angles, math.pi))[-2:]
    return float(math.pi - widest + second)


def first_views(frames: list[np.ndarray]) -> np.ndarray:
    """Enough to find the axis, from a short stretch of time."""
    return np.concatenate(frames[: int(np.clip(_CALIBRATION_VIEWS // len(frames[0]), *_CALIBRATION_FRAMES))])


def lenders(frames: range, count: int) -> range:
    """These frames of `count`, and those that lend them views."""
    return overlap(grown(frames, _REACH), range(count))
