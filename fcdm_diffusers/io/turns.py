"""Whether all views show one still object. A time series or a helical scan must not be merged into one turn."""

from dataclasses import dataclass, replace

import numpy as np

from .frames import Angles, Recording, TimePoints

_FULL = 2 * np.pi
_LEAST_VIEWS = 6  # of a turn; fewer are control frames
# A change between turns, as a share of the object's contrast. A drifting beam alone can reach the first.
_SUSPECT, _CERTAIN = 0.03, 0.1


@dataclass(frozen=True)
class _Turn:
    angles: np.ndarray  # within one turn, ascending and distinct
    views: np.ndarray  # (views, rows, bins)


def with_time_points(name: str, recording: Recording, angles: Angles | None) -> Angles | None:
    """Note the time points of a 4-D array. The angles may be those of all views, or of one time point's."""
    frames = recording.projections
    if isinstance(frames.array, TimePoints) and (shape := frames.array.array.shape)[0] > 1:
        recording.views_per_frame, recording.time_point_views = shape[1], np.arange(frames.shape[0]) % shape[1]
        recording.axes_known = True
        recording.time_points = (
            f"{name} holds {shape[0]} time points of {shape[1]} views, not one scan. Choose one, such as --frames "
            f"0:{shape[1]}, or give --assume-still to take all its frames as one scan."
        )
    places = recording.time_point_views
    if angles is None or places is None or len(angles.values) != places.max() + 1:
        return angles
    return replace(angles, values=angles.values[places])


def compare(angles: np.ndarray, places: np.ndarray, views: np.ndarray, is_parallel: bool) -> tuple[float, int | None]:
    """How much the passes over the same directions differ. If they do, and are of one length, a frame's views.

    Args:
        angles: Radians, in the order of their taking.
        places: Each view's index among the projections, of which some may be lost.
        views: (views, rows, bins) of coarse line integrals.
    """
    passes = _passes(angles)
    views = views - views.mean((1, 2), keepdims=True)  # the beam's strength
    turns, parts = [], passes or _halves(len(angles))
    for part in parts[:: max(len(parts) // 4, 1)] + parts[-1:] * (len(parts) > 7):
        within, order = np.unique((angles[part] + 1e-5) % _FULL, return_index=True)
        turns.append(_Turn(within, views[part[order]]))
    change = max((_change(turns[0], other) for other in turns[1:]), default=0.0)
    if change < _SUSPECT:
        return change, None
    starts = np.array([places[part[0]] for part in passes])
    size = round(starts[-1] / (len(starts) - 1)) if len(starts) > 1 else 0
    if not size or np.abs(starts - size * np.arange(len(starts))).max() > max(2, 0.02 * size):
        return change, None
    # Half a turn of a parallel beam is a whole scan, unless the axis lies near an edge.
    is_centred = np.ptp(views.mean((0, 1))[[0, -1]]) < 0.1 * np.ptp(views.mean((0, 1)))
    is_full = np.ptp(np.unwrap(angles[passes[0]])) > 0.9 * _FULL
    size //= 2 if is_parallel and is_full and is_centred and size % 2 == 0 else 1
    return change, size if 2 * size <= places[-1] + 1 else None


def warnings_of(name: str, change: float, angles: np.ndarray, frames: np.ndarray) -> list[str]:
    """Refuse, or return a warning, for turns that differ and would be merged. `frames` number the views in the file."""
    if change < _SUSPECT:
        return []
    first = frames[(_passes(angles) or _halves(len(angles)))[0]]
    message = (
        f"{name} passes over the same angles several times, and its turns differ by {change:.0%} of the object's "
        "contrast: the sample changed or moved, or the scan is helical. Give fcdm reconstruct --views-per-frame N for "
        f"a time series, take the turns one by one, the first with --frames {first[0]}:{first[-1] + 1}, or give "
        "--assume-still to merge them."
    )
    if change > _CERTAIN:
        raise ValueError(message)
    return [message]


def _halves(count: int) -> list[np.ndarray]:
    """Golden-angle and random orders cover the circle all the time."""
    return np.array_split(np.arange(count), 2) if count >= 4 * _LEAST_VIEWS else []


def _passes(angles: np.ndarray) -> list[np.ndarray]:
    """The views of each sweep. It ends after a full turn, or where the stage goes back."""
    steps = (np.diff(angles) + np.pi) % _FULL - np.pi
    usual = np.median(np.abs(steps))
    starts, travel = [0], 0.0
    for index, step in enumerate(steps, 1):
        goes_back = step * travel < 0 and abs(step) > usual / 2 or abs(step) > max(5 * usual, 0.75 * np.pi)
        travel += step
        if goes_back or abs(travel) > _FULL - usual / 2 - 1e-6:
            starts.append(index)
            travel = 0.0
    sweeps = [part for part in np.split(np.arange(len(angles)), starts[1:]) if len(part) >= _LEAST_VIEWS]
    return sweeps if 2 * sum(map(len, sweeps)) > len(angles) else []


def _change(first: _Turn, other: _Turn) -> float:
    """How far `other` is from what `first` shows at its angles, beyond noise and beyond the interpolation's error."""
    after = np.clip(np.searchsorted(first.angles, other.angles), 1, max(len(first.angles) - 1, 1))
    if len(first.angles) < _LEAST_VIEWS:
        return 0.0
    gaps = np.diff(first.angles)
    share = (other.angles - first.angles[after - 1]) / gaps[after - 1]
    covered = (np.abs(share - 0.5) < 0.6) & (gaps[after - 1] < 3 * np.median(gaps))
    if covered.sum() < _LEAST_VIEWS:
        return 0.0
    after, share = after[covered], np.clip(share[covered], 0, 1)
    residual = other.views[covered] - _between(first.views[after - 1], first.views[after], share)
    left_out = first.views[1:-1] - _between(first.views[:-2], first.views[2:], gaps[:-1] / (gaps[:-1] + gaps[1:]))
    # A change shows alike in neighbouring views, and noise does not.
    power = (residual[1:] * residual[:-1]).mean((0, 2))
    power -= 4 * (residual**2).mean((0, 2)) / np.sqrt(residual[:, 0].size)
    power -= np.mean(4 * share * (1 - share)) * (left_out**2).mean((0, 2))
    contrast = first.views.var((0, 2)).max()
    return float(np.sqrt(max(power.max(), 0) / contrast)) if contrast > 0 else 0.0


def _between(before: np.ndarray, after: np.ndarray, share: np.ndarray) -> np.ndarray:
    return before + share[:, None, None] * (after - before)
