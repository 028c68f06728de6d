"""The slice that a row's filled views give, and its expected error."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..geometry.angles import gaps_after, middle
from ..physics import FanBeam
from ..physics.field import FieldFBP
from ..physics.stripes import without_rings
from .evidence import on_grid
from .fidelity import default_fidelity, given_back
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


@lru_cache(maxsize=2)
def _resampling(size: int, pixel: float, columns: int, device: torch.device) -> Tensor:
    """Band-limited interpolation from a grid of `size` pixels to one of a pixel a column, `(columns, size)`."""
    lag = (np.arange(columns) - middle(columns))[:, None] / pixel - (np.arange(size) - middle(size))
    return torch.from_numpy(np.sinc(lag) * np.sinc(lag / 16) * (np.abs(lag) < 16)).to(device, torch.float32)


def _resampled(image: Tensor, pixel: float, size: int) -> Tensor:
    if pixel == 1 and (size - len(image)) % 2 == 0:
        return on_grid(image, size)
    matrix = _resampling(len(image), pixel, size, image.device).to(image.dtype)
    return matrix @ image @ matrix.T


def compose(image: Tensor, error: Tensor | None, back: Tensor | None, rest: Tensor, pixel: float) -> list[Tensor]:
    """The slice and, given the prior's `error`, its std.

    Args:
        image, error, back: on the prior's grid, whose pixels are `pixel` columns wide. The last is `given_back`.
        rest: the FBP of what the prior's slice leaves of the filled views.
    """
    whole = _resampled(image if back is None else image + back, pixel, len(rest)) + rest
    if error is None:
        return [whole]
    if back is not None:
        rest = rest + _resampled(back, pixel, len(rest))
    # What only the views hold may be the object's or the detector's, so it counts as doubt.
    variance = _resampled(error, pixel, len(rest)).square() + avg_pool2d(rest.square()[None], 5, 1, 2)[0]
    return [whole, variance.sqrt()]


def rest_of(views: Views, beam: FanBeam | None) -> Tensor:
    """What the prior's slice leaves of the filled views, in their units."""
    rest, row = views.estimate - views.explained, views.row
    return rest if row.estimate is None else without_rings(rest, row.estimate.misfit, row.center, beam)


def fidelity_of(filler: Filler) -> float:
    assert filler.pipe.prior is not None
    return default_fidelity(filler.pipe.prior) if filler.options.fidelity is None else filler.options.fidelity


class Imager:
    """Makes the slices of rows that share their angles: `(size, size)`, with the axis in the middle."""

    def __init__(self, filler: Filler, angles: np.ndarray, size: int) -> None:
        self._filler, self._fbp = filler, FieldFBP(angles, filler.columns, size, filler.options.beam)
        self._seen = lru_cache(maxsize=1)(lambda center: torch.from_numpy(self._fbp.seen(center)))

    def image(self, views: Views) -> tuple[Tensor, Tensor]:
        """The prior's slice plus the FBP of what it leaves of the views, and the expected error, in the row's units."""
        row, size, filler = views.row, self._fbp.size, self._filler
        if row.estimate is None or row.error is None:
            return views.estimate.new_zeros(size, size), views.estimate.new_zeros(size, size)
        rest = self._fbp(rest_of(views, filler.options.beam) + row.low / row.span, row.center)
        estimate, back = row.estimate, None
        image, error = (part * estimate.found.contrast for part in (estimate.image, row.error * estimate.grid.disc))
        if (fidelity := fidelity_of(filler)) and row.pooled is not None:
            back = given_back(estimate.correction * estimate.found.contrast, row.pooled, error, fidelity)
        parts = compose(image, error if filler.options.return_std else None, back, rest, filler.solver.pixel)
        seen = self._seen(row.center).to(rest.device)
        whole, *std = (part * seen for part in parts)
        return whole, std[0] if std else whole.new_zeros(())
