"""The axis of a whole scan: found at several heights, and fitted with a line."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.angles import middle
from ...geometry.beams import FanBeam
from ...physics.interpolation import sample_columns
from .facing import facing_the_axis, level_rows, plain_fan, real_columns, with_sense_of
from .fan_check import fan_warning
from .finding import locate
from .sample import AxisSample, gather
from .slices import Lost, clearest, in_arc_order, shows_object, tolerance

_BLANK = Lost("The rows that were sampled are blank, so the axis is taken to be in the middle. Give --center.")
_HEIGHTS = 9
_MOST_POOLED = 12  # Adjacent rows that are averaged at one height.
_QUIET = 0.02  # The noise, over the contrast, that pooling aims at.
_LEAST_DRIFT = 0.5  # Columns, over the heights that show the object.
_SUSPECT, _SIGNIFICANT = 2.5, 4  # Standard errors.


@dataclass(frozen=True)
class AxisFit:
    center: float
    """The axis as a column index, at the detector's middle row."""
    tilt: float
    """In degrees for square pixels, positive where the axis' column grows with the row."""
    beam: FanBeam | None = None
    """The beam that was given, with its sense."""
    warnings: tuple[str, ...] = ()

    def centers(self, total_rows: int) -> np.ndarray:
        """The axis in each row of the detector."""
        return self.center + _slope(self.tilt) * (np.arange(total_rows) - middle(total_rows))


def fit_axis(
    read: Callable[[int], ArrayLike],
    total_rows: int,
    angles: ArrayLike,
    *,
    usable_rows: Sequence[int],
    center: float | None = None,
    tilt: float | None = None,
    beam: FanBeam | None = None,
    faint_tilt: bool = False,
) -> AxisFit:
    """Find what is not given of the axis, its tilt and the beam's sense. Doubts are returned, not raised as warnings.

    Args:
        read: gives a row's line integrals, `(views, columns)` and finite. No row is read twice.
        total_rows: the detector's height.
        angles: radians, `(views,)`.
        usable_rows: the rows that may be read, in any order. They may be blank.
        center: the axis at the detector's middle row.
        tilt: degrees. If not given, it is 0 unless three or more heights clearly show one.
        beam: a fan or a cone, or `None` for a parallel beam. A cone's axis and sense are found near the source's
            plane, and its tilt at all heights.
        faint_tilt: report a tilt however small, as is right for what a correction has left of one.
    """
    rows = np.unique(np.asarray(usable_rows, int))
    if not rows.size or rows[0] < 0 or rows[-1] >= total_rows:
        raise ValueError(f"usable_rows must name some of the rows 0 to {total_rows - 1}, got {usable_rows}.")
    if tilt is not None and not abs(tilt) < 90:
        raise ValueError(f"tilt must be between -90 and 90 degrees, got {tilt}.")
    if center is not None and tilt is not None and beam is not None and beam.sense is not None:
        return AxisFit(float(center), float(tilt), beam)

    read, fan, guess = cache(read), plain_fan(beam), center
    near = level_rows(rows, total_rows, beam)
    if len(near) < len(rows):
        spread = [
            torch.as_tensor(np.array([read(row) for row in some[:: len(some) // 4 + 1].tolist()]))
            for some in (near, rows)
        ]
        near = near if shows_object(*spread) else rows
    if beam is not None and beam.source_column is not None:
        guess = _fit(read, total_rows, angles, near, None, tilt or 0, fan).center if center is None else center
        read = cache(partial(_read_facing, read, beam, guess))
    if len(near) < len(rows) and tilt is None:
        fit = _fit(read, total_rows, angles, near, center, 0, fan)
        tall = _fit(read, total_rows, angles, rows, fit.center, None, fit.beam, faint_tilt)
        fit = _fit(read, total_rows, angles, near, center, tall.tilt, fit.beam) if tall.tilt else fit
        fit = replace(fit, warnings=tuple(dict.fromkeys(fit.warnings + tall.warnings)))
    else:
        fit = _fit(read, total_rows, angles, near, center, tilt, fan, faint_tilt)
    if beam is not None and guess is not None:
        fit = replace(fit, center=float(real_columns(fit.center, beam, guess)) if center is None else fit.center)
    return replace(fit, beam=with_sense_of(beam, fit.beam))


def _read_facing(read: Callable[[int], ArrayLike], beam: FanBeam, center: float, row: int) -> np.ndarray:
    return facing_the_axis(torch.tensor(np.asarray(read(row), np.float32)), beam, center).numpy()


def _fit(
    read: Callable[[int], ArrayLike],
    total_rows: int,
    angles: ArrayLike,
    rows: np.ndarray,
    center: float | None,
    tilt: float | None,
    beam: FanBeam | None,
    faint_tilt: bool = False,
) -> AxisFit:
    heights, stack, angles = _sample(read, rows, angles)
    heights -= middle(total_rows)
    evidence = gather(stack, angles, center, beam, len(stack))
    shown = heights[[one.index for one in evidence.slices]]
    doubts = evidence.remarks()
    if tilt is None:
        tilt, unclear = _find_tilt(shown, evidence, faint_tilt)
        doubts += unclear
    if beam is None and (fan := fan_warning(evidence)):
        doubts.append(fan)
    if center is None and not evidence.slices:
        center = evidence.guess
        doubts.append(_BLANK)
    if center is None:
        level = float(shown.mean())
        if tilt:
            upright = _shifted(stack, _slope(tilt) * (heights - level))
            evidence = gather(upright, angles, evidence.guess, evidence.beam, len(stack))
        center, unsure = locate(evidence)
        center -= _slope(tilt) * level
        doubts += unsure
    return AxisFit(float(center), float(tilt), evidence.beam, tuple(doubts))


def _slope(tilt: float) -> float:
    return math.tan(math.radians(tilt))


def _sample(
    read: Callable[[int], ArrayLike], rows: np.ndarray, angles: ArrayLike
) -> tuple[np.ndarray, Tensor, np.ndarray]:
    """Heights that span the object, a sinogram at each, and their angles. Adjacent rows are averaged if noisy."""
    load = cache(lambda row: in_arc_order(read(int(row)), angles))

    def middles(bands: list[np.ndarray], width: int) -> tuple[list[np.ndarray], Tensor]:
        groups = [band[max(0, (len(band) - width + 1) // 2) :][:width] for band in bands]
        return groups, torch.stack([torch.cat([load(row)[0] for row in group]).mean(0) for group in groups])

    bands = np.array_split(rows, min(_HEIGHTS, len(rows)))
    groups, stack = middles(bands, 1)
    slices = clearest(stack, len(stack))
    if len(slices) < _HEIGHTS // 2 and len(rows) > _HEIGHTS:  # A short object: look closer around it.
        showing = [one.index for one in slices] or [0, len(bands) - 1]
        first, last = min(showing), max(showing)
        low = groups[first - 1][0] + 1 if first else rows[0]
        high = groups[last + 1][0] - 1 if last + 1 < len(bands) else rows[-1]
        near = rows[(rows >= low) & (rows <= high)]
        closer = np.array_split(near, min(_HEIGHTS + 3, len(near)))
        # What has shown the object stays, in case the new rows miss it.
        bands = closer + [groups[one.index] for one in slices]
        bands = list({band[len(band) // 2]: band for band in reversed(bands)}.values())
        groups, stack = middles(bands, 1)
        slices = clearest(stack, len(stack))
    if slices and slices[0].noisy:
        groups, stack = middles(bands, min(_MOST_POOLED, math.ceil((slices[0].survey.noise / _QUIET) ** 2)))
    return np.array([group.mean() for group in groups]), stack, load(groups[0][0])[1]


def _shifted(stack: Tensor, shifts: np.ndarray) -> Tensor:
    """Each slice moved left by its number of columns."""
    columns = torch.arange(stack.shape[-1], dtype=torch.float32)
    return torch.stack([sample_columns(views, columns + shift) for views, shift in zip(stack, shifts, strict=True)])


def _find_tilt(heights: np.ndarray, evidence: AxisSample, faint: bool) -> tuple[float, list[str]]:
    """The tilt if it is clear and else 0, with a warning if one that would matter is likely all the same."""
    if len(heights) < 3:
        return 0.0, []
    allowed = tolerance(evidence.slices[0].survey.columns)
    centers = np.array([found.center for found in evidence.matches])
    slope, error = _fit_line(heights, centers, np.hypot([found.error for found in evidence.matches], 0.1 * allowed))
    tilt, drift = math.degrees(math.atan(slope)), abs(slope) * np.ptp(heights)
    if abs(slope) > _SIGNIFICANT * error and drift > _LEAST_DRIFT:
        return tilt, []
    if faint and error * np.ptp(heights) < _LEAST_DRIFT * allowed:
        return tilt, []
    if abs(slope) > _SUSPECT * error and drift > 2 * allowed:
        return 0.0, [
            f"The axis is taken as upright, but may be tilted by about {tilt:.2g}°. Check a slice at the top and one "
            "at the bottom, and give --tilt."
        ]
    return 0.0, []


def _fit_line(heights: np.ndarray, centers: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The slope of the line that most centers lie near, in columns a row, and its standard error."""

    def deviations(one: int, other: int) -> np.ndarray:
        slope = (centers[other] - centers[one]) / (heights[other] - heights[one] or math.inf)
        return np.abs(centers - centers[one] - slope * (heights - heights[one])) / errors

    lines = (deviations(*pair) for pair in combinations(range(len(heights)), 2))
    near = min(lines, key=lambda off: np.sum(np.minimum(off, _SIGNIFICANT) ** 2)) < _SIGNIFICANT
    if near.sum() < max(3, 0.6 * len(heights)):
        return 0.0, math.inf
    weights = errors[near] ** -2
    x, y = (values[near] - np.average(values[near], weights=weights) for values in (heights, centers))
    leverage = np.sum(weights * x**2)
    slope = np.sum(weights * x * y) / leverage
    excess = np.sum(weights * (y - slope * x) ** 2) / (len(x) - 2)
    return float(slope), math.sqrt(max(1, excess) / leverage)
