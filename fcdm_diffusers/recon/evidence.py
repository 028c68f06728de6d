"""What a round of the slice prior is told of a slice and its neighbours. It is part of the checkpoint's format."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, lru_cache, partial, reduce
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..models.prior import FORMS, NEIGHBOURS
from ..physics import compiled, solver
from ..physics.batches import per_row, stacked
from ..physics.filters import BOTH, rms
from ..physics.resampling import on_grid
from ..physics.survey import Survey
from . import statistics
from .unresolved import lost_waves

OFFSETS = tuple(offset for offset in range(-NEIGHBOURS, NEIGHBOURS + 1) if offset)
_TAME = 8.0
_LEAST_WANTING = 0.02  # A slice that no ray reaches has no correction, which is far from all that the prior has met.
_LIKENESS_BLOCK, _UNLIKE = 8, 0.3  # A neighbour whose blocks differ by this share of the slice's RMS counts as absent.


class Plane(IntEnum):
    CORRECTION, ADJACENT, RINGS, STEP, DETAIL, IMAGE, UNSEEN, SPARSITY = range(8)
    NEIGHBOURS = 8
    """From here on an image and a correction for each of `OFFSETS`. The planes after those came with format 3."""
    RESONANCE, LEVEL = 16, 17


class Adjacent(Protocol):
    """What a round takes of a slice's neighbours."""

    @property
    def image(self) -> Tensor: ...
    @property
    def correction(self) -> Tensor: ...
    @property
    def clean_misfit(self) -> Tensor: ...


class SliceState(Adjacent, Protocol):
    """A slice so far, and what it leaves unexplained: a row's `Estimate`, or a slice of a cone beam's volume."""

    @property
    def step(self) -> Tensor: ...
    @property
    def rings(self) -> Tensor: ...
    @property
    def unseen(self) -> Tensor: ...
    @property
    def grid(self) -> solver.Plane: ...
    @property
    def found(self) -> Survey: ...
    @property
    def is_of_volume(self) -> bool: ...
    @property
    def has_missing_cone(self) -> bool: ...


Neighbour = tuple[Adjacent, float] | None
"""An adjacent slice and the size of its unit in the middle one's, or `None` where there is none."""
Slices = Sequence[tuple[SliceState, Sequence[Neighbour]]]
"""A batch of slices of one size, each with its neighbours at `OFFSETS`."""


class Beside(NamedTuple):
    """The neighbours of a batch at one offset, on its grid. The unit is 0 where a slice has none there."""

    unit: Tensor
    image: Tensor
    correction: Tensor
    clean_misfit: Tensor


@dataclass(frozen=True)
class Evidence:
    """What a round is told of a batch. Its answer is in units of `scale`, which like `company` is `(rows, 1, 1)`."""

    planes: Tensor
    """`(rows, planes, size, size)`, in the order of `Plane`."""
    constants: Tensor
    scale: Tensor
    company: Tensor
    """The share of the neighbours that bring evidence."""
    lost: Callable[[], Tensor]
    """Gives the slices' `lost_waves`."""


def neighbours_of(slices: Slices, reach: int = NEIGHBOURS) -> dict[int, Beside]:
    """By their offset, for those within `reach` at which any slice has one."""
    like, found = slices[0][0].image, {}
    units = per_row(([other[1] if other else 0 for other in others] for _, others in slices), like)
    for offset, unit, *others in zip(OFFSETS, units, *(others for _, others in slices), strict=True):
        if abs(offset) <= reach and any(others):
            there = (other[0] if other else state for other, (state, _) in zip(others, slices, strict=True))
            parts = ((*(on_grid(x, len(like)) for x in (one.image, one.correction)), one.clean_misfit) for one in there)
            found[offset] = Beside(unit, *stacked(parts))
    return found


def gather_evidence(slices: Slices, version: int) -> Evidence:
    """The evidence for a prior of this format.

    Neighbours enter as differences from the slice, so an absent one and a repeated one are the same: zero. Gradients
    pass through the planes before `RESONANCE`.
    """
    image, correction, step, rings, unseen, misfit = stacked(
        (one.image, one.correction, one.step, one.rings, one.unseen, one.clean_misfit.detach()) for one, _ in slices
    )
    grid, wanting = slices[0][0].grid, rms(correction) + 1e-12
    spread = torch.maximum(rms(image) + 1e-12, wanting)  # A volume has slices of pure air.
    scale = wanting.hypot(0.5 * rms(step)).hypot(1e-5 * spread)
    planes, neighbours = image.new_empty(FORMS[version].planes, *image.shape), neighbours_of(slices)
    blocks, beside, nearest = statistics.block_means(image, _LIKENESS_BLOCK), [], []
    company = close = counted = torch.zeros_like(scale)
    for offset, at in zip(OFFSETS, range(Plane.NEIGHBOURS, Plane.RESONANCE, 2), strict=True):
        if (other := neighbours.get(offset)) is None:
            planes[at : at + 2].zero_()
            continue
        distance = rms(other.unit * statistics.block_means(other.image, _LIKENESS_BLOCK) - blocks)
        unit = other.unit * (distance <= _UNLIKE * spread)
        alike, theirs = unit.sign(), other.clean_misfit.detach()
        _tame(planes[at], scale, (unit, other.image), (-alike, image))
        _tame(planes[at + 1], scale, (unit, other.correction), (-alike, correction))
        telling = alike * (theirs - misfit).abs_().amax(BOTH, True).sign_()  # A copy brings no evidence.
        company = company + telling / len(OFFSETS)
        if abs(offset) == 1:
            beside.append((unit / 2, other.image))
            nearest.append((telling, theirs))
            close, counted = close + alike, counted + telling
    _tame(planes[Plane.CORRECTION], scale, (1, correction))
    _tame(planes[Plane.ADJACENT], scale, *beside, (close / -2, image))
    _tame(planes[Plane.RINGS], scale, (1, rings))
    _tame(planes[Plane.STEP], scale, (1, step))
    _tame(planes[Plane.DETAIL], scale, (2, image), (-2, statistics.binomial_blur(image)))
    _tame(planes[Plane.IMAGE], spread, (1, image))
    _tame(planes[Plane.UNSEEN], 1, (6, unseen))
    _tame(planes[Plane.SPARSITY], 1, (1, _sparsity_plane(grid).expand_as(image)))

    views, nearest = misfit.shape[1], [(telling / counted.clamp(min=1), theirs) for telling, theirs in nearest]
    given = ((one.found.noise / math.sqrt(views * grid.pixel**3), one.found.sees_air) for one, _ in slices)
    noise, sees_air, *sizes = per_row(((*own, grid.pixel, views / 64) for own in given), image)
    ratios = [10 * scale / spread, (2 * wanting / scale).clamp(min=_LEAST_WANTING), noise / scale + 0.03, *sizes]
    constants = [torch.cat(ratios, 2).log(), sees_air, company, 2 * rms(planes[Plane.ADJACENT])]
    constants.append(statistics.kind_of_noise(misfit, nearest))
    if version > 2:
        fixed = planes.detach()
        planes[Plane.RESONANCE], order = statistics.resonance(fixed[Plane.DETAIL], fixed[Plane.CORRECTION])
        _tame(planes[Plane.LEVEL], 1, (1, statistics.pull_to_common_levels(image.detach(), grid.disc, scale)))
        sparse = fixed[..., ::2, ::2]
        far = sparse[Plane.NEIGHBOURS] + sparse[Plane.RESONANCE - 2]
        constants += [order, rms(far), *((rms(sparse[n]) + 0.05).log() for n in (Plane.DETAIL, Plane.RINGS))]
        constants.append(statistics.spectrum_of_misfit(misfit, nearest))
    lost = cache(partial(lost_waves, misfit, nearest, grid))
    if version > 4:
        constants.append((20 * lost() / (image[0].numel() * scale.detach().square())).log1p() / 2)
        constants += per_row(((one.is_of_volume, one.has_missing_cone) for one, _ in slices), image)
    return Evidence(planes.transpose(0, 1), torch.cat(constants, 2)[:, 0], scale, company, lost)


@lru_cache(maxsize=1)
def _sparsity_plane(grid: solver.Plane) -> Tensor:
    return grid.sparsity.log1p().add_(1).mul_(grid.disc).sub_(2)


def _tame(plane: Tensor, scale: float | Tensor, *terms: tuple[float | Tensor, Tensor]) -> None:
    """Fill `plane` with a weighted sum of up to three images, in units of `scale`.

    Large values are bent towards a limit, since outliers must not swamp the rest.
    """
    if not compiled.runs_compiled(plane) or plane.requires_grad or any(image.requires_grad for _, image in terms):
        total = reduce(torch.add, (image * factor for factor, image in terms))
        plane.copy_(total / (total.abs() / _TAME + scale))
        return
    factors, images = zip(*[*terms, *[(0, terms[0][1])] * 2][:3], strict=True)
    numbers = np.empty((4, plane.shape[0], 1, 1), np.float32)
    for at, number in enumerate((*factors, scale)):
        numbers[at] = number.numpy() if isinstance(number, Tensor) else number
    out, *given = (image.numpy().reshape(numbers.shape[1], -1) for image in (plane, *images))
    _tame_values(out, *(np.ascontiguousarray(one, out.dtype) for one in given), numbers[..., 0, 0])


@compiled.compiled
def _tame_values(
    out: np.ndarray, first: np.ndarray, second: np.ndarray, third: np.ndarray, numbers: np.ndarray
) -> None:
    for row in range(len(out)):
        a, b, c, scale = numbers[:, row]
        for at in range(out.shape[1]):
            value = a * first[row, at] + b * second[row, at] + c * third[row, at]
            out[row, at] = value / (abs(value) * np.float32(1 / _TAME) + scale)
