"""A full scan reconstructed from fewer and fewer of its views, to tell how many the next scan needs."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..evaluation.curve import METHODS, Point, score_within
from ..evaluation.subjects import evenly_spaced
from ..io import Scan
from .reconstruction import reconstruct_scan

_STEPS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_FEWEST_VIEWS, _MOST_COUNTS = 12, 5  # by default


def plan_counts(scan: Scan, wanted: Sequence[int] | None = None) -> dict[int, slice]:
    """The `frames` that come nearest to these counts, by the number of views that they hold."""
    assert scan.recording.numbers is not None
    total, stored = len(scan.angles), scan.recording.numbers
    if wanted and max(wanted) > total / 1.5:
        raise ValueError(f"--views takes up to two thirds of the scan's {total} views, not {max(wanted)}.")
    steps = np.rint(total / np.array(wanted)).astype(int) if wanted else _STEPS[total / _STEPS >= _FEWEST_VIEWS]
    if not wanted and len(steps) > _MOST_COUNTS:
        steps = steps[np.rint(np.linspace(0, len(steps) - 1, _MOST_COUNTS)).astype(int)]
    span, plan = range(stored[0], stored[-1] + 1, np.gcd.reduce(np.diff(stored))), {}
    for step in steps.tolist():
        # Of golden angles it is the first that are evenly spread, and not every Kth.
        choices = [span[::step], span[: round(len(span) / step)]]
        masks = [np.isin(stored[scan.inspection.usable], choice) for choice in choices]
        best = int(_widest_gap(scan.angles[masks[1]]) < 0.99 * _widest_gap(scan.angles[masks[0]]))
        plan[int(masks[best].sum())] = slice(choices[best][0], choices[best][-1] + 1, choices[best].step)
    return dict(sorted(plan.items()))


def _widest_gap(angles: np.ndarray) -> float:
    """Between directions, which repeat after half a turn. The first half of a full turn must not pass for all of it."""
    gaps = [np.diff(at := np.sort(angles % turn), append=at[:1] + turn).max(initial=0) for turn in (np.pi, 2 * np.pi)]
    return float(sum(gaps))


def score_counts(
    place: Path, scan: Scan, plan: dict[int, slice], slices: int, say: Callable[[str], None], **options: Any
) -> list[Point]:
    """Each method at each count and with all views, as the mean over some `slices`, against FCDM with all views.

    Each result is that of a run of its own, which must find the axis from its own views. `options` are the model's.
    """
    rows, points = evenly_spaced(slices, scan.window.height), list[Point]()
    options = vars(scan.reading) | options
    options["assume_still"] |= bool(scan.recording.views_per_frame)  # Turns that differ a little were warned of.
    counts = {len(scan.angles): scan.reading.frames} | plan
    for views, frames in tqdm(counts.items(), "Reconstructing", unit="count", disable=None):
        try:
            made = {
                method: [_slice(place, row, method, options | {"frames": frames}) for row in rows] for method in METHODS
            }
        except ValueError as refusal:
            if not points:
                raise
            say(f"With {views} views the scan is refused: {refusal}")
            continue
        if not points:
            references = made["FCDM"]
            options["size"] = len(references[0])
        scored = METHODS if points else METHODS[1:]
        scores = {method: score_within(made[method], references) for method in scored}
        points.append(Point(views, scores, {method: made[method][len(rows) // 2] for method in METHODS}))
    return [*points[1:], points[0]]


def _slice(place: Path, row: int, method: str, options: dict[str, Any]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        output = Path(folder, "slice.npy")
        reconstruct_scan(place, output, rows=(row, row + 1), method=method.lower(), progress=False, **options)
        return np.load(output)[0]
