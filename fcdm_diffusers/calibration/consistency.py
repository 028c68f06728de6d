"""The score that all models of the instrument share: how much of the views no object at all can explain.

The views of anything within a disc are sums of sin((n + 1) arccos t) · exp(i m θ), with |m| ≤ n and n − m even, where
t is a ray's offset over the disc's radius and θ its angle. These are the Helgason–Ludwig conditions. The smooth part of
the views is fitted with the low orders n, by linear least squares. No prior on the object takes part, so a scan that is
consistent cannot be improved, however odd its sample.

Each column's mean over the views is left out, since rings in the sample and stripes of the detector look alike there.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.fft import dct
from scipy.linalg import cho_factor, cho_solve
from scipy.signal.windows import dpss

from .air import Air, contrast_of, noise_of

_ORDERS, _BAND, _MOST_MODES = 32, 0.8, 40
_RIDGE = 1e-6
_WIDER = 2.0  # The radius of a sample that overflows, over the detector's reach.
_OVERFLOW, _AS_REDUNDANT = 0.25, 0.85
_UNSEEN, _UNSEEN_LEVEL = 2e-4, 0.01  # Of the contrast: a misfit, and a level of the air, that do not show in a slice.
_PROBES, _SLOW = 4, 12  # The second is in half cycles over the scan.
_DEVIATIONS, _LOUD = 4.0, 1.3


@dataclass(frozen=True)
class Rays:
    """Where the rays of a circular scan lie. Lengths are in columns."""

    angles: tuple[float, ...]
    center: float
    bend: float = 0.0
    """The sense over the source's distance, and 0 for a parallel beam."""
    facing: float | None = None
    """The column that faces the source squarely, if that is not the axis'."""
    slant: float = 0.0
    """Radians by which the detector is turned about the axis' column."""

    def fan_angles(self, columns: np.ndarray) -> np.ndarray:
        facing = self.center if self.facing is None else self.facing
        at = (columns - facing) * self.bend
        from_normal = np.arctan2(at * math.cos(self.slant), 1 + at * math.sin(self.slant))
        return from_normal - math.atan((self.center - facing) * self.bend)

    def offsets(self, columns: np.ndarray) -> np.ndarray:
        return np.sin(self.fan_angles(columns)) / self.bend if self.bend else columns - self.center


@dataclass(frozen=True, eq=False)
class Sample:
    """A few binned rows, `(rows, views, columns)` with the views in order along their arc, and their rays."""

    views: np.ndarray
    rays: Rays
    air: Air
    """What all the rows have of it."""
    linear: np.ndarray | None = None
    """The views before a curve was applied to them, which raises their noise."""

    def along(self, **changes: Any) -> "Sample":
        return replace(self, rays=replace(self.rays, **changes))

    @property
    def outer_edges(self) -> tuple[int, ...]:
        """Their columns. With the axis near one edge, the sample is meant to cross that edge."""
        off = float(self.rays.center) / self.air.columns - 0.5
        return (0,) * (off > -0.1) + (-1,) * (off < 0.1)

    @property
    def airless_edges(self) -> tuple[int, ...]:
        return tuple(edge for edge in self.outer_edges if not (self.air.left, self.air.right)[edge])

    @property
    def crossed_edges(self) -> tuple[int, ...]:
        """The outer edges, if none of them has air."""
        return self.outer_edges if self.airless_edges == self.outer_edges else ()

    def height_at(self, edges: tuple[int, ...]) -> float:
        """How high the sample stands there, over its contrast."""
        height = np.percentile(np.abs(self.views[..., list(edges)]), 90, axis=1).max() if edges else 0.0
        return float(height / (max(map(contrast_of, self.views)) + 1e-30))


class Score:
    """The misfit of samples like the first beyond their noise, in line integrals a pixel.

    A floor is added in quadrature, so that no gain counts that is due to chance or too small to show.
    """

    def __init__(self, first: Sample) -> None:
        _, count, columns = first.views.shape
        overflow = first.height_at(first.airless_edges)
        self.contrast, self.is_truncated = max(map(contrast_of, first.views)), overflow > _OVERFLOW
        self._wider = _WIDER if self.is_truncated else 1.03 + overflow
        # The disc keeps its size, since a wider one would explain more of any flaw.
        self._ends = np.array([first.air.left - 0.5, columns - first.air.right - 0.5]) - first.rays.center
        self._arc = min(np.ptp(first.rays.angles), 2 * math.pi)
        self._edges, self._orders = np.arange(columns + 1) - 0.5, min(_ORDERS, max(columns // 2, 8))
        radius = self._radius(first.rays)
        band = _BAND * self._orders / radius * max(1 - radius * abs(first.rays.bend), 0.4)
        width = float(np.clip(band * columns / (2 * math.pi), 2, min(_MOST_MODES / 2, columns / 4)))
        # These tapers hold the low frequencies alone, and vanish at the detector's edges.
        self._modes = dpss(columns, width, int(2 * width) - 2)
        self._fit, self._air = lru_cache(maxsize=4)(self._factorised), first.air.mask & (not first.airless_edges)
        self._rim = [at for at in (0, 1, -2, -1) if self._air[at]]
        self._probes = np.random.default_rng(0).standard_normal((_PROBES, count, len(self._modes)))
        self._slow = 1 / np.hypot(1, np.arange(count) / min(_SLOW, count / 4))[:, None]
        self.noise = noise_of(first.views) * math.sqrt(len(self._modes) / columns)
        self.redundancy = self._redundancy(first.rays)
        """The share of the smooth views that the rest of them fix."""

    def __call__(self, sample: Sample) -> float:
        slow, chance, fast = self._parts(sample)
        air = np.sum(self._level_of_air(sample.views) ** 2)
        # A shorter arc, and any rays that are less redundant, would explain more of any flaw, so they are held to more.
        shorter = max(self._arc / np.ptp(sample.rays.angles), 1)
        looser = max(_AS_REDUNDANT * self.redundancy / self._redundancy(sample.rays), 1)
        floor = self._floor(chance, len(slow))
        return math.sqrt(self._excess(slow, chance, fast) * shorter**4 + air + floor**2) * looser**2

    def _redundancy(self, rays: Rays) -> float:
        return float(np.mean(self._unexplained(self._probes[:1], rays) ** 2)) + 1e-12

    def floor(self, sample: Sample) -> float:
        return self._floor(self._parts(sample)[1], len(sample.views))

    def _floor(self, chance: float, rows: int) -> float:
        deviation = chance * math.sqrt(2 / (rows * len(self._modes) * np.sum(self._slow**2)))
        return math.sqrt(_DEVIATIONS * deviation + (_UNSEEN * self.contrast) ** 2 + 1e-30)

    def misfit(self, sample: Sample) -> float:
        """Without the floor, and whatever the air's level."""
        return math.sqrt(self._excess(*self._parts(sample)))

    def residual(self, sample: Sample) -> np.ndarray:
        """What a model's parameters are fitted to, by least squares."""
        return self._parts(sample)[0].ravel()

    def axis_error(self, sample: Sample) -> float:
        """The standard error in columns of an axis that is fitted to the `residual`, were all of that noise."""
        here, there = (self._parts(sample.along(center=sample.rays.center + step))[0] for step in (0, 0.05))
        slope = (there - here) / 0.05
        deviation = np.linalg.norm(here) / math.sqrt(len(here) * len(self._modes) * np.sum(self._slow**2))
        return float(deviation * np.linalg.norm(slope * self._slow) / (np.sum(slope**2) + 1e-30))

    def variation(self, sample: Sample) -> float:
        """How much the smooth views change with the angle, in the misfit's units."""
        smooth = sample.views @ self._modes.T
        return float(np.linalg.norm(smooth - smooth.mean(1, keepdims=True))) / math.sqrt(sample.views.size)

    def _excess(self, slow: np.ndarray, chance: float, fast: float) -> float:
        """Most flaws change slowly from view to view. Flicker and jitter do not, and stand out from pixel noise."""
        return max(float(np.sum(slow**2)) - chance, 0) + max(fast - (_LOUD * self.noise) ** 2, 0)

    def _parts(self, sample: Sample) -> tuple[np.ndarray, float, float]:
        """The residual's slow part along the angle, what noise adds to its power, and the power of the fast part.

        White noise is sent the same way, so that no rays are favoured for leaving less of it.
        """
        views, count = sample.views, sample.views.shape[1]
        smooth = [part @ self._modes.T for part in (views, sample.linear) if part is not None]
        rests = dct(self._unexplained(np.concatenate([self._probes, *smooth]), sample.rays), norm="ortho", axis=1)
        probes, rest, linear = rests[:_PROBES], rests[_PROBES:][: len(views)], rests[-len(views) :]
        white, own, before = (float(np.mean(part[:, count // 2 :] ** 2)) + 1e-30 for part in (probes, rest, linear))
        share = len(self._modes) / views.shape[2]
        slow_share = float(np.mean((probes * self._slow) ** 2)) / np.mean(self._slow**2) + 1e-3
        slow = rest * self._slow * math.sqrt(before / own / slow_share / views.size)
        fast = share * before / (white + 1e-3)
        return slow, fast * float(np.mean(self._slow**2)), fast

    def _level_of_air(self, views: np.ndarray) -> np.ndarray:
        """Rays that miss the sample must be zero, as far as the pixels' unequal gains tell."""
        if not self._air.any():
            return np.zeros(0)
        air = views.mean(1)[:, self._air]
        steps = np.median(np.abs(np.diff(air)), 1) if air.shape[1] > 1 else 0
        # What is faint and near the air's inner end may be the sample's.
        level = np.minimum(np.sqrt(np.mean(air**2, 1)), np.abs(views.mean(1)[:, self._rim]).mean(1))
        excess = level - 2 * steps - _UNSEEN_LEVEL * self.contrast
        return np.maximum(excess, 0) * math.sqrt(self._air.mean() / len(air))

    def _radius(self, rays: Rays) -> float:
        return self._wider * float(np.abs(rays.offsets(rays.center + self._ends)).max()) + 1

    def _unexplained(self, smooth: np.ndarray, rays: Rays) -> np.ndarray:
        across, around, factor = self._fit(rays)
        smooth = smooth - smooth.mean(1, keepdims=True)
        pulls = ((smooth @ across) * around).sum(1)
        real, imaginary = np.split(cho_solve(factor, np.c_[pulls.real, pulls.imag].T, check_finite=False).T, 2, 1)
        return smooth - ((around * (real - 1j * imaginary)[:, None]) @ across.T).real

    def _factorised(self, rays: Rays) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, bool]]:
        """A term's views are the product of a part along the detector and one along the angle, even in a fan."""
        n, m = np.array([(n, m) for n in range(1, self._orders + 1) for m in range(n, 0, -2)]).T
        turn = np.arccos(np.clip(rays.offsets(self._edges) / self._radius(rays), -1, 1))[:, None]
        orders, harmonics = np.arange(1, self._orders + 1), np.arange(self._orders + 1)
        integrals = np.sin(orders * turn) / orders - np.sin((orders + 2) * turn) / (orders + 2)
        means = np.diff(integrals, axis=0) / np.diff(rays.offsets(self._edges))[:, None] * (self._radius(rays) / 2)
        fan = np.exp(1j * np.outer(rays.fan_angles(self._edges[1:] - 0.5), harmonics))
        across, waves = self._modes @ (means[:, n - 1] * fan[:, m]), np.exp(1j * np.outer(rays.angles, harmonics))
        waves -= waves.mean(0)
        pairs = np.ix_(m, m)
        mixed = (across.conj().T @ across) * (waves.conj().T @ waves)[pairs]
        alike = (across.T @ across) * (waves.T @ waves)[pairs]
        plus, minus = (mixed + alike) / 2, (mixed - alike) / 2
        normal = np.block([[plus.real, plus.imag], [plus.imag.T, minus.real]])
        normal[np.diag_indices_from(normal)] += (
            _RIDGE * normal.diagonal().max() * (np.r_[n, n] / self._wider**2) ** 2 + 1e-30
        )
        return across, waves[:, m], cho_factor(normal, overwrite_a=True, check_finite=False)
