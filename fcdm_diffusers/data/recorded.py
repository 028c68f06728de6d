"""Fully sampled scans on disk, in any format that `open_scan` reads, as training data."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.coverage import Coverage
from ..io import Scan, open_scan
from ..options.reading import Reading
from ..options.volumes import Calibrating
from ..physics import ConeBeam
from ..volumes.calibrating import calibrate_scan, calibrated
from .scans import FullScan, FullVolume
from .sets import Split

_SAMPLED_ROWS = 9
# A cone's rows are taken where their rays cross few slices, since all those must be solved together.
_MOST_STRAY, _FEWEST_CONE_ROWS = 8, 64


class RecordedScan:
    """One file. Opening it finds its axis and the band of rows that holds the object; slices are read on request.

    `options` are those of `open_scan`, and may have those of `fcdm reconstruct`'s calibration too.
    """

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self.path, self._options = path, options
        (scan := _opened(self, os.getpid())).require_circle("Training")
        sampled = np.unique(np.linspace(0, scan.rows - 1, _SAMPLED_ROWS).round().astype(int))
        sample = np.concatenate([scan.line_integrals(slice(row, row + 1)) for row in sampled])
        contrast = sample.std((1, 2))
        if not contrast.any():
            raise ValueError(f"{path} is blank.")
        held = sampled[contrast >= 0.2 * contrast.max()]
        self.rows = range(held[0], held[-1] + 1)
        self._found = axis = calibrate_scan(scan, Calibrating.among(options))
        for warning in axis.warnings:
            warnings.warn(f"{path.name}: {warning}", stacklevel=1)
        self.beam, self._centers = axis.beam, axis.centers(scan.rows)
        self.views, self.columns, self._height = len(scan.angles), scan.columns, scan.rows
        self.has_adjacent_rows = scan.has_adjacent_rows
        self.cone: Coverage | None = None
        geometry = Geometry.circular(scan.angles, scan.rows, scan.columns, axis.center, self.beam)
        self.arc = geometry.arc
        if geometry.couples_rows:
            self.cone = geometry.coverage
            nearest = sorted(self.rows, key=self.cone.stray)
            nearest = nearest[: max(_FEWEST_CONE_ROWS, sum(self.cone.stray(row) <= _MOST_STRAY for row in nearest))]
            self.rows = range(min(nearest), max(nearest) + 1)

    def __repr__(self) -> str:
        status = self.path.stat()
        return f"RecordedScan{self.path.name, status.st_size, status.st_mtime_ns, self._options}"

    def read(self, rows: range, as_cone: bool = False) -> FullVolume:
        """Adjacent rows, with the axis of the middle one. Those of a cone are fans unless asked for `as_cone`."""
        scan, beam = calibrated(_opened(self, os.getpid()), self._found, Calibrating.among(self._options)), self.beam
        scan = scan.moved(*self._found.pose)
        if isinstance(beam, ConeBeam):
            beam = beam.cropped(rows.start, self._height) if as_cone else beam.fan
        center = float(self._centers[rows[len(rows) // 2]])
        return FullVolume(scan.line_integrals(slice(rows.start, rows.stop)), scan.angles, center, beam=beam)


@lru_cache(maxsize=64)
def _opened(recorded: RecordedScan, process: int) -> Scan:
    """Opening surveys every frame, so a scan stays open; a forked loader must not share its file handle."""
    return open_scan(recorded.path, **vars(Reading.among(recorded._options)))


class RecordedSlices:
    """Rows of some scans, in a fixed shuffled order, so that the first few already stand for them all.

    With `height` above one, each comes as a volume with its neighbours, which never lie outside its part's range. With
    `cones`, a cone beam's volume is taller by the slices that its rays cross.
    """

    def __init__(
        self,
        parts: Sequence[tuple[RecordedScan, range]],
        prepare: Callable[[FullScan], FullScan] | None = None,
        height: int = 1,
        cones: bool = False,
    ) -> None:
        self.parts, self._prepare, self._height, self._cones = parts, prepare, height, cones
        self._slices = [(scan, rows, row) for scan, rows in parts for row in rows]
        self._order = np.random.default_rng(0).permutation(len(self._slices))

    def __len__(self) -> int:
        return len(self._slices)

    def __repr__(self) -> str:
        return f"RecordedSlices({self.parts}, {getattr(self._prepare, '__name__', None)}, {self._height, self._cones})"

    def _band(self, scan: RecordedScan, rows: range, row: int) -> range:
        if self._cones and scan.cone:
            height = min(len(rows), self._height + 2 * math.ceil(scan.cone.stray(row) + 2))
            first = min(max(row - height // 2, rows.start), rows.stop - height)
            return range(first, first + height)
        reach = min(self._height // 2, row - rows[0], rows[-1] - row) * scan.has_adjacent_rows
        return range(row - reach, row + reach + 1)

    def pixels_each(self) -> float:
        """How many pixels the slices of one volume have, on average."""
        return float(np.mean([len(self._band(*one)) * one[0].columns ** 2 for one in self._slices]))

    def __getitem__(self, index: int) -> FullScan | FullVolume:
        scan, rows, row = self._slices[self._order[index]]
        volume = scan.read(self._band(scan, rows, row), self._cones and scan.cone is not None)
        if self._height > 1:
            return volume
        return volume.middle() if self._prepare is None else self._prepare(volume.middle())


def open_all(paths: Sequence[Path], options: dict[str, Any]) -> list[tuple[RecordedScan, range]]:
    resolved = [path.resolve() for path in paths]
    if twice := [path for index, path in enumerate(paths) if resolved[index] in resolved[:index]]:
        raise ValueError(f"{twice[0]} is given twice, so it could be both trained and validated on.")
    return [(scan, scan.rows) for scan in (RecordedScan(path, options) for path in paths)]


def recorded_split(paths: Sequence[Path], options: dict[str, Any], height: int = 1, cones: bool = False) -> Split:
    """Hold out the last tenth of the scans, or rows of a single one."""
    parts, slices = open_all(paths, options), partial(RecordedSlices, height=height, cones=cones)
    if len(parts) == 1:
        return split_by_rows(parts, height, cones)
    kept = len(parts) - max(1, len(parts) // 10)
    held = ", ".join(scan.path.name for scan, _ in parts[kept:][:3]) + (", …" if len(parts) > kept + 3 else "")
    return Split(slices(parts[:kept]), slices(parts[kept:]), f"{kept} recorded scan(s)", names=f"held out: {held}")


def split_by_rows(parts: Sequence[tuple[RecordedScan, range]], height: int, cones: bool) -> Split:
    """Hold out the last fifth of each scan's rows, beyond a gap. Scans of one row take turns."""
    if len(parts) == 1 and len(parts[0][1]) < 2:
        path = parts[0][0].path
        raise ValueError(f"{path} has one slice, which leaves none to check the result on. Give a second scan.")
    kept, held = [], []
    for number, (scan, rows) in enumerate(parts):
        count = max(1, len(rows) // 5) if len(rows) > 1 else int(number % 5 == 1)
        kept.append((scan, rows[: len(rows) - count - len(rows) // 10]))
        held.append((scan, rows[len(rows) - count :]))
    description = f"{len(parts)} recorded scans; held out: a fifth of their rows"
    if len(parts) == 1:
        rows, first_held = kept[0][1], held[0][1][0]
        description = f"rows {rows[0]} to {rows[-1]}; held out: rows from {first_held}"
    return Split(RecordedSlices(kept, None, height, cones), RecordedSlices(held, None, height, cones), description)
