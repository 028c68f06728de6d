"""Phantoms as a microscope resolves real samples: rounded shapes, with edges that are as soft along the axis as across.

The other phantoms are cut at each row's height, so that a slanting face is a stair of sharp edges. Here it is a ramp,
since each voxel's value follows from its distance to the surface. Lengths are in pixels, and `column` is a column's.
"""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from ..geometry.angles import disc
from .cells import cells
from .features import with_small_features
from .fields import Generator, Slab, field, log_uniform, outline, silhouette

_WAVES = 20_000  # With few, the prior would learn to pick them out one by one.
_MOST_PARTICLES = 3000


def _inside(depth: np.ndarray, softness: float) -> np.ndarray:
    """From 0 to 1 across a surface, much as under a Gaussian blur of `softness`."""
    return 0.5 + 0.5 * np.tanh(depth * np.float32(0.85 / softness))


def _stretched(rng: Generator) -> np.ndarray:
    """Maps round shapes' waves to those of round, long or flat ones, which mostly stand upright."""
    factor = log_uniform(rng, 1.3, 8)
    axes = np.array([(1, 1, 1), (1, 1, 1), (1, 1, factor), (1, 1, factor), (1, factor, factor)][rng.integers(5)])
    tilt = Rotation.from_rotvec(rng.normal(0, rng.choice([0.1, 0.3, 3]), 3))
    return (Rotation.from_rotvec([0, 0, rng.uniform(0, 7)]) * tilt).as_matrix() / axes


def _waves(rng: Generator, slab: Slab, period: float, shape: np.ndarray) -> tuple[np.ndarray, float]:
    """A field of unit variance whose waves are about `period` long, and the usual length over which it rises by 1."""
    directions = rng.standard_normal((_WAVES, 3))
    lengths = period * np.exp(rng.normal(0, rng.uniform(0.1, 0.6), (_WAVES, 1)))
    numbers = (2 * math.pi / lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)) @ shape.T
    side, phases = fft.next_fast_len(slab.size), rng.uniform(0, 7, _WAVES)
    across, down = np.rint(numbers[:, :2].T * side / (2 * math.pi)).astype(int) % side
    spectra = np.zeros((len(slab.heights), side, side), np.complex64)
    for spectrum, height in zip(spectra, slab.heights, strict=True):
        np.add.at(spectrum, (down, across), np.exp(1j * (height * numbers[:, 2] + phases)).astype(np.complex64))
    level = fft.fft2(spectra).real[:, : slab.size, : slab.size]
    return level * np.float32(math.sqrt(2 / _WAVES)), float(np.mean((numbers**2).sum(1)) ** -0.5)


def _layered(rng: Generator, depth: np.ndarray, softness: float, size: float) -> np.ndarray:
    """Two phases that meet where `depth` is zero, or three, of which one coats shapes of about `size`."""
    if rng.random() < 0.3:
        matrix, coat, core = (float(value) for value in rng.uniform(0, 1, 3) * (rng.random(3) < 0.85))
        core = matrix if rng.random() < 0.4 else core
        beneath = depth - np.float32(max(size * rng.uniform(0.1, 0.6), softness))
        return matrix + (coat - matrix) * _inside(depth, softness) + (core - coat) * _inside(beneath, softness)
    faint, inside = float(rng.choice([0, rng.uniform(0, 0.8)])), _inside(depth, softness)
    return faint + (1 - faint) * (inside if rng.random() < 0.5 else 1 - inside)


def _sponge(rng: Generator, slab: Slab, column: float, softness: float) -> np.ndarray:
    """Channels, plates or struts, which may thicken to a solid from place to place, as in bone, rock and alloys."""
    period, shape = column * log_uniform(rng, 7, 70), _stretched(rng)
    level, length = _waves(rng, slab, period, shape)
    trend = rng.choice([0.1, 0.5, 1.2]) * field(rng, slab, slab.size * log_uniform(rng, 0.2, 1), 3)
    kind, trend = rng.integers(4), trend.astype(np.float32)
    if kind < 2:
        depth = level + trend - np.float32(rng.uniform(-0.5, 1.5))
    else:
        second = np.float32(rng.uniform(0, 1) * (kind == 3)) * _waves(rng, slab, period, shape)[0]
        depth = np.float32(rng.uniform(0.2, 0.9)) * np.exp(trend) - np.hypot(level, second)
    return _layered(rng, depth * np.float32(length), softness, length)


def _packing(rng: Generator, slab: Slab, column: float, softness: float) -> np.ndarray:
    """Bubbles, grains or fibres that press on each other."""
    spacing = column * log_uniform(rng, 7, 60)
    found = cells(rng, slab, spacing, (1, rng.uniform(1, 1.5), rng.choice([1, 1, 3, 15, 40])))
    free = found.each(rng.uniform(rng.uniform(0.1, 0.6), 0.85, 89)) - found.nearest
    gap, rounding = np.float32(log_uniform(rng, 0.01, 0.12)), np.float32(log_uniform(rng, 0.03, 0.12))
    limits = free, found.to_wall / 2 - gap, found.to_strut / 2 - gap
    depth = rounding * (0.5 - np.log(sum(np.exp(-limit / rounding) for limit in limits)))
    return _layered(rng, depth * np.float32(spacing), softness, 0.3 * spacing)


def _particles(rng: Generator, slab: Slab, column: float, softness: float) -> np.ndarray:
    """Balls or rods of many sizes that seldom overlap: pores, droplets, powders and fibres."""
    usual, spread = column * log_uniform(rng, 1.5, 14), rng.uniform(0.1, 0.7)
    tall, uneven = rng.choice([1, 1, log_uniform(rng, 1.5, 30)]), rng.choice([0.02, 0.1, 0.25])
    heights, margin = np.array(slab.heights, np.float32), usual * tall * math.exp(1.5 * spread)
    low, high = heights.min() - margin, heights.max() + margin
    room = slab.size**2 * (high - low) / (4.2 * usual**3 * tall * math.exp(4.5 * spread**2))
    count = int(np.clip(log_uniform(rng, 0.03, 0.8) * room, 8, _MOST_PARTICLES))
    radii = np.sort(usual * np.exp(spread * rng.normal(size=count).clip(-2, 3)))[::-1]
    middles = rng.uniform((low, 0, 0), (high, slab.size, slab.size), (count, 3))
    depth, reach = np.full(slab.shape, -5 * softness, np.float32), 5 * softness
    lean, overlap = rng.normal(0, rng.choice([0.05, 0.4]), 2) * (tall > 1), rng.choice([1.05, 1, 0.7])
    for n, (radius, (z, y, x)) in enumerate(zip(radii, middles, strict=True)):
        apart = np.linalg.norm((middles[:n] - middles[n]) / (tall, 1, 1), axis=1)
        if (apart < overlap * (radii[:n] + radius)).any():
            radii[n] = -np.inf
            continue
        axes, turn = radius * np.exp(uneven * rng.normal(size=3)) * (tall, 1, 1), rng.uniform(0, 7)
        rows = np.flatnonzero(np.abs(heights - z) < axes[0] + reach)
        if not len(rows):
            continue
        shifts = np.multiply.outer(lean + rng.normal(0, 0.05, 2) * (tall > 1), heights[rows] - heights.mean())
        down, across = (
            slice(*np.clip([at + by.min() - wide, at + by.max() + wide + 1], 0, slab.size).astype(int))
            for at, by, wide in zip((y, x), shifts, [axes[1:].max() + reach] * 2, strict=True)
        )
        v = np.arange(down.start, down.stop)[:, None] - y - shifts[0][:, None, None]
        u = np.arange(across.start, across.stop) - x - shifts[1][:, None, None]
        cos, sin = math.cos(turn), math.sin(turn)
        offsets = (heights[rows] - z)[:, None, None], u * cos + v * sin, v * cos - u * sin
        scaled, slope = (sum((at / axis**k) ** 2 for at, axis in zip(offsets, axes, strict=True)) for k in (1, 2))
        within = (1 - np.sqrt(scaled)) * np.sqrt((scaled + 1e-9) / (slope + 1e-9 / radius**2))
        depth[rows, down, across] = np.maximum(depth[rows, down, across], within)
    return _layered(rng, depth, softness, usual)


def _body(rng: Generator, slab: Slab, softness: float) -> np.ndarray:
    """From 0 to 1: a cylinder on the axis, or one body or several of any outline."""
    half = slab.size / 2
    if rng.random() < 0.4:
        y, x = np.arange(slab.size) - half + 0.5 + rng.normal(0, log_uniform(rng, 0.02, 4), (2, 1))
        depth = half * rng.uniform(0.85, 1) - 2 * softness - np.hypot(y[:, None], x)
        return np.broadcast_to(_inside(depth.astype(np.float32), softness * rng.uniform(0.4, 1)), slab.shape)
    mask, count = np.zeros(slab.shape, bool), int(rng.choice([1, 1, int(rng.integers(2, 7))]))
    for _ in range(count):
        radius = half * (rng.uniform(0.7, 0.97) if count == 1 else rng.uniform(0.15, 0.45))
        middle, slope = complex(*(half + (0.97 * half - radius) * rng.uniform(-0.7, 0.7, 2))), rng.choice([0.05, 0.5])
        corners = outline(rng, radius, int(rng.choice([0, 1, 2, 3, 3, 3])), rng.uniform(0.5, 1))
        mask |= silhouette(slab, corners, middle, complex(*rng.normal(0, slope / 2, 2)), rng.normal(0, slope) / radius)
    return gaussian_filter(mask.astype(np.float32), (0, softness, softness), truncate=3)


def natural_phantom(rng: Generator, slab: Slab, column: float) -> np.ndarray:
    """Attenuation `(rows, size, size)`, not negative, and zero outside the inscribed circle."""
    softness, kinds = column * log_uniform(rng, 0.3, 1.3), (_sponge, _sponge, _packing, _particles, _particles)
    volume = kinds[rng.integers(len(kinds))](rng, slab, column, softness)
    if rng.random() < 0.3:  # A second structure within the first.
        other = kinds[rng.integers(len(kinds))](rng, slab, column, softness)
        volume = volume * (1 + np.float32(rng.uniform(0.1, 1)) * (other - 1))
    volume, body = volume / max(float(volume.max()), 1e-3), _body(rng, slab, softness)
    if rng.random() < 0.25:  # A skin or a cortex.
        thickness = column * log_uniform(rng, 1.5, 10)
        depth = (gaussian_filter(body, (0, thickness, thickness), truncate=2) - 0.85) * np.float32(4 * thickness)
        volume = volume + (np.float32(rng.choice([1, rng.uniform(0.2, 1.5)])) - volume) * _inside(-depth, softness)
    volume = volume * np.exp(log_uniform(rng, 0.005, 0.15) * field(rng, slab, column * log_uniform(rng, 4, 100)))
    if rng.random() < 0.5:
        volume = with_small_features(rng, volume, slab, column)
    grain = field(rng, slab, column * log_uniform(rng, 1.5, 6), rng.uniform(1.2, 3))
    if rng.random() < 0.5:  # Fibrous or layered.
        grain = 0.4 * grain + _waves(rng, slab, column * log_uniform(rng, 4, 14), _stretched(rng))[0]
    grain *= log_uniform(rng, 0.005, 0.15)
    volume = (volume + grain * np.maximum(volume, np.float32(rng.choice([0, 0.7])))).clip(0) * body * disc(slab.size)
    shown = volume[len(volume) // 2] > 0.05
    return volume.astype(np.float32) if shown.mean() > 0.02 else natural_phantom(rng, slab, column)
