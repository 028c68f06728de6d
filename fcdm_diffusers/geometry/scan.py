"""The geometry of a scan: all that is known of where its views were taken."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .angles import middle
from .beams import ConeBeam, FanBeam
from .coverage import Coverage
from .poses import Poses, Shape
from .ranges import grown, overlap
from .stage import Stage
from .wedge import Arc

if TYPE_CHECKING:
    from .trajectory import Trajectory

_STEEPEST_LEAN = 80.0  # degrees


@dataclass(frozen=True, eq=False)
class Geometry:
    """The views of a scan, on a detector of `rows` and `columns`. Make one with the class methods.

    Attributes:
        angles: radians, one for each view.
        centers: the axis' column in each row, or `None` while it is still to be found.
        beam: `None` for a parallel beam.
        adjacent: whether the rows are neighbours on one detector, and so evidence for each other.
        stage: what it does beside turning, in a helix or a laminography.
        winding: set by `unrolled`: the radians of a path for each of `angles`.
    """

    angles: np.ndarray
    rows: int
    columns: int
    centers: np.ndarray | None = None
    beam: FanBeam | None = None
    adjacent: bool = True
    stage: Stage | None = None
    winding: float | None = None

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

    @classmethod
    def helical(
        cls,
        angles: ArrayLike,
        rows: int,
        columns: int,
        pitch: float,
        center: float | None = None,
        beam: FanBeam | None = None,
    ) -> "Geometry":
        """The sample moves by `pitch` towards the higher rows in each turn, and `angles` go on counting over the turns.

        `pitch` is in the unit of the beam's lengths, and for a parallel beam in pixels.
        """
        circle = cls.circular(angles, rows, columns, center, beam)
        heights = (circle.angles - (circle.angles.min() + circle.angles.max()) / 2) / (2 * math.pi) * pitch
        return circle.on(Stage(np.outer(heights / circle.voxel_size, [0, 0, 1]), 0 * heights))

    @classmethod
    def laminography(
        cls,
        angles: ArrayLike,
        rows: int,
        columns: int,
        lean: float,
        center: float | None = None,
        beam: FanBeam | None = None,
    ) -> "Geometry":
        """The axis leans from upright by `lean` radians, with its end at the higher rows away from the source."""
        circle = cls.circular(angles, rows, columns, center, beam)
        return circle.on(Stage(np.zeros((len(circle.angles), 3)), np.full(len(circle.angles), lean)))

    @classmethod
    def from_vectors(
        cls,
        vectors: ArrayLike,
        rows: int,
        columns: int,
        shape: ArrayLike | None = None,
        voxel_size: float | None = None,
        parallel: bool = False,
    ) -> "Trajectory":
        """Any pose for each view, as ASTRA's `cone_vec` or `parallel3d_vec`.

        Args:
            vectors: `(views, 12)`: the source, or with `parallel` the rays' direction; the detector's middle; the step
                to the next column; and that to the next row. Each is x, y, z from the volume's middle.
            shape: the volume's (z, y, x). Voxel `[k, j, i]` lies at `voxel_size` · (i, j, k), less the same of the
                middle. By default it holds all that was seen.
            voxel_size: in the vectors' unit; by default a column's width in the volume.
        """
        from .trajectory import Trajectory

        if (values := np.array(vectors, np.float64)).ndim != 2 or values.shape[1] != 12 or not len(values):
            raise ValueError(f"vectors must be (views, 12), got the shape {values.shape}.")
        return Trajectory.of(Poses(values.reshape(-1, 4, 3), rows, columns, parallel), shape, voxel_size)

    def on(self, stage: Stage) -> "Geometry":
        """This circle with a stage that also moves or leans."""
        if not np.isfinite(stage.moves).all() or not (np.abs(stage.leans) <= math.radians(_STEEPEST_LEAN)).all():
            raise ValueError(f"The stage's moves must be finite, and its axis lean by at most {_STEEPEST_LEAN:g}°.")
        return replace(self, stage=stage, beam=self.beam and self.cone, adjacent=True)

    def posed(self) -> "Trajectory":
        """The same views, each with its pose. Every kind of geometry turns into that."""
        from .trajectory import Trajectory

        count, beam = len(self.angles), self.cone if self.beam else None
        stage = self.stage or Stage(
            np.zeros((count, 3)), np.zeros(count), shape=(self.rows, self.columns, self.columns)
        )
        column = beam.column_width if beam else 1.0
        poses = stage.poses(self.angles, self.rows, self.columns, self.center, beam).mapped(column)
        return replace(Trajectory.of(poses, stage.shape, column * (stage.voxel_size or 1)), angles=self.angles)

    def unrolled(self, targets: "Geometry") -> tuple["Geometry", "Geometry"]:
        """These views and the `targets`, with angles that order them along the scan and are equal only for equal views.

        A circle's are so already. Any other path is laid out within one turn.
        """
        same = targets.beam == self.beam and np.array_equal(targets.row_centers, self.row_centers)
        if self.is_circular and targets.is_circular and same:
            return self, replace(self, angles=targets.angles)
        return (posed := self.posed()).unrolled(posed if targets is self else targets)

    @property
    def vectors(self) -> np.ndarray:
        """As `from_vectors` takes them."""
        return self.posed().vectors

    @property
    def parallel(self) -> bool:
        return self.beam is None

    @property
    def shape(self) -> Shape:
        """The volume's (z, y, x)."""
        return (self.rows, self.columns, self.columns) if self.is_circular else self.posed().shape

    @property
    def voxel_size(self) -> float:
        """In the unit of the beam's lengths, and for a parallel beam in pixels. Slices are in attenuation per voxel."""
        return (self.beam.column_width if self.beam else 1.0) * (self.stage and self.stage.voxel_size or 1)

    @property
    def is_circular(self) -> bool:
        """Whether this is one upright circle, where slice k is level with row k."""
        return self.stage is None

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
        return replace(self, angles=self.angles[views], stage=self.stage and self.stage.select(views))

    def at(self, angles: np.ndarray) -> "Geometry":
        """The same instrument at other angles."""
        return replace(self, angles=angles, stage=self.stage and self.stage.between(self.angles, angles))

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
        return not self.is_circular or moved or (self.is_cone and not self.coverage.is_flat)

    @property
    def couples_rows(self) -> bool:
        """Whether the rows are solved together. Otherwise each is a slice, and they can be streamed."""
        return not self.is_circular or (self.is_volume and self.is_cone)

    def rows_for(self, wanted: range, reach: int = 0) -> range:
        """The rows to read for these slices or rows, if a result depends on `reach` adjacent rows on either side."""
        if not self.is_circular:
            return range(self.rows)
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

    @property
    def arc(self) -> Arc | None:
        """The measured directions, if this is a limited-angle scan."""
        return Arc.of(self.angles, self.beam.opening(self.columns) / 2 if self.beam else 0.0)

    def gap_warning(self) -> str | None:
        """A sentence if this is a limited-angle scan."""
        return arc.warning if (arc := self.arc) else None

    def unseen_warning(self, slices: range) -> str | None:
        """A sentence if too few rays reach some of these slices."""
        return self.coverage.warning(slices) if self.is_cone else None
