"""Which rows a cone's slices need, and how well the detector sees them. Geometry alone."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from .beams import ConeBeam
from .ranges import grown, overlap

_FLAT = 0.3  # Slices. If no ray strays further from its own, the rows are fans.
_MARGIN, _TRIAL_MARGIN, _MOST_TRIAL_ROWS = 8, 3, 31
_SAMPLED_ROWS = 9
_ENOUGH_RAYS, _SPARE_ROWS = 0.75, 1


@dataclass(frozen=True)
class Coverage:
    """Of the cylinder that a detector of `rows` and `columns` sees about an axis at `center`."""

    beam: ConeBeam
    rows: int
    columns: int
    center: float

    @property
    def radius(self) -> float:
        return float(np.abs(self.beam.offsets([-0.5, self.columns - 0.5], self.center)).max())

    def stray(self, row: float) -> float:
        """How many slices the rays of a row cross on either side of its own."""
        return abs(row - self.beam.level(self.rows)) * self.radius / self.beam.focal_length

    @property
    def is_flat(self) -> bool:
        """Whether every row keeps to its own slice, as in a scan of a few rows about the source's plane."""
        return max(self.stray(0), self.stray(self.rows - 1)) < _FLAT

    def rows_for(self, wanted: range, margin: int = _MARGIN) -> range:
        """The rows to solve for these slices or rows: all that see the slices which their rays cross, and some more."""
        beam, cylinder = self.beam.cropped(0, self.rows), (self.center, self.radius)
        reached = beam.rows_reached(beam.slices_crossed(wanted, *cylinder), *cylinder)
        both = range(min(reached.start, wanted.start), max(reached.stop, wanted.stop))
        return overlap(grown(both, margin), range(self.rows))

    def trial_rows(self, heights_of: Callable[[range], Iterable[float]]) -> range:
        """A slab on which to try the model: as near the source's plane as the object comes, where few rows suffice.

        `heights_of` says how much there is to see in each of a few rows.
        """
        sample = range(self.rows)[:: math.ceil(self.rows / _SAMPLED_ROWS)]
        heights = dict(zip(sample, heights_of(sample), strict=True))
        level, tallest = self.beam.level(self.rows), max(heights.values())
        showing = [row for row, height in heights.items() if height >= 0.3 * tallest]
        middle = round(np.clip(level, min(showing), max(showing)))
        if min(heights, key=lambda row: abs(row - middle)) not in showing:
            middle = min(showing, key=lambda row: abs(row - level))
        around = range(middle, middle + 1)
        return overlap(self.rows_for(around, _TRIAL_MARGIN), grown(around, _MOST_TRIAL_ROWS // 2))

    def seen_shares(self, slices: range) -> np.ndarray:
        """For each slice, the share of its rays that meet the detector's rows."""
        depths = np.linspace(-1, 1, 65)[1:-1]
        weights = np.sqrt(1 - depths**2)
        return self._meets(np.asarray(slices)[:, None], depths * self.radius) @ weights / weights.sum()

    def lost_shares(self, index: int, distances: np.ndarray) -> np.ndarray:
        """For voxels of a slice at these distances from the axis, the share of a turn's rays that miss the rows."""
        rings, turn = np.linspace(0, self.radius, 33), (np.arange(64) + 0.5) * np.pi / 64
        return np.interp(distances, rings, 1 - self._meets(index, np.outer(rings, np.cos(turn))).mean(1))

    def _meets(self, slices: np.ndarray | int, depths: np.ndarray) -> np.ndarray:
        """Whether the ray through a slice, so far behind the axis, meets the detector's rows."""
        level = self.beam.level(self.rows)
        axis = math.cos(math.atan((self.center - self.beam.facing(self.center)) / self.beam.focal_length))
        met = level + (slices - level) / (axis + depths / self.beam.focal_length).clip(min=0.1)
        return np.abs(met - (self.rows - 1) / 2) < self.rows / 2 + _SPARE_ROWS

    def warning(self, slices: range) -> str | None:
        """A sentence if too few rays reach some of these slices."""
        return too_few_rays(slices, self.seen_shares(slices))


def too_few_rays(slices: range, shares: np.ndarray) -> str | None:
    """A sentence if some of these slices have too small a share of their rays."""
    pairs = zip(slices, shares < _ENOUGH_RAYS, strict=True)
    runs = [[index for index, _ in run] for poor, run in groupby(pairs, lambda pair: pair[1]) if poor]
    if not runs:
        return None
    return (
        f"Too few rays reach the slices {' and '.join(f'{run[0]}:{run[-1] + 1}' for run in runs)}: up to "
        f"{1 - shares.min():.0%} of them pass above or below the detector. Those slices are less sure, most of all "
        "far from the axis, and their std says so."
    )
