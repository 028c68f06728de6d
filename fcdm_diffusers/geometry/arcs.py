"""The arc on which a point source travels, and how the views share the lines that several of them measure."""

import math

import numpy as np

from .angles import arc_start, half_gaps
from .beams import FanBeam

_CIRCLE = 2 * math.pi
_LOPSIDED = 0.04  # Of the fan's opening: by so much one side of an offset detector is longer than the other.


def _arc(angles: np.ndarray) -> tuple[np.ndarray, float]:
    """The arc that each view stands for before and after it, `(2, views)`; and its sum, 2π for a full turn."""
    halves = half_gaps(angles, _CIRCLE)
    usual = (math.pi - halves.max()) / max(len(angles) - 1, 1)
    # The ends of a short scan do not reach across its opening, which is wider than random views leave by chance.
    if usual and halves.max() > np.clip(math.pi / 3, 3 * usual, (math.log(len(angles)) + 3) * usual):
        last = halves[1].argmax()
        first = np.flatnonzero(halves[0] == halves[1, last])[0]
        halves[0, first] = halves[1, last] = usual
    return halves, float(halves.sum())


def is_full_turn(angles: np.ndarray) -> bool:
    return _arc(angles)[1] > _CIRCLE - 1e-6


def half_arc_shares(angles: np.ndarray) -> np.ndarray:
    """The arc before and after each view, `(2, views)`, scaled to sum to π."""
    halves, length = _arc(angles)
    return halves * (math.pi / length)


def _rise(share: np.ndarray) -> np.ndarray:
    return np.sin(math.pi / 2 * share.clip(0, 1)) ** 2


def short_scan_weights(angles: np.ndarray, fan_angles: np.ndarray) -> np.ndarray | None:
    """Parker's idea: a line that a short scan measures twice goes over smoothly from one view to the other.

    A factor `(views, columns)` on the shares, or `None` for a full turn.
    """
    halves, length = _arc(angles)
    if is_full_turn(angles):
        return None
    start, taper = arc_start(angles) - halves.mean(), np.clip(length - math.pi, 0.2, 1.0)

    def window(at: np.ndarray) -> np.ndarray:
        along = np.mod(at - start, _CIRCLE)
        return _rise(np.minimum(along, length - along) / taper)

    here, there = window(angles)[:, None] + 1e-9, window(angles[:, None] + math.pi + 2 * fan_angles)
    return here / (here + there) * (length / math.pi)


def redundancy_weights(angles: np.ndarray, beam: FanBeam, center: float, columns: int, at: np.ndarray) -> np.ndarray:
    """A factor `(views, len(at))` on the shares of the rays at the columns `at`, which may lie beyond the detector.

    In a full turn, the long side of an offset detector stands in for the short one, and takes over smoothly.
    """
    fan_angles = beam.fan_angles(at, center)
    if (weights := short_scan_weights(angles, fan_angles)) is not None:
        return weights
    short, long = sorted(beam.fan_angles([-0.5, columns - 0.5], center), key=abs)
    overlap, outward = max(-short * np.sign(long), 1e-9), fan_angles * np.sign(long)
    if abs(long) - overlap < _LOPSIDED * abs(long - short):
        return np.ones((len(angles), len(at)))
    taper = min(2 * overlap, abs(long) - overlap)
    here, there = _rise((overlap + outward) / taper), _rise((overlap - outward) / taper)
    return np.tile(2 * here / (here + there), (len(angles), 1))
