"""Random volumes that resemble what tomography beamlines scan: rocks, foams, grains, fibres, cells and parts."""

import numpy as np

from ..geometry.angles import disc, radii
from .fields import Generator, Slab, field, log_uniform, outline, scatter, silhouette
from .materials import random_material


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
    if rng.random() < 0.05:
        return smooth_phantom(rng, slab)
    volume, size, half = np.zeros(slab.shape, np.float32), slab.size, slab.size / 2
    bodies = 1 if rng.random() < 0.85 else int(rng.integers(2, 6))
    for _ in range(bodies):
        radius = half * (rng.uniform(0.75, 0.97) if bodies == 1 else rng.uniform(0.12, 0.45))
        middle = complex(*(half + (0.98 * half - radius) * rng.uniform(-0.7, 0.7, 2)))
        corners = outline(rng, radius, int(rng.choice([0, 0, 1, 2, 3, 3])), rng.choice([1, rng.uniform(0.4, 1)]))
        slope = rng.choice([0.0, 0.1, 0.6])
        pose = middle, complex(*rng.normal(0, slope / 2, 2)), rng.normal(0, slope) / radius
        material = random_material(rng, slab) if bodies == 1 or rng.random() < 0.4 else 1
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
    if rng.random() < 0.25:  # Dense inclusions or pores.
        dense, radius = rng.choice([0.0, log_uniform(rng, 1.5, 10)]), size * log_uniform(rng, 0.003, 0.02)
        volume = np.where(
            volume > 0, scatter(rng, slab, volume, int(log_uniform(rng, 2, 200)), radius, lambda: dense), 0
        )
    volume = (volume * disc(size)).astype(np.float32)
    middle_slice = volume[len(volume) // 2]
    return volume if np.count_nonzero(middle_slice) > 0.01 * size**2 else random_phantom(rng, slab)
