"""What the denoiser is told about a slice, and the units in which it answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import find_neighbours
from ..physics.filters import blur, robust_rms
from ..physics.interpolation import blend_neighbours, leave_one_out
from ..physics.stripes import failing_pixels, one_sided
from .rows import RowFit

PRIOR_PLANES, PRIOR_GATED_PLANES, LITERAL_PLANES = 18, 5, 2
_RIM_PROOF = 16.0  # With less, stripes that face each other by chance stay in the slice as rings.


@dataclass(frozen=True)
class Condition:
    """The sinogram is `base + scale · residual`, and the networks model the residual."""

    base: Tensor
    """`(views, columns)`. In the paper's form it is a constant."""
    scale: float
    maps: Tensor
    """Features of each pixel, `(features, views, columns)`."""
    per_view: Tensor
    """Features of each view, `(features, views, 1)`. The first is the mask."""
    per_column: Tensor
    """Features of each column, `(features, 1, columns)`."""
    fill: Tensor | None = None
    """The physics fill, where that is more than `base`."""
    explained: Tensor | None = None
    """The part of `base` that is the projection of the prior's slice, or narrow stripes."""
    failing: Tensor | None = None
    """From 0 to 1, where the detector fails. A network passes so large a misfit on less exactly than `fill` does."""

    def sinogram(self, residual: Tensor) -> Tensor:
        whole = self.base + self.scale * residual
        return whole if self.fill is None or self.failing is None else whole.lerp_(self.fill, self.failing)

    def features(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The three kinds of features at these row and column indices, which may run on past the ends."""
        down, across = (torch.as_tensor(index, device=self.maps.device) for index in (rows, columns))
        maps = self.maps if len(rows) == len(self.base) else self.maps.index_select(1, down)
        if len(columns) != self.base.shape[1]:
            maps = maps.gather(2, across.expand(*maps.shape[:2], -1))
        return maps, self.per_view[:, down], self.per_column[..., across]


def stack_planes(maps: Tensor, per_view: Tensor, per_column: Tensor) -> Tensor:
    """A condition's features as the denoiser takes them, `(planes, views, columns)`."""
    return torch.cat([part.expand(-1, *maps.shape[1:]) for part in (maps, per_view, per_column)])


class Sheet(NamedTuple):
    """A sinogram that the networks see: measured views, and wanted ones between them."""

    order: np.ndarray
    """Indices into the measured views followed by the wanted ones."""
    angles: np.ndarray
    missing: np.ndarray


Conditioner = Callable[[Sheet], Condition]


def describe_literally(views: Tensor, sheet: Sheet) -> Condition:
    """The paper's form: the measured `views` with zeros between them, and no fill."""
    low, high = float(views.min()), float(views.max())
    level, scale = (low + high) / 2, (high - low) / 2
    mask = torch.as_tensor(sheet.missing, device=views.device)
    masked = views.new_zeros(len(mask), views.shape[1])
    masked[~mask] = (views - level) / scale
    nothing = views.new_zeros(0, 1, views.shape[1])
    return Condition(torch.full_like(masked, level), scale, masked[None], mask[None, :, None].to(views), nothing)


def view_features(
    measured: np.ndarray, angles: np.ndarray, missing: np.ndarray, radius: float, sizes: tuple[float, float, float]
) -> Tensor:
    """The mask, each view's distances to the `measured` ones, and the noise, the scale and the pixel of `sizes`."""
    near, both_ways = (find_neighbours(known, angles) for known in (measured, np.r_[measured, measured + math.pi]))
    # Distances are in columns that the object's rim moves.
    distances = [near.distance.min(0), near.distance.sum(0) * missing, both_ways.distance.min(0)]
    noise, scale, pixel = sizes
    constants = [math.log(noise / scale + 0.03), math.log(scale / 0.01) / 2, math.log(pixel)]
    features = [missing, *(np.log1p(radius * distance) / 2 for distance in distances), 4 * near.weight.prod(0)]
    features += [np.full(len(angles), constant) for constant in constants]
    return torch.from_numpy(np.stack(features))[..., None]


def describe_slice(fit: RowFit, sheet: Sheet) -> Condition:
    """The base is the slice's projection with the detector's stripes. The fill adds the misfit, interpolated.

    The misfit is mostly noise. It stays out of the base because FBP magnifies what a network fails to cancel of it.
    """
    (order, angles, missing), found, stripes = sheet, fit.found, fit.stripes
    every, own = (torch.as_tensor(rows, device=fit.views.device) for rows in (order, order[~missing]))
    views, (projection, last_step), taken = fit.views[own], fit.projections[:, every], angles[~missing]
    measured, wanted = (torch.as_tensor(np.flatnonzero(rows), device=views.device) for rows in (~missing, missing))
    near, steady = find_neighbours(taken, angles), stripes.narrow + stripes.broad
    bends, spans = leave_one_out(views, taken)
    gaps = torch.zeros_like(views) if fit.missing is None else fit.missing[own].to(views)
    known = torch.stack([projection[measured], fit.misfit[own] - stripes.mean, last_step[measured], bends])
    linear, misfit, step_blend, bend = blend_neighbours(known, near, fit.center)
    failing = blend_neighbours(failing_pixels(known[1]), near, fit.center)
    span = near.distance.prod(0)
    bend *= torch.from_numpy(span / np.maximum(span, (near.weight * spans[near.index]).sum(0)))[:, None].to(bend)

    # The denoiser may pass any share of these on to its answer. Each leads from the base to another estimate.
    faint = (stripes.mean - steady).expand_as(misfit)
    choices = [linear.sub_(projection), misfit, step_blend.sub_(last_step), bend, faint]
    to_linear, to_fill, to_last_round = (
        float(robust_rms(part[wanted] if len(wanted) else part)) for part in choices[:3]
    )
    scale = math.sqrt(0.02 * to_linear**2 + to_fill**2 + to_last_round**2 + 1e-10)
    base, unmeasured = projection + steady, gaps[torch.as_tensor(near.index[0], device=views.device)]
    maps = torch.stack([*choices, projection - blur(projection, 2.0), base.clamp(-1, 3), unmeasured.mul_(2)])
    maps[:-2] /= scale
    sizes = found.noise, scale, fit.pixel
    position = (torch.arange(views.shape[1], dtype=views.dtype, device=views.device) - fit.center).abs() / fit.radius
    return Condition(
        base=(base * found.contrast).add_(found.baseline),
        scale=scale * found.contrast,
        maps=maps,
        per_view=view_features(taken, angles, missing, fit.radius, sizes).to(views),
        per_column=torch.stack([steady / scale, position[None]]),
        fill=(base + misfit).add_(faint).mul_(found.contrast).add_(found.baseline),
        explained=(projection + one_sided(stripes.narrow, fit.center, fit.beam, _RIM_PROOF)).mul_(found.contrast),
        failing=failing,
    )


def reflected(length: int, start: int, count: int) -> np.ndarray:
    """`count` indices from `start` into an axis of `length`, folded back at its ends as often as needed."""
    at = np.arange(start, start + count) % (2 * length)
    return np.minimum(at, 2 * length - 1 - at)
