"""Finding the rotation axis from few views."""

import math
import warnings

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .fill import extend_views
from .filters import blur, median5
from .geometry import FEWEST_VIEWS, arc_order, find_neighbours, middle, turn_of
from .interpolation import blend_neighbours
from .projector import NufftProjector, fft_length
from .survey import Survey, survey
from .tv import TVGrid

_MOST_SLICES, _MOST_VIEWS = 3, 128
_LEVELS = ((40, 21), (96, 5), (192, 5))  # Coarse to fine: the grid's width, and how many axes are tried on it.


def find_center(sinograms: ArrayLike | Tensor, angles: ArrayLike) -> float:
    """The rotation axis as a column index, from measured views `(views, columns)` or `(slices, views, columns)`.

    A full turn is matched with its own mirror image, and its axis may lie near the detector's edge. For half a
    turn, the axis is the one within the middle 60% of the detector that needs the simplest reconstruction.
    Of many slices, the few with the most contrast are used. Blank slices give the detector's middle.
    """
    views = sinograms if isinstance(sinograms, Tensor) else torch.from_numpy(np.array(sinograms, np.float32))
    angles = np.asarray(angles, np.float64)
    if views.ndim not in (2, 3) or angles.shape != views.shape[-2:-1] or len(angles) < FEWEST_VIEWS:
        raise ValueError(
            f"Expected at least {FEWEST_VIEWS} views (..., views, columns) and an angle for each, "
            f"got shapes {tuple(views.shape)} and {angles.shape}."
        )
    if not views.isfinite().all():
        raise ValueError("The sinograms hold NaN or inf: give the measured views only.")
    order = arc_order(angles)
    stack = views.detach().reshape(-1, *views.shape[-2:]).float()[:, torch.as_tensor(order, device=views.device)]
    surveys = [(survey(sinogram), sinogram) for sinogram in stack[:: math.ceil(len(stack) / 8)]]
    surveys.sort(key=lambda pair: -pair[0].contrast / (1 + 20 * pair[0].noise))
    slices = [
        (found, median5(found.normalise(sinogram)))
        for found, sinogram in surveys[:_MOST_SLICES]
        if found.contrast > 0.3 * surveys[0][0].contrast
    ]
    if not slices:
        return middle(views.shape[-1])
    if turn_of(angles) > math.pi:
        return _by_mirror(torch.stack([sinogram for _, sinogram in slices]), angles[order])
    keep = np.unique(np.linspace(0, len(angles) - 1, _MOST_VIEWS).round().astype(int))
    rows = torch.as_tensor(keep, device=views.device)
    return _by_reconstruction([(found, sinogram[rows]) for found, sinogram in slices], angles[order][keep])


def _lowest(candidates: np.ndarray, costs: np.ndarray) -> float:
    """Where the parabola through the lowest cost and its two neighbours has its vertex."""
    best = int(costs.argmin())
    if not 0 < best < len(costs) - 1:
        return float(candidates[best])
    left, here, right = costs[best - 1 : best + 2]
    step = (left - right) / (2 * (left - 2 * here + right) + 1e-30)
    return float(candidates[best] + step * (candidates[1] - candidates[0]))


def _by_mirror(stack: Tensor, angles: np.ndarray) -> float:
    """Compare each view with the mirrored one half a turn later, over their overlap, for every axis at once."""
    columns = stack.shape[-1]
    opposite = find_neighbours(angles, angles + math.pi)
    reach = opposite.distance.prod(0)  # Interpolation's error grows with this.
    rows = torch.as_tensor(reach <= np.median(reach) + 1e-9, device=stack.device)
    stack = blur(stack, 1.0)
    near, far = (
        part[:, rows].flatten(0, 1).cpu().double().numpy() for part in (stack, blend_neighbours(stack, opposite, 0))
    )

    def overlap_sum(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, np.ones(columns))

    count = overlap_sum(np.ones(columns))
    squares = overlap_sum((near**2 + far**2).mean(0)) / count
    spectrum = (np.fft.rfft(near, 2 * columns) * np.fft.rfft(far, 2 * columns)).mean(0)
    products = np.fft.irfft(spectrum)[: 2 * columns - 1] / count
    variance = squares - 2 * (overlap_sum((near + far).mean(0) / 2) / count) ** 2
    floor = 0.002 * near.var()  # Air matches air anywhere.
    costs = (squares - 2 * products + floor) / (variance + floor + 1e-30)
    allowed = count >= max(4, 0.04 * columns)
    return _lowest((np.arange(2 * columns - 1) / 2)[allowed], costs[allowed])


def _by_reconstruction(slices: list[tuple[Survey, Tensor]], angles: np.ndarray) -> float:
    """A wrong axis leaves the two ends of a half turn at odds, which costs total variation and misfit."""
    columns = slices[0][0].columns
    center, span = middle(columns), 0.3 * columns
    for size, count in _LEVELS:
        candidates = center + np.linspace(-span, span, count)
        first = size == _LEVELS[0][0]
        radius = max(found.radius(at) for found, _ in slices for at in (candidates[[0, -1]] if first else [center]))
        radius = min(radius, 0.9 * columns) + (0 if first else span)
        size = fft_length(min(size, max(16, 2 * radius)))
        grid = TVGrid(NufftProjector(angles, fft_length(size + 8), size=size), slices[0][1].device)
        costs = np.sum([_costs(grid, found, views, candidates, radius) for found, views in slices], axis=0)
        if first and costs.argmin() in (0, count - 1):
            warnings.warn(
                f"The axis fits best at column {candidates[costs.argmin()]:.0f}, the end of the range searched, and "
                "may well be wrong. Give it as center (--center).",
                stacklevel=3,
            )
        center, span = _lowest(candidates, costs), 0.8 * (candidates[1] - candidates[0])
    return center


def _costs(grid: TVGrid, found: Survey, views: Tensor, candidates: np.ndarray, radius: float) -> np.ndarray:
    """The reconstruction's objective for each candidate axis."""
    size, width = grid.projector.size, grid.projector.columns
    pitch, binning = 2 * radius / size, max(1, int(radius / size / 2))
    # Bin first where the grid is coarse, which keeps the blur short.
    narrow = avg_pool1d(views, binning)
    narrow = blur(narrow, max(0.5 * pitch / binning, 0.8))
    centers = (torch.as_tensor(candidates, dtype=views.dtype, device=views.device)[:, None] + 0.5) / binning - 0.5
    at = centers + (torch.arange(width, dtype=views.dtype, device=views.device) - middle(width)) * (pitch / binning)
    data = extend_views(narrow, at, centers, radius / binning).transpose(0, 1)
    seen = ((at >= 0) & (at <= narrow.shape[1] - 1))[:, None]
    weight = 3 * found.tv_weight / size / pitch
    image, misfit = data.new_zeros(len(candidates), size, size), data
    for _ in range(2):
        image = grid.solve(image, misfit, weight, 12, found.sees_air)
        misfit = data - grid.projector.project(image)
        if not found.sees_all:
            misfit = misfit * seen
    return grid.objective(image, misfit, weight).cpu().numpy()
