"""Fan and cone beams. A parallel beam needs no description, and is `None` wherever a beam is asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .angles import Centers

_Center = TypeVar("_Center", bound=Centers)
NEAREST = 0.1
"""Voxels closer to the source than this share of the focal length are left out, and those twice as far as the axis."""
CONE_LIMIT_DEGREES = 3.0
"""Rows of a cone beam are filled as fans. Further than this from the source's plane, that gains little."""


@dataclass(frozen=True)
class FanBeam:
    """A point source and a flat detector. The three lengths share one unit.

    Column c of view β is the parallel ray at the angle β + `sense` · γ and the offset `source_distance` · sin γ,
    with tan γ = (c − center) · `pixel_size` / `detector_distance`.

    Args:
        source_distance: from the source to the rotation axis.
        detector_distance: from the source to the detector.
        pixel_size: a column's width at the detector.
        sense: +1 or −1, by the way that the scanner turns. The pipeline finds it if it is `None`; a projector
            then takes +1.
        source_column: the column that faces the source squarely, if the table was moved sideways; by default the
            axis' column. γ is then still counted from the ray through the axis.
    """

    source_distance: float
    detector_distance: float
    pixel_size: float
    sense: int | None = None
    source_column: float | None = None

    def __post_init__(self) -> None:
        for name in ("source_distance", "detector_distance", "pixel_size"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise ValueError(f"{name} must be a length above zero, got {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.detector_distance < self.source_distance:
            raise ValueError(
                f"detector_distance ({self.detector_distance:g}) is less than source_distance "
                f"({self.source_distance:g}). Both are measured from the source: to the detector, and to the axis."
            )
        if self.sense not in (None, 1, -1):
            raise ValueError(f"sense must be 1, -1 or None, got {self.sense!r}.")
        self._check_index("source_column")

    def _check_index(self, name: str) -> None:
        if (value := getattr(self, name)) is not None:
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a pixel's index or None, got {value!r}.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def of(cls, lengths: Mapping[str, Any] | None) -> Self | None:
        """The beam with these fields, such as a scan's `fan`; `None`, a parallel beam, if there are none."""
        return cls(**lengths) if lengths else None

    @property
    def column_width(self) -> float:
        """A column's width at the axis. Slices are in attenuation per this length."""
        return self.pixel_size * self.source_distance / self.detector_distance

    @property
    def focal_length(self) -> float:
        """The distance from the source to the axis, in `column_width`s."""
        return self.detector_distance / self.pixel_size

    def opening(self, columns: int) -> float:
        """The angle between the rays at the edges of a detector of so many columns, in radians."""
        return 2 * math.atan(columns / 2 / self.focal_length)

    def facing(self, center: _Center) -> _Center | float:
        """The column that faces the source squarely."""
        return center if self.source_column is None else self.source_column

    def fan_angles(self, columns: ArrayLike, center: Centers) -> np.ndarray:
        """`sense` · γ at these column indices, in radians."""
        facing, focal = self.facing(center), self.focal_length
        from_normal = np.arctan((np.asarray(columns, np.float64) - facing) / focal)
        return (self.sense or 1) * (from_normal - np.arctan((center - facing) / focal))

    def column_at(self, fan_angles: ArrayLike, center: Centers) -> np.ndarray:
        """The inverse of `fan_angles`. Rays that would never meet the detector's plane land far out on it."""
        facing, focal = self.facing(center), self.focal_length
        from_normal = (self.sense or 1) * np.asarray(fan_angles, np.float64) + np.arctan((center - facing) / focal)
        return facing + focal * np.tan(from_normal.clip(-1.5, 1.5))

    def offsets(self, columns: ArrayLike, center: float) -> np.ndarray:
        """How far the rays of these column indices pass from the axis, in `column_width`s."""
        return (self.sense or 1) * self.focal_length * np.sin(self.fan_angles(columns, center))

    def check_shape(self, rows: int, columns: int) -> None:
        """Refuse a geometry that no scanner with a detector of this shape can have."""
        self.check_width(columns)

    def check_width(self, columns: int) -> None:
        """Refuse a fan wider than any flat detector's, which comes of lengths in different units."""
        opening = math.degrees(self.opening(columns))
        if opening > 120:
            raise ValueError(
                f"{columns} columns of pixel_size {self.pixel_size:g} at a detector_distance of "
                f"{self.detector_distance:g} make a fan of {opening:.0f}°. Give all three lengths in one unit."
            )
        if self.source_column is not None and not -columns <= self.source_column <= 2 * columns:
            raise ValueError(
                f"source_column {self.source_column:g} lies far off a detector of {columns} columns. It is the index "
                "of the column that faces the source squarely."
            )


@dataclass(frozen=True, init=False)
class ConeBeam(FanBeam):
    """A point source and a flat detector of square pixels. In the source's plane it is the `FanBeam` of its lengths.

    Voxels are cubes of a `column_width`, and slice k lies k − `source_row` of them from the source's plane.

    Args:
        source_row: the row that faces the source squarely; by default the middle one.
    """

    source_row: float | None = None

    def __init__(
        self,
        source_distance: float,
        detector_distance: float,
        pixel_size: float,
        source_row: float | None = None,
        source_column: float | None = None,
        sense: int | None = None,
    ) -> None:
        super().__init__(source_distance, detector_distance, pixel_size, sense, source_column)
        object.__setattr__(self, "source_row", source_row)
        self._check_index("source_row")

    @classmethod
    def about(cls, fan: FanBeam, source_row: float | None = None) -> "ConeBeam":
        """The cone whose source's plane holds this fan."""
        return cls(fan.source_distance, fan.detector_distance, fan.pixel_size, source_row, fan.source_column, fan.sense)

    @property
    def fan(self) -> FanBeam:
        """The rays in the source's plane."""
        return FanBeam(self.source_distance, self.detector_distance, self.pixel_size, self.sense, self.source_column)

    def level(self, rows: int) -> float:
        """`source_row`, on a detector of so many rows."""
        return (rows - 1) / 2 if self.source_row is None else self.source_row

    def cropped(self, first: int, rows: int) -> "ConeBeam":
        """The beam of a stack that starts at row `first` of a detector of `rows`."""
        return replace(self, source_row=self.level(rows) - first)

    def slices_crossed(self, rows: range, center: float, radius: float) -> range:
        """The slices that the rays of these rows cross within `radius` of the axis. `source_row` must be set."""
        return self._scaled(rows, self._depths(center, radius))

    def rows_reached(self, slices: range, center: float, radius: float) -> range:
        """The rows on which these slices cast a shadow, on the detector or beyond it."""
        return self._scaled(slices, 1 / self._depths(center, radius))

    def _depths(self, center: float, radius: float) -> np.ndarray:
        """The least and the greatest depth of a voxel, in focal lengths."""
        axis = math.cos(math.atan((center - self.facing(center)) / self.focal_length))
        return np.array([max(axis - radius / self.focal_length, NEAREST), min(axis + radius / self.focal_length, 2)])

    def _scaled(self, cells: range, factors: np.ndarray) -> range:
        level = self.source_row or 0.0
        ends = np.outer(np.array([cells.start, cells.stop]) - 0.5 - level, factors) + level + 0.5
        return range(math.floor(ends.min() + 1e-9), math.ceil(ends.max() - 1e-9))

    def check_shape(self, rows: int, columns: int) -> None:
        self.check_width(columns)
        if columns / 2 >= self.focal_length:
            raise ValueError(
                f"The source would lie inside the object: it is {self.source_distance:g} from the axis, and the field "
                f"of view reaches {columns / 2 * self.column_width:g}. Give all three lengths in one unit."
            )
        level = self.level(rows)
        beyond, furthest = max(-level, level - (rows - 1)), max(level, rows - 1 - level)
        if beyond > max(rows, columns) or (beyond > 0 and furthest > self.focal_length):
            raise ValueError(
                f"source_row {level:g} lies far off a detector of {rows} rows. It is the index of the row that faces "
                "the source squarely."
            )
        if furthest > 1.5 * self.focal_length:
            raise ValueError(
                f"{rows} rows of pixel_size {self.pixel_size:g} at a detector_distance of {self.detector_distance:g} "
                f"reach {math.degrees(math.atan(furthest / self.focal_length)):.0f}° from the source's plane. Give all "
                "three lengths in one unit."
            )
