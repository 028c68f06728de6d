"""What the phantoms are made of: textures that fill a slab, `(rows, size, size)`."""

import math

import numpy as np

from .cells import cells
from .fields import Generator, Slab, field, log_uniform, scatter


def _phases(rng: Generator, slab: Slab) -> np.ndarray:
    levels = field(rng, slab, max(3, slab.size * log_uniform(rng, 0.012, 0.25)))
    cuts = np.sort(rng.normal(0, 0.8, rng.integers(1, 4)))
    values = rng.uniform(rng.choice([0, 0.6]), 1, len(cuts) + 1).astype(np.float32)
    values[0] *= rng.random() < 0.5
    return values[sum(levels > cut for cut in cuts)]


def _foam(rng: Generator, slab: Slab) -> np.ndarray:
    walls = np.abs(field(rng, slab, slab.size * log_uniform(rng, 0.03, 0.3))) < rng.uniform(0.05, 0.5)
    return np.maximum(walls, np.float32(rng.choice([0.0, 0.3])))


def _grains(rng: Generator, slab: Slab) -> np.ndarray:
    radius, values = log_uniform(rng, 0.008, 0.08), rng.uniform(0, 1.5, rng.integers(1, 5))
    count = int(np.clip(log_uniform(rng, 0.03, 0.4) / radius**2, 3, 900))
    matrix = rng.choice([0.0, 0.3, 1.0])
    return scatter(rng, slab, matrix, count, radius * slab.size, lambda: float(values[rng.integers(len(values))]))


def _parts(rng: Generator, slab: Slab) -> np.ndarray:
    volume = np.full(slab.shape, rng.choice([0.0, 0.5, 1.0]))
    for radius in (0.2, 0.08, 0.025)[: rng.integers(1, 4)]:
        volume = scatter(rng, slab, volume, int(rng.integers(2, 9)), radius * slab.size, lambda: rng.uniform(0, 1.5))
    return volume


def _lattice(rng: Generator, slab: Slab) -> np.ndarray:
    """Layers, a square or hexagonal grid of rods, holes or coated fibres, or a wound cell."""
    size = slab.size
    y, x = (np.arange(size, dtype=np.float32) - np.float32(rng.uniform(0.4, 0.6) * size) for _ in range(2))
    y, turn, pitch = y[:, None], rng.uniform(0, 7), max(5, size * log_uniform(rng, 0.012, 0.12)) / (2 * math.pi)
    u, v = (x * math.cos(turn) + y * math.sin(turn)) / pitch, (y * math.cos(turn) - x * math.sin(turn)) / pitch
    warp = float(rng.choice([0.0, 1.0, 4.0]))
    u, v = (part + warp * field(rng, slab, size * log_uniform(rng, 0.1, 0.6), 2.5) for part in (u, v))
    u += np.array(slab.heights, np.float32)[:, None, None] * float(rng.normal(0, 0.2) / pitch)
    kind = rng.integers(5)
    if kind == 0:
        wave = np.cos(np.hypot(u, v) + np.arctan2(u, v))
    elif kind < 3:
        wave = np.cos(u) if kind == 1 else (np.cos(u) + np.cos(v)) / 2
    else:
        wave = (np.cos(u) + 2 * np.cos(u / 2) * np.cos(v * math.sqrt(0.75))) / 2.25 - 1 / 3
    cut, sign = rng.uniform(-0.5, 0.5), int(rng.choice([-1, 1, 1]))
    volume = np.where(sign * wave > cut, np.float32(1), np.float32(rng.choice([0.0, 0.5, 1.4])))
    if rng.random() < 0.4:
        volume[sign * wave > rng.uniform(max(cut, 0.5), 0.97)] = rng.choice([0, 0.5, 3])
    return volume


def _tissue(rng: Generator, slab: Slab) -> np.ndarray:
    return np.exp(rng.uniform(0.05, 0.6) * field(rng, slab, slab.size * log_uniform(rng, 0.01, 0.3)))


def _spacing(rng: Generator, slab: Slab) -> float:
    return max(6.0, slab.size * log_uniform(rng, 0.02, 0.2))


def _stretch(rng: Generator) -> tuple[float, float, float]:
    """Round, long or flat."""
    factor = log_uniform(rng, 1.5, 6)
    return [(1, 1, 1), (1, 1, 1), (1, 1, factor), (1, factor, factor)][rng.integers(4)]


def _crystals(rng: Generator, slab: Slab) -> np.ndarray:
    """Grains of a few minerals that fill the space, or are rounded and lie apart."""
    found = cells(rng, slab, _spacing(rng, slab), _stretch(rng))
    minerals = rng.uniform(rng.choice([0.1, 0.7]), 1.2, rng.integers(1, 5))
    values = found.each(rng.choice(minerals, 97) * np.exp(rng.normal(0, rng.choice([0, 0.1]), 97)))
    within = (found.to_wall > log_uniform(rng, 0.01, 0.25)) & (found.to_strut > rng.uniform(0, 0.3))
    within &= found.nearest < found.each(rng.uniform(rng.uniform(0.2, 0.9), 1, 89))
    return np.where(within, values, np.float32(rng.choice([0, rng.uniform(0, 1.3)])))


def _cellular(rng: Generator, slab: Slab) -> np.ndarray:
    """Closed cells as in wood and cork, or struts and plates as in open foams and bone."""
    found = cells(rng, slab, 1.3 * _spacing(rng, slab), _stretch(rng))
    thickness = np.exp(rng.uniform(0, 0.5) * field(rng, slab, slab.size * log_uniform(rng, 0.03, 0.5)))
    walls = found.to_wall + rng.uniform(0, 1) * found.to_strut < log_uniform(rng, 0.08, 0.5) * thickness
    return np.where(walls, np.float32(1), found.each(rng.uniform(0, rng.choice([0, 0.2, 0.7]), rng.choice([1, 31]))))


def _tubes(rng: Generator, slab: Slab) -> np.ndarray:
    """Packed fibres or beads of many sizes, solid, hollow or coated."""
    found = cells(rng, slab, _spacing(rng, slab), (1, 1, rng.choice([1, 15, 40])))
    radius = found.each(rng.uniform(rng.uniform(0.15, 0.6), 0.8, 89))
    depth = np.minimum(radius - found.nearest, found.to_wall / 2 - 0.02)
    matrix, core, coat = rng.uniform(0, 1, 3).astype(np.float32) * (rng.random(3) < [0.7, 0.8, 1])
    return np.where(depth > log_uniform(rng, 0.04, 0.2), core, np.where(depth > 0, coat + np.float32(0.3), matrix))


def _aggregate(rng: Generator, slab: Slab) -> np.ndarray:
    """Rough grains and pores of several sizes in a matrix, as in concrete, soil and electrodes."""
    volume = np.full(slab.shape, rng.uniform(0.3, 1), np.float32)
    length = max(2.5, slab.size * log_uniform(rng, 0.006, 0.03))
    for _ in range(rng.integers(2, 5)):
        value = np.float32(rng.choice([0, rng.uniform(0.2, 1.6), rng.uniform(0.5, 1.2)]))
        volume[field(rng, slab, length, rng.uniform(1.3, 3.5)) > rng.uniform(0.4, 2)] = value
        length *= rng.uniform(1.2, 3)
    return volume


def random_material(rng: Generator, slab: Slab) -> np.ndarray:
    """Attenuation `(rows, size, size)` of about 1. Some are two materials, in regions or one within the other."""
    kinds = [_phases, _phases, _foam, _grains, _grains, _parts, _parts, _lattice, _lattice, _tissue]
    kinds += [_crystals, _crystals, _cellular, _cellular, _tubes, _tubes, _aggregate, _aggregate]
    volume = kinds[rng.integers(len(kinds))](rng, slab)
    if rng.random() < 0.2:
        other = kinds[rng.integers(len(kinds))](rng, slab)
        if rng.random() < 0.5:
            return np.where(field(rng, slab, slab.size * log_uniform(rng, 0.15, 0.8), 2.5) > 0, volume, other)
        return volume * (1 + np.float32(rng.uniform(0.1, 0.7)) * (other - 1))
    return volume
