"""Random volumes that resemble what tomography beamlines scan: rocks, foams, grains, fibres, cells and parts."""

import math

import numpy as np

from ..physics.geometry import disc, radii
from .fields import Generator, Slab, field, log_uniform, outline, scatter, silhouette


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


def smooth_phantom(rng: Generator, slab: Slab) -> np.ndarray:
    """A nearly round body near the axis, with soft edges or none, as cells, drops and needles are."""
    at = (np.arange(slab.size, dtype=np.float32) - slab.size / 2) / (slab.size / 2)
    x, y = (float(offset) for offset in rng.normal(0, log_uniform(rng, 0.003, 0.1), 2))
    distance = np.hypot((at - x) * (1 + log_uniform(rng, 0.003, 0.3)), at[:, None] - y) / rng.uniform(0.35, 0.8)
    distance = distance * (1 + log_uniform(rng, 0.002, 0.06) * field(rng, slab, slab.size / 2, 3))
    body = np.exp(-np.minimum(distance.clip(0, 3) ** log_uniform(rng, 2, 30), 50))
    inside = log_uniform(rng, 0.01, 0.4) * field(rng, slab, slab.size * log_uniform(rng, 0.06, 0.5), rng.uniform(2, 4))
    return (body * np.exp(inside) * disc(slab.size)).astype(np.float32)


def porous_rock(rng: Generator, slab: Slab) -> np.ndarray:
    """A core with pores and dense grains, in a tube."""
    size, half = slab.size, slab.size / 2
    pores = field(rng, slab, size / 8, 2) > 0.9
    rock = scatter(rng, slab, np.where(pores, 0.0, 0.6), 60, size / 70, lambda: rng.uniform(0.9, 1.3))
    core = silhouette(slab, outline(rng, 0.82 * half, 3, 1), complex(half, half))
    return (rock * core + 0.35 * (np.abs(radii(size) - 0.88 * half) < 0.025 * half)).astype(np.float32)


def surrounded_phantom(rng: Generator, slab: Slab, inner: int) -> np.ndarray:
    """A phantom of `inner` pixels inside a fainter, grainy cell or furnace that fills the circle."""
    grain = np.exp(rng.uniform(0.2, 1) * field(rng, slab, log_uniform(rng, 1, 8)))
    wall = radii(slab.size) > rng.choice([0, rng.uniform(0.3, 0.45)]) * slab.size
    volume = (log_uniform(rng, 0.03, 0.4) * grain * wall * disc(slab.size)).astype(np.float32)
    start = (slab.size - inner) // 2
    volume[:, start : start + inner, start : start + inner] += random_phantom(rng, Slab(inner, slab.heights))
    return volume


def random_phantom(rng: Generator, slab: Slab) -> np.ndarray:
    """Attenuation `(rows, size, size)`, not negative, and zero outside the inscribed circle."""
    if rng.random() < 0.07:
        return smooth_phantom(rng, slab)
    materials = (_phases, _phases, _foam, _grains, _grains, _parts, _parts, _lattice, _lattice, _tissue)
    volume, size, half = np.zeros(slab.shape, np.float32), slab.size, slab.size / 2
    bodies = 1 if rng.random() < 0.8 else int(rng.integers(2, 6))
    for _ in range(bodies):
        radius = half * (rng.uniform(0.75, 0.97) if bodies == 1 else rng.uniform(0.12, 0.45))
        middle = complex(*(half + (0.98 * half - radius) * rng.uniform(-0.7, 0.7, 2)))
        corners = outline(rng, radius, int(rng.choice([0, 0, 1, 2, 3, 3])), rng.choice([1, rng.uniform(0.4, 1)]))
        slope = rng.choice([0.0, 0.1, 0.6])
        pose = middle, complex(*rng.normal(0, slope / 2, 2)), rng.normal(0, slope) / radius
        material = materials[rng.integers(len(materials))](rng, slab) if bodies == 1 or rng.random() < 0.4 else 1
        if bodies == 1 and rng.random() < 0.2:  # A core or a tube on the axis, whose rim looks like stripes.
            corners = outline(rng, half * rng.uniform(0.8, 0.99), 0, 1)
            pose = complex(*(half + rng.normal(0, log_uniform(rng, 0.1, 3), 2))), 0j, 0.0
        body = silhouette(slab, corners, *pose)
        volume = np.where(body, np.float32(rng.uniform(0.3, 1)) * material, volume)
        if rng.random() < 0.3:  # A holder's wall, or a skin.
            inner = silhouette(slab, corners * (1 - log_uniform(rng, 0.01, 0.25)), *pose)
            volume[body & ~inner] = log_uniform(rng, 0.1, 1.5)
    if rng.random() < 0.55:
        volume = volume * np.exp(log_uniform(rng, 0.02, 0.3) * field(rng, slab, size * log_uniform(rng, 0.005, 0.3)))
    if rng.random() < 0.4:  # Dense inclusions or pores.
        dense, radius = rng.choice([0.0, log_uniform(rng, 1.5, 10)]), size * log_uniform(rng, 0.003, 0.02)
        volume = np.where(
            volume > 0, scatter(rng, slab, volume, int(log_uniform(rng, 2, 200)), radius, lambda: dense), 0
        )
    volume = (volume * disc(size)).astype(np.float32)
    middle_slice = volume[len(volume) // 2]
    return volume if np.count_nonzero(middle_slice) > 0.01 * size**2 else random_phantom(rng, slab)
