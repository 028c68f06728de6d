"""The small things that people scan for: pores, inclusions and thin cracks, most of them faint."""

import math

import numpy as np

from .fields import Generator, Slab, field, log_uniform


def _specks(rng: Generator, slab: Slab, column: float) -> np.ndarray:
    """From 0 to ±1, in balls and ellipsoids of one and a half to ten columns."""
    specks, heights = np.zeros(slab.shape, np.float32), np.array(slab.heights, np.float32)
    usual, spread = column * log_uniform(rng, 1, 3), rng.uniform(0.1, 0.5)
    low, high = heights.min() - usual, heights.max() + usual
    in_a_slice = np.clip(log_uniform(rng, 0.002, 0.05) * slab.size**2 / (math.pi * usual**2), 3, 200)
    bright, uneven = rng.choice([0, 0.5, 1]), rng.choice([0, 0.3])
    for _ in range(round(in_a_slice * min((high - low) / (2 * usual), len(heights)))):
        radii = max(usual * math.exp(spread * rng.normal()), 0.75 * column) * np.exp(uneven * rng.normal(size=3))
        z, y, x = rng.uniform(low, high), *rng.uniform(0, slab.size, 2)
        down, across = (
            np.arange(max(0, int(at - radius - 1)), min(slab.size, int(at + radius + 2)))
            for at, radius in ((y, radii[1]), (x, radii[2]))
        )
        squares = ((heights - z) / radii[0])[:, None, None] ** 2 + ((down - y) / radii[1])[:, None] ** 2
        inside = ((1 - np.sqrt(squares + ((across - x) / radii[2]) ** 2)) * radii.min() + 0.5).clip(0, 1)
        height = rng.uniform(0.4, 1) * (1 if rng.random() < bright else -1)
        specks[:, down[0] : down[-1] + 1, across[0] : across[-1] + 1] += height * inside
    return specks.clip(-1, 1)


def _cracks(rng: Generator, slab: Slab, column: float) -> np.ndarray:
    """From 0 to 1, in sheets of a fifth of a column to two columns, flat or rough, that thin out and end."""
    at, heights = np.arange(slab.size, dtype=np.float32), np.array(slab.heights, np.float32)[:, None, None]
    level = field(rng, slab, slab.size * log_uniform(rng, 0.1, 0.8), rng.uniform(1.6, 3))
    if rng.random() < 0.4:
        turn, slope = rng.uniform(0, 7), float(rng.normal(0, 0.4))
        plane = at * math.cos(turn) + at[:, None] * math.sin(turn) + slope * heights
        level = np.sin(plane * (log_uniform(rng, 5, 25) / slab.size) + rng.uniform(0, 0.3) * level)
    distance = np.abs(level) / (np.hypot(*np.gradient(level, axis=(1, 2))) + 1e-6)
    widest = column * log_uniform(rng, 0.2, 2)
    width = widest * (2 * field(rng, slab, slab.size / 4, 2.5) - rng.uniform(0, 2)).clip(0, 1)
    return (width / 2 + 0.5 - distance).clip(0, np.minimum(width, 1))


def with_pores(rng: Generator, volume: np.ndarray, slab: Slab, column: float) -> np.ndarray:
    """Empty ones, as castings and printed parts have."""
    return volume * (1 - (2.5 * np.abs(_specks(rng, slab, column * rng.uniform(0.6, 1)))).clip(0, 1))


def with_small_features(rng: Generator, volume: np.ndarray, slab: Slab, column: float) -> np.ndarray:
    """A detector column is `column` pixels wide. Features change the material that they lie in by a share."""
    if rng.random() < 0.5:
        volume = volume * (1 + np.float32(min(log_uniform(rng, 0.05, 1.5), 1)) * _specks(rng, slab, column))
    if rng.random() < 0.3:
        volume = volume * (1 - np.float32(min(log_uniform(rng, 0.1, 3), 1)) * _cracks(rng, slab, column))
    return volume.astype(np.float32)
