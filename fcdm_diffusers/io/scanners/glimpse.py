"""A first look at some views, for what a scanner's file leaves open."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..frames import DamagedError, Frames


def glimpse(
    frames: Frames, count: int, reduce: Callable[[np.ndarray], np.ndarray], rows: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of up to `count` readable views, and `reduce` of each as line integrals plus a constant."""
    found = {}
    for view in np.unique(np.linspace(0, frames.shape[0] - 1, count).round().astype(int)).tolist():
        with suppress(DamagedError):  # a missing view, which is reported later
            counts = np.nan_to_num(frames.pick(slice(view, view + 1)).read(rows)[0].astype(np.float32), posinf=0)
            if counts.max() > max(counts.min(), 0):
                found[view] = reduce(-np.log(np.maximum(counts, 1e-3 * counts.max())))
    return np.array(list(found), int), np.array(list(found.values()))
