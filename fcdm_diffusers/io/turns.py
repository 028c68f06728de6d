"""Whether all views show one still object. A time series or a helical scan must not be merged into one turn."""

from dataclasses import dataclass

import numpy as np

_FULL = 2 * np.pi
_LEAST_VIEWS = 6  # of a turn; fewer are control frames
# A change between turns, as a share of the object's contrast. A drifting beam alone can reach the first.
_SUSPECT, _CERTAIN = 0.03, 0.1


@dataclass(frozen=True)
class _Turn:
    frames: np.ndarray
    angles: np.ndarray  # within one turn, ascending and distinct
    views: np.ndarray  # (views, rows, bins)


def check_turns(name: str, angles: np.ndarray, frames: np.ndarray, views: np.ndarray) -> list[str]:
    """Refuse, or return a warning, if the object differs between the passes over the same directions.

    Args:
        name: The scan's.
        angles: Radians, in the order of their taking.
        frames: Each view's number in the file.
        views: (views, rows, bins) of coarse line integrals.
    """
    passes = _passes(angles)
    views = views - views.mean((1, 2), keepdims=True)  # the beam's strength
    turns = []
    for part in passes[:: max(len(passes) // 4, 1)] + passes[-1:] * (len(passes) > 7):
        within, order = np.unique((angles[part] + 1e-5) % _FULL, return_index=True)
        turns.append(_Turn(frames[part], within, views[part[order]]))
    change = max((_change(turns[0], other) for other in turns[1:]), default=0.0)
    if change < _SUSPECT:
        return []
    message = (
        f"{name} passes over the same angles several times, and its turns differ by {change:.0%} of the object's "
        "contrast: the sample changed or moved, or the scan is helical. Fill the turns one by one, the first with "
        f"--frames {turns[0].frames[0]}:{turns[0].frames[-1] + 1}, or give --assume-still to merge them."
    )
    if change > _CERTAIN:
        raise ValueError(message)
    return [message]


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
    if 2 * sum(map(len, sweeps)) > len(angles):
        return sweeps
    # Golden-angle and random orders cover the circle all the time.
    return np.array_split(np.arange(len(angles)), 2) if len(angles) >= 4 * _LEAST_VIEWS else []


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
