"""Where a scan's views lie: the axis, the detector's turn about it, and the shifts of a sample that moved."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..geometry import ConeBeam, FanBeam
from ..geometry.angles import arc_order, middle
from .axis import AxisFit, fit_axis
from .axis.facing import facing_the_axis, level_rows, plain_fan
from .axis.shifts import FEWEST_ROWS, GRIDS, shifts_across, shifts_along, shifts_of_sums
from .axis.slices import Lost, Slice, Unsure, clearest, tolerance
from .inputs import Detector, Pose, Rows, Setup

_LEAST_CROSSED = 0.25  # rows, from the axis to the detector's far edge
UNSEEN = 0.05
"""Pixels, of a shift or a distortion that is not worth a resampling."""
_SLICES, _GRIDS = (1, 3), ((64, 160), GRIDS)  # that are matched, to notice shifts and to remove them
_SLAB_ROWS, _SUMMED_ROWS = 32, 256
_FEWEST_VIEWS, _MOST_NOTICED_VIEWS = 12, 128


class Alignment(NamedTuple):
    axis: AxisFit
    rows: Rows
    """Upright, if the tilt is undone by rotating the frames. Otherwise each row has an axis of its own."""

    @property
    def centers(self) -> np.ndarray:
        """The axis in each of `rows`."""
        return (replace(self.axis, tilt=0) if self.rows.pose.tilt else self.axis).centers(self.rows.detector.rows)


def align(rows: Rows, setup: Setup) -> Alignment:
    """Fit the axis and its tilt. A turned detector's rows are no slices, so they are rotated and fitted again."""
    detector = rows.detector
    axis = _fit(rows, setup, setup.beam, setup.tilt)
    if _is_turned(detector, axis):
        rows = rows.posed(Pose(axis.tilt, axis.center, rows.pose.shifts))
        rest = _fit(rows, setup, _rotated(setup.beam, axis, detector.rows), None if setup.tilt is None else 0)
        axis = replace(rest, tilt=axis.tilt + rest.tilt)
    axis = _beside_the_file(detector, setup, axis)
    return Alignment(replace(axis, beam=_simplest(axis, detector.columns)), rows)


def _fit(rows: Rows, setup: Setup, beam: FanBeam | None, tilt: float | None) -> AxisFit:
    given = {"center": setup.center, "tilt": tilt, "beam": beam, "faint_tilt": bool(rows.pose.tilt)}
    return fit_axis(rows, rows.detector.rows, setup.angles, usable_rows=rows.sampled, **given)  # type: ignore[arg-type]


def _is_turned(detector: Detector, axis: AxisFit) -> bool:
    """Whether a slice crosses rows, and these are on the detector."""
    if isinstance(axis.beam, ConeBeam):
        return bool(axis.tilt)
    crossed = max(axis.center, detector.columns - axis.center) * abs(math.sin(math.radians(axis.tilt)))
    return detector.adjacent and _LEAST_CROSSED < crossed < detector.rows / 2


def _rotated(beam: FanBeam | None, axis: AxisFit, rows: int) -> FanBeam | None:
    """The beam with the pixel that faces the source where the rotation takes it."""
    if beam is None or beam.source_column is None:
        return beam
    down = beam.level(rows) - middle(rows) if isinstance(beam, ConeBeam) else 0
    moved = complex(beam.source_column - axis.center, down) * np.exp(1j * math.radians(axis.tilt))
    level = {"source_row": middle(rows) + moved.imag} if isinstance(beam, ConeBeam) else {}
    return replace(beam, source_column=axis.center + moved.real, **level)


def _simplest(axis: AxisFit, columns: int) -> FanBeam | None:
    """Without a `source_column` that is as good as the axis'."""
    if (beam := axis.beam) is None or beam.source_column is None:
        return beam
    reach = max(axis.center, columns - axis.center)
    distortion = abs(beam.source_column - axis.center) * (reach / beam.focal_length) ** 2
    return beam if distortion > UNSEEN else replace(beam, source_column=None)


def _beside_the_file(detector: Detector, setup: Setup, axis: AxisFit) -> AxisFit:
    """The scanner's own axis may be stale, so it stands in only where the views tell nothing."""
    if (own := setup.stated_axis) is None or setup.center is not None or not 0 <= own <= detector.columns - 1:
        return axis
    column = f"column {detector.real_column(own):.2f}"
    if len(others := [one for one in axis.warnings if not isinstance(one, Lost)]) < len(axis.warnings):
        doubt = f"The views do not tell the axis, so it is taken from the scanner's file: {column}. --center overrides."
        return replace(axis, center=own, warnings=(*others, doubt))
    if abs(own - axis.center) > tolerance(detector.columns):
        more = f" The scanner's file puts it at {column}."
        return replace(axis, warnings=tuple(one + more if isinstance(one, Unsure) else one for one in axis.warnings))
    return axis


def find_shifts(found: Alignment, setup: Setup, exact: bool) -> np.ndarray:
    """`(views, 2)`, across and along the axis. Unless `exact`, they are of some views, and only good to be noticed."""
    rows, detector = found.rows, found.rows.detector
    views = slice(None, None, 1 if exact else -(-len(setup.angles) // _MOST_NOTICED_VIEWS))
    shifts = np.zeros((len(angles := setup.angles[views]), 2))
    if len(shifts) >= _FEWEST_VIEWS:
        shifts[:, 0] = _across(found, views, angles, exact)
        if detector.adjacent and detector.rows >= FEWEST_ROWS:
            shifts[:, 1] = _along(found, setup, views, shifts[:, 0], exact)
    if exact and shifts[:, 1].any():  # Until now, each view showed other slices.
        level = rows.posed(rows.pose._replace(shifts=shifts * (0, 1)))
        shifts[:, 0] = _across(found._replace(rows=level), views, angles, exact)
    return shifts


def source_plane(setup: Setup, rows: int) -> float:
    """The row of a fan or a cone that is level with the source."""
    if isinstance(setup.beam, ConeBeam):
        return setup.beam.level(rows)
    return middle(rows) if setup.level_row is None else setup.level_row


def _rows_around(level: float, count: int, rows: int) -> range:
    first = int(np.clip(level - count // 2, 0, max(rows - count, 0)))
    return range(rows)[first : first + count]


def _slices(stack: np.ndarray, angles: np.ndarray) -> list[Slice]:
    """Those of the stack that show an object, the clearest first, with their views in the order of their taking."""
    order = torch.from_numpy(arc_order(angles))
    found = clearest(torch.from_numpy(stack)[:, order], len(stack))
    return [replace(one, views=one.views[order.argsort()]) for one in found]


def _facing(stack: np.ndarray, axis: AxisFit) -> np.ndarray:
    return facing_the_axis(torch.from_numpy(stack), axis.beam, axis.center).numpy()


def _across(found: Alignment, views: slice, angles: np.ndarray, exact: bool) -> np.ndarray:
    axis, rows = found
    near = level_rows(np.array(rows.sampled), rows.detector.rows, axis.beam)
    near = near[len(near) // 10 :: len(near) // 5 + 1]
    slices = _slices(_facing(np.array([rows(row)[views] for row in near.tolist()]), axis), angles)[: _SLICES[exact]]
    centers = found.centers[near[[one.index for one in slices]]]
    return shifts_across(slices, angles, centers, plain_fan(axis.beam), _GRIDS[exact]) if slices else 0 * angles


def _along(found: Alignment, setup: Setup, views: slice, across: np.ndarray, exact: bool) -> np.ndarray:
    (axis, rows), angles, height = found, setup.angles[views], found.rows.detector.rows
    level = source_plane(replace(setup, beam=axis.beam), height) if axis.beam else _busiest(rows.detector)
    near = _rows_around(level, _SLAB_ROWS, height)
    slab, centers = _facing(rows.read(near)[:, views], axis), found.centers[near]
    if not (guides := _slices(slab[len(slab) // 2 :][:1], angles)):
        return 0 * angles
    if axis.beam or np.ptp(centers) or not guides[0].survey.sees_all:
        return shifts_along(slab, level - near.start, guides[0], angles, centers, plain_fan(axis.beam), across)
    tall = range(height) if rows.sampled.step == 1 else _rows_around(level, _SUMMED_ROWS, height) if exact else near
    tops = range(0, len(tall), _SLAB_ROWS)
    parts = [slab] if tall == near else (rows.read(tall[top : top + _SLAB_ROWS])[:, views] for top in tops)
    return shifts_of_sums(np.concatenate([part.sum(2, dtype=float) for part in parts]).T)


def _busiest(detector: Detector) -> int:
    """A row with much structure, and away from the ends, which often lie behind the slits."""
    ranked, margin = detector.busiest or [detector.rows // 2], detector.rows // 10
    return next((row for row in ranked if margin <= row < detector.rows - margin), ranked[0])
