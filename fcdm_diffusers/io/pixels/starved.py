"""From one row's transmission to its line integrals, where some rays have few photons or none.

A pixel without a count is a measurement among dim neighbours. Among bright ones it is dead, or lies in the shadow of
something opaque, such as metal, and then says only that the line integral is at least so high.
"""

import numpy as np
from scipy.ndimage import binary_closing, binary_propagation, grey_opening, maximum_filter1d, uniform_filter1d

from .photons import PLENTY, logarithm, read_noise
from .repair import interpolate_gaps

_ALONG_VIEWS = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]], bool)
_EMPTY, _DIM, _BRIGHT = 0.5, 3, 20  # photons
_LONGEST_BY_CHANCE = 25  # columns without a photon
_FLANK, _WALL, _DENSE = 0.1, 0.5, 3.5  # rises of the line integral: to a neighbour, and over the surroundings
_FEWEST_SHADOWED = 0.1  # of the views


def line_integrals(transmission: np.ndarray, beam: np.ndarray, frozen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals (views, columns), NaN where a pixel measured nothing, and the mask of opaque shadows.

    Args:
        transmission: NaN where a pixel is known to be bad.
        beam: the photons of each column without the object.
        frozen: the columns that hold one value through the scan.
    """
    shadow = np.zeros(transmission.shape, bool)
    if not (np.fmin.reduce(transmission) * beam < PLENTY).any():
        return _plain(transmission, frozen), shadow
    photons = transmission * beam
    photons[(photons < -6) & (transmission < -0.05)] = np.nan  # a program's mark, not noise
    photons[:, frozen & ~(np.abs(photons) < _EMPTY).all(0)] = np.nan
    bad = np.isnan(photons) | frozen
    if not (photons[~bad] < PLENTY).any():
        return _plain(np.where(bad, np.float32(np.nan), transmission), frozen), shadow

    noise = read_noise(photons[~bad])
    unit = max(noise, 1)
    unknown = np.isnan(photons)
    beam, photons = np.where(np.isnan(beam), np.nanmean(beam), beam) / unit, photons / unit
    interpolate_gaps(photons, np.arange(len(photons)))
    integrals = (np.log(beam) - logarithm(photons, max(PLENTY / unit, 8))).astype(np.float32)

    empty = (photons < _EMPTY) & ~unknown
    deserted = uniform_filter1d(photons, _LONGEST_BY_CHANCE) * _LONGEST_BY_CHANCE < _EMPTY
    stopped = _runs(empty & (deserted | (maximum_filter1d(photons, 7) > _BRIGHT)), empty)
    if stopped.any():
        shadow = _shadows(integrals, photons, stopped, frozen)
    integrals[(bad | stopped) & ~shadow | unknown] = np.nan
    return integrals, shadow & ~unknown


def _plain(transmission: np.ndarray, frozen: np.ndarray) -> np.ndarray:
    integrals = np.log(transmission)
    integrals[:, frozen] = np.nan
    return np.negative(integrals, out=integrals)


def _shadows(integrals: np.ndarray, photons: np.ndarray, stopped: np.ndarray, frozen: np.ndarray) -> np.ndarray:
    """The `stopped` rays that an object casts, with their flanks. Dropouts are single, have no flank, or are rare."""
    padded = np.pad(integrals, ((0, 0), (1, 1)), "edge")
    rise = integrals - np.minimum(padded[:, :-2], padded[:, 2:]) - 3 * np.sqrt(2 / np.maximum(photons, 1))
    moving = stopped & ~frozen
    signs = (moving[:, 1:] & stopped[:, :-1]) | (moving[:, :-1] & stopped[:, 1:])
    signs = np.pad(signs, ((0, 0), (0, 1))) | maximum_filter1d((rise > _WALL) & ~stopped, 3)
    cores = _runs(signs & stopped, stopped) & (stopped.mean(1, keepdims=True) < 0.9)
    if cores.any(1).mean() < _FEWEST_SHADOWED:
        return np.zeros_like(stopped)
    cores |= stopped & (cores.mean(0) > 2 * _FEWEST_SHADOWED) & frozen
    # What stops the beam one way nearly does so the other way, and would streak the slice as much.
    cores |= (integrals - grey_opening(integrals, (1, integrals.shape[1] // 4 | 1)) > _DENSE) & ~stopped
    shadows = _runs(cores, cores | (photons < _DIM) | (rise > _FLANK))
    # A ray or two between two shadows graze both, and a bridge that rested on them would be far too high.
    return shadows | binary_closing(shadows, np.ones((1, 3), bool))


def _runs(seeds: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The stretches of `within`, in each view, that hold a seed."""
    return binary_propagation(seeds, _ALONG_VIEWS, within)
