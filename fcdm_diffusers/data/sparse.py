"""A full scan with views and pixels removed, as a training example starts."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import arc_order
from ..physics.solver import SliceSolver, grid_pixel
from .fields import log_uniform
from .masks import draw_mask, wedge_mask
from .scans import FullVolume

_COARSE_SHARE, _FEWEST_PIXELS = 0.15, 96
_INDEPENDENT_SHARE = 0.65


@dataclass(frozen=True)
class SparseVolume:
    """`volume` under the mask of one example. `order` sorts its views along the arc, and `missing` is in that order."""

    volume: FullVolume
    order: np.ndarray
    missing: np.ndarray
    pixel: float

    @property
    def angles(self) -> np.ndarray:
        return self.volume.angles[self.order]

    def measured(self) -> Tensor:
        """`(rows, measured views, columns)`, NaN in the detector's gaps."""
        views, gaps = self.volume.sinograms, self.volume.gaps
        views = views if gaps is None else np.where(gaps, np.nan, views)
        return torch.as_tensor(views[:, self.order[~self.missing]], dtype=torch.float32)

    def reference(self) -> FullVolume:
        """The scan that gives the true slices. Of a recorded one it is the removed views, if they are the most.

        Their noise is then not that of the measured ones, which a network would otherwise learn to keep.
        """
        volume, removed = self.volume, self.order[self.missing]
        if volume.expected is not None or self.missing.mean() < _INDEPENDENT_SHARE:
            return volume
        return replace(volume, flawless=(volume.sinograms[:, removed], volume.angles[removed]))

    def solver(self) -> SliceSolver:
        columns = self.volume.sinograms.shape[-1]
        return SliceSolver(self.angles[~self.missing], columns, self.volume.beam, pixel=self.pixel)


def remove_views(volume: FullVolume, ratios: tuple[float, float], number: int, wedge_share: float = 0) -> SparseVolume:
    """The mask of example `number`. Some simulated scans get pixels wider than columns, as wide detectors do."""
    rng, columns = np.random.default_rng([1, number]), volume.sinograms.shape[-1]
    missing = draw_mask(len(volume.angles), ratios, rng) & (not volume.is_sparse)
    order = np.arange(len(missing)) if volume.path else arc_order(volume.angles)
    if wedge_share and rng.random() < wedge_share:
        missing = wedge_mask(volume.angles[order], rng)
    pixel = grid_pixel(int((~missing).sum()), columns)
    if volume.flawless is not None and rng.random() < _COARSE_SHARE:
        pixel = max(pixel, min(log_uniform(rng, 1.05, 2.5), columns / _FEWEST_PIXELS))
    return SparseVolume(volume, order, missing, pixel)
