"""The geometry of half a turn or a short scan, as the one that needs the simplest reconstruction.

A wrong axis leaves the two ends of the scan at odds, and a wrong beam all its views, which costs total variation
and misfit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ...geometry.angles import middle
from ...geometry.beams import FanBeam
from ...physics.filters import blur
from ...physics.interpolation import extend_views
from ...physics.operators import make_projector
from ...physics.projectors.base import fft_length
from ...physics.tv import TVGrid
from .slices import SEARCHED, Slice, lowest

_MOST_VIEWS = 128
_LEVELS = ((40, 21), (96, 5), (192, 5))  # Coarse to fine: the grid's width, and how many axes are tried on it.


@dataclass(frozen=True)
class Simplest:
    center: float
    at_end: bool
    """Whether the coarse search was best at an end of its range."""


def simplest_axis(slices: list[Slice], angles: np.ndarray, beam: FanBeam | None = None) -> Simplest:
    """Search the middle of the detector on finer and finer grids."""
    columns = slices[0].survey.columns
    center, span, at_end = middle(columns), SEARCHED * columns, False
    for size, count in _LEVELS:
        candidates = center + np.linspace(-span, span, count)
        first = size == _LEVELS[0][0]
        radius = object_radius(slices, candidates[[0, -1]]) if first else object_radius(slices, [center]) + span
        cost_of, tried = _cost_function(slices, angles, beam, radius, size), slice(None) if first else slice(1, -1)
        costs = np.full(count, np.inf)
        costs[tried] = cost_of(candidates[tried])
        if not first and (best := int(costs.argmin())) != count // 2:
            outer = 2 * best - count // 2
            costs[outer] = cost_of(candidates[[outer]])[0]
        at_end |= first and costs.argmin() in (0, count - 1)
        center, span = lowest(candidates, costs), 0.8 * (candidates[1] - candidates[0])
    return Simplest(center, bool(at_end))


def object_radius(slices: list[Slice], centers: np.ndarray | list[float]) -> float:
    """How many columns a grid must reach from any of these axes."""
    return min(max(one.survey.radius(at) for one in slices for at in centers), 0.9 * slices[0].survey.columns)


def reconstruction_costs(
    slices: list[Slice], angles: np.ndarray, beam: FanBeam | None, candidates: np.ndarray, radius: float, size: int
) -> np.ndarray:
    """The reconstruction's objective for each candidate axis, on a grid up to `size` wide and 2 · `radius` columns."""
    return _cost_function(slices, angles, beam, radius, size)(candidates)


def _cost_function(
    slices: list[Slice], angles: np.ndarray, beam: FanBeam | None, radius: float, size: int
) -> Callable[[np.ndarray], np.ndarray]:
    keep, device = np.unique(np.linspace(0, len(angles) - 1, _MOST_VIEWS).round().astype(int)), slices[0].views.device
    (grid, _), rows = coarse_grid(angles[keep], beam, radius, size, device), torch.as_tensor(keep, device=device)
    return lambda candidates: np.sum([_costs(grid, one, one.views[rows], candidates, radius) for one in slices], axis=0)


def coarse_grid(
    angles: np.ndarray, beam: FanBeam | None, radius: float, size: int, device: torch.device
) -> tuple[TVGrid, float]:
    """A grid of up to `size` pixels over 2 · `radius` columns, and how many columns wide its pixels and columns are."""
    size = fft_length(min(size, max(16, 2 * radius)))
    if beam is not None:
        beam = replace(beam, pixel_size=beam.pixel_size * 2 * radius / size)
    return TVGrid(make_projector(angles, fft_length(size + 8), size=size, beam=beam), device), 2 * radius / size


def _costs(grid: TVGrid, one: Slice, views: Tensor, candidates: np.ndarray, radius: float) -> np.ndarray:
    size, width, found = grid.projector.size, grid.projector.columns, one.survey
    pitch, binning = 2 * radius / size, max(1, int(radius / size / 2))
    # Bin first where the grid is coarse, which keeps the blur short.
    narrow = avg_pool1d(views, binning)
    narrow = blur(narrow, max(0.5 * pitch / binning, 0.8))
    centers = (torch.as_tensor(candidates, dtype=views.dtype, device=views.device)[:, None, None] + 0.5) / binning - 0.5
    at = centers + (torch.arange(width, dtype=views.dtype, device=views.device) - middle(width)) * (pitch / binning)
    data = extend_views(narrow.expand(len(at), -1, -1), at, centers, radius / binning)
    seen = (at >= 0) & (at <= narrow.shape[1] - 1)
    weight = 3 * found.tv_weight / size / pitch
    image, misfit = data.new_zeros(len(candidates), size, size), data
    for _ in range(2):
        image = grid.solve(image, misfit, weight, 12, found.sees_air)
        misfit = data - grid.projector.project(image)
        if not found.sees_all:
            misfit = misfit * seen
    return grid.objective(image, misfit, weight).cpu().numpy()
