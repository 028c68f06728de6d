"""Cones, and fans that meet the detector askew, as the plain fan that the searches know."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...geometry.beams import ConeBeam, FanBeam
from ...physics.interpolation import sample_columns

_LEVEL, _FEWEST_LEVEL_ROWS = math.radians(1.5), 3


def plain_fan(beam: FanBeam | None) -> FanBeam | None:
    return beam and FanBeam(beam.source_distance, beam.detector_distance, beam.pixel_size, beam.sense)


def with_sense_of(beam: FanBeam | None, found: FanBeam | None) -> FanBeam | None:
    return replace(beam, sense=found.sense) if beam and found else beam


def level_rows(rows: np.ndarray, total_rows: int, beam: FanBeam | None) -> np.ndarray:
    """Those of `rows` that are nearly fans: of a cone, the ones nearest the source's plane."""
    if not isinstance(beam, ConeBeam):
        return rows
    distance = np.abs(rows - beam.level(total_rows))
    return rows[distance <= max(_LEVEL * beam.focal_length, np.sort(distance)[:_FEWEST_LEVEL_ROWS][-1])]


def real_columns(columns: np.ndarray | float, beam: FanBeam, center: float) -> np.ndarray:
    """Where the rays meet the detector that would meet these columns if it faced the ray through the axis."""
    return beam.column_at((beam.sense or 1) * np.arctan((columns - center) / beam.focal_length), center)


def facing_the_axis(views: Tensor, beam: FanBeam | None, center: float) -> Tensor:
    """The views of such a detector, whose axis stays at `center`."""
    if beam is None or beam.source_column is None:
        return views
    return sample_columns(views, torch.from_numpy(real_columns(np.arange(views.shape[-1]), beam, center)).to(views))
