"""Angles: which turn they cover, how much of it each view stands for, and which views are neighbours."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

SAME_ANGLE = 1e-6
"""Views closer than this many radians are the same view."""
FEWEST_VIEWS = 4
Centers = float | np.ndarray
"""The axis as a column index, or one for each row of a batch, `(rows, 1, 1)`."""


def even_angles(views: int, turn: float = math.pi) -> np.ndarray:
    """`views` evenly spaced angles in radians, from 0, end excluded."""
    return np.arange(views) * (turn / views)


def middle(columns: int) -> float:
    """The detector's middle as a column index."""
    return (columns - 1) / 2


def radii(size: int) -> np.ndarray:
    """Each pixel's distance from the middle of a square image."""
    offset = np.arange(size) - middle(size)
    return np.hypot(offset[:, None], offset)


def disc(size: int) -> np.ndarray:
    """The pixels of a square image that lie within its inscribed circle."""
    return radii(size) <= size / 2


def gaps_after(angles: np.ndarray, turn: float) -> np.ndarray:
    """The distance from each angle to the next one on a circle of length `turn`."""
    folded = np.mod(angles, turn)
    order = np.argsort(folded, kind="stable")
    gaps = np.empty(len(angles))
    gaps[order] = np.diff(folded[order], append=folded[order[0]] + turn)
    return gaps


def half_gaps(angles: np.ndarray, turn: float) -> np.ndarray:
    """Half the distance from each angle to the one before and to the one after it, `(2, views)`."""
    after, order = gaps_after(angles, turn), np.argsort(np.mod(angles, turn), kind="stable")
    before = np.empty_like(after)
    before[order] = np.roll(after[order], 1)
    return np.stack([before, after]) / 2


def arc_start(angles: np.ndarray) -> float:
    """The angle that follows the widest gap on the circle, where the scan's arc begins."""
    gaps = gaps_after(angles, 2 * math.pi)
    if np.all(np.abs(gaps - gaps.max()) < SAME_ANGLE):
        return float(angles.min())
    return float(angles[gaps == gaps.max()].min() + gaps.max())


def arc_order(angles: np.ndarray) -> np.ndarray:
    """The indices that sort the views along the scan's arc, with several turns folded into one."""
    return np.argsort(np.mod(angles - arc_start(angles) + SAME_ANGLE, 2 * math.pi), kind="stable")


def match_angles(angles: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each target, the index of a view at the same angle, whole turns aside, or −1."""
    circle = 2 * math.pi
    folded, wanted = np.mod(angles, circle), np.mod(targets, circle)
    order = np.tile(np.argsort(folded, kind="stable"), 3)
    ring = folded[order] + np.repeat([-circle, 0, circle], len(angles))
    nearest = np.searchsorted(ring, wanted - SAME_ANGLE)
    return np.where(ring[nearest] <= wanted + SAME_ANGLE, order[nearest], -1)


def turn_of(angles: ArrayLike) -> float:
    """π for a scan of half a turn, 2π for one that goes on well beyond it."""
    arc = 2 * math.pi - gaps_after(np.asarray(angles, np.float64), 2 * math.pi).max()
    return math.pi if arc < 1.25 * math.pi else 2 * math.pi


def widest_gap(angles: ArrayLike) -> float:
    """The widest range of ray directions that no view covers, in radians."""
    return float(gaps_after(np.asarray(angles, np.float64), math.pi).max())


def view_shares(angles: np.ndarray) -> np.ndarray:
    """The range of ray directions that each view stands for. The shares sum to π; equal directions share equally."""
    ticks = round(math.pi / SAME_ANGLE / 10)
    directions, index, repeats = np.unique(
        np.round(angles / math.pi * ticks) % ticks, return_inverse=True, return_counts=True
    )
    after = gaps_after(directions, ticks) * (math.pi / ticks)
    return ((after + np.roll(after, 1)) / 2 / repeats)[index]


@dataclass(frozen=True)
class Neighbours:
    """For each target angle, the measured views on either side. Every array is `(2, targets)`: before, after."""

    index: np.ndarray
    distance: np.ndarray
    mirrored: np.ndarray
    """Whether the view stands in from half a turn away, and so must be mirrored about the axis."""

    @property
    def weight(self) -> np.ndarray:
        """The weights of linear interpolation."""
        return self.distance[::-1] / self.distance.sum(0)


def find_neighbours(angles: np.ndarray, targets: np.ndarray) -> Neighbours:
    """The measured views around each target. A half turn closes on its own mirror image."""
    return _neighbours(*(np.asarray(part, np.float64).tobytes() for part in (angles, targets)))


@lru_cache(maxsize=16)
def _neighbours(known: bytes, asked: bytes) -> Neighbours:
    """All rows of a scan ask for the same few."""
    angles, targets, circle = np.frombuffer(known), np.frombuffer(asked), 2 * math.pi
    index, at = np.arange(len(angles)), np.mod(angles - arc_start(angles) + SAME_ANGLE, circle)
    wanted = np.mod(targets - arc_start(angles) + SAME_ANGLE, circle)
    if turn_of(angles) == math.pi:
        opposite = np.mod(at + math.pi, circle)
        beyond = opposite > at.max() + SAME_ANGLE
        index, at = np.r_[index, index[beyond]], np.r_[at, opposite[beyond]]
    order = np.argsort(at, kind="stable")
    order = np.r_[order[-1], order, order[0]]
    ring = at[order] + np.r_[-circle, np.zeros(len(at)), circle]
    after = np.searchsorted(ring, wanted, side="right")
    sides = np.stack([after - 1, after])
    return Neighbours(index[order[sides]], np.abs(ring[sides] - wanted), order[sides] >= len(angles))


def is_limited(angles: np.ndarray) -> bool:
    """Whether the views leave a gap that is wide, and wider than chance would leave among so many."""
    return math.degrees(widest_gap(angles)) > max(30, min(45, 180 * (math.log(len(angles)) + 3) / len(angles))) + 1e-3
