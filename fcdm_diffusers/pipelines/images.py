"""The slice that a row's filled views give, and its expected error."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..physics.geometry import gaps_after, middle, radii
from ..physics.interpolation import extend_views
from ..physics.operators import make_projector
from ..physics.solver import SliceSolver
from .views import Views

_MOST_BETWEEN = 4


def angles_between(measured: np.ndarray, columns: int) -> np.ndarray:
    """Angles that divide the gaps within the scan's arc, up to about a view a column for each half turn."""
    gaps = gaps_after(measured, 2 * math.pi)
    usual = (2 * math.pi - gaps.max()) / (len(gaps) - 1)
    gaps[gaps.argmax()] = min(gaps.max(), usual)
    step = max(math.pi / columns, usual / (_MOST_BETWEEN + 1))
    parts = np.maximum(1, np.round(gaps / step)).astype(int)
    return np.concatenate([at + gap * np.arange(1, n) / n for at, gap, n in zip(measured, gaps, parts, strict=True)])


def _resampling(size: int, pixel: float, columns: int, like: Tensor) -> Tensor:
    """Band-limited interpolation from a grid of `size` pixels to one of a pixel a column, `(columns, size)`."""
    lag = (np.arange(columns) - middle(columns))[:, None] / pixel - (np.arange(size) - middle(size))
    return torch.from_numpy(np.sinc(lag) * np.sinc(lag / 16) * (np.abs(lag) < 16)).to(like)


class Imager:
    """Makes the slices of rows that share their angles: `(columns, columns)`, with the axis in the middle."""

    def __init__(self, solver: SliceSolver, angles: np.ndarray) -> None:
        self._pixel, self._margin = solver.pixel, solver.columns // 4
        width, columns = solver.columns + 2 * self._margin, solver.columns
        self._projector = lru_cache(maxsize=1)(
            lambda center: make_projector(angles, width, center + columns // 4, columns, beam=solver.beam)
        )

    def image(self, views: Views) -> tuple[Tensor, Tensor]:
        """The prior's slice plus the FBP of what it leaves of the views, and the expected error, in the row's units."""
        row, columns = views.row, views.estimate.shape[1]
        if row.estimate is None or row.error is None:
            return views.estimate.new_zeros(columns, columns), views.estimate.new_zeros(columns, columns)
        reach = max(row.center + 0.5, columns - 0.5 - row.center)
        at = torch.arange(-self._margin, columns + self._margin, dtype=torch.float32, device=row.views.device)
        rest = views.estimate - views.explained + row.low / row.span
        rest = self._projector(row.center).fbp(extend_views(rest, at, row.center, columns / 2 + self._margin, 2))
        resample = _resampling(len(row.error), self._pixel, columns, rest)
        priors = (
            torch.stack([row.estimate.image, row.error * row.estimate.frame.grid.disc]) * row.estimate.found.contrast
        )
        image, error = resample @ priors @ resample.T
        # What only the views hold may be the object's or the detector's, so it counts as doubt.
        variance = error.square() + avg_pool2d(rest.square()[None], 5, 1, 2)[0]
        seen = torch.from_numpy(radii(columns) <= reach).to(rest)
        return (image + rest) * seen, variance.sqrt() * seen
