"""From which end of the detector a file counts the source's row. No maker says, and the public readers disagree.

Only in the source's plane does a ray run back along its own line in another view, so the views can tell.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..frames import Angles, Recording
from .glimpse import glimpse

_VIEWS, _LEAST_PAIRS, _MOST_PAIRS = 120, 20, 1500


def settle(name: str, recording: Recording, read_angles: Callable[[], Angles | None]) -> None:
    """Move the instrument's source row to its mirror image if the views clearly say so."""
    instrument, (_, rows, columns) = recording.instrument, recording.projections.shape
    row, pixel, distance = instrument.source_row, instrument.pixel_size, instrument.detector_distance
    if row is None or not pixel or not distance:
        return
    other, focal = rows - 1 - row, distance / pixel
    # How far apart two rays of the wrong row pass, a quarter of the field from the axis.
    if (miss := abs(other - row) * columns / focal / 2) < 0.25:
        return
    try:
        angles = read_angles()
    except (ValueError, OSError):  # reported if they are needed
        angles = None
    own = mirrored = 1.0
    if angles is not None and 0 <= row <= rows - 1:
        own, mirrored = _mismatches(recording, np.deg2rad(angles.values), (row, other), max(round(miss), 1), focal)
    if min(own, mirrored) < 0.5 * min(max(own, mirrored), 1):
        recording.instrument = replace(instrument, source_row=row if own < mirrored else other)
        recording.notes.append(
            f"The source is level with row {recording.instrument.source_row:g}, by {name} and the views."
        )
    else:
        (recording.warnings if miss > 1 else recording.notes).append(
            f"{name} puts the source level with row {row:g}, or {other:g} if it counts from the other end, and the "
            "views do not tell which. The first is taken (--source-row overrides)."
        )


def _mismatches(
    recording: Recording, angles: np.ndarray, candidates: tuple[float, float], step: int, focal: float
) -> list[float]:
    """How much opposed rays differ in each row, over how much they differ from those `step` rows further in."""
    _, rows, columns = recording.projections.shape
    inner = [round(row) + (step if row < rows / 2 else -step) for row in candidates]
    wanted = np.clip([*map(round, candidates), *inner], 0, rows - 1)
    blur = max(columns / 500, 1)
    views, lines = glimpse(recording.projections, _VIEWS, lambda frame: gaussian_filter1d(frame[wanted], blur))
    first, second = np.triu_indices(len(views), 1)
    fan = ((angles[views[second]] - angles[views[first]]) % (2 * np.pi) - np.pi) / 2
    (pairs,) = np.nonzero(np.abs(fan) < np.arctan(0.4 * columns / focal))
    if len(pairs) < _LEAST_PAIRS:
        return [1.0, 1.0]
    pairs = pairs[:: len(pairs) // _MOST_PAIRS + 1]
    first, second, reach = first[pairs], second[pairs], focal * np.tan(fan[pairs])
    centers = (recording.instrument.axis_column or (columns - 1) / 2) + np.arange(
        -0.1, 0.1, blur / 4 / columns
    ) * columns

    def along(row: int, view: np.ndarray, offset: np.ndarray) -> np.ndarray:
        at = np.clip(centers[:, None] + offset, 0, columns - 1.001)
        left, share = at.astype(int), at % 1
        return lines[view, row, left] * (1 - share) + lines[view, row, left + 1] * share

    found = []
    for row in (0, 1):
        opposed = min(
            np.var(along(row, first, way * reach) - along(row, second, -way * reach), 1).min() for way in (1, -1)
        )
        vertical = np.var(lines[:, row] - lines[:, row + 2], 0).mean()
        found.append(float(opposed / vertical) if vertical > 0 else 1.0)
    return found
