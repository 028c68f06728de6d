"""The slices of a full scan that the methods are scored on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..io import Scan
from ..models.prior import NEIGHBOURS
from ..physics import FanBeam
from ..physics.axis import find_geometry
from ..physics.geometry import arc_order


@dataclass(frozen=True)
class Subject:
    """A fully sampled slice to evaluate on: the middle one of the adjacent `rows`, `(rows, views, columns)`."""

    name: str
    rows: np.ndarray
    angles: np.ndarray
    center: float
    beam: FanBeam | None = None

    @property
    def full(self) -> np.ndarray:
        return self.rows[len(self.rows) // 2]


def evenly_spaced(count: int, total: int) -> list[int]:
    return np.unique(((np.arange(count) + 0.5) * total / count).astype(int)).tolist()


def subjects_of(scan: Scan, path: Path, count: int) -> list[Subject]:
    """`count` evenly spaced rows, each with its nearest neighbours."""
    rows, order = evenly_spaced(count, scan.rows), arc_order(scan.angles)
    reaches = [min(NEIGHBOURS, row, scan.rows - 1 - row) for row in rows]
    stacks = [
        scan.line_integrals(slice(row - by, row + by + 1))[:, order] for row, by in zip(rows, reaches, strict=True)
    ]
    middles, angles = (
        np.stack([stack[len(stack) // 2] for stack in stacks]),
        np.unwrap(scan.angles[order] % (2 * np.pi)),
    )
    for row, full in zip(rows, middles, strict=True):
        if not np.ptp(full):
            raise ValueError(f"Row {row} of {path} is blank, so it has no PSNR. Choose other --slices.")
    center, beam = find_geometry(middles, angles, scan.center, FanBeam.of(scan.fan))
    names = [f"{path.name}:{row}" if scan.rows > 1 else path.name for row in rows]
    return [Subject(name, stack, angles, center, beam) for name, stack in zip(names, stacks, strict=True)]
