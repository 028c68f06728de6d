"""The start of a cone-beam volume: total variation in three dimensions, on grids from coarse to fine."""

import math
from functools import partial
from itertools import cycle

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...geometry.angles import gaps_after
from ..filters import median5
from ..solver import without_outliers
from ..stripes import find_stripes, one_sided
from ..survey import Survey
from .descent import Descent
from .grid import ConeGrid
from .stacks import Stack, Workspace, each, read_beyond, read_one
from .survey import bridged, noise_across_rows

LEVELS = ((4, 12), (2, 16), (1, 14))
"""The grid's divisor, and the iterations on it."""
_LEAST_NORM = 1.8  # Power iteration runs on the coarsest grid, and finer ones have more.
_FEWEST_TO_HALVE, _FEWEST_TO_QUARTER = 20, 80
_NEARLY_EVEN = 2.0  # The widest gap within the arc, over the mean one.


def tv_weight(measured: Stack, found: Survey) -> float:
    """The weight of total variation, times the grid's diameter. The factors are fitted to simulated scans."""
    return 0.1 * found.change + 2.5 * noise_across_rows(measured, found) + 1e-5


def _turns(grid: ConeGrid) -> list[slice]:
    """The views of successive iterations. A share of them gains as much as all do, while it is not too few."""
    views, gaps = len(grid.projector.angles), np.sort(gaps_after(grid.projector.angles, 2 * math.pi))[:-1]
    if views >= max(_FEWEST_TO_QUARTER, grid.size / 2) and gaps[-1] < _NEARLY_EVEN * gaps.mean():
        return [np.s_[first::4] for first in (0, 2, 1, 3)]
    return [np.s_[::2], np.s_[1::2]] if views >= _FEWEST_TO_HALVE else [np.s_[:]]


def _norm(grid: ConeGrid) -> float:
    """The largest eigenvalue of AᵀWA in the source's plane, by power iteration, with a margin."""
    image = torch.as_tensor(np.random.default_rng(0).standard_normal((grid.size,) * 2, np.float32), device=grid.device)
    for _ in range(8):
        image = grid.backproject_one(grid.filter(grid.project_one(image / image.norm())))
    return max(_LEAST_NORM, 1.1 * float(image.norm()))


def _binned(measured: Stack, divisor: int, part: range) -> list[Tensor]:
    rows = read_beyond(measured, range(part.start * divisor, part.stop * divisor))
    return [rows.unflatten(0, (-1, divisor)).nanmean(1)]


def _enlarged(coarse: Stack, grid: ConeGrid, part: range) -> list[Tensor]:
    """Slices of `grid` from those of the grid of half its size."""
    source = range(part.start // 2 - 1, (part.stop + 1) // 2 + 1)
    images = interpolate(read_beyond(coarse, source)[:, None], (grid.size,) * 2, mode="bilinear")[:, 0]
    nearest = [index // 2 - source.start for index in part]
    second = [place + (1 if index % 2 else -1) for place, index in zip(nearest, part, strict=True)]
    return [images[nearest].lerp_(images[second], 0.25).mul_(grid.plane.disc)]


def _cleaned(work: Workspace, grid: ConeGrid, measured: Stack, start: Stack | None) -> Stack:
    """The views without stripes, outliers and gaps, as far as `start` tells those from the object.

    This is done once a grid. Within the iterations it would be no gradient, and they would not settle.
    """
    if start is None:
        return work.make(each(lambda row: [median5(bridged(read_one(measured, row)))]), grid.rows, grid.row_piece)[0]
    projected = grid.project(work, start)

    def clean(row: int) -> list[Tensor]:
        views = read_one(projected, row)
        misfit = bridged(read_one(measured, row) - views)
        stripes = one_sided(find_stripes(misfit).narrow, grid.projector.center, grid.projector.beam)
        return [views + without_outliers(misfit - stripes, 4, 0.1)]

    (cleaned,) = work.make(each(clean), grid.rows, grid.row_piece)
    work.release(projected)
    return cleaned


def _filtered_misfit(grid: ConeGrid, measured: Stack, views: slice, projected: Stack, part: range) -> list[Tensor]:
    return [grid.filter(measured.read(part)[:, views] - projected.read(part))]


def _descend(
    work: Workspace, grid: ConeGrid, measured: Stack, start: Stack, descent: Descent, iterations: int
) -> Stack:
    image, ahead, dual, pace = start, start, None, 1.0
    turns = cycle([(views, grid.with_views(views)) for views in _turns(grid)])
    for _ in work.progress(range(iterations), f"Total variation, {grid.size} voxels wide"):
        views, seen = next(turns)
        projected = seen.project(work, ahead)
        (filtered,) = work.make(partial(_filtered_misfit, seen, measured, views, projected), grid.rows, grid.row_piece)
        pull = seen.backproject(work, filtered)
        work.release(projected, filtered)
        last, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        task = partial(descent, image, ahead, dual, pull, (last - 1) / pace)
        spent = [stack for stack in (image, ahead, dual, pull) if stack is not None and stack is not start]
        image, ahead, dual = work.make(task, grid.slices, grid.slice_piece, 3)
        work.release(*spent)
    work.release(*(stack for stack in (ahead, dual) if stack is not None))
    return image


def start_volume(work: Workspace, fine: ConeGrid, measured: Stack, found: Survey) -> tuple[Stack, Stack]:
    """The volume on the grid `fine`, and its change on that grid. `measured` is in the survey's units."""
    weight = tv_weight(measured, found) / (fine.size * fine.projector.pixel**2)
    image, norm = None, 0.0
    for divisor, iterations in LEVELS:
        grid, binned = fine, measured
        if divisor > 1:
            grid = fine.coarser(divisor, math.ceil(len(fine.rows) / divisor))
            (binned,) = work.make(partial(_binned, measured, divisor), grid.rows, grid.row_piece)
        if image is None:
            views = _cleaned(work, grid, binned, None)
            # Quarters are taken only of nearly even views, so two of them stand for all.
            norm = max(_norm(grid.with_views(turn)) for turn in _turns(grid)[:2])
            start = _first_guess(work, grid, views)
        else:
            (start,) = work.make(partial(_enlarged, image, grid), grid.slices, grid.slice_piece)
            views = _cleaned(work, grid, binned, start)
            work.release(image)
        radius = weight / norm
        descent = Descent(grid.plane.disc, 0.0 if found.sees_air else -math.inf, 1 / norm, radius)
        image = _descend(work, grid, views, start, descent, iterations)
        work.release(views, *([binned, start] if divisor > 1 else []))
    assert image is not None
    (step,) = work.make(lambda part: [image.read(part) - start.read(part)], fine.slices, fine.slice_piece)
    work.release(start)
    return image, step


def _first_guess(work: Workspace, grid: ConeGrid, measured: Stack) -> Stack:
    """A capped FDK. What the detector does not see is taken to go on as at its edges."""
    (filtered,) = work.make(lambda part: [grid.filter(measured.read(part), power=1)], grid.rows, grid.row_piece)
    guess = grid.backproject(work, filtered, reach=100 * len(grid.slices))
    work.release(filtered)
    return guess
