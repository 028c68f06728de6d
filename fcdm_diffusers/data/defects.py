"""What an instrument does to ideal line integrals."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .phantoms import Generator, log_uniform


def _smooth_noise(rng: Generator, count: int, length: float) -> np.ndarray:
    noise = gaussian_filter1d(rng.standard_normal(count), length, mode="wrap")
    return (noise / np.sqrt(np.mean(noise**2))).astype(np.float32)


def _beam(rng: Generator, integrals: np.ndarray) -> np.ndarray:
    """Transmission after beam hardening, phase fringes, blur and scatter."""
    if rng.random() < 0.35:
        integrals = integrals * (1 - rng.uniform(0, 0.25) * integrals / integrals.max())
    if rng.random() < 0.3:
        edges = integrals - gaussian_filter1d(integrals, rng.uniform(0.7, 2.5), axis=1)
        integrals = integrals + log_uniform(rng, 0.3, 5) * edges
    transmission = np.exp(-integrals.clip(-1, 12))
    if rng.random() < 0.7:
        transmission = gaussian_filter1d(transmission, log_uniform(rng, 0.3, 2), axis=1)
    if rng.random() < 0.2:
        transmission += rng.uniform(0, 0.1) * (gaussian_filter1d(transmission, 12, axis=1) - transmission)
    return transmission


def _drift(rng: Generator, views: int, columns: int, peak: float) -> np.ndarray:
    """Slow changes of the flux and of the beam's profile since the flats were taken, as line integrals."""
    drift = np.zeros((views, columns), np.float32)
    if rng.random() < 0.5:
        drift += (
            peak
            * log_uniform(rng, 3e-4, 0.015)
            * _smooth_noise(rng, views, views * log_uniform(rng, 0.01, 0.3))[:, None]
        )
    for _ in range(rng.integers(3)):
        profile = _smooth_noise(rng, columns, log_uniform(rng, 0.5, columns / 4))
        drift += peak * log_uniform(rng, 2e-4, 0.006) * np.outer(_smooth_noise(rng, views, views / 8), profile)
    return drift


def _bad_pixels(rng: Generator, pair: np.ndarray, peak: float) -> None:
    """Give some columns of the transmission a wrong gain, a wrong dark, or no response."""
    columns = pair.shape[-1]
    if rng.random() < 0.7:
        stripes = _smooth_noise(rng, columns, log_uniform(rng, 0.2, 1.5)) * np.exp(
            rng.uniform(0, 0.8) * rng.normal(size=columns)
        )
        pair *= np.exp(peak * log_uniform(rng, 3e-4, 0.015) * stripes).astype(np.float32)
    for column in rng.integers(columns, size=rng.integers(1, 7) * (rng.random() < 0.4)):
        pixel, kind = pair[..., column : column + rng.choice([1, 1, 1, 2, 3])], rng.integers(5)
        if kind == 0:
            pixel[:] = np.exp(-peak * rng.uniform(0, 1.3))
        elif kind == 1:
            pixel *= np.exp(peak * rng.normal(0, 0.08))
        elif kind == 2:
            pixel **= rng.uniform(0.7, 1.4)
        else:
            pixel -= rng.uniform(-0.4, 1.1) * np.quantile(pixel[0], rng.uniform(0, 0.5))
        np.maximum(pixel, np.exp(-peak * rng.uniform(1.1, 3)), out=pixel)


def add_defects(rng: Generator, ideal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure `(views, columns)` of ideal line integrals with a random instrument.

    Returns:
        The measured line integrals, and what they would be without the parts that no other view can foretell:
        photon noise, flicker and zingers. Stripes and drift are in both.
    """
    views, columns = ideal.shape
    peak = log_uniform(rng, 0.2, 5)
    transmission = _beam(rng, ideal * np.float32(peak / ideal.max())) * np.exp(-_drift(rng, views, columns, peak))
    noise = rng.standard_normal(ideal.shape, np.float32)
    if rng.random() < 0.5:  # A scintillator spreads each photon over neighbouring pixels.
        noise = gaussian_filter1d(noise, log_uniform(rng, 0.4, 2.5), axis=1) + rng.uniform(0, 0.3) * noise
    noise /= noise.std() * np.sqrt(transmission)
    noise *= peak * log_uniform(rng, 4e-4, 0.05) / noise.std()
    pair = np.stack([transmission * np.maximum(1 + noise, 0.1), transmission])
    _bad_pixels(rng, pair, peak)
    measured, expected = pair = -np.log(pair)
    if rng.random() < 0.4:
        measured += (peak * log_uniform(rng, 2e-4, 0.01) * rng.standard_normal((views, 1))).astype(np.float32)
    if rng.random() < 0.25:  # A beam that shakes, so that the flat fits no view quite.
        for _ in range(rng.integers(1, 4)):
            pattern = _smooth_noise(rng, columns, log_uniform(rng, 1, columns / 8))
            measured += peak * log_uniform(rng, 2e-4, 0.008) * np.outer(rng.standard_normal(views), pattern)
    if rng.random() < 0.25:
        hits = np.nonzero(rng.random(ideal.shape, np.float32) < log_uniform(rng, 2e-5, 3e-3))
        depth = peak * log_uniform(rng, 0.05, 0.6) * rng.uniform(0.3, 1.3, len(hits[0])) * rng.choice([-1, -1, -1, 1])
        widths = rng.integers(1, rng.integers(2, 7), len(depth))
        for step in range(5):
            measured[hits[0], np.minimum(hits[1] + step, columns - 1)] += depth * (step < widths)
    if rng.random() < 0.1:
        np.maximum(pair, 0, out=pair)
    return measured, expected
