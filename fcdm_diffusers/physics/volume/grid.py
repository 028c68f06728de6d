"""What the solver asks of a volume's grid, whatever the rays that cross it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from ...geometry import Geometry
from ...geometry.ranges import slabs
from ..interpolation import pad_views
from ..projectors.base import fft_length
from ..solver import Plane
from .stacks import Stack, Workspace

CROSSOVER = 1.5
"""Up to this many times the frequency at which neighbouring views part, rays that repeat each other are weighed."""
SIZE_STEP = 8
_LARGEST_SLAB, _LARGEST_PIECE = 1 << 27, 1 << 21  # In values, for the projector and for other work.


def slab_height(values: int) -> int:
    """How many rows or slices of so many values the projector takes at once. Its vectors hold up to 16."""
    return int(np.clip(_LARGEST_SLAB // values // 16, 1, 4)) * 16


def piece_height(values: int) -> int:
    """The same for a worker's other tasks."""
    return int(np.clip(_LARGEST_PIECE // values, 4, 16))


def even_slabs(cells: range, values: int) -> list[range]:
    """Of equal heights, up to half as much again as `slab_height`."""
    count = math.ceil(len(cells) / (slab_height(values) * 3 // 2))
    return list(slabs(cells, math.ceil(len(cells) / count))) if cells else []


@dataclass(frozen=True)
class WideDetector:
    """The real one, widened to cover a grid whose `shadow` reaches so many columns from the axis."""

    center: float
    real_columns: int
    shadow: float

    @property
    def columns(self) -> range:
        """As indices of the real one."""
        width = fft_length(2 * max(self.shadow, self.center + 1, self.real_columns - self.center) + 16)
        return range(first := math.floor(self.center) - width // 2, first + width)

    def widen(self, views: Tensor, power: int) -> Tensor:
        """`(..., views, columns)`, fading out beyond the real detector."""
        return pad_views(views, -(columns := self.columns).start, len(columns), self.center, self.shadow, power)


class Inverse(ABC):
    """An approximate inverse of the projector, as a filter on each row and then a pass to the slices."""

    shape: tuple[int, int]
    """Of a slice."""
    voxel = 1.0
    """Its voxels' width, in columns."""

    @abstractmethod
    def rows_for(self, slices: range) -> range: ...

    @abstractmethod
    def filter(self, views: Tensor, row: int) -> Tensor: ...

    @abstractmethod
    def backproject(self, work: Workspace, filtered: Stack, slices: range) -> Stack:
        """In attenuation per column."""

    @abstractmethod
    def coverage(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Of a slice's voxels: which lie in the field of view, and the share of their rays that miss the detector."""


class VolumeGrid(ABC):
    """A cylinder of voxels, `size` of `pixel` columns across, and the rays of `geometry` that cross it.

    Its views are line integrals over the solver's `slant`, in stacks of rows.
    """

    geometry: Geometry
    size: int
    pixel: float
    slices: range
    plane: Plane
    wide: WideDetector
    views_a_slice: int
    levels: Sequence[tuple[int, Sequence[int]]]
    """Of total variation, from coarse to fine: the grid's divisor, and the iterations of each stage on it."""
    has_missing_cone = False
    """Whether no view looks along the slices."""
    capped = (False, False)
    """Whether air is known to lie before the first slice, and after the last."""

    @property
    def rows(self) -> range:
        return range(self.geometry.rows)

    @property
    def peak_bytes(self) -> int:
        """Of the stacks that the solver keeps at a time, which are most during TV on this grid."""
        views = len(self.rows) * len(self.geometry.angles) * 2 * (self.geometry.columns + len(self.wide.columns))
        return round(4 * (9.5 * len(self.slices) * self.size**2 + views))

    @property
    def row_piece(self) -> int:
        return piece_height(4 * len(self.geometry.angles) * len(self.wide.columns))

    @property
    def slice_piece(self) -> int:
        return piece_height(self.size**2)

    @abstractmethod
    def coarser(self, divisor: int) -> Self:
        """The grid of voxels `divisor` times as large each way, for rows that each are the mean of so many."""

    @abstractmethod
    def with_views(self, views: slice) -> Self:
        """The same voxels, and a filter as if the scan had only these views."""

    @abstractmethod
    def project(
        self, work: Workspace, volume: Stack, views: Geometry | None = None, rows: range | None = None
    ) -> Stack:
        """A pass to the views that were measured, or to others."""

    @abstractmethod
    def filter(self, views: Tensor, rows: range, power: int = 2) -> Tensor:
        """Widen and filter `rows` as FDK does, but leave out the detail which these views are too few to place."""

    @abstractmethod
    def backproject(self, work: Workspace, filtered: Stack, endless: bool = False) -> Stack:
        """A pass from views on the wide detector. An `endless` object may go on as the outermost rows show it."""

    def filter_steady(self, profile: Tensor, row: int) -> Tensor:
        """`filter` of a row that is this `profile` in every view, as far as `backproject_steady` needs it."""
        return self.filter(profile.expand(1, len(self.geometry.angles), -1), range(row, row + 1))[0]

    def backproject_steady(self, work: Workspace, filtered: Stack) -> Stack:
        return self.backproject(work, filtered)

    @abstractmethod
    def norm(self, work: Workspace) -> float:
        """The largest eigenvalue of projecting, filtering and back-projecting, by power iteration."""

    @abstractmethod
    def unseen(self, work: Workspace, measured: Stack) -> Stack:
        """For each voxel, the share of its rays that were not measured, in float16."""

    @abstractmethod
    def by_slice(self, work: Workspace, views: Stack) -> Stack:
        """For each slice, the `(views_a_slice, columns)` that look along it. `views` is used up."""

    @abstractmethod
    def inverse(self, geometry: Geometry, size: int) -> Inverse:
        """From the views of `geometry` to the output's slices, which on a circle are `size` wide."""
