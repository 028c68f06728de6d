"""SkyScan's tables of per-view shifts. Their layout and signs are not published, so the views must bear them out."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..frames import Angles, Recording
from ..text import read_text
from .glimpse import glimpse

_VIEWS, _LEAST_VIEWS = 96, 12
_UNSEEN = 0.3  # pixels, from one extreme of a shift to the other


def read_shifts(
    path: Path, recording: Recording, places: np.ndarray, angles: Callable[[np.ndarray], Angles | None], binning: int
) -> None:
    """Give the recording the columns of the table that steady its views, and warn of any that do not."""
    advice = "A drift is found from the views, and --align removes even a small one."
    table = _numbers(path) if path.is_file() else None
    if table is None or (len(table) != len(places) and len(table) < places.max()):
        state = "is not there" if table is None else "does not list every view"
        recording.warnings.append(f"The scanner's file of per-view shifts, {path.name}, {state}. {advice}")
        return
    recording.files.append(path)
    table = table if len(table) == len(places) else table[np.minimum(places, len(table) - 1)]
    limit = max(recording.projections.shape[1:]) / 4  # beyond it, a column counts frames or holds angles
    moving = [each / binning for each in table.T if _UNSEEN < np.ptp(each) / binning < limit and not _counts(each)]
    if not moving:
        return
    shifts, known = np.zeros((len(places), 2)), angles(places)
    for axis, unrest in _unrest(recording, np.deg2rad(known.values) if known else None).items():
        trials = [(unrest(sign * each), at, sign) for at, each in enumerate(moving) for sign in (1, -1)]
        if trials and min(trials)[0] < 0.5 * unrest(np.zeros(len(places))):
            _, at, sign = min(trials)
            shifts[:, axis] = sign * moving.pop(at)
    if shifts.any():
        recording.shifts = shifts
        recording.notes.append(
            f"Moved the frames back by the shifts in {path.name}, of up to {np.abs(shifts).max():.3g} pixels."
        )
    if moving:
        recording.warnings.append(
            f"Not applied from {path.name}: shifts of up to {np.abs(moving).max():.3g} pixels, whose direction the "
            f"views do not confirm. {advice}"
        )


def _numbers(path: Path) -> np.ndarray:
    """The lines that hold the most usual count of numbers, two at least."""
    lines = []
    for line in read_text(path).splitlines():
        lines.append(numbers := list[float]())
        for cell in re.split(r"[;\t]" if re.search(r"[;\t]", line) else r"[,\s]", line):
            with suppress(ValueError):
                numbers.append(float(cell.replace(",", ".")))
    width = np.bincount([2, *(len(line) for line in lines if len(line) > 1)]).argmax()
    return np.nan_to_num(np.reshape([line for line in lines if len(line) == width], (-1, width)), posinf=0, neginf=0)


def _counts(column: np.ndarray) -> bool:
    return bool((np.diff(column) == 1).all())


def _unrest(recording: Recording, angles: np.ndarray | None) -> dict[int, Callable[[np.ndarray], float]]:
    """For shifts along the rows (1) and the columns (0), how much the views still move once they are taken out."""
    _, rows, columns = recording.projections.shape
    views, profiles = glimpse(recording.projections, _VIEWS, lambda frame: np.r_[frame.mean(1), frame.mean(0)])
    if angles is None or len(views) < _LEAST_VIEWS:
        return {}
    edges = gaussian_filter1d(profiles[:, :rows], 1, order=1)
    inner = np.arange(rows)[rows // 8 : rows - rows // 8]
    mass = profiles[:, rows:] - np.median(profiles[:, rows:].min(1))
    centroids = mass @ np.arange(columns) / np.maximum(mass.sum(1), 1e-9)
    # A still object's centre of mass follows a sine, and in a fan that sine's first overtone.
    waves = np.stack([wave(order * angles[views]) for order in range(3) for wave in (np.cos, np.sin)], 1)

    def along(shifts: np.ndarray) -> float:
        moved = [np.interp(inner + by, range(rows), edge) for by, edge in zip(shifts[views], edges, strict=True)]
        return float(np.var(moved, 0).mean())

    def across(shifts: np.ndarray) -> float:
        path = centroids - shifts[views]
        return float(np.var(path - waves @ np.linalg.lstsq(waves, path)[0]))

    return {0: across, 1: along}
