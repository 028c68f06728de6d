"""What an instrument does to ideal line integrals, `(rows, views, columns)`."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..io.pixels.photons import log_of_mean
from .fields import Generator, Slab, log_uniform, outline, silhouette

_NOISE_LEVELS = (6e-4, 0.05), (6e-3, 0.035), (1e-5, 0.15)  # Of the peak: usual scans, those at low dose, and all.


def smooth_noise(rng: Generator, count: int, length: float, rows: int = 1, height: float = 0) -> np.ndarray:
    """`(rows, count)` of unit variance, alike over `length` places along a row and over `height` rows."""
    noise = gaussian_filter1d(rng.standard_normal((rows, count)), length, mode="wrap")
    if height and rows > 1:
        noise = gaussian_filter1d(noise, height, axis=0)
    return (noise / np.sqrt(np.mean(noise**2))).astype(np.float32)


@dataclass(frozen=True)
class Optics:
    """Beam hardening, phase fringes, blur and scatter. They are alike in all views, so they end up in the slice."""

    hardening: float = 0
    fringes: float = 0
    fringe_width: float = 1
    blur: float = 0
    scatter: float = 0

    @classmethod
    def random(cls, rng: Generator) -> "Optics":
        return cls(
            rng.uniform(0, 0.25) * (rng.random() < 0.35),
            log_uniform(rng, 0.3, 5) * (rng.random() < 0.25),
            rng.uniform(0.7, 2.5),
            log_uniform(rng, 0.3, 2) * (rng.random() < 0.7),
            rng.uniform(0, 0.1) * (rng.random() < 0.2),
        )

    def transmission(self, integrals: np.ndarray, peak: float) -> np.ndarray:
        integrals = integrals * (1 - self.hardening / peak * integrals)
        if self.fringes:
            integrals = integrals + self.fringes * (integrals - gaussian_filter1d(integrals, self.fringe_width))
        transmission = np.exp(-integrals.clip(-1, 12))
        if self.blur:
            transmission = gaussian_filter1d(transmission, self.blur)
        if self.scatter:
            transmission += self.scatter * (gaussian_filter1d(transmission, 12) - transmission)
        return transmission.astype(np.float32)


def _drift(rng: Generator, shape: tuple[int, ...], peak: float) -> np.ndarray:
    """Slow changes of the flux and of the beam's profile since the flats were taken, as line integrals."""
    (rows, views, columns), drift = shape, np.zeros(shape, np.float32)
    if rng.random() < 0.5:
        drift += peak * log_uniform(rng, 3e-4, 0.015) * smooth_noise(rng, views, views * log_uniform(rng, 0.01, 0.3)).T
    for _ in range(rng.integers(3)):
        length = log_uniform(rng, 0.5, columns / 4)
        profile = smooth_noise(rng, columns, length, rows, min(length, 8))[:, None]
        drift += peak * log_uniform(rng, 2e-4, 0.006) * smooth_noise(rng, views, views / 8).T * profile
    return drift


def _bad_pixels(rng: Generator, pair: np.ndarray, peak: float) -> None:
    """Give some pixels of the transmission a wrong gain, a wrong dark, or no response."""
    _, rows, _, columns = pair.shape
    if rng.random() < 0.7:
        stripes = smooth_noise(rng, columns, log_uniform(rng, 0.2, 1.5), rows, rng.choice([0, 0.7, 2]))
        stripes = stripes * np.exp(rng.uniform(0, 0.8) * rng.normal(size=columns))
        pair *= np.exp(peak * log_uniform(rng, 3e-4, 0.015) * stripes[:, None]).astype(np.float32)
    for column in rng.integers(columns, size=rng.integers(1, 7) * (rng.random() < 0.35)):
        row, height = rng.integers(rows), rng.choice([0, 1, rows])
        pixel = pair[:, max(0, row - height) : row + height + 1, :, column : column + rng.choice([1, 1, 1, 2, 3])]
        kind = rng.integers(5)
        if kind == 0:
            pixel[:] = np.exp(-peak * rng.uniform(0, 1.3))
        elif kind == 1:
            pixel *= np.exp(peak * rng.normal(0, 0.08))
        elif kind == 2:
            pixel **= rng.uniform(0.7, 1.4)
        else:
            pixel -= rng.uniform(-0.4, 1.1) * np.quantile(pixel[0], rng.uniform(0, 0.5))
        np.maximum(pixel, np.exp(-peak * rng.uniform(1.1, 3)), out=pixel)


def _add_photon_noise(rng: Generator, transmission: np.ndarray, peak: float, spread: bool) -> np.ndarray:
    noise = rng.standard_normal(transmission.shape, np.float32)
    if spread:  # A scintillator spreads each photon over neighbouring pixels.
        width = log_uniform(rng, 0.4, 2.5)
        blurred = gaussian_filter1d(noise, width)
        if len(noise) > 1 and rng.random() < 0.8:
            blurred = gaussian_filter1d(blurred, width, axis=0)
        noise = blurred + rng.uniform(0, 0.3) * blurred.std() * noise
    noise /= noise.std() * np.sqrt(transmission)
    level = log_uniform(rng, *_NOISE_LEVELS[rng.choice(3, p=[0.68, 0.25, 0.07])])
    noise *= min(peak * level, 0.4) / noise.std()
    return transmission * np.maximum(1 + noise, 0.1)


def _add_transients(rng: Generator, measured: np.ndarray, peak: float) -> None:
    """Flicker, a beam that shakes so that the flat fits no view quite, and zingers."""
    rows, views, columns = measured.shape
    if rng.random() < 0.4:
        measured += (peak * log_uniform(rng, 2e-4, 0.01) * rng.standard_normal((views, 1))).astype(np.float32)
    for _ in range(rng.integers(1, 4) * (rng.random() < 0.25)):
        pattern = smooth_noise(rng, columns, log_uniform(rng, 1, columns / 8), rows, 2)[:, None]
        measured += peak * log_uniform(rng, 2e-4, 0.008) * rng.standard_normal((views, 1)) * pattern
    if rng.random() < 0.25:
        row, view, column = np.nonzero(rng.random(measured.shape, np.float32) < log_uniform(rng, 2e-5, 3e-3))
        depth = peak * log_uniform(rng, 0.05, 0.6) * rng.uniform(0.3, 1.3, len(row)) * rng.choice([-1, -1, -1, 1])
        widths = rng.integers(1, rng.integers(2, 7), len(depth))
        for step in range(5):
            measured[row, view, np.minimum(column + step, columns - 1)] += depth * (step < widths)


def measure(rng: Generator, transmission: np.ndarray, peak: float, flawed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Detect `transmission`, whose line integrals reach `peak`: with photon noise, and if `flawed` with much else.

    Returns:
        The measured line integrals, and what they would be without the parts that no other view can foretell:
        photon noise, flicker and zingers. Stripes and drift are in both.
    """
    if flawed:
        transmission = transmission * np.exp(-_drift(rng, transmission.shape, peak))
    pair = np.stack(
        [_add_photon_noise(rng, transmission, peak, rng.random() < (0.55 if flawed else 0.1)), transmission]
    )
    if flawed:
        _bad_pixels(rng, pair, peak)
    measured, expected = pair = -np.log(pair)
    if flawed:
        _add_transients(rng, measured, peak)
        if rng.random() < 0.1:
            np.maximum(pair, 0, out=pair)
    return measured, expected


def count_photons(rng: Generator, transmission: np.ndarray, photons: float) -> tuple[np.ndarray, np.ndarray]:
    """As `measure`, at so low a dose that pixels may count nothing."""
    measured = np.log(photons) - log_of_mean(rng.poisson(photons * transmission).astype(np.float32))
    return measured.astype(np.float32), -np.log(transmission)


def detector_gaps(rng: Generator, rows: int, columns: int) -> np.ndarray:
    """`(rows, 1, columns)`, true at the gaps between a detector's modules and at the dead pixels that are known."""
    gaps = rng.random((rows, columns)) < rng.choice([0, 0.01])
    for start in rng.integers(columns, size=rng.integers(1, 4)):
        gaps[:, start : start + round(log_uniform(rng, 1, max(2, min(columns / 14, 24))))] = True
    return gaps[:, None]


def opaque_inclusions(rng: Generator, slab: Slab, column: float) -> np.ndarray:
    """Where a few pins or grains lie that stop the beam. The rays through them count as not measured."""
    inclusions = np.zeros(slab.shape, np.float32)
    for _ in range(rng.integers(1, 5)):
        radius = max(2.5 * column, slab.size * log_uniform(rng, 0.01, 0.04))
        middle = slab.size * complex(*rng.uniform(0.2, 0.8, 2))
        inclusions += silhouette(slab, outline(rng, radius, 0, rng.uniform(0.6, 1)), middle, rng.normal(0, 0.2))
    return inclusions
