"""The learned rounds: what the slice prior is told of a slice and its neighbours, and its answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..models.prior import NEIGHBOURS, PLANES, SlicePriorModel
from ..physics.filters import rms
from ..physics.solver import Estimate
from .precision import network_precision
from .tiles import tiles

OFFSETS = tuple(offset for offset in range(-NEIGHBOURS, NEIGHBOURS + 1) if offset)
OWN_PLANES = PLANES - 2 * len(OFFSETS)
"""The planes before those of the neighbours, which are an image and a correction for each of `OFFSETS`."""
_TAME = 8.0
_LIKENESS_BLOCK, _UNLIKE = 8, 0.3  # A neighbour whose blocks differ by this share of the slice's RMS counts as absent.
_HALO = 48
_ERROR_IN_COMPANY = 0.8  # With all neighbours, the error on simulated volumes is this share of the predicted one.

Neighbour = tuple[Estimate, float] | None
"""An adjacent row's slice and the size of its unit in the middle row's, or `None` where there is none."""


@dataclass(frozen=True)
class Evidence:
    """What a round is told of one slice. Its answer is in units of `scale`."""

    planes: Tensor
    """`(PLANES, size, size)`."""
    constants: Tensor
    scale: float
    company: float
    """The share of the neighbours that bring evidence."""


def _on_grid(image: Tensor, size: int) -> Tensor:
    """All grids have the same pixels about the axis, and differ only in how far they reach."""
    return image if len(image) == size else pad(image, [(size - len(image)) // 2] * 4)


def _detail(image: Tensor) -> Tensor:
    """The image less its 3 × 3 binomial blur."""
    wide = pad(image, [1] * 4)
    rows = (wide[:-2] + wide[2:]).add_(wide[1:-1], alpha=2)
    return (rows[:, :-2] + rows[:, 2:]).add_(rows[:, 1:-1], alpha=2).mul_(-1 / 16).add_(image)


def gather_evidence(estimate: Estimate, neighbours: Sequence[Neighbour]) -> Evidence:
    """Neighbours enter as differences from the slice, so an absent one and a repeated one are the same: zero."""
    image, correction, frame = estimate.image, estimate.correction, estimate.frame
    spread, lack = rms(image) + 1e-12, rms(correction) + 1e-12
    scale = math.hypot(lack, 0.5 * rms(estimate.step), 1e-5 * spread)
    planes = image.new_zeros(PLANES, *image.shape)
    others = planes[OWN_PLANES:].unflatten(0, (-1, 2))
    alike: dict[int, Estimate] = {}
    for offset, (images, corrections), neighbour in zip(OFFSETS, others, neighbours, strict=True):
        if neighbour is not None:
            other, unit = neighbour
            torch.sub(_on_grid(other.image, len(image)) * unit, image, out=images)
            if rms(avg_pool2d(images[None], _LIKENESS_BLOCK)) > _UNLIKE * spread:
                images.zero_()
            else:
                torch.sub(_on_grid(other.correction, len(image)) * unit, correction, out=corrections)
                if not torch.equal(other.lack, estimate.lack):  # A copy brings no evidence.
                    alike[offset] = other
    planes[0] = correction
    torch.add(others[NEIGHBOURS - 1, 0], others[NEIGHBOURS, 0], out=planes[1]).mul_(0.5)
    planes[2] = frame.invert(estimate.stripes.narrow.expand_as(estimate.views))
    planes[3] = estimate.step
    planes[4] = 2 * _detail(image)
    planes[5] = image * (scale / spread)
    planes[6] = estimate.unseen * (6 * scale)
    planes[7] = frame.grid.sparsity.log1p().add_(1).mul_(frame.grid.disc).sub_(2).mul_(scale)
    for plane in planes:  # Outliers, and neighbours that are nothing alike, must not swamp the features.
        plane.div_(plane.abs().div_(_TAME).add_(scale))

    views, pixel = len(estimate.views), frame.projector.pixel
    noise = estimate.found.noise / math.sqrt(views * pixel**3)
    ratios = [10 * scale / spread, 2 * lack / scale, noise / scale + 0.03, pixel, views / 64]
    company = len(alike) / len(OFFSETS)
    constants = [*map(math.log, ratios), estimate.found.sees_air, company, 2 * rms(planes[1])]
    nearest = [other for offset, other in alike.items() if abs(offset) == 1]
    return Evidence(planes, image.new_tensor([*constants, *_kind_of_noise(estimate, nearest)]), scale, company)


def _kind_of_noise(estimate: Estimate, nearest: Sequence[Estimate]) -> list[float]:
    """How alike the misfit is in neighbouring columns and views, and its finest grain in the `nearest` rows."""
    lack, grain = estimate.lack, estimate.lack.diff(n=2)
    rows = [_correlation(grain, other.lack.diff(n=2)) for other in nearest]
    along = [_correlation(lack[:, 1:], lack[:, :-1]), _correlation(lack[1:], lack[:-1]), sum(rows) / max(len(rows), 1)]
    return [2 * value for value in along]


def _correlation(first: Tensor, second: Tensor) -> float:
    return float((first * second).mean()) / (rms(first) * rms(second) + 1e-30)


def as_batch(parts: Sequence[Tensor]) -> Tensor:
    """`torch.stack`, which does not copy a batch of one."""
    return torch.stack(list(parts)) if len(parts) > 1 else parts[0][None]


def run_round(prior: SlicePriorModel, index: int, evidence: Sequence[Evidence]) -> list[tuple[Tensor, Tensor]]:
    """The change of each slice and its expected error afterwards. The slices are of one size, and go in one batch."""
    size, device = evidence[0].planes.shape[-1], evidence[0].planes.device
    answers = evidence[0].planes.new_empty(2, len(evidence), size, size)
    batch = as_batch([one.planes for one in evidence])
    with network_precision(prior.dtype, device) as dtype:
        constants = torch.stack([one.constants for one in evidence]).to(dtype)
        for down, keep_down in tiles(size, prior.size_multiple, _HALO):
            for across, keep_across in tiles(size, prior.size_multiple, _HALO):
                planes = batch[..., down, across]
                below, beside = (-side % prior.size_multiple for side in planes.shape[2:])
                planes = pad(planes, [0, beside, 0, below]) if below or beside else planes
                for whole, tile in zip(answers, prior(planes, constants, index), strict=True):
                    whole[:, down, across][:, keep_down, keep_across] = tile[:, keep_down, keep_across]
    return [
        (step * one.scale, error.exp_() * (one.scale * _ERROR_IN_COMPANY**one.company))
        for step, error, one in zip(*answers, evidence, strict=True)
    ]
