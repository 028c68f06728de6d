"""What a round of the slice prior is told of a slice and its neighbours. It is part of the checkpoint's format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models.prior import FORMS, NEIGHBOURS
from ..physics import compiled
from ..physics.filters import rms
from ..physics.solver import Grid
from ..physics.survey import Survey
from . import statistics

OFFSETS = tuple(offset for offset in range(-NEIGHBOURS, NEIGHBOURS + 1) if offset)
_TAME = 8.0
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
    def lack(self) -> Tensor: ...


class SliceState(Adjacent, Protocol):
    """A slice so far, and what it leaves unexplained: a row's `Estimate`, or a slice of a cone beam's volume."""

    @property
    def step(self) -> Tensor: ...
    @property
    def rings(self) -> Tensor: ...
    @property
    def unseen(self) -> Tensor: ...
    @property
    def grid(self) -> Grid: ...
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

    Neighbours enter as differences from the slice, so an absent one and a repeated one are the same: zero.
    """
    image, correction, grid = state.image, state.correction, state.grid
    lack = rms(correction) + 1e-12
    spread = max(rms(image) + 1e-12, lack)  # A volume has slices of pure air.
    scale = math.hypot(lack, 0.5 * rms(state.step), 1e-5 * spread)
    planes = image.new_empty(FORMS[version].planes, *image.shape)
    others = planes[Plane.NEIGHBOURS : Plane.RESONANCE].unflatten(0, (-1, 2))
    alike: dict[int, Adjacent] = {}
    less_image, less_correction = -image, -correction
    for offset, (images, corrections), neighbour in zip(OFFSETS, others, neighbours, strict=True):
        if neighbour is not None:
            other, unit = neighbour
            torch.add(less_image, on_grid(other.image, len(image)), alpha=unit, out=images)
            if rms(statistics.block_means(images, _LIKENESS_BLOCK)) <= _UNLIKE * spread:
                torch.add(less_correction, on_grid(other.correction, len(image)), alpha=unit, out=corrections)
                if not torch.equal(other.lack, state.lack):  # A copy brings no evidence.
                    alike[offset] = other
                continue
        images.zero_()
        corrections.zero_()
    planes[Plane.CORRECTION] = correction
    torch.add(others[NEIGHBOURS - 1, 0], others[NEIGHBOURS, 0], out=planes[Plane.ADJACENT]).mul_(0.5)
    planes[Plane.RINGS] = state.rings
    planes[Plane.STEP] = state.step
    torch.sub(image, statistics.binomial_blur(image), out=planes[Plane.DETAIL]).mul_(2)
    torch.mul(image, scale / spread, out=planes[Plane.IMAGE])
    torch.mul(state.unseen, 6 * scale, out=planes[Plane.UNSEEN])
    torch.log1p(grid.sparsity, out=planes[Plane.SPARSITY]).add_(1).mul_(grid.disc).sub_(2).mul_(scale)
    _tame(planes[: Plane.RESONANCE], scale)  # Outliers, and neighbours that are nothing alike, must not swamp the rest.

    views, pixel = len(state.lack), grid.projector.pixel
    noise = state.found.noise / math.sqrt(views * pixel**3)
    ratios = [10 * scale / spread, 2 * lack / scale, noise / scale + 0.03, pixel, views / 64]
    company = len(alike) / len(OFFSETS)
    nearest = [other.lack for offset, other in alike.items() if abs(offset) == 1]
    constants = [*map(math.log, ratios), state.found.sees_air, company, 2 * rms(planes[Plane.ADJACENT])]
    constants += statistics.kind_of_noise(state.lack, nearest)
    if version > 2:
        planes[Plane.RESONANCE], order = statistics.resonance(planes[Plane.DETAIL], planes[Plane.CORRECTION])
        planes[Plane.LEVEL] = statistics.pull_to_common_levels(image, grid.disc, scale)
        _tame(planes[Plane.LEVEL], 1.0)
        sparse = planes[:, ::2, ::2]
        far = sparse[Plane.NEIGHBOURS] + sparse[Plane.RESONANCE - 2]
        constants += [order, rms(far), *(math.log(rms(sparse[n]) + 0.05) for n in (Plane.DETAIL, Plane.RINGS))]
        constants += statistics.spectrum_of_misfit(state.lack, nearest)
    return Evidence(planes, image.new_tensor(constants), scale, company)


def _tame(planes: Tensor, scale: float) -> None:
    """Divide by `scale`, and bend large values towards a limit, in place."""
    if compiled.runs_compiled(planes):
        _tame_values(planes.view(-1).numpy(), np.float32(scale))
    else:
        planes.div_(planes.abs().div_(_TAME).add_(scale))


@compiled.compiled
def _tame_values(values: np.ndarray, scale: float) -> None:
    for at in range(len(values)):
        values[at] /= abs(values[at]) * np.float32(1 / _TAME) + scale
