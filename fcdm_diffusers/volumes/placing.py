"""Where a scan's views lie: the axis, the detector's turn about it, and the shifts of a sample that moved."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..calibration.axis import AxisFit, fit_axis
from ..calibration.axis.facing import facing_the_axis, level_rows, plain_fan
from ..calibration.axis.finding import NO_MATCH
from ..calibration.axis.shifts import FEWEST_ROWS, GRIDS, shifts_across, shifts_along, shifts_of_sums
from ..calibration.axis.slices import Slice, clearest, tolerance
from ..calibration.axis.tilt import BLANK
from ..geometry.angles import arc_order
from ..io import Scan
from ..options.volumes import Placing
from ..physics import ConeBeam, FanBeam

# The rows that the axis may be fitted to are read in one pass, as each pass may have to decode every frame.
_FEWEST_ROWS, _MOST_ROWS, _MOST_PIXELS = 9, 54, 2**24
_LEAST_CROSSED = 0.25  # rows, from the axis to the detector's far edge
_LEAST_SHIFT = 0.25  # pixels rms, from which on shifts are warned of
_UNSEEN = 0.05  # pixels, of a shift or a distortion that is not worth a resampling
_SLICES, _GRIDS = (1, 3), ((64, 160), GRIDS)  # that are matched, to notice shifts and to remove them
_SLAB_ROWS, _SUMMED_ROWS = 32, 256
_FEWEST_VIEWS, _MOST_NOTICED_VIEWS = 12, 128


class Placement(NamedTuple):
    axis: AxisFit
    turned: bool  # whether the tilt is undone by rotating the frames
    shifts: np.ndarray | None  # (views, 2) that are to be removed, across and along the axis


def place(scan: Scan, angles: np.ndarray, beam: FanBeam | None, method: Placing) -> Placement:
    """The result does not depend on which rows are selected."""
    scan = replace(scan, processing=replace(scan.processing, paganin=None))  # It moves nothing, and needs many rows.
    rows = _SampledRows(scan)
    axis = _fit(rows, angles, beam, method.tilt)
    if turned := _is_turned(scan, axis):
        axis, rows = _refined(scan, None, axis, angles, beam, method.tilt)
    shifts, doubts = _shifts(rows, angles, replace(axis, tilt=0) if turned else axis, method.align), []
    sizes = shifts.std(0)
    if removed := method.align and sizes.max() > _UNSEEN:
        shifts *= sizes > _UNSEEN
        axis = _fit(_SampledRows(scan.moved(shifts=shifts)), angles, beam, method.tilt)
        if turned := _is_turned(scan, axis):
            axis, _ = _refined(scan, shifts, axis, angles, beam, method.tilt)
    elif sizes.max() > _LEAST_SHIFT:
        amount = in_words(sizes * (scan.window.bin, scan.window.row_bin))
        doubts.append(f"The views jitter or drift by {amount}, which blurs the slices. --align removes the shifts.")
    axis = _beside_the_file(scan, replace(axis, warnings=(*doubts, *axis.warnings)))
    return Placement(replace(axis, beam=_simplest(axis, scan.columns)), turned, shifts if removed else None)


def in_words(sizes: np.ndarray) -> str:
    ways = ("columns across the axis", "rows along the axis")
    return " and ".join(f"{size:.2f} {way}" for size, way in zip(sizes, ways, strict=True) if size >= 0.005) + " (rms)"


class _SampledRows:
    """Rows spread over a scan's height. Those of resampled frames cost a pass each, and are read when asked for."""

    def __init__(self, scan: Scan) -> None:
        pixels = len(scan.angles) * scan.columns * scan.window.bin * scan.window.row_bin
        step = -(-scan.rows // int(np.clip(_MOST_PIXELS // pixels, _FEWEST_ROWS, _MOST_ROWS)))
        self.scan, self.rows = scan, range((scan.rows - 1) % step // 2, scan.rows, step)
        self._held: dict[int, np.ndarray] = {}

    def __call__(self, row: int) -> np.ndarray:
        if row not in self._held:
            rows = self.rows if self.rows.step == 1 or not self.scan.processing.reach else range(row, row + 1)
            self._held.update(zip(rows, self.read(rows), strict=True))
        return self._held[row]

    def read(self, rows: range) -> np.ndarray:
        """With opaque shadows bridged, whose height would drown all else."""
        if all(row in self._held for row in rows):
            return np.array([self._held[row] for row in rows])
        return self.scan.processing.read(rows).integrals


def _fit(rows: _SampledRows, angles: np.ndarray, beam: FanBeam | None, tilt: float | None) -> AxisFit:
    scan = rows.scan
    fit = partial(fit_axis, faint_tilt=bool(scan.processing.motion.tilt))
    return fit(rows, scan.rows, angles, usable_rows=rows.rows, center=scan.center, tilt=tilt, beam=beam)


def _is_turned(scan: Scan, axis: AxisFit) -> bool:
    """Whether a slice crosses rows, and these are on the detector. Otherwise each row keeps an axis of its own."""
    if isinstance(axis.beam, ConeBeam):
        return bool(axis.tilt)
    crossed = max(axis.center, scan.columns - axis.center) * abs(math.sin(math.radians(axis.tilt)))
    return scan.has_adjacent_rows and _LEAST_CROSSED < crossed < scan.rows / 2


def _refined(
    scan: Scan, shifts: np.ndarray | None, axis: AxisFit, angles: np.ndarray, beam: FanBeam | None, tilt: float | None
) -> tuple[AxisFit, _SampledRows]:
    """Fit again to the rotated frames, whose rows are slices, as those of a turned detector are not."""
    rows = _SampledRows(scan.moved(axis.tilt, axis.center, shifts))
    rest = _fit(rows, angles, _rotated(beam, axis, scan.rows), None if tilt is None else 0)
    return replace(rest, tilt=axis.tilt + rest.tilt), rows


def _rotated(beam: FanBeam | None, axis: AxisFit, rows: int) -> FanBeam | None:
    """The beam with the pixel that faces the source where the rotation takes it."""
    if beam is None or beam.source_column is None:
        return beam
    down = beam.level(rows) - (rows - 1) / 2 if isinstance(beam, ConeBeam) else 0
    moved = complex(beam.source_column - axis.center, down) * np.exp(1j * math.radians(axis.tilt))
    level = {"source_row": (rows - 1) / 2 + moved.imag} if isinstance(beam, ConeBeam) else {}
    return replace(beam, source_column=axis.center + moved.real, **level)


def _simplest(axis: AxisFit, columns: int) -> FanBeam | None:
    """Without a `source_column` that is as good as the axis'."""
    if (beam := axis.beam) is None or beam.source_column is None:
        return beam
    distortion = (
        abs(beam.source_column - axis.center) * (max(axis.center, columns - axis.center) / beam.focal_length) ** 2
    )
    return beam if distortion > _UNSEEN else replace(beam, source_column=None)


def _shifts(rows: _SampledRows, angles: np.ndarray, axis: AxisFit, align: bool) -> np.ndarray:
    """Without `align`, they are only good enough to be noticed."""
    views = slice(None, None, 1 if align else -(-len(angles) // _MOST_NOTICED_VIEWS))
    scan, shifts = rows.scan, np.zeros((len(angles[views]), 2))
    if len(shifts) >= _FEWEST_VIEWS:
        shifts[:, 0] = _across(rows, views, angles[views], axis, align)
        if scan.has_adjacent_rows and scan.rows >= FEWEST_ROWS:
            shifts[:, 1] = _along(rows, views, angles[views], axis, shifts[:, 0], align)
    if align and shifts[:, 1].any():  # Until now, each view showed other slices.
        motion = scan.processing.motion
        level = _SampledRows(scan.moved(motion.tilt, motion.pivot[1], shifts * (0, 1)))
        shifts[:, 0] = _across(level, views, angles, axis, align)
    return shifts


def _slices(stack: np.ndarray, angles: np.ndarray) -> list[Slice]:
    """Those of the stack that show an object, the clearest first, with their views in the order of their taking."""
    order = torch.from_numpy(arc_order(angles))
    found = clearest(torch.from_numpy(stack)[:, order], len(stack))
    return [replace(one, views=one.views[order.argsort()]) for one in found]


def _facing(stack: np.ndarray, axis: AxisFit) -> np.ndarray:
    return facing_the_axis(torch.from_numpy(stack), axis.beam, axis.center).numpy()


def _across(rows: _SampledRows, views: slice, angles: np.ndarray, axis: AxisFit, align: bool) -> np.ndarray:
    near = level_rows(np.array(rows.rows), rows.scan.rows, axis.beam)
    near = near[len(near) // 10 :: len(near) // 5 + 1]
    slices = _slices(_facing(np.array([rows(row)[views] for row in near.tolist()]), axis), angles)[: _SLICES[align]]
    centers = axis.centers(rows.scan.rows)[near[[one.index for one in slices]]]
    return shifts_across(slices, angles, centers, plain_fan(axis.beam), _GRIDS[align]) if slices else 0 * angles


def _along(
    rows: _SampledRows, views: slice, angles: np.ndarray, axis: AxisFit, across: np.ndarray, align: bool
) -> np.ndarray:
    scan, beam = rows.scan, axis.beam
    level = (scan.rows - 1) / 2 if scan.instrument.source_row is None else scan.instrument.source_row
    level = _busiest(rows) if beam is None else beam.level(scan.rows) if isinstance(beam, ConeBeam) else level

    def around(count: int) -> range:
        first = int(np.clip(level - count // 2, 0, max(scan.rows - count, 0)))
        return range(scan.rows)[first : first + count]

    near = around(_SLAB_ROWS)
    slab = _facing(rows.read(near)[:, views], axis)
    if not (guides := _slices(slab[len(slab) // 2 :][:1], angles)):
        return 0 * angles
    if beam or axis.tilt or not guides[0].survey.sees_all:
        centers = axis.centers(scan.rows)[near]
        return shifts_along(slab, level - near.start, guides[0], angles, centers, plain_fan(beam), across)
    tall = range(scan.rows) if rows.rows.step == 1 else around(_SUMMED_ROWS) if align else near
    parts = (
        [slab]
        if tall == near
        else (rows.read(tall[top : top + _SLAB_ROWS])[:, views] for top in range(0, len(tall), _SLAB_ROWS))
    )
    return shifts_of_sums(np.concatenate([part.sum(2, dtype=float) for part in parts]).T)


def _busiest(rows: _SampledRows) -> int:
    """A row with much structure, and away from the ends, which often lie behind the slits."""
    ranked, margin = rows.scan.rows_by_contrast, rows.scan.rows // 10
    return next((row for row in ranked if margin <= row < rows.scan.rows - margin), ranked[0])


def _beside_the_file(scan: Scan, axis: AxisFit) -> AxisFit:
    """The scanner's own axis may be stale, so it stands in only where the views tell nothing."""
    if (own := scan.instrument.axis_column) is None or scan.center is not None or not 0 <= own <= scan.columns - 1:
        return axis
    column = f"column {scan.window.detector_column(own):.2f}"
    if lost := [doubt for doubt in axis.warnings if doubt == BLANK or NO_MATCH in doubt]:
        doubt = f"The views do not tell the axis, so it is taken from the scanner's file: {column}. --center overrides."
        return replace(axis, center=own, warnings=(*(one for one in axis.warnings if one not in lost), doubt))
    if abs(own - axis.center) > tolerance(scan.columns):
        more = f" The scanner's file puts it at {column}."
        return replace(axis, warnings=tuple(one + more * ("axis is unsure" in one) for one in axis.warnings))
    return axis
