"""The one type that every format is read as."""

import hashlib
import json
from contextlib import AbstractContextManager, ExitStack
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..geometry import ConeBeam, FanBeam, Geometry
from ..geometry.motion import Motion
from ..geometry.stage import Stage
from ..geometry.trajectory import Trajectory
from ..options.reading import Reading
from .frames import Frames, Recording
from .instrument import Instrument
from .pixels.inspection import Inspection
from .pixels.rows import DEAD, REPLACED
from .pixels.values import LINE_INTEGRALS
from .processing import Processing
from .window import Window


class ScanWarning(UserWarning):
    """A scan was read, but in a way that may not be the one that was meant."""


@dataclass
class Slices:
    """Some detector rows of a scan, corrected and repaired."""

    values: np.ndarray  # (slices, views, columns): transmission, or line integrals if the scan holds those
    line_integrals: np.ndarray  # with `keep_gaps`, NaN where a pixel was not measured or is in an opaque shadow
    lost: np.ndarray  # (slices, views): where a view has nothing in this one row
    repaired_by_row: np.ndarray  # (slices,) numbers of pixels that measured nothing
    excess: np.ndarray | None = None  # with `keep_gaps`, how far opaque shadows stand above their sides, and else 0

    @property
    def measured(self) -> np.ndarray:
        """With `keep_gaps`, the pixels whose `values` are measurements."""
        known = np.isfinite(self.line_integrals) & ~self.lost[..., None]
        return known if self.excess is None else known | (self.excess > 0)

    @property
    def repaired(self) -> int:
        return int(self.repaired_by_row.sum())

    def split(self) -> list["Slices"]:
        """One for each row."""
        parts = (self.values, self.line_integrals, self.lost, self.repaired_by_row)
        excess = (
            [None] * len(self.lost)
            if self.excess is None
            else [row[None] if row.any() else None for row in self.excess]
        )
        return [Slices(*(part[index : index + 1] for part in parts), own) for index, own in enumerate(excess)]  # type: ignore[call-arg]


@dataclass(eq=False)
class Scan:
    """A scan on disk, from `open_scan`. Close it, or use it in a `with` block.

    Rows, columns and lengths are those after `bin` and `columns`; `window` maps them to the detector's own.

    Attributes:
        path: The file, folder or pattern that was opened.
        angles: Radians, one for each usable view, in the file's order.
        rows: The detector's height.
        columns: The detector's width.
        center: The axis as a column index, if the file or the caller gave it.
        values: What the file holds: "counts", "transmission" or "line-integrals".
        notes: What was found and what was guessed, in sentences for the user. The warnings come last.
        warnings: What may make the result wrong. `open_scan` also issues each as a `ScanWarning`.
        fan: The `source_distance`, `detector_distance` and `pixel_size` of a `FanBeam`; None for a parallel beam.
        reading: The options that it was opened with.
        trajectory: For a scan that is no upright circle, what its stage does or its views' poses. See `geometry`.
    """

    path: Path
    angles: np.ndarray
    rows: int
    columns: int
    center: float | None
    values: str
    notes: list[str]
    frames: Frames = field(repr=False)
    inspection: Inspection = field(repr=False)
    open_files: ExitStack = field(repr=False)
    files: list[Path] = field(repr=False)
    planned_angles: np.ndarray = field(repr=False)  # with those of the lost frames
    recording: Recording = field(repr=False)  # as the reader found it, with the options applied
    processing: Processing = field(repr=False)
    reading: Reading = field(repr=False)
    warnings: list[str] = field(default_factory=list)
    fan: dict[str, float] | None = None
    trajectory: Stage | Trajectory | None = field(default=None, repr=False)
    _clear_rows: set[int] = field(default_factory=set, init=False, repr=False)  # read, and without opaque shadows

    def line_integrals(self, rows: slice = slice(None), keep_gaps: bool = False) -> np.ndarray:
        """Float32 line integrals of these detector rows, (slices, views, columns). Only they are read.

        Pixels that measured nothing are interpolated, and rays that something opaque stops hold their lower bound.
        With `keep_gaps`, both are NaN. A wholly dead row always comes from the rows beside it.
        """
        return self.read(rows, keep_gaps).line_integrals

    @property
    def instrument(self) -> Instrument:
        """What the file says of the set-up."""
        return self.recording.instrument

    @property
    def rows_by_contrast(self) -> list[int]:
        """A few rows spread over the detector, those with the most structure first."""
        rows = (self.window.rows(range(row, row + 1))[0] for row in self.inspection.rows_by_contrast)
        return list(dict.fromkeys(rows))

    @property
    def window(self) -> Window:
        return self.processing.window

    @property
    def has_adjacent_rows(self) -> bool:
        return self.rows > 1 and not self.reading.independent_rows

    @property
    def is_cone(self) -> bool:
        """Whether the rows share one source. Otherwise each is a fan, or the beam is parallel."""
        return self.fan is not None and self.has_adjacent_rows and self.reading.beam != "fan"

    @property
    def is_circular(self) -> bool:
        return self.trajectory is None

    @property
    def beam(self) -> FanBeam | None:
        fan = FanBeam.of(self.fan and self.fan | {"source_column": self.instrument.source_column})
        return ConeBeam.about(fan, self.instrument.source_row) if fan and self.is_cone else fan

    @property
    def geometry(self) -> Geometry:
        """As the file and the options state it, for the pipeline. The axis and the sense may still be open."""
        if isinstance(self.trajectory, Trajectory):
            return self.trajectory
        circle = Geometry.circular(self.angles, self.rows, self.columns, self.center, self.beam, self.has_adjacent_rows)
        return circle.on(self.trajectory) if self.trajectory else circle

    @property
    def voxel_size(self) -> float | None:
        """The width of the slices' voxels in metres, if it is known."""
        scale = self.trajectory.voxel_size if isinstance(self.trajectory, Stage) else None
        return (width := self.instrument.voxel_size) and width * (scale or 1)

    def require_circle(self, what: str) -> None:
        if not self.is_circular:
            raise ValueError(f"{what} takes only circular scans, and {self.path} is helical or has another trajectory.")

    def moved(self, tilt: float = 0.0, center: float = 0.0, shifts: np.ndarray | None = None) -> "Scan":
        """This scan as an upright, steady detector would have taken it. The two share their open files.

        Args:
            tilt: Degrees by which the detector is turned about the column `center` of its middle row.
            shifts: (views, 2), how far each view has moved towards higher columns and rows, beyond what the file says.
        """
        known = self.processing.motion.shifts
        shifts = known if shifts is None else shifts if known is None else known + shifts
        motion = Motion(tilt, ((self.rows - 1) / 2, center), shifts, self.window.curve)
        return replace(self, processing=replace(self.processing, motion=motion))

    @property
    def is_sinogram(self) -> bool:
        """Whether the scan is stored as a 2-D array."""
        return len(self.frames.axes) == 2

    def fingerprint(self) -> str:
        """Stands for the files as they are now and for how they are read: all that decides `line_integrals`."""
        correction = self.inspection.correction
        files = [(str(path.resolve()), (stat := path.stat()).st_size, stat.st_mtime_ns) for path in self.files]
        reading = (self.frames.name, self.frames.axes, self.inspection.digest, self.values, correction.open_beam)
        paganin, motion = self.processing.paganin, self.processing.motion
        changes = (repr(self.window), paganin and astuple(paganin), self.reading.hardening, correction.negated)
        geometry = (self.center, self.fan, self.instrument.known(), self.is_cone, self.has_adjacent_rows, motion.tilt)
        digest = hashlib.sha256(json.dumps([files, reading, changes, geometry]).encode())
        posed = None if self.is_circular else self.geometry.posed()
        poses = posed and np.r_[posed.vectors.ravel(), posed.shape, posed.voxel_size]
        for array in (poses, self.angles, self.frames.positions, correction.flats, correction.dark, motion.shifts):
            digest.update(np.ascontiguousarray([] if array is None else array).data)
        return digest.hexdigest()

    def close(self) -> None:
        self.open_files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def read(self, rows: slice, keep_gaps: bool = False) -> Slices:
        """These detector rows, with what was lost and repaired in them."""
        wanted = range(self.rows)[rows]
        if not wanted or wanted.step < 0:
            raise ValueError(f"{rows} selects no ascending rows of {self.path}, which has rows 0 to {self.rows - 1}.")
        found = self.processing.read(wanted)
        values, integrals, marks = found.values, found.integrals, found.marks
        excess = np.maximum(marks, 0) if (shadowed := found.shadowed()).any() else None
        self._clear_rows.update(np.compress(~shadowed, wanted).tolist())
        bounded = integrals if excess is None else integrals + excess
        if terms := self.reading.hardening_terms:
            bounded = np.polynomial.polynomial.polyval(bounded, np.array([0, *terms], np.float32))
            values = bounded if self.values == LINE_INTEGRALS else np.exp(-bounded)
        elif self.values != LINE_INTEGRALS:  # whoever reads them will take their logarithm
            empty = values <= 0
            values[empty] = np.exp(-bounded[empty])
        dead = marks == DEAD
        lost, repaired = dead.mean(2) > 0.9, (dead | (marks == REPLACED)).sum((1, 2))
        if not keep_gaps:
            return Slices(values, bounded, lost, repaired)
        gaps = (marks != 0) & (marks != REPLACED)
        return Slices(values, np.where(gaps, np.float32(np.nan), bounded), lost, repaired, excess)

    def excess(self, row: int) -> np.ndarray | None:
        """One row's `Slices.excess`, (views, columns). A row that has shown none is not read again."""
        excess = None if row in self._clear_rows else self.read(slice(row, row + 1), keep_gaps=True).excess
        return None if excess is None else excess[0]

    def spool_bytes(self, rows: int, block: int) -> int:
        """The size of the files that `spooled` makes: 0 where blocks of rows can be read as they are stored."""
        return self.processing.spool_bytes(rows, block)

    def spooled(self, rows: range, block: int, folder: Path) -> AbstractContextManager[None]:
        """Decode and resample each frame once, into nameless files in `folder` from which these rows are then read."""
        return self.processing.spooled(rows, block, folder)
