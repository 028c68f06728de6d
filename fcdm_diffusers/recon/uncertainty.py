"""From the model's doubt to the expected error of a pixel, calibrated on hidden measured views."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import FEWEST_VIEWS, Centers
from ..physics.filters import blur, quantile
from ..physics.interpolation import interpolate_views

_Z = 1.645


def views_to_hide(count: int) -> np.ndarray:
    """A mask of about every seventh of `count` views, which leaves enough to fill from."""
    hidden = min(max(2, count // 7), count - FEWEST_VIEWS)
    return np.isin(np.arange(count), ((np.arange(hidden) + 0.5) * count / max(hidden, 1)).astype(int))


def error_terms(spread: Tensor, views: Tensor, angles: np.ndarray, targets: np.ndarray, center: Centers) -> Tensor:
    """Two variances, each up to a factor, `(2, ..., targets, columns)`: the model's doubt, and the detector's noise.

    Args:
        spread: the predicted variance, or the samples' mean square distance from the estimate, at the `targets`.
        views: the measured views at `angles`.
    """
    # The step between neighbouring views has no stripes, and its curvature along the detector little of the object.
    steps = torch.gradient(views, dim=-2)[0]
    roughness = blur((steps - blur(steps, 2.0)).abs(), 8.0)
    return torch.stack([blur(spread, 3.0), interpolate_views(roughness, angles, targets, center).square()])


@dataclass(frozen=True)
class ErrorScale:
    weights: tuple[float, ...]
    """Of the terms of `error_terms`. They have no unit, so they serve other slices of the scan too."""

    @classmethod
    def fit(cls, terms: Tensor, errors: Tensor, coverage: float = 0.9) -> "ErrorScale":
        """Weigh `terms` so that ±1.645 std holds `coverage` of `errors`, with the best interval score of such mixes."""
        errors, means = errors.abs(), terms.mean((1, 2)).clamp(min=1e-30)
        fits = []
        for share in (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98):
            mix = cls((share / float(means[0]), (1 - share) / float(means[1])))
            shape = mix.std(terms).clamp(min=1e-6)
            factor = float(quantile((errors / shape).flatten(), coverage))
            score = (factor * shape + (errors - factor * shape).clamp(min=0) / (1 - coverage)).mean()
            fits.append((float(score), cls(tuple(weight * (factor / _Z) ** 2 for weight in mix.weights))))
        return min(fits, key=lambda fit: fit[0])[1]

    def std(self, terms: Tensor) -> Tensor:
        return (self.weights[0] * terms[0]).add_(terms[1], alpha=self.weights[1]).sqrt_()
