"""What a call leaves open of its geometry is found from the views."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..calibration.axis import find_geometry
from ..calibration.trajectory import Sample, fit_trajectory
from ..geometry import Geometry
from ..physics.interpolation import bridge_gaps
from ..recon.plan import ViewPlan

_SAMPLED_ROWS = 8


def settled_geometry(
    geometry: Geometry, plan: ViewPlan, read: Callable[[int], Tensor], device: torch.device
) -> Geometry:
    """With the axis, and the way that a fan turns."""
    if geometry.is_settled:
        return geometry
    if not geometry.is_circular:
        views = geometry.select(plan.rows)
        sample = Sample.of(lambda rows: torch.stack([read(row)[plan.rows] for row in rows]), views)
        found = fit_trajectory(sample, views, doubt_signs=False).geometry
        return replace(geometry, centers=found.centers, beam=found.beam)
    rows = geometry.trial_rows(lambda some: [plan.measured(read(row))[2] for row in some], _SAMPLED_ROWS)
    spread = [plan.measured(read(row)) for row in rows[:: math.ceil(len(rows) / _SAMPLED_ROWS)]]
    tallest = max(span for _, _, span in spread) or 1.0
    stack = torch.stack([bridge_gaps(views, views.isnan()) * (span / tallest) for views, _, span in spread])
    known = None if geometry.centers is None else geometry.center
    center, fan = find_geometry(stack.to(device), plan.geometry.angles, known, geometry.fan)
    geometry = replace(geometry, beam=fan and geometry.beam and replace(geometry.beam, sense=fan.sense))
    return geometry.about(center) if known is None else geometry
