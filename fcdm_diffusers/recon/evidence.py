"""What a round of the slice prior is told of a slice and its neighbours. It is part of the checkpoint's format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models.prior import FORMS, NEIGHBOURS
from ..physics import compiled, solver
from ..physics.filters import rms
from ..physics.survey import Survey
from . import statistics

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


Neighbour = tuple[Adjacent, float] | None
"""An adjacent slice and the size of its unit in the middle one's, or `None` where there is none."""


@dataclass(frozen=True)
class Evidence:
    """What a round is told of one slice. Its answer is in units of `scale`."""

    planes: Tensor
    """`(planes, size, size)`, in the order of `Plane`."""
    constants: Tensor
    scale: float
    company: float
    """The share of the neighbours that bring evidence."""


def on_grid(image: Tensor, size: int) -> Tensor:
    """All grids have the same pixels about the axis, and differ only in how far they reach."""
    return image if image.shape[-1] == size else pad(image, [(size - image.shape[-1]) // 2] * 4)


def nearest_of(neighbours: Sequence[Neighbour]) -> list[tuple[Adjacent, float]]:
    """Those that are there of the two slices right beside the middle one."""
    return [one for offset, one in zip(OFFSETS, neighbours, strict=True) if one and abs(offset) == 1]


def gather_evidence(state: SliceState, neighbours: Sequence[Neighbour], version: int) -> Evidence:
    """The evidence for a prior of this format.

    Neighbours enter as differences from the slice, so an absent one and a repeated one are the same: zero. Gradients
    pass through the planes before `RESONANCE`.
    """
    image, correction, grid = state.image, state.correction, state.grid
    wanting = rms(correction) + 1e-12
    spread = max(rms(image) + 1e-12, wanting)  # A volume has slices of pure air.
    scale = math.hypot(wanting, 0.5 * rms(state.step), 1e-5 * spread)
    planes = image.new_empty(FORMS[version].planes, *image.shape)
    alike: dict[int, Adjacent] = {}
    blocks, beside = statistics.block_means(image, _LIKENESS_BLOCK), []
    for offset, at, neighbour in zip(OFFSETS, range(Plane.NEIGHBOURS, Plane.RESONANCE, 2), neighbours, strict=True):
        if neighbour is not None:
            other, unit = neighbour
            theirs = on_grid(other.image, len(image))
            if rms(unit * statistics.block_means(theirs, _LIKENESS_BLOCK) - blocks) <= _UNLIKE * spread:
                _tame(planes[at], scale, (unit, theirs), (-1, image))
                _tame(planes[at + 1], scale, (unit, on_grid(other.correction, len(image))), (-1, correction))
                beside += [(unit / 2, theirs)] * (abs(offset) == 1)
                if not torch.equal(other.clean_misfit, state.clean_misfit):  # A copy brings no evidence.
                    alike[offset] = other
                continue
        planes[at : at + 2].zero_()
    _tame(planes[Plane.CORRECTION], scale, (1, correction))
    _tame(planes[Plane.ADJACENT], scale, *beside, (-len(beside) / 2, image))
    _tame(planes[Plane.RINGS], scale, (1, state.rings))
    _tame(planes[Plane.STEP], scale, (1, state.step))
    _tame(planes[Plane.DETAIL], scale, (2, image), (-2, statistics.binomial_blur(image)))
    _tame(planes[Plane.IMAGE], spread, (1, image))
    _tame(planes[Plane.UNSEEN], 1, (6, state.unseen))
    _tame(planes[Plane.SPARSITY], 1, (1, _sparsity_plane(grid)))

    views, pixel = len(state.clean_misfit), grid.pixel
    noise = state.found.noise / math.sqrt(views * pixel**3)
    ratios = [10 * scale / spread, max(2 * wanting / scale, _LEAST_WANTING), noise / scale + 0.03, pixel, views / 64]
    company = len(alike) / len(OFFSETS)
    nearest = [other.clean_misfit for offset, other in alike.items() if abs(offset) == 1]
    constants = [*map(math.log, ratios), state.found.sees_air, company, 2 * rms(planes[Plane.ADJACENT])]
    constants += statistics.kind_of_noise(state.clean_misfit, nearest)
    if version > 2:
        fixed = planes.detach()
        planes[Plane.RESONANCE], order = statistics.resonance(fixed[Plane.DETAIL], fixed[Plane.CORRECTION])
        _tame(planes[Plane.LEVEL], 1, (1, statistics.pull_to_common_levels(image.detach(), grid.disc, scale)))
        sparse = planes[:, ::2, ::2]
        far = sparse[Plane.NEIGHBOURS] + sparse[Plane.RESONANCE - 2]
        constants += [order, rms(far), *(math.log(rms(sparse[n]) + 0.05) for n in (Plane.DETAIL, Plane.RINGS))]
        constants += statistics.spectrum_of_misfit(state.clean_misfit, nearest)
    return Evidence(planes, image.new_tensor(constants), scale, company)


@lru_cache(maxsize=1)
def _sparsity_plane(grid: solver.Plane) -> Tensor:
    return grid.sparsity.log1p().add_(1).mul_(grid.disc).sub_(2)


def _tame(plane: Tensor, scale: float, *terms: tuple[float, Tensor]) -> None:
    """Fill `plane` with a weighted sum of up to three images, in units of `scale`.

    Large values are bent towards a limit, since outliers must not swamp the rest.
    """
    if plane.requires_grad or any(image.requires_grad for _, image in terms):
        total = torch.stack([factor * image for factor, image in terms]).sum(0)
        plane.copy_(total / (total.abs() / _TAME + scale))
    elif compiled.runs_compiled(plane):
        factors, images = zip(*[*terms, *[(0, terms[0][1])] * 2][:3], strict=True)
        arrays = (image.to(plane.dtype).reshape(plane.numel()).contiguous().numpy() for image in (plane, *images))
        _tame_values(*arrays, *map(np.float32, (*factors, scale)))
    else:
        total = sum((factor * image for factor, image in terms), plane.zero_())
        torch.div(total, total.abs().div_(_TAME).add_(scale), out=plane)


@compiled.compiled
def _tame_values(
    out: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    a: float,
    b: float,
    c: float,
    scale: float,
) -> None:
    for at in range(len(out)):
        value = a * first[at] + b * second[at] + c * third[at]
        out[at] = value / (abs(value) * np.float32(1 / _TAME) + scale)
