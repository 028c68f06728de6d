"""Pixels that answer wrongly in many views: bands of another gain, hot pixels, and pixels that fail for a while.

The score cannot judge these. They differ from row to row, so each row is examined as it is read. What tells them from
the sample is their edge: it is one column wide and stays in its place, whereas the shadow of anything real goes on
rising behind its edge, as a square root, and moves on unless it is a ring about the axis.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

_FEWEST_VIEWS, _MOST_VIEWS = 24, 256
_DEVIATIONS = 6.0
_FAINT = 0.03  # Of the row's range. The model takes fainter stripes out by itself.
_SHARP, _ALIKE = (
    0.25,
    0.35,
)  # Of a step: the most for the next steps; and for those around, and its counterpart's error.
_WIDEST_BAND = 1 / 8  # Of the detector.
_RUN, _APART = 1 / 8, 1.5  # Of the views, in which a pixel must be off, and by how many usual deviations.
_BESIDE, _STAYS = 3, 0.7  # Columns on either side; and the share of a peak's height that a wire keeps as it moves.
_FLANK = 0.55  # Of a peak's height.
_HOT = 0.1  # Of the row's range.


def mend(views: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One row's line integrals `(views, columns)`, in the order of their taking.

    Returns:
        The mended row, the pixels that are bridged since they tell nothing, and the columns whose gain is corrected.
    """
    dead, (count, columns) = np.zeros(views.shape, bool), views.shape
    if count < _FEWEST_VIEWS or columns < 16:
        return views, dead, dead[0].copy()
    some = views[:: -(-count // _MOST_VIEWS)]
    least = _FAINT * float(np.ptp(some.mean(0)))
    if (offsets := _bands(some, least)).any():
        views = views - offsets.astype(views.dtype)
    if (dead := _lone_pixels(views, least)).any():
        views = views.copy()
        views[:, 1:-1] = np.where(dead[:, 1:-1], (views[:, :-2] + views[:, 2:]) / 2, views[:, 1:-1])
    return views, dead, offsets != 0


def _bands(views: np.ndarray, least: float) -> np.ndarray:
    """What each column has too much, in bands of two or more between a step up and an equal step down."""
    low, steps, high = np.sort(np.diff(views), 0)[[len(views) // 4, len(views) // 2, 3 * len(views) // 4]]
    steps = steps - median_filter(steps, 7, mode="nearest")
    size = np.abs(steps)
    beside = np.maximum(np.r_[size[1:], np.inf], np.r_[np.inf, size[:-1]])
    chance = np.maximum((high - low) / len(views) ** 0.5, 1.5 * median_filter(size, 31, mode="mirror"))
    edges = np.flatnonzero((size > np.maximum(_DEVIATIONS * chance, least)) & (beside < _SHARP * size)).tolist()
    offsets, at = np.zeros(views.shape[1]), np.arange(len(steps))
    while len(edges) > 1:
        first, last = edges.pop(0), edges[0]
        height, away = (steps[first] - steps[last]) / 2, np.minimum(abs(at - first), abs(at - last))
        flanks = size[(away > 0) & (away <= _BESIDE)].max()
        is_narrow = last - first <= _WIDEST_BAND * len(offsets)
        if is_narrow and max(flanks, abs(steps[first] + steps[last])) < _ALIKE * abs(height):
            offsets[first + 1 : edges.pop(0) + 1] = height
    return offsets


def _lone_pixels(views: np.ndarray, least: float) -> np.ndarray:
    """Where single columns stand apart from both neighbours for a long run of views."""
    apart = np.pad(-np.diff(views, 2) / 2, [(0, 0), (1, 1)])
    some = np.abs(apart[:: -(-len(apart) // 32)])
    usual = median_filter(np.sort(some, 0)[len(some) // 2], 15, mode="mirror") / 0.6745
    signs = np.sign(apart) * (np.abs(apart) > np.maximum(_APART * usual, least))
    run, dead = max(round(_RUN * len(views)), _FEWEST_VIEWS // 2), np.zeros(views.shape, bool)
    for column in (_BESIDE + np.flatnonzero(np.abs(signs.sum(0))[_BESIDE:-_BESIDE] >= run / 2)).tolist():
        near = views[:, column - _BESIDE : column + _BESIDE + 1]
        for span in _runs(signs[:, column], run):
            if not (height := _spike(near[span])):
                continue
            if span.stop - span.start < len(views) - run // 2:
                dead[span, column] = not _moves_on(near, span, run // 2, height)
            else:  # What is too dark may be a wire on the axis, and a mild gain is a stripe, which the model takes out.
                dead[:, column] = -height > _HOT / _FAINT * least
    return dead


def _spike(near: np.ndarray) -> float:
    """How far the middle column stands above the others in most of these views, or 0 if it has flanks."""
    steps = np.median(np.diff(near), 0)
    up, down = (steps := steps - np.median(steps))[_BESIDE - 1 : _BESIDE + 1]
    flanks = np.abs(np.delete(steps, [_BESIDE - 1, _BESIDE])).max()
    return float(up - down) / 2 if max(flanks, abs(up + down)) < _FLANK * abs(up - down) / 2 else 0.0


def _runs(signs: np.ndarray, shortest: int) -> Iterator[slice]:
    """The stretches in which most of `signs` are 1, and those in which most are −1."""
    for sign in (1, -1):
        gains = np.where(signs == sign, 1, -2)
        while True:
            total = np.r_[0, gains.cumsum()]
            stop = int(np.argmax(total - np.minimum.accumulate(total)))
            start = int(np.argmin(total[: stop + 1]))
            if total[stop] - total[start] < shortest:
                break
            gains[start:stop] = -len(gains)
            yield slice(start, stop)


def _moves_on(near: np.ndarray, span: slice, count: int, height: float) -> bool:
    """Whether the peak is in a pair of these columns in the views before or after `span`, as a wire's would be."""
    peaks = ((near[:, 1:-2] + near[:, 2:-1] - near[:, :-3] - near[:, 3:]) / height).max(1)
    sides = peaks[max(span.start - count, 0) : span.start], peaks[span.stop : span.stop + count]
    return any(np.median(side) > _STAYS for side in sides if len(side) > 1)
