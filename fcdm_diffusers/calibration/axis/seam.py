"""The axis of half a turn, from how smoothly the views go over into their mirror images.

At each frequency along the detector, a sinogram is a smooth function of the angle whose value half a turn later is
its complex conjugate, if phases are counted from the axis. Modelled as a Gaussian process with noise, that gives the
likelihood of every axis at once, in which each view and frequency counts for what it knows.
"""

import math
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...geometry.angles import middle
from .slices import SEARCHED, Match, Slice

_END_VIEWS = 32  # Views further than this from either end add next to nothing.
_BAND_RATIO = 1.35
# Of these, each band of frequencies takes the likeliest: how fast it changes with the angle, and its share of noise.
_RATES, _NOISES = np.geomspace(0.5, 150, 12), np.geomspace(1e-3, 30, 10)
_OVERCOUNT = 4  # Padding, and an object narrower than the detector, make neighbouring frequencies say the same.
_STEPS = 16  # Axes tried in each column.


def match_seam(slices: list[Slice], angles: np.ndarray) -> Match:
    """The likeliest axis that these slices of a parallel beam share."""
    columns = slices[0].survey.columns
    ends = np.r_[:_END_VIEWS, -_END_VIEWS:0] if len(angles) > 2 * _END_VIEWS else np.arange(len(angles))
    slopes = [np.diff(one.without_stripes[ends]) for one in slices]  # They are free of air's level.
    whole = _match(slopes, angles[ends])
    if not slices[0].truncated:
        return whole
    # Where the detector cuts the object's bulk off, the cut misleads; without the bulk, little may be left.
    detail = _match([part - gaussian_filter1d(part, 0.1 * columns) for part in slopes], angles[ends])
    better, worse = sorted((whole, detail), key=lambda found: found.error)
    share = better.error**2 / (better.error**2 + worse.error**2 + 1e-30)
    apart = worse.center - better.center
    return replace(better, center=better.center + share * apart, error=math.hypot(better.error, share * apart))


def _match(slopes: list[np.ndarray], angles: np.ndarray) -> Match:
    columns = slopes[0].shape[1] + 1
    terms = np.sum([_terms(_spectra(part), angles) for part in slopes], axis=0)
    centers = np.arange(_STEPS * columns) / _STEPS
    searched = np.abs(centers - middle(columns)) <= (SEARCHED + 0.05) * columns
    likelihood = np.fft.irfft(np.r_[0, terms], len(centers))[searched] * (len(centers) / 2)
    centers, peak = centers[searched], likelihood.max()
    center = float(centers[likelihood.argmax()])

    # Two errors: how wide the likelihood is, and how far the frequencies are from agreeing, where the model is off.
    posterior = np.exp((likelihood - peak) / _OVERCOUNT)
    width = np.average((centers - center) ** 2, weights=posterior)
    rates = 2 * math.pi * np.arange(1, len(terms) + 1) / columns
    aligned = terms * np.exp(1j * rates * center)
    scatter = 3 * np.sum((aligned.imag * rates) ** 2) / (np.sum(aligned.real * rates**2) ** 2 + 1e-30)
    total = np.abs(terms).sum() + 1e-30
    return Match(center, math.sqrt(width + scatter), float(peak / total), float(-likelihood.min() / total))


def _spectra(slopes: np.ndarray) -> np.ndarray:
    """In steps of half a cycle across the detector, without the mean."""
    columns = slopes.shape[1] + 1
    cycles = np.arange(1, min(max(columns // 2, 8), 400))
    inside = np.minimum(np.arange(1, columns), np.arange(1, columns)[::-1]) / (0.05 * columns)
    spectra = np.fft.rfft(slopes * np.sin(np.minimum(inside, 1) * math.pi / 2) ** 2, 2 * columns)[:, cycles]
    return spectra * np.exp(-0.5j * math.pi * cycles / columns)  # A slope lies between two columns.


def _terms(spectra: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The Fourier coefficients of the log-likelihood as a function of the axis."""
    process = _process_at(angles.tobytes())
    bands = np.unique(np.log(np.arange(spectra.shape[1]) + 5) // math.log(_BAND_RATIO), return_inverse=True)[1]
    members = np.eye(bands.max() + 1)[bands]

    # The fit uses no mirror image, so it does not depend on the axis.
    scales, misfits = np.empty((2, len(_RATES), len(_NOISES), members.shape[1]))
    for place, (values, vectors) in enumerate(process.modes):
        variances = values + _NOISES[:, None]
        power = ((vectors.T @ spectra.real) ** 2 + (vectors.T @ spectra.imag) ** 2) @ (members / members.sum(0))
        scales[place] = (1 / variances) @ power / len(angles) + 1e-30
        misfits[place] = np.log(scales[place]) + np.log(variances).mean(1, keepdims=True)

    terms = np.empty(spectra.shape[1], complex)
    for band in range(members.shape[1]):
        fast, noisy = np.unravel_index(misfits[..., band].argmin(), misfits.shape[:2])
        part, difference = spectra[:, bands == band], process.difference(int(fast), int(noisy))
        contrast = difference @ part.real + 1j * (difference @ part.imag)
        terms[bands == band] = (part * contrast).sum(0) / (2 * scales[fast, noisy, band])
    return terms


class _Process:
    """The matrices of the Gaussian process at these angles, which all slices share."""

    def __init__(self, angles: bytes) -> None:
        apart = np.subtract.outer(*[np.frombuffer(angles)] * 2) / 2
        self._direct, self._mirrored = -2 * np.sin(apart) ** 2, -2 * np.cos(apart) ** 2
        self.modes = [np.linalg.eigh(_kernel(self._direct, rate)) for rate in _RATES]
        self.difference = cache(self._difference)

    def _difference(self, fast: int, noisy: int) -> np.ndarray:
        """The precision of the part that is even about the axis, less that of the odd part."""
        own = _kernel(self._direct, _RATES[fast]) + _NOISES[noisy] * np.eye(len(self._direct))
        across = _kernel(self._mirrored, _RATES[fast])
        return np.linalg.inv(own + across) - np.linalg.inv(own - across)


_process_at = lru_cache(maxsize=1)(_Process)


def _kernel(exponents: np.ndarray, rate: float) -> np.ndarray:
    return np.exp(np.maximum(exponents * rate**2, -60))  # Denormal numbers would slow the solves.
