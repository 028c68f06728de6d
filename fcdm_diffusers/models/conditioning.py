"""What the denoiser is told about a slice, and the units in which it answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..physics.fill import PhysicsFill, Reconstruction
from ..physics.filters import blur, narrow_peaks, robust_rms
from ..physics.geometry import find_neighbours
from ..physics.interpolation import blend_neighbours
from ..physics.survey import Survey, survey

PHYSICS_PLANES, LITERAL_PLANES = 15, 2


@dataclass(frozen=True)
class Condition:
    """The sinogram is `base + scale · residual`, and the networks model the residual."""

    base: Tensor
    """The physics fill, or a constant without it, `(views, columns)`."""
    scale: float
    maps: Tensor
    """Features of each pixel, `(features, views, columns)`."""
    per_view: Tensor
    """Features of each view, `(features, views, 1)`. The first is the mask."""
    per_column: Tensor
    """Features of each column, `(features, 1, columns)`."""

    def features(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The three kinds of features at these row and column indices."""
        down, across = (torch.as_tensor(index, device=self.maps.device) for index in (rows, columns))
        same = (len(rows), len(columns)) == self.base.shape
        return (
            self.maps if same else self.maps[:, down][..., across],
            self.per_view[:, down],
            self.per_column[..., across],
        )


def stack_planes(maps: Tensor, per_view: Tensor, per_column: Tensor) -> Tensor:
    """A condition's features as the denoiser takes them, `(planes, views, columns)`."""
    return torch.cat([part.expand(-1, *maps.shape[1:]) for part in (maps, per_view, per_column)])


Conditioner = Callable[[np.ndarray, np.ndarray], Condition]
"""Takes the angles of the rows, measured ones included, and which of them are missing."""


def conditioner(views: Tensor, fill: PhysicsFill | None) -> Conditioner:
    """Study the measured `(views, columns)` of one slice, in the order of their angles. No `fill`: the paper's form."""
    if fill is None:
        return lambda angles, missing: _literal(views, missing)
    found = survey(views)
    views = found.normalise(views)
    reconstruction = fill.reconstruct(views, found)
    return lambda angles, missing: _physical(views, found, fill, reconstruction, angles, missing)


def _literal(views: Tensor, missing: np.ndarray) -> Condition:
    low, high = float(views.min()), float(views.max())
    level, scale = (low + high) / 2, (high - low) / 2
    mask = torch.as_tensor(missing, device=views.device)
    masked = views.new_zeros(len(missing), views.shape[1])
    masked[~mask] = (views - level) / scale
    nothing = views.new_zeros(0, 1, views.shape[1])
    return Condition(torch.full_like(masked, level), scale, masked[None], mask[None, :, None].to(views), nothing)


def _physical(
    views: Tensor,
    found: Survey,
    physics: PhysicsFill,
    reconstruction: Reconstruction,
    angles: np.ndarray,
    missing: np.ndarray,
) -> Condition:
    smooth, sharp = physics.reproject(reconstruction, angles)
    smooth_misfit, sharp_misfit = reconstruction.misfits
    near = find_neighbours(physics.angles, angles)
    stripes = sharp_misfit.median(0).values
    # A stripe that is steady over the views is the detector's, and must not be mirrored where a half turn closes.
    steady = narrow_peaks(stripes)
    steady *= steady.abs() > 3 * (sharp_misfit - stripes).abs().mean(0)
    measured = torch.stack([views, smooth_misfit, sharp_misfit]).sub_(steady)
    linear, smooth_blend, misfit = blend_neighbours(measured, near, physics.center).add_(steady)
    fill = sharp + misfit
    # The denoiser may pass any share of these three on to its answer, so they are left linear.
    maps = views.new_empty(5, *fill.shape)
    maps[0], maps[1], maps[2] = linear - fill, misfit - stripes, smooth + smooth_blend - fill
    rows = torch.as_tensor(np.flatnonzero(missing), device=views.device)
    sizes = [robust_rms(difference[rows]) for difference in maps[:3]]
    scale = math.sqrt(0.1 * sizes[0] ** 2 + sizes[1] ** 2 + 0.5 * sizes[2] ** 2 + 1e-10)
    maps[3] = sharp - blur(sharp, 2.0)
    maps[:4] /= scale
    maps[4] = fill.clamp(-1, 3)

    radius = reconstruction.diameter / 2
    pixel = reconstruction.diameter / len(reconstruction.images[1])
    both_ways = find_neighbours(np.r_[physics.angles, physics.angles + math.pi], angles)
    # Distances are in columns that the object's rim moves.
    distances = [near.distance.min(0), near.distance.sum(0) * missing, both_ways.distance.min(0)]
    constants = [math.log(found.noise / scale + 0.03), math.log(scale / 0.01) / 2, math.log(pixel)]
    per_view = [missing, *(np.log1p(radius * distance) / 2 for distance in distances), 4 * near.weight.prod(0)]
    per_view += [np.full(len(angles), constant) for constant in constants]
    position = (torch.arange(views.shape[1], dtype=views.dtype, device=views.device) - physics.center).abs() / radius
    return Condition(
        base=fill * found.contrast + found.baseline,
        scale=scale * found.contrast,
        maps=maps,
        per_view=torch.as_tensor(np.stack(per_view), dtype=views.dtype, device=views.device)[..., None],
        per_column=torch.stack([stripes / scale, position])[:, None],
    )


def reflected(length: int, start: int, count: int) -> np.ndarray:
    """`count` indices from `start` into an axis of `length`, folded back at its ends as often as needed."""
    at = np.arange(start, start + count) % (2 * length)
    return np.minimum(at, 2 * length - 1 - at)
