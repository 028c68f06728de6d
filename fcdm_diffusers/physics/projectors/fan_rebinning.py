"""From a dense parallel sinogram to a fan's rays, by interpolation along the angle and the offset; and its adjoint."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import compiled
from ..batches import table
from .simd import SHORT, filled, load_short, repeated, store_short, total

ALONG, ACROSS = 16, 8
"""The taps along the angle, and across the detector."""
OVERSAMPLING = 1.3
"""Of the sinogram, both ways."""
_PHASES = 2048
_BETA_ALONG, _BETA_ACROSS = 6.5, math.pi * math.sqrt((ACROSS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)


def blur_across(cycles: np.ndarray) -> np.ndarray:
    """What the kernel across the detector leaves of so many cycles a sample. The sinogram must make up for it."""
    root = np.sqrt(_BETA_ACROSS**2 - (np.pi * ACROSS * cycles) ** 2)
    return ACROSS * np.sinh(root) / root / np.i0(_BETA_ACROSS)


def _kaiser(distances: np.ndarray, taps: int, beta: float) -> np.ndarray:
    return np.i0(beta * np.sqrt(np.maximum(1 - (2 * distances / taps) ** 2, 0))) / np.i0(beta)


_DISTANCES = np.arange(ALONG) - (ALONG // 2 - 1) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
_SINCS = np.sinc(_DISTANCES) * _kaiser(_DISTANCES, ALONG, _BETA_ALONG)
_SINCS /= _SINCS.sum(1, keepdims=True)


class Taps(NamedTuple):
    """Where each ray lies in the sinogram. The rays of the second half turn are on its other side."""

    places: Tensor
    """`(views, columns)`: the flat index of the first tap."""
    phases: Tensor
    """The same: the row of `sincs`, times two, plus the side."""
    sincs: Tensor
    """`(phases, ALONG)`."""
    weights: Tensor
    """`(columns, sides, taps)`."""

    @classmethod
    def of(cls, turns: np.ndarray, offsets: np.ndarray, shape: tuple[int, int], like: Tensor) -> "Taps":
        """For a sinogram of `shape`, with `ALONG` rows more than its half turn, half of them before it.

        Args:
            turns: each ray's angle in half turns, `(views, columns)`.
            offsets: each column's, in samples from the middle of a row.
        """
        views, width = shape[0] - ALONG, shape[1]
        sides, ticks = np.divmod(np.floor(turns * (views * _PHASES)).astype(np.int64), views * _PHASES)
        at = width // 2 + np.outer(offsets, [1, -1])
        first = np.clip(np.floor(at) - (ACROSS // 2 - 1), 0, width - ACROSS).astype(np.int64)
        distances = first[..., None] + np.arange(ACROSS) - at[..., None]
        weights = _kaiser(distances, ACROSS, _BETA_ACROSS) * (np.abs(distances) <= ACROSS / 2)
        sides &= 1
        places = (ticks // _PHASES + 1) * width + np.where(sides, first[:, 1], first[:, 0])
        indices = (part.astype(np.int32) for part in (places, ticks % _PHASES * 2 + sides))
        return cls(*(table(part, like).contiguous() for part in (*indices, _SINCS, weights)))


def sample(sinograms: Tensor, taps: Taps) -> Tensor:
    """`(batch, *shape)` to `(batch, views, columns)`."""
    views = sinograms.new_zeros(len(sinograms), *taps.places.shape)
    _run(sinograms.flatten(1).contiguous(), views, sinograms.shape[2], False, taps)
    return views


def spread(views: Tensor, taps: Taps, shape: tuple[int, int]) -> Tensor:
    """The adjoint of `sample`."""
    _run(flat := views.new_zeros(len(views), math.prod(shape)), views.contiguous(), shape[1], True, taps)
    return flat.unflatten(1, shape)


def _run(flat: Tensor, views: Tensor, width: int, back: bool, taps: Taps) -> None:
    if compiled.runs_fused(flat):
        from ..fused.rebinning import rebin

        rebin(flat, views, width, back, *taps)
    elif compiled.runs_compiled(flat) and flat.dtype == torch.float32:
        run_compiled(flat, views, width, back, *taps)
    else:
        sides, columns = taps.phases & 1, torch.arange(len(taps.weights), device=flat.device)
        across, along = taps.weights[columns, sides], taps.sincs[taps.phases >> 1]
        first = taps.places[..., None] + torch.arange(ACROSS, device=flat.device)
        for row in range(ALONG):
            places, weights = first + row * width, across * along[..., row, None]
            if back:
                flat.index_add_(1, places.flatten(), (views[..., None] * weights).flatten(1))
            else:
                views += (flat[:, places] * weights).sum(-1)


def run_compiled(flat: Tensor, views: Tensor, width: int, back: bool, *taps: Tensor) -> None:
    loop, source, target = (_spread, views, flat) if back else (_sample, flat, views)
    loop(source.numpy(), width, *(part.numpy() for part in taps), target.numpy())


@compiled.compiled
def _sample(
    flat: np.ndarray,
    width: int,
    places: np.ndarray,
    phases: np.ndarray,
    sincs: np.ndarray,
    weights: np.ndarray,
    views: np.ndarray,
) -> None:
    for one in range(len(flat)):
        for view in range(len(places)):
            for column in range(places.shape[1]):
                at, phase, sums = one * flat.shape[1] + places[view, column], phases[view, column], filled(0)
                for lane in range(0, ACROSS, SHORT):
                    even, odd = filled(0), filled(0)
                    for row in range(0, ALONG, 2):
                        place, sinc = at + lane + row * width, (phase >> 1) * ALONG + row
                        even = even + load_short(flat, place) * repeated(sincs, sinc)
                        odd = odd + load_short(flat, place + width) * repeated(sincs, sinc + 1)
                    sums = sums + (even + odd) * load_short(weights, (2 * column + (phase & 1)) * ACROSS + lane)
                views[one, view, column] = total(sums)


@compiled.compiled
def _spread(
    views: np.ndarray,
    width: int,
    places: np.ndarray,
    phases: np.ndarray,
    sincs: np.ndarray,
    weights: np.ndarray,
    flat: np.ndarray,
) -> None:
    """Neighbouring rays' vectors overlap, and each would wait for the one before. So a few views go side by side."""
    for one in range(len(flat)):
        for first in range(0, len(places), 8):
            for column in range(places.shape[1]):
                for view in range(first, min(first + 8, len(places))):
                    at, phase = one * flat.shape[1] + places[view, column], phases[view, column]
                    for lane in range(0, ACROSS, SHORT):
                        values = (
                            load_short(weights, (2 * column + (phase & 1)) * ACROSS + lane) * views[one, view, column]
                        )
                        for row in range(ALONG):
                            place = at + lane + row * width
                            store_short(
                                flat,
                                place,
                                load_short(flat, place) + values * repeated(sincs, (phase >> 1) * ALONG + row),
                            )
