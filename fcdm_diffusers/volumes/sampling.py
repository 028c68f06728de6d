"""The arc that a scan's angles cover, and the even step that they were meant to have. All in radians."""

from dataclasses import dataclass

import numpy as np

from ..geometry.angles import is_limited

FULL = 2 * np.pi


@dataclass(frozen=True)
class Lattice:
    """The evenly spaced angles that a scan was meant to have."""

    offset: float
    step: float
    jitter: float


def fan_arc(angles: np.ndarray, same: float, opening: float) -> tuple[float, float]:
    """Where a fan-beam scan starts and how long it is: a full turn, or a short scan's own arc and one step.

    A limited-angle scan is made a short scan, which takes half a turn and the fan's `opening`.
    """
    around = distinct(angles % FULL, same)
    gaps = np.diff(around, append=around[0] + FULL)
    if len(gaps) < 2 or gaps.max() <= max(np.pi / 4, 1.5 * np.sort(gaps)[-2]):
        return float(angles.min()), FULL
    start = _earliest_at(angles, around[(np.argmax(gaps) + 1) % len(around)], same)
    along = distinct((angles - start + same) % FULL - same, same)
    lattice = fit_lattice(along)
    step = lattice.step if lattice else along[-1] / (len(along) - 1)
    steps = np.ceil((np.pi + opening) / step) if is_limited(angles) else 0
    return start, float(step * (max(round(along[-1] / step), steps) + 1))


def parallel_arc(angles: np.ndarray, same: float) -> tuple[float, float]:
    """Where a parallel-beam scan starts, and whether it is a half turn or a full one."""
    around = distinct(angles % FULL, same)
    gaps = np.diff(around, append=around[0] + FULL)
    within_half = np.searchsorted(np.r_[around, around + FULL], around + 1.02 * np.pi) - np.arange(len(around))
    if FULL - gaps.max() <= 1.25 * np.pi:
        first = around[(np.argmax(gaps) + 1) % len(around)]
    elif within_half.max() >= 0.9 * len(around):  # but for a few alignment views
        first = around[np.argmax(within_half)]
    else:
        return float(angles.min()), FULL
    return _earliest_at(angles, first, same), np.pi


def _earliest_at(angles: np.ndarray, direction: float, same: float) -> float:
    there = np.abs((angles - direction + np.pi) % FULL - np.pi)
    return float(angles[there <= there.min() + same].min())


def distinct(angles: np.ndarray, same: float) -> np.ndarray:
    """Sorted, with one mean for each group of repeats."""
    ordered = np.sort(angles)
    group = np.cumsum(np.diff(ordered, prepend=ordered[0]) > same)
    return np.bincount(group, ordered) / np.bincount(group)


def fit_lattice(angles: np.ndarray) -> Lattice | None:
    """The coarsest lattice that holds these distinct, sorted angles, if there is one."""
    gaps = np.diff(angles)
    if len(gaps) < 2:
        return None
    # Jitter spreads the gaps. A golden-angle scan has just three sizes of them, and lies near lattices never meant.
    loose = 0.05 if len(distinct(gaps, gaps.min() / 100)) <= 3 else 0.15
    usual, least = np.median(gaps[gaps > gaps.mean() / 2]), np.median(gaps[gaps < 1.5 * gaps.min()])
    for step, slack in [(usual, loose), *((least / parts, 0.02) for parts in range(1, 7)), (least, loose)]:
        for longest in (1, 3, 10):  # a better step from the short gaps keeps the long ones from being miscounted
            counts = np.round(gaps / step)
            if (short := (counts > 0) & (counts <= longest)).any():
                step = gaps[short].sum() / counts[short].sum()
        counts = np.round(gaps / step)
        index = np.r_[0, np.cumsum(counts)]
        if index[-1] < 2 or np.abs(gaps / step - counts).max() > 1.6 * slack:
            continue
        step, offset = np.polyfit(index, angles, 1)
        jitter = np.abs(angles - offset - step * index).max()
        if jitter <= slack * step:
            return Lattice(float(offset), float(step), float(jitter))
    return None
