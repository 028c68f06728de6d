"""Finding the dead columns and the gaps between a detector's modules, where they hold a number and not NaN."""

import numpy as np
from scipy.ndimage import median_filter

_LEAST_VIEWS = 8  # in fewer, a live pixel may well repeat its count


def dead_columns(sinogram: np.ndarray) -> np.ndarray:
    """The columns of one row's stored values, (views, columns), that measure nothing.

    They hold one value through the scan. So does the air of a simulation, but that joins its neighbours smoothly.
    """
    lowest, highest = np.fmin.reduce(sinogram), np.fmax.reduce(sinogram)
    dead, known = np.zeros(len(lowest), bool), np.flatnonzero(~np.isnan(lowest))
    frozen, level = (lowest == highest)[known], lowest[known].astype(np.float32)
    if not frozen.any():
        return dead
    values = sinogram[:, known].astype(np.float32, copy=False)
    profile = np.nanmean(values, 0, dtype=float)
    smooth = median_filter(profile, size=7, mode="mirror")
    lone = frozen & ~median_filter(frozen, size=7, mode="mirror")
    dead[known] = lone & (np.abs(profile - smooth) > 0.05 * np.ptp(smooth))

    for run in np.split(np.arange(len(known)), np.flatnonzero(~frozen[1:] | ~frozen[:-1] | (np.diff(level) != 0)) + 1):
        if frozen[run[0]] and len(run) < len(known):
            dead[known[run]] |= _is_gap(values, profile, frozen, run[0], run[-1])
    return dead


def is_flagged_row(raw: np.ndarray) -> bool:
    """Whether all of one row's stored values are the same mark: the type's largest, or a negative whole number."""
    mark = raw.flat[0]
    is_mark = mark == np.iinfo(raw.dtype).max if raw.dtype.kind == "u" else mark < 0 and mark % 1 == 0
    return bool(is_mark and (raw == mark).all())


def _is_gap(values: np.ndarray, profile: np.ndarray, frozen: np.ndarray, first: int, last: int) -> bool:
    """Judge a run of columns that all hold the same value by the columns on either side of it."""
    level = profile[first]
    sides = [side for side in (np.arange(first)[::-1], np.arange(last + 1, len(profile))) if len(side)]
    others = profile[np.concatenate(sides)]
    others = others[others != level]
    if len(sides) == 1:  # at the detector's edge, only a mark differs from air or from padding
        low, high = others.min(initial=np.inf), others.max(initial=-np.inf)
        return bool(len(others) and (level <= -1 and level < low - 0.5 or level > high + 2 * (high - low) > high))
    flanks = [side[0] for side in sides]
    if len(values) >= _LEAST_VIEWS and not frozen[flanks].any() and (values[:, flanks] != level).mean(0).min() > 0.5:
        return True
    least = 0.05 * np.ptp(others)
    steps = [np.abs(np.diff(np.r_[level, profile[side[:5]]])) for side in sides]
    return last > first and all(step[0] > max(least, 5 * step[1:].max(initial=0)) for step in steps)
