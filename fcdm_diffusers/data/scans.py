"""Fully sampled scans, as training takes them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..geometry import Geometry
from ..physics import FanBeam


@dataclass(frozen=True)
class FullScan:
    """One fully sampled slice."""

    sinogram: np.ndarray
    """Line integrals, `(views, columns)`."""
    angles: np.ndarray
    center: float
    expected: np.ndarray | None = None
    """The sinogram without its noise, where that is known."""
    beam: FanBeam | None = None


@dataclass(frozen=True)
class FullVolume:
    """Adjacent rows of one fully sampled scan. The fields are `FullScan`'s, with the rows as a first axis."""

    sinograms: np.ndarray
    angles: np.ndarray
    center: float
    expected: np.ndarray | None = None
    beam: FanBeam | None = None
    flawless: tuple[np.ndarray, np.ndarray] | None = None
    """Dense views without noise, stripes or drift, and their angles, where known. They define the true slices."""
    gaps: np.ndarray | None = None
    """`(rows, views, columns)`, true at the pixels that are to count as not measured. There may be one view for all."""
    slices: tuple[np.ndarray, range] | None = None
    """The true slices of a simulated cone beam, and their indices."""
    path: Geometry | None = None
    """That of a scan which is no upright circle."""
    is_sparse: bool = False
    """Whether its truth is known although it has only the views that a user would have, so that none is removed."""

    def middle(self) -> FullScan:
        row = len(self.sinograms) // 2
        expected = None if self.expected is None else self.expected[row]
        return FullScan(self.sinograms[row], self.angles, self.center, expected, self.beam)


def as_volume(scan: FullScan | FullVolume) -> FullVolume:
    if isinstance(scan, FullVolume):
        return scan
    expected = None if scan.expected is None else scan.expected[None]
    return FullVolume(scan.sinogram[None], scan.angles, scan.center, expected, scan.beam)


class Scans(Protocol):
    """Fully sampled scans, read lazily. The `repr` must change when the content does: it names the cache."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> FullScan | FullVolume: ...
