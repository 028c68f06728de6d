"""The fill of a checkpoint without a slice prior: total variation alone, and what its denoiser is told of it.

Such weights were trained on the exact output of this module, so none of its figures may change.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..geometry.angles import find_neighbours
from ..physics.filters import blur, median5, narrow_peaks, robust_rms
from ..physics.interpolation import blend_neighbours, extend_views, pick
from ..physics.projectors.base import Projector, fft_length
from ..physics.projectors.parallel import NufftProjector
from ..physics.solver import borrow_opposite, is_one_sided, spare_edges, without_outliers
from ..physics.survey import Survey, survey
from ..physics.tv import TVGrid
from .conditioning import Condition, Conditioner, Sheet, view_features

# Coarse to fine: the grid's divisor, the iterations, and the factor on the TV weight.
# The last two passes are both projected, so that the denoiser can choose between a smooth fill and a sharp one.
_PASSES = ((4, 10, 5), (4, 10, 5), (2, 15, 5), (1, 18, 1))


@dataclass(frozen=True)
class Reconstruction:
    """A slice reconstructed twice, with strong and with weak total variation."""

    images: tuple[Tensor, Tensor]
    misfits: tuple[Tensor, Tensor]
    """What each leaves unexplained of the measured views, `(measured, columns)`: stripes, noise and axis error."""
    diameter: float


def grid_size(views: int, columns: int, diameter: float, noise: float) -> int:
    """The width of the finest grid. Few or noisy views cannot fix more unknowns than about three a measurement."""
    useful = 1.7 * math.sqrt(views * columns * min(1, 0.01 / max(noise, 1e-9)))
    least = 640 if diameter > 1.15 * columns else 512  # Padding is not to cost a narrow detector its resolution.
    return fft_length(max(16, min(diameter, max(least, useful))))


class PhysicsFill:
    """Fills slices that share their angles and axis. Plans and kernels are built once and kept.

    Args:
        angles: of the measured views, in radians, ascending.
        columns: the detector's width.
        center: the rotation axis as a column index.
        projector: the class that projects.
    """

    def __init__(
        self, angles: np.ndarray, columns: int, center: float, projector: type[Projector] = NufftProjector
    ) -> None:
        self.angles, self.columns, self.center, self._projector = angles, columns, center, projector
        self._one_sided = is_one_sided(angles, columns, center)
        self._grid = lru_cache(maxsize=9)(_grid)
        self._target_projector = lru_cache(maxsize=6)(_target_projector)

    def reconstruct(self, views: Tensor, found: Survey) -> Reconstruction:
        """Reconstruct the normalised `(views, columns)`."""
        radius = found.radius(self.center)
        finest = grid_size(len(views), self.columns, 2 * radius, found.noise)
        # The solver's detector covers the whole disc, and begins `margin` columns before the real one.
        margin = max(0, math.ceil(radius - self.center)) + 8
        width = fft_length(margin + max(self.columns, self.center + radius) + 8)
        at = torch.arange(width, dtype=torch.float32, device=views.device) - margin
        image, misfit, done = views.new_zeros(2, 2), median5(views), []
        for number, (divisor, iterations, strength) in enumerate(_PASSES):
            size = fft_length(finest / divisor)
            geometry = width, self.center + margin, size, 2 * radius / size
            grid = self._grid(self._projector, self.angles.tobytes(), geometry, views.device)
            if size != len(image):
                image = interpolate(image[None, None], (size, size), mode="bilinear")[0, 0] * grid.disc
                if number:
                    misfit = views - grid.projector.project(image)[:, margin : margin + self.columns]
            trusted = without_outliers(misfit - narrow_peaks(misfit.median(0).values), 4, 0.1) if number else misfit
            extended = extend_views(trusted, at, self.center, radius, power=2 if number else 1)
            weight: float | Tensor = strength * found.tv_weight / (2 * radius)
            if divisor < _PASSES[0][0]:
                weight = weight * spare_edges(image)
            elif self._one_sided:
                extended = borrow_opposite(trusted, extended, self.angles, at, self.center)
            image = grid.solve(image, extended, weight, iterations, found.sees_air)
            misfit = views - grid.projector.project(image)[:, margin : margin + self.columns]
            done.append((image, misfit))
        (smooth, smooth_misfit), (sharp, sharp_misfit) = done[-2:]
        return Reconstruction((smooth, sharp), (smooth_misfit, sharp_misfit), 2 * radius)

    def reproject(self, reconstruction: Reconstruction, targets: np.ndarray) -> tuple[Tensor, Tensor]:
        """The smooth and the sharp reconstruction at the angles `targets`, each `(targets, columns)`."""
        seen = []
        for image in reconstruction.images:
            geometry = self.columns, self.center, len(image), reconstruction.diameter / len(image)
            projector = self._target_projector(self._projector, targets.tobytes(), geometry)
            seen.append(projector.project(image))
        return seen[0], seen[1]


_Geometry = tuple[int, float, int, float]


def _target_projector(kind: type[Projector], angles: bytes, geometry: _Geometry) -> Projector:
    return kind(np.frombuffer(angles), *geometry)


def _grid(kind: type[Projector], angles: bytes, geometry: _Geometry, device: torch.device) -> TVGrid:
    return TVGrid(_target_projector(kind, angles, geometry), device)


def conditioner(views: Tensor, physics: PhysicsFill) -> Conditioner:
    """Study the measured `(views, columns)` of one slice, in the order of their angles."""
    found = survey(views)
    views = found.normalise(views)
    reconstruction = physics.reconstruct(views, found)
    return partial(_describe, views, found, physics, reconstruction)


def _describe(
    views: Tensor, found: Survey, physics: PhysicsFill, reconstruction: Reconstruction, sheet: Sheet
) -> Condition:
    _, angles, missing = sheet
    smooth, sharp = physics.reproject(reconstruction, angles)
    smooth_misfit, sharp_misfit = reconstruction.misfits
    near = find_neighbours(physics.angles, angles)
    stripes = sharp_misfit.median(0).values
    steady = narrow_peaks(stripes)  # Where it is clearly the detector's, it is never mirrored.
    steady = steady * (steady.abs() > 3 * (sharp_misfit - stripes).abs().mean(0))
    measured = torch.stack([views, smooth_misfit, sharp_misfit]).sub_(steady)
    linear, smooth_blend, misfit = blend_neighbours(measured, near, physics.center).add_(steady)
    fill = sharp + misfit
    # The denoiser may pass any share of these three on to its answer, so they are left linear.
    maps = views.new_empty(5, *fill.shape)
    maps[0], maps[1], maps[2] = linear - fill, misfit - stripes, smooth + smooth_blend - fill
    sizes = robust_rms(pick(maps[:3], missing)).flatten()
    scale = (0.1 * sizes[0] ** 2 + sizes[1] ** 2 + 0.5 * sizes[2] ** 2 + 1e-10).sqrt()
    maps[3] = sharp - blur(sharp, 2.0)
    maps[:4] /= scale
    maps[4] = fill.clamp(-1, 3)

    radius = reconstruction.diameter / 2
    pixel = reconstruction.diameter / len(reconstruction.images[1])
    position = (torch.arange(views.shape[1], dtype=views.dtype, device=views.device) - physics.center).abs() / radius
    return Condition(
        base=fill * found.contrast + found.baseline,
        scale=scale * found.contrast,
        maps=maps,
        per_view=view_features(sheet, radius, found.noise, scale, pixel),
        per_column=torch.stack([stripes / scale, position])[:, None],
    )
