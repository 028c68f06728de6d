"""The slices in which the axis is looked for, and what a search reports."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import binary_dilation, median_filter
from torch import Tensor

from ...geometry.angles import FEWEST_VIEWS, SAME_ANGLE, arc_order, gaps_after
from ...physics.filters import median5
from ...physics.survey import Survey, survey

SEARCHED = 0.3
"""A half turn's axis is looked for within this share of the detector on either side of its middle."""
_NOISY, _STRIPE = 0.04, 0.12  # Of the contrast.
FAINT = 0.3
"""A slice with less than this share of the best one's contrast counts only if it is clean."""
_AIR = 0.05  # Below this share, a clean slice may show no more than the beam's drift.


class Unsure(str):
    """A warning that the axis may be wrong."""


class Lost(Unsure):
    """A warning that the views tell nothing of the axis."""


@dataclass(frozen=True)
class Slice:
    index: int
    """Its place in the stack."""
    survey: Survey
    views: Tensor
    """Normalised and without zingers, `(views, columns)`, in the order of the scan's arc."""

    @property
    def noisy(self) -> bool:
        return self.survey.noise > _NOISY

    @property
    def truncated(self) -> bool:
        """Whether the object stands at an edge of the detector, or rises from both without air before it."""
        profile, noise = self.survey.profile.mean(0), self.survey.noise
        rise = (profile[[1, -2]] - profile[[0, -1]]).min()
        return bool(profile[[0, -1]].max() > 0.08 + noise or rise > 0.01 + noise / 4)

    @cached_property
    def without_stripes(self) -> np.ndarray:
        """The views with strong stripes interpolated over. A stripe is its own mirror image, as an axis is."""
        views = self.views.cpu().double().numpy()
        profile = np.median(views, axis=0)
        bad = binary_dilation(np.abs(profile - median_filter(profile, 13, mode="nearest")) > _STRIPE)
        if not 0 < bad.mean() < 0.25:
            return views
        return np.array([np.interp(np.arange(len(bad)), np.flatnonzero(~bad), view[~bad]) for view in views])

    @property
    def balanced(self) -> bool:
        """Whether the views lie as much below their edges as above, as derivatives do."""
        profile = self.survey.profile
        if self.survey.sees_air and float(profile[:, [0, -1]].mean(0).min()) < _AIR:  # Nothing lies below the air.
            return False
        edges = (profile[:, [0, -1]].mean(0) - profile.mean()) / profile.std()
        # Unequal edges may be a cut derivative or an axis near one edge, which only clean views tell apart.
        return bool((edges.abs().max() if self.noisy else edges.mean().abs()) < 0.4)


@dataclass(frozen=True)
class Match:
    """The axis about which opposite rays agree best."""

    center: float
    error: float
    """An estimate of the standard error, in columns."""
    agreement: float
    """1 where opposite rays are equal, 0 where they are unrelated."""
    odd_agreement: float
    """The same with one of them negated, about the axis that suits that best."""


def tolerance(columns: int) -> float:
    """The error of the axis, in columns, from which on it is worth a warning."""
    return max(1.0, columns / 400)


def usual_step(angles: np.ndarray) -> float:
    """The gap between views that a direction within the scan's arc lies in, on average. Repeated angles leave it."""
    gaps = np.sort(gaps_after(angles, 2 * math.pi))[:-1] + SAME_ANGLE
    return float((gaps**2).sum() / gaps.sum())


def in_arc_order(sinograms: ArrayLike | Tensor, angles: ArrayLike) -> tuple[Tensor, np.ndarray]:
    """Check the input, and sort it along the scan's arc as `(slices, views, columns)` and `(views,)`."""
    views = sinograms if isinstance(sinograms, Tensor) else torch.from_numpy(np.array(sinograms, np.float32))
    angles = np.asarray(angles, np.float64)
    if views.ndim not in (2, 3) or angles.shape != views.shape[-2:-1] or len(angles) < FEWEST_VIEWS:
        raise ValueError(
            f"Expected at least {FEWEST_VIEWS} views (..., views, columns) and an angle for each, "
            f"got shapes {tuple(views.shape)} and {angles.shape}."
        )
    if not views.isfinite().all():
        raise ValueError("The sinograms hold NaN or inf: give the measured views only.")
    order = arc_order(angles)
    stack = views.detach().reshape(-1, *views.shape[-2:]).float()
    return stack[:, torch.as_tensor(order, device=views.device)], angles[order]


def clearest(stack: Tensor, most: int) -> list[Slice]:
    """Up to `most` slices from all over the stack, the clearest first, without those that show no object."""
    surveys = [(index, survey(stack[index])) for index in range(0, len(stack), math.ceil(len(stack) / most))]
    surveys.sort(key=lambda pair: -pair[1].contrast / (1 + 20 * pair[1].noise))
    best = surveys[0][1].contrast
    return [
        Slice(index, found, median5(found.normalise(stack[index])))
        for index, found in surveys
        if found.contrast > best * (FAINT if found.noise > _NOISY else _AIR)
    ]


def shows_object(part: Tensor, stack: Tensor) -> bool:
    """Whether some slices show enough of what those of a whole stack do."""
    own, best = (max((one.survey.contrast for one in clearest(slices, 5)), default=0) for slices in (part, stack))
    return own > FAINT * best


def integrate(stack: Tensor) -> Tensor:
    """Line integrals from their derivatives along the detector, whatever the derivatives' offset and sign."""
    slopes = stack - stack.mean(-1, keepdim=True)
    integrals = slopes.cumsum(-1) - slopes / 2
    return integrals if integrals.mean() >= 0 else -integrals


def lowest(candidates: np.ndarray, costs: np.ndarray) -> float:
    """Where the parabola through the lowest cost and its two neighbours has its vertex."""
    best = int(costs.argmin())
    if not 0 < best < len(costs) - 1:
        return float(candidates[best])
    left, here, right = costs[best - 1 : best + 2]
    step = (left - right) / (2 * (left - 2 * here + right) + 1e-30)
    return float(candidates[best] + step * (candidates[1] - candidates[0]))
