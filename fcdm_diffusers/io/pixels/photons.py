"""Rays that few photons pass: how many counts a photon leaves, and a logarithm without bias."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import digamma

PLENTY = 64  # photons a pixel, from which on the plain logarithm is taken
_WINDOW = 11  # columns whose photons are pooled
_TERMS = np.arange(1, _WINDOW * PLENTY)
_EXCESS = np.cumsum(((1 - 1 / _WINDOW) ** _TERMS / _TERMS)[::-1])[::-1]  # by the window's sum S: Σ over k > S
_FEWEST_NEGATIVES = 20


def log_of_mean(photons: np.ndarray) -> np.ndarray:
    """ln λ from Poisson counts N of mean λ, (..., columns). The bias is under 0.03 from 0.3 photons on.

    ψ(N + 1) is too high by the exponential integral E₁(λ). From the sum S of n neighbouring columns, Σ (1 − 1/n)ᵏ / k
    over k > S estimates E₁(λ) − E₁(nλ), and vanishes wherever one of them is bright.
    """
    pooled = uniform_filter1d(photons, _WINDOW, output=float, mode="reflect") * _WINDOW
    # Read noise takes counts below zero, where ψ has its pole.
    own = digamma(np.maximum(photons, 0) + 1.0) + np.clip(photons, -2, 0)
    return own - np.interp(pooled, _TERMS - 1, _EXCESS)


def photon_size(transmission: np.ndarray, gain: np.ndarray) -> float:
    """The counts that a photon leaves: their variance over their mean. `gain`, flat − dark, is (rows, columns).

    The object's structure can only add to the variance of (views, rows, columns), so the quietest band decides.
    """
    transmission, sizes = transmission[: 2**20 // transmission[0].size + 8], []
    gain = np.broadcast_to(gain, transmission.shape[1:])
    steps = np.diff(transmission, axis=0)
    for lag, allowance in [(1, 2), (2, 1)]:  # A scintillator spreads a photon over its neighbours.
        inner = np.s_[..., lag:-lag]
        squares = (steps[..., 2 * lag :] - 2 * steps[inner] + steps[..., : -2 * lag]).astype(float) ** 2 / 12
        bands = (np.array_split(part, 4, -1) for part in (squares * gain[inner], transmission[1:][inner]))
        for variance, mean in zip(*bands, strict=True):
            known = np.isfinite(variance)
            if mean[known].sum() > 0:
                uneven = variance[variance > 0]  # Noise is in most of these pixels, and edges in few.
                total = min(uneven.sum(), 8 * len(uneven) * np.median(uneven)) if len(uneven) else 0
                sizes.append(allowance * total / mean[known].sum(dtype=float))
    size = float(min(sizes, default=0))
    return 1.0 if 0.8 < size < 1.2 and np.nanmax(gain) > 1 else max(size, 1e-7 * float(np.nanmax(gain, initial=1)))


def read_noise(photons: np.ndarray) -> float:
    """The deviation of a pixel that no photon reaches, in photons, from those that fell below the dark."""
    below = photons[photons < 0]
    return float(np.median(below)) / -0.6745 if len(below) >= _FEWEST_NEGATIVES else 0.0


def logarithm(photons: np.ndarray, plenty: float) -> np.ndarray:
    """ln of finite `photons`, (views, columns): plain where their neighbourhood has `plenty`, else without bias."""
    plain = np.clip(2 * uniform_filter1d(photons, _WINDOW) / plenty - 1, 0, 1) * (photons >= 3)
    return plain * np.log(np.maximum(photons, 3)) + (1 - plain) * log_of_mean(photons)
