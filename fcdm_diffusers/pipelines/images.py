"""The slice that a row's filled views give, and its expected error."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..physics.field import FieldFBP
from ..physics.geometry import gaps_after, middle
from .views import Filler, Views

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
    """Makes the slices of rows that share their angles: `(size, size)`, with the axis in the middle."""

    def __init__(self, filler: Filler, angles: np.ndarray, size: int) -> None:
        self._filler, self._fbp = filler, FieldFBP(angles, filler.columns, size, filler.options.beam)

    def image(self, views: Views) -> tuple[Tensor, Tensor]:
        """The prior's slice plus the FBP of what it leaves of the views, and the expected error, in the row's units."""
        row, size = views.row, self._fbp.size
        if row.estimate is None or row.error is None:
            return views.estimate.new_zeros(size, size), views.estimate.new_zeros(size, size)
        rest = self._fbp(views.estimate - views.explained + row.low / row.span, row.center)
        resample = _resampling(len(row.error), self._filler.solver.pixel, size, rest)
        priors = (
            torch.stack([row.estimate.image, row.error * row.estimate.frame.grid.disc]) * row.estimate.found.contrast
        )
        image, error = resample @ priors @ resample.T
        # What only the views hold may be the object's or the detector's, so it counts as doubt.
        variance = error.square() + avg_pool2d(rest.square()[None], 5, 1, 2)[0]
        seen = torch.from_numpy(self._fbp.seen(row.center)).to(rest)
        return (image + rest) * seen, variance.sqrt() * seen
