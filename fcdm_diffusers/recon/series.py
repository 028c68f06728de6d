"""A time series: each frame is lent the views of those around it, as they would have been at its own time.

Frame t gets y_s + A_s (x_t − x_s) from frame s. Where the sample stands still, those are measurements as good as its
own. The method then takes the frame as any other scan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.frames import lenders
from ..geometry.ranges import slabs, within
from ..physics.changes import BYTES_A_VOXEL, Changes
from ..physics.interpolation import bridge_gaps, interpolate_views
from ..physics.solver import grid_pixel
from ..physics.volume.stacks import Stack, Workspace

_BLOCK, _MOST_SOLVED = 8, 12  # Frames that are solved at once, without and with their lenders.
_SLAB_VOXELS, _LOWEST_SLAB, _HIGHEST_SLAB, _MARGIN = 2**18, 4, 32, 1
_ALIKE = 0.4  # The least correlation of a reference's views with a frame's.


@dataclass(frozen=True)
class Block:
    """Some frames of a series, with those around them.

    Attributes:
        geometry: of all the series' views. It is circular and settled.
        frames: the views of each of its frames.
        reference: the angles of a full scan of the same sample, if there is one.
    """

    geometry: Geometry
    frames: Sequence[np.ndarray]
    wanted: range
    reference: np.ndarray | None = None

    @classmethod
    def all_of(
        cls, geometry: Geometry, frames: Sequence[np.ndarray], reference: np.ndarray | None = None
    ) -> Iterator["Block"]:
        size = _BLOCK if len(frames) > _MOST_SOLVED else _MOST_SOLVED
        return (cls(geometry, frames, wanted, reference) for wanted in slabs(range(len(frames)), size))

    @property
    def among(self) -> range:
        return lenders(self.wanted, len(self.frames))

    @property
    def views(self) -> np.ndarray:
        """Those of the series that `lend` is given."""
        return np.concatenate([self.frames[frame] for frame in self.among])

    def angles(self, frame: int) -> np.ndarray:
        """Of the views that `lend` gives a frame."""
        return np.concatenate([self._angles[place] for place in self._lenders(frame)])

    def memory(self, rows: range) -> int:
        """The bytes that solving one slab of these rows takes."""
        solved = max(len(self.geometry.rows_for(part, _MARGIN)) for part in slabs(rows, self._height))
        return round(BYTES_A_VOXEL * len(self._angles) * solved * (self.geometry.columns / self._pixel) ** 2)

    def rows_for(self, rows: range) -> range:
        return self.geometry.rows_for(rows, _MARGIN)

    def lend(self, given: Stack, reference: Stack | None, rows: range, work: Workspace) -> list[Stack]:
        """These rows of each wanted frame. The stacks hold `rows_for` them, of `views` and of the reference."""

        def task(part: range) -> list[Tensor]:
            solved = self.rows_for(part)
            views = list(given.read(solved).split([len(self.frames[frame]) for frame in self.among], 1))
            views = [reference.read(solved), *views] if reference else views
            geometry = self.geometry.cropped(solved)
            changes = Changes(views, [geometry.at(angles) for angles in self._angles], self._pixel)
            lent = (
                [views[place] + changes.seen(place, self._place(frame)) for place in self._lenders(frame)]
                for frame in self.wanted
            )
            return [torch.cat(parts, 1)[within(part, solved)] for parts in lent]

        return work.make(task, rows, self._height, len(self.wanted))

    @property
    def _angles(self) -> list[np.ndarray]:
        """Of all that is solved. The reference counts as the frame before the first."""
        own = [self.geometry.angles[self.frames[frame]] for frame in self.among]
        return own if self.reference is None else [self.reference, *own]

    def _place(self, frame: int) -> int:
        return frame - self.among.start + (self.reference is not None)

    def _lenders(self, frame: int) -> list[int]:
        places = [self._place(other) for other in lenders(range(frame, frame + 1), len(self.frames))]
        return places if self.reference is None else [0, *places]

    @property
    def _pixel(self) -> float:
        return grid_pixel(len(self.frames[0]), self.geometry.columns)

    @property
    def _height(self) -> int:
        """A cone's slabs overlap widely, so low ones would save little."""
        fitting = _SLAB_VOXELS * self._pixel**2 / self.geometry.columns**2
        return 2 * _HIGHEST_SLAB if self.geometry.couples_rows else int(np.clip(fitting, _LOWEST_SLAB, _HIGHEST_SLAB))


def is_same_sample(reference: Any, reference_angles: np.ndarray, views: Any, geometry: Geometry) -> bool:
    """Whether a full scan foretells a frame's `views`. Both are `(rows, views, columns)`.

    What all views share is taken off, since any two cylinders look alike. The slopes weigh the detail within.
    """
    full, own = (
        torch.stack([bridge_gaps(row, row.isnan()) for row in torch.as_tensor(one)]) for one in (reference, views)
    )
    lag = max(geometry.columns // 32, 1)
    pair = torch.stack([interpolate_views(full, reference_angles, geometry.angles, geometry.center), own])
    pair = (pair - pair.mean(2, keepdim=True)).unfold(-1, lag, 1).mean(-1)
    return bool(torch.corrcoef((pair[..., lag:] - pair[..., :-lag]).flatten(1))[0, 1] > _ALIKE)
