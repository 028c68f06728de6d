"""The start of a volume: total variation in three dimensions, on grids from coarse to fine."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ...geometry.angles import gaps_after
from ...geometry.ranges import grown
from ..filters import median5
from ..solver import without_outliers
from ..stripes import find_stripes, one_sided
from ..survey import Survey
from .descent import Descent
from .grid import VolumeGrid
from .stacks import Stack, Workspace, each, read_beyond, read_one
from .survey import bridged, noise_across_rows

_LEAST_NORM = 1.8  # Power iteration runs on the coarsest grid, and finer ones have more.
_FEWEST_TO_HALVE, _FEWEST_TO_QUARTER = 20, 80
_IN_A_WEDGE = ((4, [30, 30]), (2, [30, 30]), (1, [14]))  # Total variation fills it slowly.
_NEARLY_EVEN = 2.0  # The widest gap within the arc, over the mean one.


def tv_weight(measured: Stack, found: Survey) -> float:
    """The weight of total variation, times the grid's diameter. The factors are fitted to simulated scans."""
    return 0.1 * found.change + 2.5 * noise_across_rows(measured, found) + 1e-5


def _turns(grid: VolumeGrid) -> list[slice]:
    """The views of successive iterations. A share of them gains as much as all do, while it is not too few."""
    views, gaps = grid.views_a_slice, np.sort(gaps_after(grid.geometry.angles, 2 * math.pi))[:-1]
    if views >= max(_FEWEST_TO_QUARTER, grid.size / 2) and gaps[-1] < _NEARLY_EVEN * gaps.mean():
        return [np.s_[first::4] for first in (0, 2, 1, 3)]
    return [np.s_[::2], np.s_[1::2]] if views >= _FEWEST_TO_HALVE else [np.s_[:]]


def _binned(measured: Stack, divisor: int, part: range) -> list[Tensor]:
    rows = read_beyond(measured, range(part.start * divisor, part.stop * divisor))
    return [rows.unflatten(0, (-1, divisor)).nanmean(1)]


def _enlarged(coarse: Stack, grid: VolumeGrid, part: range) -> list[Tensor]:
    """Slices of `grid` from those of the grid of half its size."""
    source = range(part.start // 2 - 1, (part.stop + 1) // 2 + 1)
    images = interpolate(read_beyond(coarse, source)[:, None], (grid.size,) * 2, mode="bilinear")[:, 0]
    nearest = [index // 2 - source.start for index in part]
    second = [place + (1 if index % 2 else -1) for place, index in zip(nearest, part, strict=True)]
    return [images[nearest].lerp_(images[second], 0.25).mul_(grid.plane.disc)]


def _cleaned(work: Workspace, grid: VolumeGrid, measured: Stack, start: Stack | None) -> Stack:
    """The views without stripes, outliers and gaps, as far as `start` tells those from the object.

    This is done once a grid. Within the iterations it would be no gradient, and they would not settle.
    """
    if start is None:
        return work.make(each(lambda row: [median5(bridged(read_one(measured, row)))]), grid.rows, grid.row_piece)[0]
    projected = grid.project(work, start)

    def clean(row: int) -> list[Tensor]:
        views = read_one(projected, row)
        misfit = bridged(read_one(measured, row) - views)
        stripes = one_sided(find_stripes(misfit).narrow, grid.geometry.center, grid.geometry.fan)
        return [views + without_outliers(misfit - stripes, 4, 0.1)]

    (cleaned,) = work.make(each(clean), grid.rows, grid.row_piece)
    work.release(projected)
    return cleaned


def _filtered_misfit(grid: VolumeGrid, measured: Stack, views: slice, projected: Stack, part: range) -> list[Tensor]:
    return [grid.filter(measured.read(part)[:, views] - projected.read(part), part)]


def _descend(
    work: Workspace,
    turns: Sequence[tuple[slice, VolumeGrid]],
    measured: Stack,
    start: Stack,
    descent: Descent,
    iterations: int,
) -> Stack:
    image, ahead, dual, pace = start, start, None, 1.0
    grid, following = turns[0][1], cycle(turns)
    for _ in work.progress(range(iterations), f"Total variation, {grid.size} voxels wide"):
        views, seen = next(following)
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


def _edge_limits(work: Workspace, grid: VolumeGrid, image: Stack) -> Stack:
    """A share of TV's weight that is small where the image so far has edges, so that they keep their height.

    That also draws together a face that the views leave open, as a laminography does a plate's.
    """

    def slopes(part: range) -> list[Tensor]:
        around = grown(part, 2)
        values = read_beyond(image, around).clone()
        values[
            [at < image.cells.start and grid.capped[0] or at >= image.cells.stop and grid.capped[1] for at in around]
        ] = 0
        slope = (
            torch.stack([values.diff(1, axis, append=values.narrow(axis, -1, 1)) for axis in range(3)])
            .square_()
            .sum(0)
            .sqrt_()
        )
        slope = avg_pool2d(slope[1:-3] + slope[2:-2] + slope[3:-1], 3, 1, 1)
        return [slope, slope.square().mean((1, 2))]

    slope, powers = work.make(slopes, grid.slices, grid.slice_piece, 2)
    by_slice = powers.read(grid.slices)
    usual = float((by_slice.square().sum() / (by_slice.sum() + 1e-30)).sqrt()) + 1e-20  # Slices of air do not count.
    (limits,) = work.make(
        lambda part: [(255.5 / (1 + slope.read(part) / usual)).clamp_(min=1).byte()], grid.slices, grid.slice_piece
    )
    work.release(slope)
    return limits


def start_volume(work: Workspace, fine: VolumeGrid, measured: Stack, found: Survey) -> tuple[Stack, Stack]:
    """The volume on the grid `fine`, and its change on that grid. `measured` is in the survey's units."""
    weight = tv_weight(measured, found) / (fine.size * fine.pixel**2)
    image, norm, is_circular = None, 0.0, fine.geometry.is_circular
    for divisor, stages in _IN_A_WEDGE if fine.geometry.arc else fine.levels:
        grid, binned = fine, measured
        if divisor > 1:
            grid = fine.coarser(divisor)
            (binned,) = work.make(partial(_binned, measured, divisor), grid.rows, grid.row_piece)
        if image is None:
            views = _cleaned(work, grid, binned, None)
            start = _first_guess(work, grid, views)
        else:
            (start,) = work.make(partial(_enlarged, image, grid), grid.slices, grid.slice_piece)
            views = _cleaned(work, grid, binned, start)
            work.release(image)
        turns = [(some, grid.with_views(some)) for some in _turns(grid)]
        if is_circular and image is None:  # Quarters are taken only of nearly even views, so two stand for all.
            norm = max(_LEAST_NORM, *(1.1 * seen.norm(work) for _, seen in turns[:2]))
        elif not is_circular:  # Views can crowd at any fineness.
            norm = max(_LEAST_NORM, 1.2 * turns[0][1].norm(work))
        image = start
        for iterations in stages:
            limits = _edge_limits(work, grid, image) if grid.has_missing_cone else None
            descent = Descent(grid.plane.disc, found.least, 1 / norm, weight / norm)
            if limits is not None:  # At an edge of the usual height, and at the faces, the weight stays as it was.
                faces = grid.capped[0] / 2, grid.capped[1] / 2
                descent = replace(descent, radius=2 * descent.radius, limits=limits, faces=faces)
            before, image = image, _descend(work, turns, views, image, descent, iterations)
            work.release(*(stack for stack in (limits, before) if stack is not None and stack is not start))
        work.release(views, *([binned, start] if divisor > 1 else []))
    assert image is not None
    (step,) = work.make(lambda part: [image.read(part) - start.read(part)], fine.slices, fine.slice_piece)
    work.release(start)
    return image, step


def _first_guess(work: Workspace, grid: VolumeGrid, measured: Stack) -> Stack:
    """A capped FDK. What the detector does not see is taken to go on as at its edges."""
    (filtered,) = work.make(lambda part: [grid.filter(measured.read(part), part, power=1)], grid.rows, grid.row_piece)
    guess = grid.backproject(work, filtered, endless=True)
    work.release(filtered)
    return guess
