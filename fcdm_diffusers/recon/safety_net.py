"""Where no slice foretells a view better than its two neighbours do, the fill leans on linear interpolation.

That is so of smooth, nearly round objects, and of those that change as they turn. Hidden views decide: first for a
coarse reconstruction, which costs next to nothing, and only if that fails for the whole model.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..physics import FanBeam
from ..physics.batches import as_batch, batched, centers_of, per_row, stacked_masks
from ..physics.filters import blur
from ..physics.interpolation import bridge_gaps, interpolate_views, missing_in, pick
from ..physics.solver import Estimate, SliceSolver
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
    def fit(cls, departure: Tensor, needed: Tensor) -> list["Merit"]:
        """Each row's, from two `(rows, hidden views, columns)`. Only different views count as independent."""
        sums = torch.stack([departure * needed, departure.square(), needed.square()]).sum(-1)
        agreement, power, needed_power = sums.cpu().double()
        total = power.sum(1) + 1e-300
        share = agreement.sum(1) / total
        error = (agreement - share[:, None] * power).norm(dim=1) / total
        return list(
            map(cls, share.tolist(), (error + 1e-9).tolist(), (total / (needed_power.sum(1) + 1e-300)).tolist())
        )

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

    def fails(self, views: Tensor, centers: Sequence[float]) -> list[bool]:
        """Whether that slice clearly does not help to foretell the hidden views, in each of `(rows, views, columns)`.

        They are NaN where a pixel was not measured.
        """
        if len(self._angles) < _FEWEST_VIEWS:
            return [False] * len(views)
        solver, hidden, views = self._solver, self._hidden, bridge_gaps(views, missing := missing_in(views))

        def seen(alike: list[Estimate]) -> Tensor:
            (contrast,) = per_row(([one.found.contrast] for one in alike), views)
            return solver.project(alike, as_batch([one.image for one in alike]), self._angles) * contrast

        coarse = solver.start(solver.blanks(pick(views, ~hidden), centers))
        both = torch.stack([as_batch(list(batched(seen, coarse, kind=lambda one: one.frame.kind))), views])
        lines = interpolate_views(pick(both, ~hidden), solver.angles, self._angles[hidden], centers_of(centers))
        merits = Merit.fit(*(pick(both, hidden) - lines) * _whole_columns(missing))
        return [one.share + 2 * one.error < _DOUBTFUL_SHARE and one.stake > _LEAST_STAKE for one in merits]


def lean_on_interpolation(
    views: Tensor, fits: Sequence[RowFit], angles: np.ndarray, trials: Iterable[tuple[np.ndarray, Tensor]]
) -> Tensor:
    """A batch's `views`, which are at the measured angles and then at the others, moved towards linear interpolation.

    Args:
        trials: masks of the measured views, each with what the model gave for those when they were hidden.
    """
    baseline, contrast = per_row(((fit.found.baseline, fit.found.contrast) for fit in fits), views)
    measured, center = (
        as_batch([fit.views for fit in fits]) * contrast + baseline,
        centers_of([fit.center for fit in fits]),
    )
    at, whole, pairs = angles[: measured.shape[1]], _whole_columns(stacked_masks([fit.missing for fit in fits])), []
    for hidden, guess in trials:
        lines = interpolate_views(pick(measured, ~hidden), at[~hidden], at[hidden], center)
        pairs.append((torch.stack([guess, pick(measured, hidden)]) - lines) * whole)
    # A sample that changes spoils the model's broad shapes long before its fine detail, so each has its own share.
    departure = (views - interpolate_views(measured, at, angles, center)) * whole
    for band, tried in zip(_bands(departure), _bands(torch.cat(pairs, 2)), strict=True):
        # A hidden view lies in a double gap, which flatters the model. So a small share is made smaller still.
        (dropped,) = per_row(([1 - merit.expected_share() ** 2] for merit in Merit.fit(*tried * whole)), views)
        views = views - dropped * whole * band
    return views


def _bands(views: Tensor) -> tuple[Tensor, Tensor]:
    broad = blur(views, _FINE_COLUMNS)
    return broad, views - broad


def _whole_columns(missing: Tensor | None) -> Tensor | bool:
    """Interpolation along the angle knows nothing of a column with pixels that were not measured."""
    return missing is None or ~missing.any(-2, True)
