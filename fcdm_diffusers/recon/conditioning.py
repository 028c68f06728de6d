"""What the denoiser is told about a slice, and the units in which it answers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import find_neighbours, is_limited
from ..physics.batches import centers_of, per_row, stacked, stacked_masks, table
from ..physics.filters import blur, robust_rms
from ..physics.interpolation import blend_neighbours, leave_one_out, pick
from ..physics.stripes import failing_pixels, one_sided
from .rows import RowFit

PRIOR_PLANES, PRIOR_GATED_PLANES, LITERAL_PLANES = 18, 5, 2
_INTERPOLATED = math.radians(7)  # How far into a wedge the denoiser is offered an interpolation.
_RIM_PROOF = 16.0  # With less, stripes that face each other by chance stay in the slice as rings.


@dataclass(frozen=True)
class Condition:
    """The sinogram is `base + scale · residual`, and the networks model the residual.

    The shapes are a row's. In a batch, all have a first axis more.
    """

    base: Tensor
    """`(views, columns)`. In the paper's form it is a constant."""
    scale: Tensor
    """One number."""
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

    def row(self, place: int) -> "Condition":
        return replace(self, **{name: part[place] for name, part in vars(self).items() if part is not None})

    def sinogram(self, residual: Tensor) -> Tensor:
        whole = self.base + self.scale[..., None, None] * residual
        return whole if self.fill is None or self.failing is None else whole.lerp_(self.fill, self.failing)

    def features(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The three kinds of features at these row and column indices, which may run on past the ends."""
        maps, across = (
            self.maps if len(rows) == self.base.shape[-2] else pick(self.maps, rows),
            table(columns, self.maps),
        )
        if len(columns) != self.base.shape[-1]:
            maps = maps.gather(-1, across.expand(*maps.shape[:-1], -1))
        return maps, pick(self.per_view, rows), self.per_column[..., across]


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
    low, high = torch.aminmax(views)
    level, scale = (low + high) / 2, (high - low) / 2
    masked, mask = views.new_zeros(len(sheet.missing), views.shape[1]), table(sheet.missing, views)
    masked[table(np.flatnonzero(~sheet.missing), views)] = (views - level) / scale
    nothing = views.new_zeros(0, 1, views.shape[1])
    return Condition(level.expand_as(masked), scale, masked[None], mask[None, :, None].to(views), nothing)


def view_features(sheet: Sheet, radius: float | Tensor, noise: float | Tensor, scale: Tensor, pixel: float) -> Tensor:
    """The mask, each view's distances to the measured ones, and the noise, the scale and the pixel."""
    (_, angles, missing), measured = sheet, sheet.angles[~sheet.missing]
    near, both_ways = (find_neighbours(known, angles) for known in (measured, np.r_[measured, measured + math.pi]))
    shared = [near.distance.min(0), near.distance.sum(0) * missing, both_ways.distance.min(0)]
    shared += [missing, 4 * near.weight.prod(0), np.full(len(angles), math.log(pixel))]
    *distances, mask, between, coarseness = table(np.stack(shared)[..., None], scale)
    # Distances are in columns that the object's rim moves.
    features = [mask, *((radius * distance).log1p() / 2 for distance in distances), between]
    features += [(noise / scale + 0.03).log(), (scale / 0.01).log() / 2, coarseness]
    return torch.stack(torch.broadcast_tensors(*features), -3)


def describe_slices(fits: Sequence[RowFit], sheet: Sheet, knows_wedges: bool) -> Condition:
    """The base is the slice's projection with the detector's stripes. The fill adds the misfit, interpolated.

    The misfit is mostly noise. It stays out of the base because FBP magnifies what a network fails to cancel of it.
    If the prior `knows_wedges`, the least share of an interpolation far into one would spoil its views.
    """
    (order, angles, missing), center = sheet, centers_of([fit.center for fit in fits])
    views, misfit, projections, mean, narrow, broad = stacked(
        (fit.views, fit.misfit, fit.projections, *fit.stripes) for fit in fits
    )
    numbers = ((fit.found.baseline, fit.found.contrast, fit.found.noise, fit.radius, fit.center) for fit in fits)
    baseline, contrast, noise, radius, axis = per_row(numbers, views)
    own, taken, steady = order[~missing], angles[~missing], narrow + broad
    near, (projection, last_step) = find_neighbours(taken, angles), pick(projections, order).unbind(1)
    bends, spans = leave_one_out(views := pick(views, own), taken)
    known = torch.stack([pick(projection, ~missing), pick(misfit, own) - mean, pick(last_step, ~missing), bends])
    linear, misfit, step_blend, bend = blend_neighbours(known, near, center)
    span = near.distance.prod(0)
    bend *= table(span / np.maximum(span, (near.weight * spans[near.index]).sum(0)), bend)[:, None]

    # The denoiser may pass any share of these on to its answer. Each leads from the base to another estimate.
    faint = (mean - steady).expand_as(misfit)
    choices = [linear.sub_(projection), misfit, step_blend.sub_(last_step), bend, faint]
    to_linear, to_fill, to_last = (robust_rms(pick(part, missing) if missing.any() else part) for part in choices[:3])
    scale = (0.02 * to_linear**2 + to_fill**2 + to_last**2 + 1e-10).sqrt()
    if knows_wedges and is_limited(taken):
        nearness = table(np.exp(-np.square(near.distance.min(0) / _INTERPOLATED))[:, None], bend)
        choices[0], choices[3] = choices[0] * nearness, bend * nearness
    base, gaps = projection + steady, stacked_masks([fit.missing for fit in fits])
    unmeasured = torch.zeros_like(base) if gaps is None else 2 * pick(gaps.to(base), own[near.index[0]])
    maps = torch.stack([*choices, projection - blur(projection, 2.0), base.clamp(-1, 3), unmeasured], 1)
    maps[:, :-2] /= scale[:, None]
    position = (torch.arange(views.shape[2], dtype=views.dtype, device=views.device) - axis).abs() / radius
    return Condition(
        base=(base * contrast).add_(baseline),
        scale=(scale * contrast).flatten(),
        maps=maps,
        per_view=view_features(sheet, radius, noise, scale, fits[0].pixel),
        per_column=torch.stack([steady / scale, position], 1),
        fill=(base + misfit).add_(faint).mul_(contrast).add_(baseline),
        explained=(projection + one_sided(narrow, center, fits[0].beam, _RIM_PROOF)).mul_(contrast),
        failing=blend_neighbours(failing_pixels(known[1]), near, center),
    )


def reflected(length: int, start: int, count: int) -> np.ndarray:
    """`count` indices from `start` into an axis of `length`, folded back at its ends as often as needed."""
    at = np.arange(start, start + count) % (2 * length)
    return np.minimum(at, 2 * length - 1 - at)
