"""How far each view has moved, across the axis and along it.

Both are least-squares fits of a view's difference from a prediction to that prediction's slope. The parts of a view
give shifts of their own, and only as much is kept as these agree on, so a steady scan gets none.
"""

import math

import numpy as np
import torch
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d
from torch.nn.functional import interpolate

from ..beams import FanBeam
from ..geometry import middle
from .reconstruction import coarse_grid, object_radius
from .slices import Slice

GRIDS = (48, 96, 192)
"""The widths on which the views are matched with a reconstruction, coarse to fine."""
FEWEST_ROWS = 12
_STEPS, _MOMENTUM = 8, 0.6
_FIRST_ITERATIONS, _ITERATIONS, _TV_STRENGTH = 14, 6, 3
_CUT_OFF = 0.08  # Cycles a pixel under which the views of a truncated object are not compared.
_LEAST_ERROR = 0.005  # Pixels of the grid.
_DEVIATIONS = 4
_BLURS, _PARTS = (4.0, 2.0, 1.0), 4  # Rows; and the parts of a profile.


def shifts_across(
    slices: list[Slice], angles: np.ndarray, centers: np.ndarray, beam: FanBeam | None, grids: tuple[int, ...] = GRIDS
) -> np.ndarray:
    """Columns by which each view has moved, from the projection of a reconstruction with total variation.

    They hold no constant and no sinusoid of the angle, as those only move the axis or the object.

    Args:
        slices: with their views in the order of their taking.
        centers: the axis of each slice.
    """
    radius, columns, cpu = object_radius(slices, centers), slices[0].survey.columns, torch.device("cpu")
    stack = np.array([one.without_stripes for one in slices])
    sees_air, sees_all = all(one.survey.sees_air for one in slices), all(one.survey.sees_all for one in slices)
    motions = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    shifts, trust, least_error = np.zeros(len(angles)), np.zeros(len(angles)), math.inf
    images = torch.zeros(len(slices), 1, 1)
    for level, size in enumerate(grids):
        grid, pitch = coarse_grid(angles, beam, radius, size, cpu)
        size, width = grid.projector.size, grid.projector.columns
        smooth = gaussian_filter1d(stack, max(0.5 * pitch, 0.8), mode="nearest")
        weights = torch.tensor([_TV_STRENGTH * one.survey.tv_weight / size / pitch for one in slices])[:, None, None]
        images = interpolate(images[:, None], (size, size), mode="bilinear")[:, 0] * (images.shape[-1] / size)
        model, pace = grid.projector.project(images).numpy(), np.zeros(len(angles))
        halves = (np.arange(width) >= width // 2)[:, None] == [False, True]
        for step in range(_STEPS):
            offsets = (np.arange(width) - middle(width)) * pitch
            at = centers[:, None, None] + shifts[:, None] + offsets
            data, inside = _sampled(smooth, at), np.minimum(at, columns - 1 - at)
            if level + step == 0:  # Beyond the detector, the views fade out towards the grid's rim.
                beyond = np.maximum(-inside, 0)
                known = np.cos(np.minimum(beyond / np.maximum(radius - np.abs(offsets) + beyond, 8), 1) * math.pi / 2)
            else:
                known = np.clip(inside / pitch + 1, sees_all, 1)
            misfit = torch.as_tensor((data - model) * known, dtype=torch.float32)
            images = grid.solve(images, misfit, weights, _ITERATIONS if step else _FIRST_ITERATIONS, sees_air)
            model, window = grid.projector.project(images).numpy(), np.clip(inside / pitch / 3, 0, 1)
            rest, slope = (
                _sharpened(part * window, sees_all) for part in (model - data, np.gradient(model, pitch, axis=-1))
            )
            change, errors = _fit(*((slope * part).sum(0) @ halves for part in (rest, slope)))
            change = _without(change, motions * [0, 1, 1], motions)
            if not step:
                if (error := float(errors.std())) > 1.5 * least_error:  # A finer grid adds only noise.
                    return _finished(shifts, trust, motions)
                least_error = min(least_error, error)
                trust = np.maximum(trust, _trust(change, errors, _LEAST_ERROR * pitch))
                if not trust.any():
                    break
            change = idct(dct(change - change.mean()) * (trust > 0)) + change.mean()
            pace = np.clip(change, -pitch, pitch) + _MOMENTUM * pace * (step < _STEPS - 1)
            shifts = shifts + pace
        if pitch < 1.1:
            break
    return _finished(shifts, trust, motions)


def shifts_along(profiles: np.ndarray, angles: np.ndarray, invariant: bool) -> np.ndarray:
    """Rows by which each view has moved, from the sums of its adjacent rows, `(views, rows)`, in the order of taking.

    Args:
        invariant: whether all views of a steady scan have the same sums, as with a parallel beam that sees the whole
            object. Otherwise a feature rises and falls with each turn, so what does so is not taken for a shift.
    """
    views, rows = profiles.shape
    shifts = np.zeros(views)
    if rows < FEWEST_ROWS or views < FEWEST_ROWS:
        return shifts
    waves = np.array([wave(order * angles) for order in (1, 2, 3) for wave in (np.cos, np.sin)]).T
    # The trend is penalised a little, as less than a full turn hardly tells it from the waves.
    terms = np.c_[np.ones(views), waves, np.linspace(-1, 1, views)]
    terms = np.r_[terms, [[0] * 7 + [0.05 * math.sqrt(views)]]]
    for blur in (blur for blur in _BLURS if rows >= 12 * blur):
        edges, slopes = (gaussian_filter1d(profiles, blur, order=order, mode="nearest") for order in (1, 2))
        for _ in range(_STEPS):
            at = np.arange(rows) + shifts[:, None]
            window = np.clip((np.minimum(at, rows - 1 - at) - 1.5 * blur) / 2, 0, 1) + 1e-9
            moved = [_sampled(part, at) for part in (edges, slopes)]
            usual, slope = ((part * window).sum(0) / window.sum(0) for part in moved)
            power = (slope**2 * window.mean(0)).cumsum()
            parts = np.eye(_PARTS)[(_PARTS * power / (1.000001 * power[-1] + 1e-300)).astype(int)]
            change, errors = _fit(*((slope * part * window) @ parts for part in (usual - moved[0], slope)))
            shifts = np.clip(shifts + np.clip(change, -blur, blur), -rows / 4, rows / 4)
            shifts -= shifts.mean()
    # Where the views differ about as much as their mean has structure, as along rods, there is nothing to match.
    if np.sum((moved[0] - usual) ** 2 * window) >= 0.5 * np.sum((usual - usual.mean()) ** 2 * window):
        return 0 * shifts
    if not invariant:
        shifts, errors = (_without(np.r_[part, 0], terms * (np.arange(8) < 7), terms)[:-1] for part in (shifts, errors))
    return _finished(shifts, _trust(shifts, errors, 0.02), terms[:-1, :1])


def _fit(pulls: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the normal equations of each view's parts, `(views, parts)`: its shift, and a sample of that one's error."""
    total = weights.sum(1) + 1e-30
    shifts = pulls.sum(1) / total
    signs = (-1) ** np.arange(pulls.shape[1])
    balance = np.clip(np.abs(weights @ signs) / total, 0, 0.99)
    return shifts, (pulls - weights * shifts[:, None]) @ signs / total / np.sqrt(1 - balance**2)


def _trust(shifts: np.ndarray, errors: np.ndarray, least: float) -> np.ndarray:
    """A Wiener filter on the cosine transform over time, which is 0 in each octave that does not stand out."""
    signal, chance = (dct(part - part.mean(), norm="ortho") ** 2 for part in (shifts, errors))
    octaves = np.log2(np.clip(np.arange(len(shifts)) / 4, 1, max(len(shifts) / 6, 1))).astype(int)
    count = np.bincount(octaves)
    noise = np.maximum(np.bincount(octaves, chance) / count, chance.mean()) + least**2
    ratio = np.bincount(octaves, signal) / count / noise
    trust = np.where(ratio > (1 + _DEVIATIONS * np.sqrt(2 / count)) ** 2 / 1.5, 1 - 1 / (ratio + 1e-30), 0)
    # Jitter is as strong in the slow octaves, whose few terms cannot show it.
    return np.maximum(trust, trust[-1] * (trust[-1] > 0.9))[octaves]


def _finished(shifts: np.ndarray, trust: np.ndarray, idle: np.ndarray) -> np.ndarray:
    return _without(idct(dct(shifts - shifts.mean()) * trust), idle, idle)


def _without(values: np.ndarray, removed: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`values` less the part of their fit to `terms` that lies in `removed`, which is `terms` with some zeroed."""
    return values - removed @ np.linalg.lstsq(terms, values, rcond=None)[0]


def _sharpened(views: np.ndarray, whole: bool) -> np.ndarray:
    """Edges tell a shift, and broad shapes a wrong reconstruction, above all of an object that is not `whole`."""
    width = views.shape[-1]
    cycles = np.arange(width + 1) / 2
    response = np.sqrt(cycles + 2) * (1 - np.exp(-((cycles / (1e-9 if whole else _CUT_OFF * width)) ** 2)))
    return np.fft.irfft(np.fft.rfft(views, 2 * width) * response)[..., :width]


def _sampled(lines: np.ndarray, at: np.ndarray) -> np.ndarray:
    at = np.clip(at, 0, lines.shape[-1] - 1.001)
    left, right = (np.take_along_axis(lines, at.astype(int) + side, -1) for side in (0, 1))
    return left + (at % 1) * (right - left)
