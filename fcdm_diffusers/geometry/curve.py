"""A detector on a cylinder about the source, and the flat one that stands in for it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

_WIDEST_SIDE = math.radians(45)  # from the tangent; beyond it the source would lie within the flat detector's field
_MOST_LOST = 0.005  # of the flat detector's width, or else one column, at either end


@dataclass(frozen=True)
class Curve:
    """The flat detector touches the curved one, has its pixels' size, and is wide enough for all its rays.

    Attributes:
        focal: The cylinder's radius, in columns.
        columns: The curved detector's width.
        flat_columns: The flat one's.
        tangent: The curved detector's column at which the two touch.
        origin: The flat one's column there.
        level: The row that is level with the source. None if each row is a fan of its own.
    """

    focal: float
    columns: int
    flat_columns: int
    tangent: float
    origin: float
    level: float | None = None

    @classmethod
    def of(cls, focal: float, columns: int, center: float | None, level: float | None) -> Self:
        """With the tangent at the axis' column, if that is known and not too far out, and else in the middle."""
        if columns / 2 >= focal * _WIDEST_SIDE:
            raise ValueError(
                f"The curved detector's {columns} columns span {math.degrees(columns / focal):.0f}°, and must span "
                "under 90°. The pixel size is a column's width along the arc, in the unit of the two distances."
            )
        if center is None or max(center + 0.5, columns - 0.5 - center) >= focal * _WIDEST_SIDE:
            center = (columns - 1) / 2
        left, right = (round(focal * math.tan(side / focal) - side) for side in (center + 0.5, columns - 0.5 - center))
        return cls(focal, columns, columns + left + right, center, center + left, level)

    def flat(self, column: ArrayLike) -> np.ndarray:
        """The flat detector's column on the ray to this one of the curved detector."""
        return self.origin + self.focal * np.tan(np.clip(np.subtract(column, self.tangent) / self.focal, -1.5, 1.5))

    def curved(self, flat_column: ArrayLike) -> np.ndarray:
        """The inverse of `flat`."""
        return self.tangent + self.focal * np.arctan(np.subtract(flat_column, self.origin) / self.focal)

    def row(self, row: np.ndarray, flat_column: np.ndarray, power: int = 1) -> np.ndarray:
        """The curved detector's row on the ray to this flat pixel. With `power` −1, the other way round."""
        if self.level is None:
            return row
        return self.level + (row - self.level) * np.hypot(1, (flat_column - self.origin) / self.focal) ** -power

    def rise(self, rows: int) -> float:
        """The most by which the two detectors' rows differ on one ray."""
        ends = np.array([[0], [rows - 1]])
        return float(np.abs(self.row(ends, np.array([0, self.flat_columns - 1]), -1) - ends).max())

    def facing(self, flat_column: float) -> Self | None:
        """With the tangent at this column, which keeps its index. None if that would lose some of the field."""
        turned = replace(self, tangent=float(self.curved(flat_column)), origin=flat_column)
        ends = [0, self.columns - 1]
        lost = np.abs(turned.flat(ends) - self.flat(ends)).max()
        return turned if lost <= max(_MOST_LOST * self.flat_columns, 1) else None
