"""Flaws that leave the views consistent, and show only as a bowl in the slice: how flat it is between its edges."""

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, map_coordinates

from ..geometry import FanBeam
from ..geometry.angles import middle
from ..physics.field import FieldFBP

_SPOKES, _RINGS, _SPAN, _LAGS = 96, 20, (0.15, 0.95), (1, 2, 4)
_EVEN = 0.01  # Of the material's attenuation.
_MOST_GROWTH, _CANDIDATES = 3.0, 61  # Of the hardening curve's slope.
_BODY, _FLATTER = 0.5, 0.05  # Of the usual attenuation; and of the steps.


class Spokes:
    """Reconstructs binned views, and samples the slices on spokes that `reach` so many columns from the axis."""

    def __init__(self, angles: np.ndarray, columns: int, center: float, beam: FanBeam | None, reach: float) -> None:
        size = 2 * math.ceil(reach)
        spokes = np.outer(np.exp(2j * np.pi * np.arange(_SPOKES) / _SPOKES), np.linspace(*_SPAN, _RINGS) * reach)
        self._fbp, self._center = FieldFBP(angles, columns, size, beam), center
        self._at = np.array([spokes.real, spokes.imag]) + middle(size)

    def __call__(self, views: np.ndarray) -> np.ndarray:
        """From `(rows, views, columns)` to `(rows, spokes, rings)`."""
        images = gaussian_filter(self._fbp(torch.tensor(views, dtype=torch.float32), self._center).numpy(), (0, 1, 1))
        return np.array([map_coordinates(image, self._at, order=1) for image in images])


def steps_of(spokes: np.ndarray) -> np.ndarray:
    return np.concatenate([spokes[..., lag:] - spokes[..., :-lag] for lag in _LAGS], -1)


def flatness(steps: np.ndarray, measured: np.ndarray, attenuation: float) -> np.ndarray:
    """From 0 to 1: whether each step is zero, as within one material, but for the noise of the `measured` ones."""
    noise = 2 * np.median(np.abs(measured - np.median(measured, 1, keepdims=True)), (0, 1))
    return np.exp(-0.5 * (steps / np.hypot(noise, _EVEN * attenuation)) ** 2)


def flattening_square(spokes: Spokes, views: np.ndarray, top: float) -> float:
    """The factor of p² that flattens the sample's body, or 0 if none clearly does. p goes up to `top`."""
    plain, squared = spokes(views), spokes(np.clip(views, 0, top) ** 2)
    body = plain > _BODY * np.percentile(plain, 75)
    inside = np.concatenate([body[..., lag:] & body[..., :-lag] for lag in _LAGS], -1)
    if not inside.any() or (level := float(plain[body].mean())) <= 0:
        return 0.0
    factors, steps, bends = np.linspace(0, _MOST_GROWTH / 2 / top, _CANDIDATES), steps_of(plain), steps_of(squared)
    gain = squared[body].mean() / level
    shares = [flatness((steps + one * bends) / (1 + one * gain), steps, level)[inside].mean() for one in factors]
    best = int(np.argmax(shares))
    return float(factors[best]) if shares[best] > shares[0] + _FLATTER and best < len(factors) - 1 else 0.0
