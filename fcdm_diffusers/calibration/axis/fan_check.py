"""Telling a fan beam that was taken for a parallel one."""

import math

import numpy as np

from ...geometry.angles import gaps_after
from ...geometry.beams import FanBeam
from .mirror import match_mirror
from .reconstruction import object_radius, reconstruction_costs
from .sample import AxisSample

_OPENINGS = (5, 10, 16, 24, 34, 48)  # Degrees, across the whole detector.
# How low a fan's cost must be beside the parallel beam's. Simulated parallel scans stay above these.
_MISMATCH, _OBJECTIVE, _TRUNCATED_OBJECTIVE = 0.7, 0.98, 0.9


def fan_warning(evidence: AxisSample) -> str | None:
    """A warning if some fan fits the clearest slice clearly better than a parallel beam does."""
    if not evidence.slices:
        return None
    best, angles, guess = evidence.slices[:1], evidence.angles, evidence.matches[0].center

    def fan(opening: float) -> FanBeam:
        pixel_size = 2 * math.tan(math.radians(abs(opening) / 2)) / best[0].survey.columns
        return FanBeam(1, 1, pixel_size, 1 if opening > 0 else -1)

    parallel = match_mirror(best, angles, None, guess)
    fans = {at: match_mirror(best, angles, fan(at), guess) for size in _OPENINGS for at in (size, -size)}
    opening = max(fans, key=lambda at: fans[at].agreement)
    # Interpolating lowers noise for a fan of either sense, so the other sense must lose too.
    if 1 - fans[opening].agreement > _MISMATCH * (1 - max(parallel.agreement, fans[-opening].agreement)):
        return None
    if gaps_after(angles, 2 * math.pi).max() > math.pi / 2:
        # So few rays have an opposite one that a fan may win by chance. The parallel beam gets a fan's ray weights.
        centers = np.array([guess, fans[opening].center])
        radius = object_radius(best, centers)
        wide, flat = (reconstruction_costs(best, angles, fan(at), centers, radius, 64).min() for at in (opening, 0.01))
        if wide > flat * (_TRUNCATED_OBJECTIVE if best[0].truncated or best[0].noisy else _OBJECTIVE):
            return None
    return (
        f"The scan is treated as parallel, but fits a fan beam of roughly {abs(opening)}° clearly better. "
        "Give --source-distance, --detector-distance and --pixel-size."
    )
