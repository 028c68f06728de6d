"""The axis of a scan that measures its lines twice, from the match of each ray with the opposite one."""

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from ...geometry.angles import find_neighbours, middle
from ...geometry.beams import FanBeam
from ...physics.filters import blur
from ...physics.interpolation import blend_neighbours
from .slices import SEARCHED, Match, Slice, lowest, usual_step

_MOST_VIEWS = 192
_HALVES = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])  # The three ways to halve four sectors.


def mirror_center(slices: list[Slice], angles: np.ndarray) -> float:
    """The axis of a parallel beam's full turn, from the half of the views that have the nearest opposite."""
    stack = blur(torch.stack([one.views for one in slices]), 1.0)
    opposite = find_neighbours(angles, angles + math.pi)
    reach = opposite.distance.prod(0)  # Interpolation's error grows with this.
    rows = torch.as_tensor(reach <= np.median(reach) + 1e-9, device=stack.device)
    near, far = (
        part[:, rows].flatten(0, 1).cpu().double().numpy() for part in (stack, blend_neighbours(stack, opposite, 0))
    )
    centers, allowed = _candidates(near.shape[-1])
    return lowest(centers, _costs(_sums(near, far, np.ones_like(far)), near.var())[0][allowed])


def match_mirror(slices: list[Slice], angles: np.ndarray, beam: FanBeam | None, guess: float) -> Match:
    """The axis for any beam, with its error from halves of the views. A fan's angles are counted from `guess`."""
    columns = slices[0].survey.columns
    width = max(1.0, columns * max(1 / 256, min(slices[0].survey.noise, 0.2) / 8))
    stack = gaussian_filter1d(np.array([one.without_stripes for one in slices]), width, mode="nearest")
    rows = np.arange(0, len(angles), math.ceil(len(angles) / _MOST_VIEWS))
    fan = np.zeros(columns) if beam is None else beam.fan_angles(np.arange(columns), guess)
    far, distance = columns_at(stack, angles, angles[rows, None] + math.pi - 2 * fan)
    weights = np.broadcast_to(np.exp(-np.minimum((distance / (0.4 * usual_step(angles))) ** 2, 50)), far.shape)

    # Opposite views share a sector, and the sectors share the weight.
    order = np.argsort(np.mod(angles[rows], math.pi), kind="stable")
    share = weights[0, order].sum(1)
    sectors = np.empty(len(rows), int)
    sectors[order] = 4 * (share.cumsum() - share / 2) / (1.000001 * share.sum())
    parts = stack[:, rows], far, weights
    sums = np.array([_sums(*(part[:, sectors == one].reshape(-1, columns) for part in parts)) for one in range(4)])

    (centers, allowed), spread = _candidates(columns), stack.var()
    even, odd = (costs[allowed] for costs in _costs(sums.sum(0), spread))
    first, second = (
        np.array([lowest(centers, _costs(np.tensordot(half, sums, 1), spread)[0][allowed]) for half in halves])
        for halves in (_HALVES, 1 - _HALVES)
    )
    # Over a short overlap any slope is odd.
    best_odd = odd[np.abs(centers - middle(columns)) <= SEARCHED * columns].min()
    error = math.sqrt(np.mean((first - second) ** 2)) / 2
    return Match(lowest(centers, even), error, float(1 - even.min()), float(1 - best_odd))


def columns_at(stack: np.ndarray, angles: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column of `(..., views, columns)` interpolated to its own angles, `(targets, columns)`.

    Returns:
        The values, and about how far in radians each is from a measured view.
    """
    folded = np.mod(angles, 2 * math.pi)
    order = np.argsort(folded, kind="stable")
    order = np.r_[order[-1], order, order[0]]
    ring = folded[order] + np.r_[-2 * math.pi, np.zeros(len(angles)), 2 * math.pi]
    place = np.interp(np.mod(targets, 2 * math.pi), ring, np.arange(len(ring)))
    before = np.minimum(place.astype(int), len(ring) - 2)
    share, column = place - before, np.arange(stack.shape[-1])
    values = stack[..., order[before], column] * (1 - share) + stack[..., order[before + 1], column] * share
    return values, share * (1 - share) * np.diff(ring)[before]


def _candidates(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The axes, in half columns, about which a view and its mirror image overlap enough; and their mask."""
    allowed = np.convolve(np.ones(columns), np.ones(columns)) >= max(4, 0.04 * columns)
    return (np.arange(2 * columns - 1) / 2)[allowed], allowed


def _sums(near: np.ndarray, far: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For every axis, sums over the overlap of mirrored `near` and `far`: of 1, the values, squares and products."""
    length = 2 * near.shape[-1]
    ones, a, aa = (np.fft.rfft(part, length) for part in (np.ones(length // 2), near, near**2))
    w, b = np.fft.rfft(weights, length), np.fft.rfft(weights * far, length)
    bb = np.fft.rfft((weights * far**2).sum(0), length)
    spectra = [ones * w.sum(0), (a * w).sum(0) + ones * b.sum(0), (aa * w).sum(0) + ones * bb, (a * b).sum(0)]
    return np.fft.irfft(spectra, length)[:, :-1]


def _costs(sums: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The mismatch over the variance, for opposite rays that are equal and for ones that are each other's negative."""
    values, squares, products = sums[1:] / np.maximum(sums[0], 1e-9 * sums[0].max() + 1e-30)
    floor = 0.002 * spread  # Air matches air anywhere.
    variance = squares - values**2 / 2 + floor + 1e-30
    return (squares - 2 * products + floor) / variance, (squares + 2 * products - values**2 + floor) / variance
