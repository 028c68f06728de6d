"""The geometry of a scan: all that is known of where its views were taken."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .angles import middle
from .beams import ConeBeam, FanBeam
from .coverage import Coverage
from .ranges import grown, overlap


@dataclass(frozen=True, eq=False)
class Geometry:
    """The views of a scan, on a detector of `rows` and `columns`. Make one with the class methods.

    Attributes:
        angles: radians, one for each view.
        centers: the axis' column in each row, or `None` while it is still to be found.
        beam: `None` for a parallel beam.
        adjacent: whether the rows are neighbours on one detector, and so evidence for each other.
    """

    angles: np.ndarray
    rows: int
    columns: int
    centers: np.ndarray | None = None
    beam: FanBeam | None = None
    adjacent: bool = True

    @classmethod
    def circular(
        cls,
        angles: ArrayLike,
        rows: int,
        columns: int,
        center: float | ArrayLike | None = None,
        beam: FanBeam | None = None,
        adjacent: bool = True,
    ) -> "Geometry":
        """One upright circle. `center` is the axis as a column index, or one for each row; by default it is found."""
        if beam is not None:
            if not isinstance(beam, FanBeam):
                raise ValueError(f"beam must be a FanBeam, a ConeBeam, or None for a parallel beam; got {beam!r}.")
            beam.check_shape(rows, columns)
        geometry = cls(
            np.asarray(angles, np.float64), rows, columns, None, beam, adjacent or isinstance(beam, ConeBeam)
        )
        return geometry if center is None else geometry.about(center)

    def about(self, center: float | ArrayLike) -> "Geometry":
        """With the axis at this column, or at one for each row."""
        centers = np.asarray(center, np.float64)
        if centers.shape not in ((), (self.rows,)):
            raise ValueError(
                f"center must be one number, or one for each of the {self.rows} slices; got {centers.shape}."
            )
        if (outside := centers[~((centers >= 0) & (centers <= self.columns - 1))]).size:
            raise ValueError(f"center must be a column index from 0 to {self.columns - 1}, got {outside[0]:g}.")
        if self.is_cone and np.ptp(centers) > 1e-6:
            raise ValueError(
                "A cone beam has one center for all rows. Turn the frames upright, as fcdm reconstruct does."
            )
        return replace(self, centers=np.broadcast_to(centers, self.rows))

    def select(self, views: Any) -> "Geometry":
        """Some of the views, by any NumPy index."""
        return replace(self, angles=self.angles[views])

    def at(self, angles: np.ndarray) -> "Geometry":
        """The same instrument at other angles."""
        return replace(self, angles=angles)

    def followed_by(self, other: "Geometry") -> "Geometry":
        """These views and then the other's, of the same instrument."""
        return replace(self, angles=np.r_[self.angles, other.angles])

    def cropped(self, rows: range) -> "Geometry":
        """A run of the rows, as a detector of its own."""
        beam = self.beam.cropped(rows.start, self.rows) if isinstance(self.beam, ConeBeam) else self.beam
        return replace(self, rows=len(rows), centers=self.row_centers[rows.start : rows.stop], beam=beam)

    @property
    def row_centers(self) -> np.ndarray:
        """`centers`, with the detector's middle standing in while they are not known."""
        return np.full(self.rows, middle(self.columns)) if self.centers is None else self.centers

    @property
    def center(self) -> float:
        """The axis' column in the middle of the detector."""
        return float(np.median(self.row_centers))

    @property
    def is_settled(self) -> bool:
        """Whether the axis, and the way that a fan turns, are known."""
        return self.centers is not None and (self.beam is None or self.beam.sense is not None)

    @property
    def is_cone(self) -> bool:
        return isinstance(self.beam, ConeBeam)

    @property
    def fan(self) -> FanBeam | None:
        """The rays in the source's plane."""
        return self.beam.fan if isinstance(self.beam, ConeBeam) else self.beam

    @property
    def cone(self) -> ConeBeam:
        """The beam as a cone. A fan is the cone of one row."""
        assert self.beam is not None
        return (self.beam if isinstance(self.beam, ConeBeam) else ConeBeam.about(self.beam)).cropped(0, self.rows)

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.cone, self.rows, self.columns, self.center)

    @property
    def is_volume(self) -> bool:
        """Whether it takes the projector of a volume: the rays cross slices, or the table was moved sideways."""
        moved = self.beam is not None and self.beam.source_column is not None
        return moved or (self.is_cone and not self.coverage.is_flat)

    @property
    def couples_rows(self) -> bool:
        """Whether the rows are solved together. Otherwise each is a slice, and they can be streamed."""
        return self.is_volume and self.is_cone

    def rows_for(self, wanted: range, reach: int = 0) -> range:
        """The rows to read for these slices or rows, if a result depends on `reach` adjacent rows on either side."""
        if self.couples_rows:
            return self.coverage.rows_for(wanted)
        return overlap(grown(wanted, reach * (self.adjacent and not self.is_volume)), range(self.rows))

    def trial_rows(self, heights_of: Callable[[range], Iterable[float]], count: int) -> range:
        """Up to `count` rows spread over the detector; of a cone, a slab near the source's plane, where rows are fans.

        `heights_of` says how much there is to see in each of a few rows.
        """
        return (
            self.coverage.trial_rows(heights_of) if self.is_cone else range(0, self.rows, math.ceil(self.rows / count))
        )

    def unseen_warning(self, slices: range) -> str | None:
        """A sentence if too few rays reach some of these slices."""
        return self.coverage.warning(slices) if self.is_cone else None
