"""Rays that few photons pass, or none: a logarithm without bias, and the shadows of what stops the beam."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import digamma

_WINDOW = 11  # columns whose photons are pooled
_PLENTY = 64  # photons a pixel, from which on the plain logarithm is taken
_TERMS = np.arange(1, _WINDOW * _PLENTY)
_EXCESS = np.cumsum(((1 - 1 / _WINDOW) ** _TERMS / _TERMS)[::-1])[::-1]  # by the window's sum S: Σ over k > S


def log_of_mean(photons: np.ndarray) -> np.ndarray:
    """ln λ from Poisson counts N of mean λ, (..., columns). The bias is under 0.02 from a quarter of a photon on.

    ψ(N + 1) is too high by the exponential integral E₁(λ). From the sum S of n neighbouring columns, Σ (1 − 1/n)ᵏ / k
    over k > S estimates E₁(λ) − E₁(nλ), and vanishes wherever one of them is bright.
    """
    pooled = uniform_filter1d(photons, _WINDOW, output=float, mode="reflect") * _WINDOW
    # Read noise takes counts below zero, where ψ has its pole.
    own = digamma(np.maximum(photons, 0) + 1.0) + np.clip(photons, -2, 0)
    return own - np.interp(pooled, _TERMS - 1, _EXCESS)
