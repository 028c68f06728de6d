"""The directions that a limited-angle scan measures."""

import math
from dataclasses import dataclass

import numpy as np

from .angles import gaps_after, is_limited


@dataclass(frozen=True)
class Arc:
    """In radians. The other directions are the missing wedge."""

    middle: float
    """The angle of the view half way along it."""
    width: float
    spread: float
    """Half a fan's opening. By up to so much, the arc is turned for a point beside the axis."""

    @classmethod
    def of(cls, angles: np.ndarray, spread: float = 0.0) -> "Arc | None":
        """That of views at these angles, or `None` if they leave no wedge."""
        if not is_limited(angles):
            return None
        gaps = gaps_after(angles, math.pi)
        width = math.pi - float(gaps.max())
        return cls(math.remainder(float(angles[gaps.argmax()]) - width / 2, math.pi), width, spread)

    @property
    def warning(self) -> str:
        return (
            f"No view covers a range of {180 - math.degrees(self.width):.0f}°. That makes this a limited-angle scan, "
            "in which edges that no view looks along are the model's guesses, as are the views in that gap. --std "
            "shows where they are."
        )
