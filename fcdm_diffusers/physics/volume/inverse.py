"""The approximate inverse of a volume's projector, as a filter on each row and then a pass to the slices."""

import math

import numpy as np
from torch import Tensor

from ...geometry import Geometry
from ...geometry.angles import radii
from ...geometry.ranges import overlap
from ..projectors.cone import ConeProjector
from .grid import backproject_stack
from .stacks import Stack, Workspace


class ConeInverse:
    """FDK, to slices of `size` voxels."""

    def __init__(self, geometry: Geometry, size: int) -> None:
        self._coverage, self._rows, self._distances = geometry.coverage, range(geometry.rows), radii(size)
        radius, shape = min(self._coverage.radius, size / math.sqrt(2)), (geometry.columns, geometry.center, size)
        self._fdk = ConeProjector(geometry.angles, *shape, beam=geometry.cone, rows=geometry.rows, radius=radius)

    def rows_for(self, slices: range) -> range:
        reached = self._fdk.rows_reached(slices)
        return overlap(range(min(reached.start, slices.start), max(reached.stop, slices.stop)), self._rows)

    def filter(self, views: Tensor, row: int) -> Tensor:
        here = range(row, row + 1)
        return self._fdk.between(here, here).filter_for_fdk(views[None])[0]

    def backproject(self, work: Workspace, filtered: Stack, slices: range) -> Stack:
        return backproject_stack(work, self._fdk.for_fdk(), filtered, slices, self._fdk.rows_reached(slices))

    def coverage(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Of a slice's voxels: which lie in the field of view, and the share of their rays that miss the rows."""
        return self._distances <= self._coverage.radius, self._coverage.lost_shares(index, self._distances)
