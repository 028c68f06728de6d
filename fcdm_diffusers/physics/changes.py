"""What changes between the frames of a time series, from all their views at once.

The frames x minimise  Σ ½‖A_t x_t − y_t‖²_W + TV(x_t) + Σ ρ(x_{t+1} − x_t).  ρ ties two frames together where they
differ little in a voxel's neighbourhood, and lets go where they differ much, so that a change keeps its full height.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.angles import arc_order, disc
from .interpolation import bridge_gaps
from .operators import make_projector
from .projectors.base import Projector, fft_length
from .projectors.cone import ConeProjector
from .survey import Survey, survey
from .tv import filter_views

BYTES_A_VOXEL = 64  # of each frame, at the peak
_ITERATIONS, _REWEIGH_EVERY, _MOST_MOMENTUM = 32, 4, 0.9
_SPACE, _TIME = 0.09, 0.45  # The weights of TV and of ρ, over the survey's. They are fitted to simulated series.
_STILL, _FREE = 0.003, 0.25  # Of the mean attenuation: below the first change ρ is a square, above the second a log.


class Changes:
    """The frames' slices on one grid, and the views that they give.

    Args:
        views: each frame's `(rows, views, columns)`, with NaN where a pixel was not measured.
        geometries: of each frame. They are circular, and differ only in their angles.
        pixel: a voxel's width in columns.
    """

    def __init__(self, views: Sequence[Tensor], geometries: Sequence[Geometry], pixel: float) -> None:
        self._geometry, self._pixel = geometries[0], pixel
        surveys = [_survey(views[at], geometries[at]) for at in (-1, len(views) // 2, 0)]
        found = max(surveys[:2], key=lambda one: one.contrast)
        radius = max(one.radius(self._geometry.center) for one in surveys)
        radius = float(abs(fan.offsets(radius, 0))) if (fan := self._geometry.fan) else radius
        size = 8 * max(2, math.ceil(radius / pixel / 4))
        self._unit = found.contrast / (size * pixel)
        self._projectors = [self._projector(one.angles, size) for one in geometries]
        self._disc = torch.as_tensor(disc(size)).to(views[0])
        self._responses = [self._response(projector) for projector in self._projectors]
        measured = [(_without_spikes(one, found) - found.baseline) / (self._unit or 1) for one in views]
        self._images = self._solve(measured, found)

    def seen(self, frame: int, time: int) -> Tensor:
        """What the views of `frame` would gain if they were taken at the `time` of another frame."""
        return self._project(frame, self._images[time] - self._images[frame]) * self._unit

    def _projector(self, angles: np.ndarray, size: int) -> Projector:
        geometry = self._geometry
        place = angles, geometry.columns, geometry.center, size, self._pixel
        if not geometry.is_volume:
            return make_projector(*place, geometry.fan)
        rows = range(geometry.rows if geometry.couples_rows else 1)
        beam = (geometry if geometry.couples_rows else geometry.cropped(rows)).cone
        cone = ConeProjector(*place, beam=beam, rows=len(rows), radius=size * self._pixel / 2)
        return cone.between(cone.slices_crossed(rows), rows) if geometry.couples_rows else cone

    def _project(self, frame: int, images: Tensor) -> Tensor:
        return self._by_rows(self._projectors[frame].project, images)

    def _by_rows(self, apply: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Rows that are slices form a batch, each a volume of one slice."""
        return apply(values) if self._geometry.couples_rows else apply(values[:, None])[:, 0]

    def _response(self, projector: Projector) -> Tensor:
        """W: the ramp, up to where neighbouring views stop overlapping in Fourier space."""
        period = fft_length(1.25 * projector.columns)
        frequencies = np.maximum(np.arange(math.ceil(period / 2 / self._pixel)), 0.25) / period
        ramp = np.minimum(np.outer(projector.shares(), frequencies), 1 / (projector.size * self._pixel))
        return torch.as_tensor(ramp / self._pixel**2).to(self._disc)

    def _pull(self, frame: int, misfit: Tensor) -> Tensor:
        """AᵀW. A pixel that was not measured adds nothing."""
        projector, columns, known = self._projectors[frame], misfit.shape[-1], ~misfit.isnan()
        padded = torch.nn.functional.pad(misfit.nan_to_num(), [0, fft_length(1.25 * columns) - columns])
        views = filter_views(padded, self._responses[frame], None)[..., :columns] * known
        return self._by_rows(projector.backproject, views).mul_(self._disc)

    def _norm(self, frame: int, like: Tensor) -> float:
        """AᵀWA's largest eigenvalue, by power iteration."""
        like = like if self._geometry.couples_rows else like[:1]
        image = torch.as_tensor(np.random.default_rng(0).standard_normal(like.shape, np.float32)).to(like)
        for _ in range(6):
            image = self._pull(frame, self._project(frame, image / image.norm()))
        return 1.15 * float(image.norm())

    def _solve(self, views: Sequence[Tensor], found: Survey) -> Tensor:
        """FISTA. ρ is taken as a square whose weights follow the frames. TV's proximal step is one of its dual."""
        images = torch.stack([self._pull(frame, one) for frame, one in enumerate(views)])
        norm = max(2.0, *(self._norm(frame, images[0]) for frame in range(len(views))))
        images = images.mean(0).expand_as(images).clone()
        weight = found.tv_weight / self._pixel / norm
        ties = _Ties(torch.ones_like(images[1:]))
        axes = (-3, -2, -1) if self._geometry.adjacent and images.shape[1] > 1 else (-2, -1)
        dual, divergence = images.new_zeros(len(axes), *images.shape), torch.zeros_like(images)
        ahead, least = images.clone(), 0.0 if found.sees_air else -math.inf
        for count in range(_ITERATIONS):
            for frame, one in enumerate(views):
                ahead[frame].add_(self._pull(frame, one - self._project(frame, ahead[frame])), alpha=1 / norm)
            trial = ties.smooth(divergence.add_(ahead)).clamp_(min=least)
            divergence = _dual_step(dual, trial, axes, _SPACE * weight)
            new = ties.smooth(ahead.add_(divergence)).clamp_(min=least).mul_(self._disc)
            ahead, images = torch.lerp(new, images, -min(count / (count + 3), _MOST_MOMENTUM)), new
            if (count + 1) % _REWEIGH_EVERY == 0:
                change = _blurred(images.diff(dim=0).square_(), axes).sqrt_()
                ties = _Ties(_TIME * weight / (change + _STILL) / (1 + change / _FREE))
        return images


def _survey(views: Tensor, geometry: Geometry) -> Survey:
    """Of the row that shows the most."""
    row = views[views.nan_to_num().sum((1, 2)).argmax()][arc_order(geometry.angles)]
    return survey(bridge_gaps(row, row.isnan()))


def _without_spikes(views: Tensor, found: Survey) -> Tensor:
    """A pixel that stands far out from its row counts as not measured, or its ray would pass for a change."""
    usual = torch.nn.functional.pad(views, [2, 2], "replicate").unfold(-1, 5, 1).nanmedian(-1).values
    return views.masked_fill((views - usual).abs() > max(8 * found.noise, 0.1) * found.contrast, math.nan)


class _Ties:
    """The proximal step of ½ Σ w_t (x_{t+1} − x_t)², a tridiagonal system in each voxel."""

    def __init__(self, weights: Tensor) -> None:
        self._shares, self._inverse, held = torch.empty_like(weights), [], weights.new_ones(weights.shape[1:])
        for share, weight in zip(self._shares, weights, strict=True):
            self._inverse.append(1 / (held + weight))
            held = 1 + held * torch.mul(weight, self._inverse[-1], out=share)
        self._inverse.append(1 / held)

    def smooth(self, images: Tensor) -> Tensor:
        """In place."""
        for frame, share in enumerate(self._shares):
            images[frame + 1].addcmul_(images[frame], share)
        images[-1].mul_(self._inverse[-1])
        for frame in reversed(range(len(self._shares))):
            images[frame].mul_(self._inverse[frame]).addcmul_(images[frame + 1], self._shares[frame])
        return images


def _dual_step(dual: Tensor, images: Tensor, axes: Sequence[int], radius: float) -> Tensor:
    """Move TV's dual field in place, and return its divergence."""
    for field, axis in zip(dual, axes, strict=True):
        field.narrow(axis, 0, images.shape[axis] - 1).add_(images.diff(dim=axis), alpha=1 / (4 * len(axes)))
    length = dual[0].square()
    for field in dual[1:]:
        length.addcmul_(field, field)
    divergence = dual.mul_(length.clamp_(min=radius**2).rsqrt_().mul_(radius)).sum(0)
    for field, axis in zip(dual, axes, strict=True):
        divergence.narrow(axis, 1, images.shape[axis] - 1).sub_(field.narrow(axis, 0, images.shape[axis] - 1))
    return divergence


def _blurred(images: Tensor, axes: Sequence[int]) -> Tensor:
    """By (1, 2, 1) / 4 along each axis."""
    for axis in axes:
        steps, count = images.diff(dim=axis), images.shape[axis] - 1
        images.narrow(axis, 0, count).add_(steps, alpha=0.25)
        images.narrow(axis, 1, count).sub_(steps, alpha=0.25)
    return images.clamp_(min=0)
