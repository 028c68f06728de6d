"""What the calibration has to say."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Kind(StrEnum):
    AXIS = "axis"
    ANGLE_RANGE = "angle range"
    SENSE = "sense"
    DISTANCE = "distance"
    SLANT = "slant"
    TRAJECTORY = "trajectory"
    SHIFTS = "shifts"
    MONITOR = "monitor"
    FLUX = "flux"
    LEVEL = "level"
    SCATTER = "scatter"
    HARDENING = "hardening"
    SATURATION = "saturation"
    TRUNCATION = "truncation"
    MISFIT = "misfit"


@dataclass(frozen=True)
class Finding:
    """A correction that was made; with `is_warning`, a doubt that is left; with `is_remark`, neither.

    Attributes:
        text: sentences for the user.
        values: what was fitted, fit for JSON.
    """

    kind: Kind
    text: str
    values: dict[str, Any] = field(default_factory=dict)
    is_warning: bool = False
    is_remark: bool = False
