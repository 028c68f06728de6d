"""An object whose sinogram is known exactly."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
# x, y and radius in detector widths, and attenuation across one detector width
DISCS = [(0.01, -0.02, 0.36, 1.0), (0.17, 0.1, 0.08, 3.0), (-0.2, 0.06, 0.05, 5.0), (-0.03, -0.22, 0.06, -0.8)]


def half_turn(views):
    return np.arange(views) * np.pi / views


def disc_sinogram(angles, columns, center=None, zoom=1.0, noise=0.0):
    center = (columns - 1) / 2 if center is None else center
    t = ((np.arange(4 * columns) - 1.5) / 4 - center) / columns / zoom
    angles = np.asarray(angles)[:, None]
    chords = sum(
        2 * mu * np.sqrt(np.maximum(r**2 - (t - x * np.cos(angles) - y * np.sin(angles)) ** 2, 0))
        for x, y, r, mu in DISCS
    )
    exact = chords.reshape(len(angles), columns, 4).mean(-1)
    return (exact + noise * np.random.default_rng(7).standard_normal(exact.shape)).astype(np.float32)


def disc_image(size):
    """In attenuation per detector width."""
    at = ((np.arange(4 * size) - 1.5) / 4 - (size - 1) / 2) / size
    image = sum(mu * (np.hypot(at - x, -at[:, None] - y) < r) for x, y, r, mu in DISCS)
    return image.reshape(size, 4, size, 4).mean((1, 3)).astype(np.float32)


def all_but_every(step, views):
    return np.arange(views) % step > 0


def decibels(estimate, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((np.asarray(estimate) - truth) ** 2))
