"""A flat detector that is slanted about the axis' column, and the square one that stands in for it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .curve import Curve


@dataclass(frozen=True)
class Slant(Curve):
    """It is resampled as a curved one is. `focal` is the length of the ray through the axis, in columns.

    Attributes:
        angle: radians, positive where the higher columns are further from the source.
    """

    angle: float = 0.0

    def flat(self, column: ArrayLike) -> np.ndarray:
        at = np.subtract(column, self.tangent)
        return self.origin + at * math.cos(self.angle) / self._depth(at)

    def curved(self, flat_column: ArrayLike) -> np.ndarray:
        at = np.subtract(flat_column, self.origin)
        return self.tangent + at / (math.cos(self.angle) - at * math.sin(self.angle) / self.focal)

    def row(self, row: np.ndarray, flat_column: np.ndarray, power: int = 1) -> np.ndarray:
        if self.level is None:
            return row
        return self.level + (row - self.level) * self._depth(self.curved(flat_column) - self.tangent) ** power

    def _depth(self, at: np.ndarray) -> np.ndarray:
        """Of the pixels so many columns from the axis', over that one's."""
        return 1 + at * math.sin(self.angle) / self.focal
