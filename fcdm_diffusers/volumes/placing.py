"""Where a scan's views lie: the axis, the detector's turn about it, and the shifts of a sample that moved."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..io import Scan
from ..options.volumes import Placing
from ..physics import ConeBeam, FanBeam
from ..physics.axis import AxisFit, fit_axis
from ..physics.axis.facing import facing_the_axis, level_rows, plain_fan
from ..physics.axis.finding import NO_MATCH
from ..physics.axis.shifts import FEWEST_ROWS, GRIDS, shifts_across, shifts_along
from ..physics.axis.slices import clearest, tolerance
from ..physics.axis.tilt import BLANK
from ..physics.geometry import arc_order

# The rows that the axis may be fitted to are read in one pass, as each pass may have to decode every frame.
_FEWEST_ROWS, _MOST_ROWS, _MOST_PIXELS = 9, 54, 2**24
_LEAST_CROSSED = 0.25  # rows, from the axis to the detector's far edge
_LEAST_SHIFT = 0.25  # pixels rms, from which on shifts are warned of
_UNSEEN = 0.05  # pixels, of a shift or a distortion that is not worth a resampling
# To notice shifts, and to remove them: the slices and the grids that are matched, and the rows of the profiles.
_SLICES, _GRIDS, _PROFILE_ROWS = (1, 3), ((64, 160), GRIDS), (32, 256)
_MOST_NOTICED_VIEWS = 128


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
    shifts, doubts = np.zeros((len(angles), 2)), []
    shifts[:, 1] = _along(rows, angles, axis, method.align)
    if method.align and shifts.any():
        rows = _SampledRows(scan.moved(axis.tilt * turned, axis.center, shifts))
    shifts[:, 0] = _across(rows, angles, replace(axis, tilt=0) if turned else axis, method.align)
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


def _along(rows: _SampledRows, angles: np.ndarray, axis: AxisFit, align: bool) -> np.ndarray:
    scan, beam = rows.scan, axis.beam
    if not scan.has_adjacent_rows or scan.rows < FEWEST_ROWS:
        return np.zeros(len(angles))
    block = max(_MOST_PIXELS // (len(angles) * scan.columns * scan.window.bin * scan.window.row_bin), FEWEST_ROWS)
    count = scan.rows if rows.rows.step == 1 else min(_PROFILE_ROWS[align], scan.rows, scan.rows if align else block)
    middle = beam.level(scan.rows) if isinstance(beam, ConeBeam) else _busiest(rows)
    first = int(np.clip(middle - count // 2, 0, scan.rows - count))
    sums, edges, height = [], 0.0, 0.0
    for top in range(first, first + count, block):
        stack = rows.read(range(top, min(top + block, first + count)))
        sums.append(stack.sum(2, dtype=float))
        mean = stack.mean(1)
        edges, height = max(edges, np.abs(mean[:, [0, -1]]).mean(0).max()), max(height, mean.mean(0).max())
    upright = not axis.tilt or bool(scan.processing.motion.tilt)
    return shifts_along(np.concatenate(sums).T, angles, beam is None and upright and edges < 0.03 * height)


def _busiest(rows: _SampledRows) -> int:
    """A row with much structure, and away from the ends, which often lie behind the slits."""
    ranked, margin = rows.scan.rows_by_contrast, rows.scan.rows // 10
    return next((row for row in ranked if margin <= row < rows.scan.rows - margin), ranked[0])


def _across(rows: _SampledRows, angles: np.ndarray, axis: AxisFit, align: bool) -> np.ndarray:
    scan = rows.scan
    near = level_rows(np.array(rows.rows), scan.rows, axis.beam)
    near = near[len(near) // 10 :: len(near) // 5 + 1]
    views = slice(None, None, 1 if align else -(-len(angles) // _MOST_NOTICED_VIEWS))
    stack = torch.from_numpy(np.array([rows(row)[views] for row in near.tolist()]))
    order = torch.from_numpy(arc_order(angles[views]))
    found = clearest(facing_the_axis(stack, axis.beam, axis.center)[:, order], len(stack))[: _SLICES[align]]
    shifts = np.zeros(len(angles))
    if found and len(order) >= FEWEST_ROWS:
        slices = [replace(one, views=one.views[order.argsort()]) for one in found]
        centers = axis.centers(scan.rows)[near[[one.index for one in found]]]
        some = shifts_across(slices, angles[views], centers, plain_fan(axis.beam), _GRIDS[align])
        shifts = np.repeat(some, views.step)[: len(angles)]
    return shifts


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
