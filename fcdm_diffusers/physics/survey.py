"""What the measured views of one slice tell before anything is reconstructed."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .filters import BOTH, median, median5, quantile, robust_rms

_TRUNCATED = 0.06  # Of the contrast, at an edge of the detector.
_NEGATIVE = 0.1  # Of the contrast.
_FAR = 0.6  # Detail passes the edges nearly as the middle only if it lies far around the field of view.
_WIDEST_FAR = 1024  # Columns. A grid that holds it would take too much memory on more, or for a cone.


@dataclass(frozen=True)
class Survey:
    baseline: float
    """The value of air, or the lowest level if no air is seen."""
    contrast: float
    """The object's height above the baseline. It is the unit of `noise` and `change`, and 0 for a blank slice."""
    noise: float
    change: float
    """The error of predicting a view from its two neighbours."""
    profile: Tensor
    """The smoothed views above the baseline, over the contrast, `(views, bins)`. It lies on the host."""
    columns: int
    slack: float = 0.0
    """How high the profile may stand at an edge of the detector by chance."""
    passing: float = 0.0
    """How much passes the detector's edges from view to view, beyond noise, over what passes its middle."""
    is_from_zero: bool = False
    """Whether the baseline is the open beam's, though no ray shows it."""

    @property
    def least(self) -> float:
        """The lowest that a voxel can be."""
        return 0.0 if self.sees_air or self.is_from_zero else -math.inf

    def normalise(self, views: Tensor) -> Tensor:
        return (views - self.baseline) / self.contrast

    def _overflow(self, *edges: int) -> float:
        """How high the object stands at these edges of the detector, in the views where it stands highest."""
        return max(float(quantile(self.profile[:, edge].abs(), 0.9)) for edge in edges) - self.slack

    @property
    def sees_all(self) -> bool:
        """Whether the object stays on the detector."""
        return self._overflow(0, -1) <= _TRUNCATED

    @cached_property
    def sees_air(self) -> bool:
        """Whether the baseline is air, so that nothing attenuates less. In a noisy, truncated scan it is seldom."""
        low = float((self.profile.abs() < 0.02 + self.noise).float().mean())
        return low > 0.04 and (self.sees_all or self.noise < 0.015) and not self._dips

    @property
    def _dips(self) -> bool:
        """Whether the views fall well below their own edges, as they do behind a bubble if the flats saw the bath."""
        depths = self.profile[:, [0, -1]].amin(1) - self.profile.amin(1)
        return self.sees_all and float(quantile(depths, 0.9)) > _NEGATIVE + 3 * self.noise

    def radius(self, center: float, shared: bool = True) -> float:
        """How far from the axis the object reaches, in columns. For a grid that is `shared`, it has a few steps."""
        reach = max(center + 0.5, self.columns - 0.5 - center)
        # With the axis near one edge, the object is meant to cross that edge.
        lopsided, far_edge = reach > 0.6 * self.columns, -1 if center < self.columns / 2 else 0
        overflow = self._overflow(far_edge) if lopsided else self._overflow(0, -1)
        if overflow > _TRUNCATED:
            is_far = self.passing > _FAR and shared and self.columns <= _WIDEST_FAR
            return (1.2 if self.sees_air and overflow < 0.25 else 2.6 if is_far else 1.6) * reach
        width = self.columns / self.profile.shape[1]
        occupied = (self.profile.abs().amax(0) > 0.04 + 4 * self.noise / math.sqrt(width)).nonzero().flatten().tolist()
        extent = max((abs((place + 0.5) * width - 0.5 - center) for place in occupied), default=reach)
        if not shared:
            return 1.03 * min(reach, extent + width)
        return 1.03 * reach * min(1, math.ceil(10 * 1.03 * (extent + width) / reach) / 10)

    @property
    def tv_weight(self) -> float:
        """The weight of total variation, times the grid's diameter. The factors are fitted to simulated scans."""
        return 0.7 * self.change + 3.5 * self.noise + 1e-5


def _binned(views: Tensor, bins: int) -> Tensor:
    # Apple's MPS pools only to sizes that divide the input's.
    source = views.cpu() if views.device.type == "mps" else views
    return torch.nn.functional.adaptive_avg_pool1d(source, bins).to(views.device)


def survey(views: Tensor) -> Survey:
    """Survey `(views, columns)`, given in the order of their angles."""
    return surveys(views[None])[0]


def surveys(views: Tensor) -> list[Survey]:
    """Of each of `(rows, views, columns)`. The host chooses the grids from them, so it waits here, once for all."""
    columns = views.shape[-1]
    profile = _binned(median5(views), min(columns, 64))
    edges = torch.minimum(median(profile[..., :1]), median(profile[..., -1:]))
    low, high = (quantile(profile.flatten(1), share)[:, None, None] for share in (0.05, 0.995))
    baseline = torch.minimum(edges, low)
    # An object narrower than the filters leaves only its extremes.
    contrast = torch.maximum(high - baseline, 0.01 * (views.amax(BOTH, True) - views.amin(BOTH, True)))
    unit = contrast.masked_fill(contrast == 0, 1)
    steps = views.diff(dim=1) / unit  # Stripes cancel here, and the object's slope in the next line.
    noise = median((steps[..., 4:] - 2 * steps[..., 2:-2] + steps[..., :-4]).abs()) / (0.6745 * math.sqrt(12))
    profile = (profile - baseline) / unit
    parts = baseline, contrast, noise, robust_rms(steps.diff(dim=1) / 2), _passing(profile), profile
    found = torch.cat([part.flatten(1) for part in parts], 1).cpu()
    return [
        Survey(low, height, deviation, change, bins, columns, passing=passing)
        for (low, height, deviation, change, passing), bins in zip(
            found[:, :5].tolist(), found[:, 5:].view(profile.shape), strict=True
        )
    ]


def _passing(profile: Tensor) -> Tensor:
    """Detail changes neighbouring bins alike, and noise does not. A change of the beam's strength is left out."""
    bends = profile.diff(2, 1)
    bends = bends - bends.mean(2, True)
    shared, eighth = (bends[..., 1:] * bends[..., :-1]).mean(1, True), max(profile.shape[2] // 8, 1)
    edges = torch.minimum(shared[..., :eighth].mean(2, True), shared[..., -eighth:].mean(2, True))
    middle = shared[..., 3 * eighth : 5 * eighth].mean(2, True).clamp(min=1e-30)
    return torch.where(edges > 0.2 * bends.square().mean(BOTH, True), (edges / middle).sqrt(), 0)
