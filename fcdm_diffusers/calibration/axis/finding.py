"""One axis for a stack of slices, and the reasons to doubt it."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.beams import ConeBeam, FanBeam
from .facing import facing_the_axis, level_rows, plain_fan, real_columns, with_sense_of
from .mirror import mirror_center
from .reconstruction import simplest_axis
from .sample import AxisSample, gather
from .slices import SEARCHED, Lost, Match, Unsure, in_arc_order, shows_object, tolerance

_UNBIASED = 0.02  # More noise than this, over the contrast, leads both halves of the views astray alike.
_UNRELATED = 0.5  # Noise alone reaches about this agreement at some column.
# The reconstruction's grid is coarse, so on a wide detector it is off by this share of the width, and a sure seam less.
_WIDE, _RECONSTRUCTION_ERROR = 1000, 2e-4
_NO_MATCH = Lost("the views match their mirror images about no column")
_REMEDY = "Check a slice, and give the axis as center (--center)."


def find_center(sinograms: ArrayLike | Tensor, angles: ArrayLike, beam: FanBeam | None = None) -> float:
    """The rotation axis as a column index, from measured views `(views, columns)` or `(slices, views, columns)`.

    The axis of a full turn may lie near the detector's edge; that of half a turn is looked for in the middle 60%.
    Of many slices the clearest are used, and more of them where they are noisy. Blank slices give the detector's
    middle. Warns if the axis is unsure.
    """
    return _find(sinograms, angles, None, beam)[0]


def find_geometry(
    sinograms: ArrayLike | Tensor, angles: ArrayLike, center: float | None = None, beam: FanBeam | None = None
) -> tuple[float, FanBeam | None]:
    """`center` and `beam`, with the axis and the beam's sense found where they are `None`. See `find_center`."""
    if center is not None and (beam is None or beam.sense is not None):
        return float(center), beam
    return _find(sinograms, angles, center, beam)


def _find(
    sinograms: ArrayLike | Tensor, angles: ArrayLike, center: float | None, beam: FanBeam | None
) -> tuple[float, FanBeam | None]:
    stack, ordered = in_arc_order(sinograms, angles)
    if isinstance(beam, ConeBeam):
        near = stack[level_rows(np.arange(len(stack)), len(stack), beam).tolist()]
        stack = near if shows_object(near, stack) else stack
    given, fan = center is not None, plain_fan(beam)
    if center is None and beam is not None and beam.source_column is not None:
        center = locate(gather(stack, ordered, None, fan))[0]
    evidence = gather(facing_the_axis(stack, beam, center or 0), ordered, center, fan)
    found, doubts = (center or 0, []) if given else locate(evidence)
    if center is not None and beam is not None and not given:
        found = float(real_columns(found, beam, center))
    for doubt in doubts + evidence.remarks():
        warnings.warn(doubt, stacklevel=3)
    return float(found), with_sense_of(beam, evidence.beam)


def locate(evidence: AxisSample) -> tuple[float, list[str]]:
    """The axis that the slices share, and a warning if it is unsure."""
    if not evidence.slices:
        return evidence.guess, []
    match = evidence.match(evidence.slices) if len(evidence.slices) > 1 else evidence.matches[0]
    center, reason = _half_turn(evidence, match) if evidence.has_seam else _measured_twice(evidence, match)
    reason = _rows_at_odds(evidence, center) or reason
    kind = Lost if isinstance(reason, Lost) else Unsure
    return center, [kind(f"The axis is unsure: {reason}. {_REMEDY}")] if reason else []


def _measured_twice(evidence: AxisSample, match: Match) -> tuple[float, str | None]:
    best, center = evidence.slices[0], match.center
    allowed = tolerance(best.survey.columns)
    if evidence.beam is None and not best.noisy:
        # It blurs less and interpolates less, but has no error and strays in noise.
        sharper = mirror_center(evidence.best, evidence.angles)
        center = sharper if abs(sharper - center) <= max(allowed, 3 * match.error) else center
    if match.agreement < _UNRELATED:
        return center, _NO_MATCH
    if match.error > allowed / 2:
        return center, f"halves of the views put it {2 * match.error:.1f} columns apart"
    return center, None


def _half_turn(evidence: AxisSample, seam: Match) -> tuple[float, str | None]:
    """Weigh the seam against the reconstruction, which sees more in few clean views but is biased by noise."""
    slices, angles, best = evidence.best, evidence.angles, evidence.slices[0]
    columns, allowed = best.survey.columns, tolerance(best.survey.columns)
    vague = f"the views fix it only to about {2 * seam.error:.1f} columns" if seam.error > allowed / 2 else None
    if seam.agreement < _UNRELATED:
        vague = _NO_MATCH
    center = seam.center
    if best.truncated or not (best.noisy or evidence.differential or evidence.beam):
        simplest = simplest_axis(slices[:1] if evidence.beam else slices, angles, evidence.beam)
        apart = abs(simplest.center - seam.center)
        if (seam.error > 3 * allowed if best.noisy else apart <= 3 * seam.error) or apart <= allowed:
            center = simplest.center
        if apart <= allowed:
            vague = None
            if columns > _WIDE and seam.error < columns * _RECONSTRUCTION_ERROR:
                center = seam.center
        elif center == simplest.center or vague:
            vague = f"two methods put it at columns {seam.center:.1f} and {simplest.center:.1f}"
            if center == simplest.center and best.survey.noise < _UNBIASED and _halves_agree(evidence, center):
                vague = None
        if simplest.at_end and (vague or center == simplest.center):
            return center, f"it fits best at column {simplest.center:.0f}, the end of the range searched"
    if abs(center - columns / 2) > SEARCHED * columns:
        return center, f"it fits best at column {center:.0f}, the end of the range searched"
    return center, vague


def _halves_agree(evidence: AxisSample, center: float) -> bool:
    """Whether the even and the odd views of the clearest slice each need the simplest reconstruction at `center`."""
    best, angles = evidence.slices[0], evidence.angles
    halves = (simplest_axis([replace(best, views=best.views[at::2])], angles[at::2], evidence.beam) for at in (0, 1))
    return all(abs(half.center - center) <= tolerance(best.survey.columns) for half in halves)


def _rows_at_odds(evidence: AxisSample, center: float) -> str | None:
    """One odd row among many is no reason for doubt, a quarter of them is."""
    allowed = tolerance(evidence.slices[0].survey.columns)
    sure = [found for found in evidence.matches if found.error <= allowed]
    astray = sum(abs(found.center - center) > max(allowed, 4 * found.error) for found in sure)
    low, high = (pick([found.center for found in sure], default=center) for pick in (min, max))
    if astray >= math.ceil(len(sure) / 4) > 0 and high - low > 1.5 * allowed:
        return f"the rows put it between columns {low:.1f} and {high:.1f}, as a tilt or a sample that moved would"
    return None
