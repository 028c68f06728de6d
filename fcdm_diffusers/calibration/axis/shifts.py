"""How far each view has moved, across the axis and along it.

Both are least-squares fits of a view's difference from a prediction to that prediction's slope. The parts of a view
give shifts of their own, and only as much is kept as these agree on, so a steady scan gets none.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d
from torch.nn.functional import interpolate

from ...geometry.angles import middle
from ...geometry.beams import FanBeam
from .reconstruction import coarse_grid, object_radius
from .slices import Slice

GRIDS = (48, 96, 192)
"""The widths on which the views are matched with a reconstruction, coarse to fine."""
FEWEST_ROWS = 12
_STEPS, _MOMENTUM = 8, 0.6
_FIRST_ITERATIONS, _ITERATIONS, _TV_STRENGTH = 14, 6, 3
_CUT_OFF = 0.08  # Cycles a pixel under which the views of a truncated object are not compared.
_LEAST_ERROR = 0.005  # Pixels of the grid.
_DEVIATIONS, _LEAST_RATIO = 4, 3.5  # By which the power of an octave of shifts stands out from that of their errors.
_BLURS, _PARTS = (4.0, 2.0, 1.0), 4  # Rows; and the parts of a profile.
_MATCHED_ROWS, _GRID_OF_SLABS = 12, 64

_Compare = Callable[[np.ndarray], tuple[np.ndarray, ...]]
"""From the shifts to both sides of their normal equations, each `(views, parts of a view)`."""


def shifts_across(
    slices: list[Slice], angles: np.ndarray, centers: np.ndarray, beam: FanBeam | None, grids: tuple[int, ...] = GRIDS
) -> np.ndarray:
    """Columns by which each view has moved, less a constant and a sinusoid, which only move the axis or the object.

    Args:
        slices: with their views in the order of their taking.
        centers: the axis of each slice.
    """
    stack, model = np.array([one.without_stripes for one in slices]), _Model(slices, angles, centers, beam)
    search, least_error = _Search(np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]), math.inf
    for size in grids:
        smooth = gaussian_filter1d(stack, model.refine(size), mode="nearest")

        def compare(shifts: np.ndarray, smooth: np.ndarray = smooth) -> tuple[np.ndarray, np.ndarray]:
            data = _sampled(smooth, at := model.columns(shifts))
            views = model.fit(data, at)
            rest, slope = (model.edges(part, at) for part in (views - data, np.gradient(views, model.pitch, axis=-1)))
            halves = (np.arange(data.shape[-1]) >= data.shape[-1] // 2)[:, None] == [False, True]
            return (slope * rest).sum(0) @ halves, (slope**2).sum(0) @ halves

        least_error = min(least_error, search.run(compare, model.pitch, _LEAST_ERROR * model.pitch, 1.5 * least_error))
        if model.pitch < 1.1:
            break
    return search.result()


def shifts_along(
    slab: np.ndarray,
    level: float,
    guide: Slice,
    angles: np.ndarray,
    centers: np.ndarray,
    beam: FanBeam | None,
    across: np.ndarray,
) -> np.ndarray:
    """Rows by which each view of adjacent rows, `(rows, views, columns)`, has moved. Each row is taken as a slice.

    Args:
        level: the row about which they are matched. A cone's is the source's, and the further rows count less.
        guide: one of the rows, which gives the units and the weight of total variation.
        across: the views' shifts across the axis.
    """
    count = min(_MATCHED_ROWS, len(slab) - 4)
    rows = np.arange(count) + int(np.clip(round(level - count / 2), 2, len(slab) - 2 - count))
    model, search = _Model([guide] * count, angles, centers[rows], beam), _Search(np.ones((len(angles), 1)))
    blur, at = model.refine(_GRID_OF_SLABS), model.columns(across)
    smooth = gaussian_filter1d((slab - guide.survey.baseline) / guide.survey.contrast, blur, mode="nearest")
    narrow = _sampled(smooth, at[count // 2][None] + (centers - centers[rows[count // 2]])[:, None, None])
    strays = (rows - level) * (model.radius / beam.focal_length / 2 if beam else 0)
    weights = 1 / (1 + strays**2)
    parts = (np.arange(at.shape[-1]) * 2 * _PARTS // at.shape[-1] % 2)[:, None] == [0, 1]
    for blur in _BLURS[1:]:
        lines = gaussian_filter1d(narrow, blur, axis=0, mode="nearest").transpose(2, 1, 0)

        def compare(shifts: np.ndarray, lines: np.ndarray = lines) -> tuple[np.ndarray, np.ndarray]:
            heights = rows + shifts[:, None]
            data = _sampled(lines, heights[None]).transpose(2, 1, 0)
            views, inside = model.fit(data, at), np.clip(np.minimum(heights, len(slab) - 1 - heights), 0, 1) * weights
            rest, slope = (model.edges(part, at) for part in (views - data, np.gradient(views, axis=0)))
            rest -= rest.mean(0)
            return tuple(np.einsum("vr,rvc->vc", inside, slope * part) @ parts for part in (rest, slope))

        search.run(compare, blur, 0.01)
        if not search.trust.any():
            break
    return search.result()


def shifts_of_sums(sums: np.ndarray) -> np.ndarray:
    """Rows by which each view has moved, from the sums of its adjacent rows, `(views, rows)`.

    With a parallel beam that sees the whole object, all views of a steady scan have the same sums.
    """
    rows, search, related = sums.shape[1], _Search(np.ones((len(sums), 1))), False
    for blur in (blur for blur in _BLURS if rows >= FEWEST_ROWS * blur):
        edges, slopes = (gaussian_filter1d(sums, blur, order=order, mode="nearest") for order in (1, 2))

        def compare(
            shifts: np.ndarray, parts: tuple = (edges, slopes), blur: float = blur
        ) -> tuple[np.ndarray, np.ndarray]:
            nonlocal related
            at = np.arange(rows) + shifts[:, None]
            window = np.clip((np.minimum(at, rows - 1 - at) - 1.5 * blur) / 2, 0, 1) + 1e-9
            moved = [_sampled(part, at) for part in parts]
            usual, slope = ((part * window).sum(0) / window.sum(0) for part in moved)
            # Where the views differ about as much as their mean has structure, as along rods, nothing is matched.
            related = np.sum((moved[0] - usual) ** 2 * window) < 0.5 * np.sum((usual - usual.mean()) ** 2 * window)
            power = (slope**2 * window.mean(0)).cumsum()
            shares = np.eye(_PARTS)[(_PARTS * power / (1.000001 * power[-1] + 1e-300)).astype(int)]
            return (slope * (usual - moved[0]) * window) @ shares, (slope**2 * window) @ shares

        search.run(compare, blur, 0.02)
    return search.result() * related


class _Search:
    """Gauss–Newton steps on the shifts, within the octaves of time in which they stand out from their errors.

    Args:
        idle: `(views, terms)`, the motions that cannot be told. The first is the constant.
    """

    def __init__(self, idle: np.ndarray) -> None:
        self._idle, (self._shifts, self.trust) = idle, np.zeros((2, len(idle)))

    def run(self, compare: _Compare, longest_step: float, least_error: float, most_error: float = math.inf) -> float:
        """Improve the shifts, unless their error, which is returned, is over `most_error`."""
        pace, error = np.zeros(len(self._idle)), math.inf
        for step in range(_STEPS):
            change, errors = _fit(*compare(self._shifts))
            mean, change = self._split(change)
            if not step:
                if (error := float(errors.std())) > most_error:
                    break
                self.trust = np.maximum(self.trust, _trust(change, errors, least_error))
                if not self.trust.any():
                    break
            change = self._split(idct(dct(change) * (self.trust > 0)))[1] + mean * (self._idle.shape[1] > 1)
            pace = np.clip(change, -longest_step, longest_step) + _MOMENTUM * pace * (step < _STEPS - 1)
            self._shifts = self._shifts + pace
        return error

    def result(self) -> np.ndarray:
        return self._split(idct(dct(self._split(self._shifts)[1]) * self.trust))[1]

    def _split(self, shifts: np.ndarray) -> tuple[float, np.ndarray]:
        """The constant, and what is no idle motion."""
        terms = np.linalg.lstsq(self._idle, shifts, rcond=None)[0]
        return terms[0], shifts - self._idle @ terms


class _Model:
    """Coarse slices with total variation, which follow the views as these are moved."""

    def __init__(self, slices: list[Slice], angles: np.ndarray, centers: np.ndarray, beam: FanBeam | None) -> None:
        self._surveys, self._angles, self._centers, self._beam = [one.survey for one in slices], angles, centers, beam
        self.radius, self._last = object_radius(slices[:3], centers[[0, -1]]), slices[0].survey.columns - 1
        self._sees_air, self._sees_all = (
            all(getattr(one, name) for one in self._surveys[:3]) for name in ("sees_air", "sees_all")
        )
        self._images = torch.zeros(len(slices), 1, 1)

    def refine(self, size: int) -> float:
        """Go on to a grid of up to `size` pixels. Returns the blur, in columns, that the views need for it."""
        self._grid, self.pitch = coarse_grid(self._angles, self._beam, self.radius, size, torch.device("cpu"))
        size, images = self._grid.projector.size, self._images
        self._images = interpolate(images[:, None], (size, size), mode="bilinear")[:, 0] * (images.shape[-1] / size)
        self._views, self._iterations = self._grid.projector.project(self._images).numpy(), _FIRST_ITERATIONS
        return max(0.5 * self.pitch, 0.8)

    def columns(self, shifts: np.ndarray) -> np.ndarray:
        """The detector's column of each of the grid's, `(slices, views, width)`."""
        width = self._grid.projector.columns
        return self._centers[:, None, None] + shifts[:, None] + (np.arange(width) - middle(width)) * self.pitch

    def fit(self, data: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Improve the slices, and return their views."""
        inside = np.minimum(at, self._last - at)
        if self._images.any():
            known = np.clip(inside / self.pitch + 1, self._sees_all, 1)
        else:  # Beyond the detector, the views fade out towards the grid's rim.
            beyond = np.maximum(-inside, 0)
            room = np.maximum(self.radius - np.abs(at - self._centers[:, None, None]) + beyond, 8)
            known = np.cos(np.minimum(beyond / room, 1) * math.pi / 2)
        weights = torch.tensor([one.tv_weight for one in self._surveys]) * (_TV_STRENGTH / 2 / self.radius)
        misfit = torch.as_tensor((data - self._views) * known, dtype=torch.float32)
        self._images = self._grid.solve(self._images, misfit, weights[:, None, None], self._iterations, self._sees_air)
        self._views, self._iterations = self._grid.projector.project(self._images).numpy(), _ITERATIONS
        return self._views

    def edges(self, views: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Edges on the detector tell a shift, and broad shapes a wrong slice, above all of a truncated object."""
        width, window = views.shape[-1], np.clip(np.minimum(at, self._last - at) / self.pitch / 3, 0, 1)
        cycles = np.arange(width + 1) / 2
        kept = 1 if self._sees_all else 1 - np.exp(-((cycles / (_CUT_OFF * width)) ** 2))
        return np.fft.irfft(np.fft.rfft(views * window, 2 * width) * np.sqrt(cycles + 2) * kept)[..., :width]


def _fit(pulls: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the normal equations of each view's parts, `(views, parts)`: its shift, and a sample of that one's error."""
    total = weights.sum(1) + 1e-30
    shifts = pulls.sum(1) / total
    signs = (-1) ** np.arange(pulls.shape[1])
    balance = np.clip(np.abs(weights @ signs) / total, 0, 0.99)
    return shifts, (pulls - weights * shifts[:, None]) @ signs / total / np.sqrt(1 - balance**2)


def _trust(shifts: np.ndarray, errors: np.ndarray, least: float) -> np.ndarray:
    """A factor on the cosine transform over time, which is 0 in each octave that does not stand out."""
    signal, chance = (dct(part - part.mean(), norm="ortho") ** 2 for part in (shifts, errors))
    octaves = np.log2(np.clip(np.arange(len(shifts)) / 4, 1, max(len(shifts) / 6, 1))).astype(int)
    count = np.bincount(octaves)
    noise = np.maximum(np.bincount(octaves, chance) / count, chance.mean()) + least**2
    ratio = np.bincount(octaves, signal) / count / noise
    least_ratio = np.maximum((1 + _DEVIATIONS * np.sqrt(2 / count)) ** 2 / 1.5, _LEAST_RATIO)
    trust = np.where(ratio > least_ratio, 1 - 1 / (ratio + 1e-30), 0)
    # Jitter is as strong in the slow octaves, whose few terms cannot show it. The slowest needs the clearest case.
    trust[int(trust[-1] < 0.9) :] = np.maximum(trust[int(trust[-1] < 0.9) :], trust[-1])
    return np.sqrt(trust)[octaves]


def _sampled(lines: np.ndarray, at: np.ndarray) -> np.ndarray:
    at = np.clip(at, 0, lines.shape[-1] - 1.001)
    left, right = (np.take_along_axis(lines, at.astype(int) + side, -1) for side in (0, 1))
    return left + (at % 1) * (right - left)
