"""The slices of a full scan that the methods are scored on."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ..calibration.axis import find_geometry
from ..geometry.angles import arc_order
from ..geometry.coverage import Coverage
from ..geometry.ranges import overlap
from ..io import Scan
from ..models.prior import NEIGHBOURS
from ..physics import ConeBeam, ConeProjector, FanBeam
from .figures import reconstruct, within_view


@dataclass(frozen=True)
class Subject:
    """A fully sampled slice to evaluate on, among adjacent `rows`, `(rows, views, columns)`."""

    name: str
    rows: np.ndarray
    angles: np.ndarray
    center: float
    beam: FanBeam | None = None
    place: int | None = None
    """Its index in `rows`; by default the middle."""

    @property
    def row(self) -> int:
        return len(self.rows) // 2 if self.place is None else self.place

    @property
    def full(self) -> np.ndarray:
        return self.rows[self.row]

    @property
    def filled_rows(self) -> range:
        """The rows that the slice is reconstructed from: its own, or all that it reaches in a cone beam."""
        own = range(self.row, self.row + 1)
        if not isinstance(self.beam, ConeBeam):
            return own
        reached = self._cone(self.beam).rows_reached(own)
        return overlap(range(min(reached.start, own.start), max(reached.stop, own.stop)), range(len(self.rows)))

    def _cone(self, beam: ConeBeam) -> ConeProjector:
        count, _, columns = self.rows.shape
        return ConeProjector(self.angles, columns, self.center, beam=beam, rows=count, radius=columns / 2)

    def pair(self, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slice and its own row, from `filled_rows` or from that row alone. Views of NaN are left out."""
        filled, rows = filled.reshape(-1, *self.full.shape), self.filled_rows
        own = filled[self.row - rows.start]
        if not isinstance(self.beam, ConeBeam):
            return reconstruct(own, self.angles, self.center, self.beam), own
        present = np.isfinite(own).all(1)
        cone = self._cone(self.beam).at(self.angles[present]).between(range(self.row, self.row + 1), rows)
        return within_view(cone.fbp(torch.tensor(filled[:, present], dtype=torch.float32))[0].numpy(), self.center), own


def evenly_spaced(count: int, total: int) -> list[int]:
    return np.unique(((np.arange(count) + 0.5) * total / count).astype(int)).tolist()


def subjects_of(scan: Scan, path: Path, count: int, beam: FanBeam | None) -> list[Subject]:
    """`count` evenly spaced rows, each with its nearest neighbours, or in a cone with all that see its slice."""
    scan.require_circle("fcdm evaluate")
    rows, order = evenly_spaced(count, scan.rows), arc_order(scan.angles)
    angles = np.unwrap(scan.angles[order] % (2 * np.pi))

    def read(part: range) -> np.ndarray:
        return scan.line_integrals(slice(part.start, part.stop, part.step))[:, order]

    middles = np.concatenate([read(range(row, row + 1)) for row in rows])
    for row, full in zip(rows, middles, strict=True):
        if not np.ptp(full):
            raise ValueError(f"Row {row} of {path} is blank, so it has no PSNR. Choose other --slices.")
    names = [f"{path.name}:{row}" if scan.rows > 1 else path.name for row in rows]
    if not isinstance(beam, ConeBeam):
        center, beam = find_geometry(middles, angles, scan.center, beam)
        reaches = [min(NEIGHBOURS, row, scan.rows - 1 - row) for row in rows]
        stacks = (read(range(row - by, row + by + 1)) for row, by in zip(rows, reaches, strict=True))
        return [Subject(name, stack, angles, center, beam) for name, stack in zip(names, stacks, strict=True)]

    beam.check_shape(scan.rows, scan.columns)
    coverage = Coverage(beam, scan.rows, scan.columns, scan.columns / 2)
    near = coverage.trial_rows(lambda sample: np.ptp(read(sample), axis=(1, 2)))
    center, fan = find_geometry(read(near), angles, scan.center, beam.fan)
    cone = replace(beam, sense=fan.sense if fan else None)
    slabs = [replace(coverage, center=center).rows_for(range(row, row + 1)) for row in rows]
    return [
        Subject(name, read(slab), angles, center, cone.cropped(slab.start, scan.rows), row - slab.start)
        for name, row, slab in zip(names, rows, slabs, strict=True)
    ]
