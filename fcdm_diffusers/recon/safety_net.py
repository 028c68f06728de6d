"""Where no slice foretells a view better than its two neighbours do, the fill leans on linear interpolation.

That is so of smooth, nearly round objects, and of those that change as they turn. Hidden views decide: first for a
coarse reconstruction, which costs next to nothing, and only if that fails for the whole model.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..physics import FanBeam
from ..physics.filters import blur
from ..physics.interpolation import bridge_gaps, interpolate_views
from ..physics.solver import SliceSolver
from .rows import RowFit

FEWEST_HIDDEN = 12
"""The model is tried with other views hidden, up to three times, until so many were."""
_FEWEST_VIEWS, _COARSE_PIXELS = 12, 128
_DOUBTFUL_SHARE, _LEAST_STAKE = 0.7, 0.1
_FINE_COLUMNS = 3.0


@dataclass(frozen=True)
class Merit:
    """Of an estimate's departure from linear interpolation, on hidden views."""

    share: float
    """How much of it is best kept: 1 if it is right, and 0 if it is noise."""
    error: float
    """The standard error of `share`."""
    stake: float
    """Its power over that of interpolation's error."""

    @classmethod
    def fit(cls, departure: Tensor, needed: Tensor) -> "Merit":
        """Both are `(hidden views, columns)`. Only different views count as independent."""
        sums = torch.stack([departure * needed, departure.square(), needed.square()]).sum(-1)
        agreement, power, needed_power = (part.cpu().double() for part in sums)
        total = float(power.sum()) + 1e-300
        share = float(agreement.sum()) / total
        error = float((agreement - share * power).norm()) / total
        return cls(share, error + 1e-9, total / (float(needed_power.sum()) + 1e-300))

    def expected_share(self) -> float:
        """Given that it lies between 0 and 1."""
        if not -5 * self.error < self.share < 1 + 5 * self.error:
            return float(self.share > 0)
        low, high = ((end - self.share) / self.error / math.sqrt(2) for end in (0, 1))
        heights = math.exp(-(low**2)) - math.exp(-(high**2))
        return self.share + self.error * math.sqrt(2 / math.pi) * heights / (math.erf(high) - math.erf(low))


class CoarseTrial:
    """Reconstructs rows that share their `angles` coarsely, without every fourth view."""

    def __init__(self, angles: np.ndarray, columns: int, beam: FanBeam | None) -> None:
        self._angles, self._hidden = angles, np.isin(np.arange(len(angles)), np.arange(2, len(angles) - 1, 4))
        pixel = max(1.0, columns / max(_COARSE_PIXELS, min(len(angles), columns / 4)))
        self._solver = SliceSolver(angles[~self._hidden], columns, beam, pixel=pixel)

    def fails(self, views: Tensor, center: float) -> bool:
        """Whether that slice clearly does not help to foretell the hidden ones of `views`, which may hold NaN."""
        if len(self._angles) < _FEWEST_VIEWS:
            return False
        solver, missing = self._solver, views.isnan() if views.isnan().any() else None
        views, hidden = bridge_gaps(views, missing), torch.as_tensor(self._hidden, device=views.device)
        (coarse,) = solver.start([solver.blank(views[~hidden], center)])
        both = torch.stack([solver.project([coarse], coarse.image, self._angles) * coarse.found.contrast, views])
        lines = interpolate_views(both[:, ~hidden], solver.angles, self._angles[self._hidden], center)
        merit = Merit.fit(*(both[:, hidden] - lines) * _whole_columns(views, missing))
        return merit.share + 2 * merit.error < _DOUBTFUL_SHARE and merit.stake > _LEAST_STAKE


def lean_on_interpolation(
    views: Tensor, fit: RowFit, angles: np.ndarray, trials: Iterable[tuple[np.ndarray, Tensor]]
) -> None:
    """Move `views`, which are at the measured angles and then at the others, towards linear interpolation.

    Args:
        trials: masks of the measured views, each with what the model gave for those when they were hidden.
    """
    measured, center = fit.views * fit.found.contrast + fit.found.baseline, fit.center
    at, whole, pairs = angles[: len(measured)], _whole_columns(measured, fit.missing), []
    for hidden, guess in trials:
        lines = interpolate_views(measured[~hidden], at[~hidden], at[hidden], center)
        pairs.append(torch.stack([guess - lines, measured[hidden] - lines]) * whole)
    # A sample that changes spoils the model's broad shapes long before its fine detail, so each has its own share.
    departure = (views - interpolate_views(measured, at, angles, center)) * whole
    for band, tried in zip(_bands(departure), _bands(torch.cat(pairs, 1)), strict=True):
        # A hidden view lies in a double gap, which flatters the model. So a small share is made smaller still.
        views -= (1 - Merit.fit(*tried * whole).expected_share() ** 2) * whole * band


def _bands(views: Tensor) -> tuple[Tensor, Tensor]:
    broad = blur(views, _FINE_COLUMNS)
    return broad, views - broad


def _whole_columns(views: Tensor, missing: Tensor | None) -> Tensor:
    """Interpolation along the angle knows nothing of a column with pixels that were not measured."""
    return torch.ones_like(views[0]) if missing is None else (~missing.any(0)).to(views)
