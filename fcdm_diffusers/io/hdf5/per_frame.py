"""Carrying a file's per-frame values, such as times, currents and motor positions, over to the output's frames."""

import numpy as np

from ..angles.units import same_angles
from ..counts import References
from ..origin import FLAT, PROJECTION, Layout
from ..writing import Volume
from .tree import words

_COUNTER_WORDS = {"id", "ids", "uid", "number", "num", "counter", "index", "sequence"}


def flat_runs(keys: np.ndarray) -> list[np.ndarray]:
    """The flats' frames, in series that projections part."""
    flats = np.flatnonzero(keys == FLAT)
    return np.split(flats, np.flatnonzero(np.diff(np.cumsum(keys == PROJECTION)[flats])) + 1) if len(flats) else []


def flat_times(volume: Volume, layout: Layout) -> np.ndarray | None:
    """Each view's place among the input's series of flats, if there are several and they can keep their places."""
    assert volume.scan is not None
    correction = volume.scan.inspection.correction
    if correction.times is None or correction.flats is None or layout.keys is None:
        return None
    times, last = volume.interpolate(correction.times), len(correction.flats) - 1
    steps = np.diff(times)
    in_order = (steps >= -1e-9).all() or (steps <= 1e-9).all()
    all_are_used = times.min() < 1 and times.max() > last - 1
    return times if in_order and all_are_used and len(flat_runs(layout.keys)) == last + 1 else None


class PerFrame:
    """Maps lists of the input to the output. They cover the flats and darks too if `lists_hold_references`."""

    def __init__(self, volume: Volume, layout: Layout, references: References, lists_hold_references: bool) -> None:
        assert volume.scan is not None
        self._volume, self._scan, self._references = volume, volume.scan, references
        frames = volume.scan.frames
        stored = layout.data.shape[frames.axes.index("theta")]
        self._keys = np.full(stored, PROJECTION) if layout.keys is None else layout.keys
        self._views = np.count_nonzero(self._keys == PROJECTION)
        # Each usable view's place among the file's projections, some of which may not have been chosen.
        among_others = stored == len(self._keys)
        self._used = (np.cumsum(self._keys == PROJECTION) - 1)[frames.positions] if among_others else frames.positions
        self._whole = lists_hold_references

    def fits(self, shape: tuple[int, ...]) -> bool:
        return bool(shape) and shape[0] in (self._views, len(self._keys))

    def carry(self, name: str, values: np.ndarray) -> np.ndarray:
        """`values` has one entry for each frame, or for each projection; so has the result."""
        whole = self._whole and len(values) == len(self._keys)
        of_views = values[self._keys == PROJECTION] if len(values) == len(self._keys) else values
        of_views = of_views[self._used]
        if whole and name.startswith("image_key"):
            return self._references.image_keys().astype(values.dtype)
        if (unit := self._angle_unit(of_views)) is not None:
            views = self._volume.degrees * unit
            return self._with_references(views, None) if whole else views
        views = self._volume.interpolate(of_views)
        carried = self._with_references(views, values) if whole else views
        if values.dtype.kind in "iu" and values.ndim == 1 and words(name) & _COUNTER_WORDS and np.ptp(values):
            return (int(values.min()) + np.arange(len(carried))).astype(np.promote_types(values.dtype, "u4"))
        return carried

    def against_one_flat(self, monitor: np.ndarray) -> np.ndarray:
        """A beam monitor's readings without the drift that was taken out by interpolating flats that are now one.

        The next program divides by the monitor, and would otherwise take that drift out a second time.
        """
        followed = self._scan.inspection.correction.times is not None
        runs = flat_runs(self._keys)
        if not followed or len(self._references.series) != 2 or monitor.shape != self._keys.shape or not runs:
            return monitor
        drift = np.interp(range(len(monitor)), [run.mean() for run in runs], [monitor[run].mean() for run in runs])
        if not (drift > 0).all():
            return monitor
        return np.where(self._keys == PROJECTION, monitor * monitor[self._keys == FLAT].mean() / drift, monitor)

    def _angle_unit(self, values: np.ndarray) -> float | None:
        """How many of a list's units make a degree, if it holds the scan's angles."""
        if values.dtype.kind not in "iuf" or values.ndim != 1:
            return None
        degrees = np.rad2deg(self._scan.angles)
        return next((unit for unit in (1.0, np.pi / 180) if same_angles(degrees * unit, values)), None)

    def _with_references(self, views: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """A flat or a dark gets the mean over those that it stands for, or else the value of the view beside it."""
        order, series = self._references.order(), self._references.series
        carried = np.empty((len(order), *views.shape[1:]), views.dtype)
        carried[order < 0] = views
        for index, each in enumerate(series):
            several = each.key == FLAT and len(series) > 2
            sources = flat_runs(self._keys)[index - 1] if several else np.flatnonzero(self._keys == each.key)
            if values is None or not len(sources):
                carried[order == index] = views[min(each.slot, len(views) - 1)]
            elif values.dtype.kind == "f" and (values[sources] != values[sources[0]]).any():
                own = self._volume.counts and len(sources) == each.count
                carried[order == index] = values[sources] if own else values[sources].mean(0)
            else:
                carried[order == index] = values[sources[0]]
        return carried
