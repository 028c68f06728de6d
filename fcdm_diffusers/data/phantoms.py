"""Random slices that resemble what tomography beamlines scan: rocks, foams, grains, fibres, cells and parts."""

import math
from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft

from ..physics.geometry import disc, radii

Generator = np.random.Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _field(rng: Generator, size: int, length: float) -> np.ndarray:
    """A Gaussian random field of unit variance with features about `length` pixels long."""
    coarse = fft.next_fast_len(int(np.clip(6 * size / length, 16, size)), real=True)
    down, right = np.fft.fftfreq(coarse)[:, None], np.fft.rfftfreq(coarse)
    turn, stretch = rng.uniform(0, math.pi), log_uniform(rng, 1, 5) if rng.random() < 0.3 else 1
    along, across = down * math.cos(turn) + right * math.sin(turn), right * math.cos(turn) - down * math.sin(turn)
    radius2 = ((along * stretch) ** 2 + across**2) * (2 * length * coarse / size) ** 2
    spectrum = ((1 + radius2) ** -rng.uniform(0.9, 3)).astype(np.float32)
    spectrum[0, 0] = 0
    field = fft.irfft2(fft.rfft2(rng.standard_normal((coarse, coarse), np.float32)) * spectrum, (coarse, coarse))
    return np.asarray(Image.fromarray(field / field.std()).resize((size, size), Image.Resampling.BICUBIC))


def _outline(rng: Generator, x: float, y: float, radius: float, kind: int, aspect: float) -> list[float]:
    """The corners of an ellipse (kind 0), a polygon (1), a rectangle (2) or a blob (3)."""
    if kind == 1:
        corners = rng.integers(3, 9)
        at = (np.arange(corners) + rng.uniform(-0.3, 0.3, corners)) * (2 * math.pi / corners)
    else:
        at = np.linspace(0, 2 * math.pi, 4 if kind == 2 else int(np.clip(2 * radius, 12, 360)), endpoint=False)
    points = np.exp(1j * (at + math.pi / 4))
    if kind == 3:
        orders = np.arange(2, 12)[:, None]
        wobble = (rng.normal(0, 0.2, (10, 1)) / orders**1.2 * np.cos(orders * at + rng.uniform(0, 7, (10, 1)))).sum(0)
        points *= np.exp(wobble - wobble.max())
    points = (points.real + 1j * aspect * points.imag) * radius * np.exp(1j * rng.uniform(0, 7)) + complex(x, y)
    return np.stack([points.real, points.imag], 1).ravel().tolist()


def _scatter(rng: Generator, base: np.ndarray, count: int, radius: float, value: Callable[[], float]) -> np.ndarray:
    """`base` with `count` solid or hollow shapes of about `radius` pixels drawn on it."""
    size, canvas = len(base), Image.fromarray(base.astype(np.float32))
    draw, kind = ImageDraw.Draw(canvas), int(rng.integers(4))
    spread, flat, hollow = rng.uniform(0, 0.7), rng.choice([1, 0.6, 0.1]), rng.random() < 0.2
    for x, y in rng.uniform(0.05 * size, 0.95 * size, (count, 2)):
        shape = _outline(rng, x, y, radius * math.exp(spread * rng.normal()), kind, rng.uniform(flat, 1))
        if hollow:
            draw.polygon(shape, fill=0.0)
            draw.line(shape + shape[:2], fill=value(), width=max(1, int(radius / 6)))
        else:
            draw.polygon(shape, fill=value())
    return np.asarray(canvas)


def _phases(rng: Generator, size: int) -> np.ndarray:
    field = _field(rng, size, size * log_uniform(rng, 0.008, 0.25))
    cuts = np.sort(rng.normal(0, 0.8, rng.integers(1, 4)))
    values = rng.uniform(rng.choice([0, 0.6]), 1, len(cuts) + 1).astype(np.float32)
    values[0] *= rng.random() < 0.5
    return values[np.searchsorted(cuts, field)]


def _foam(rng: Generator, size: int) -> np.ndarray:
    walls = np.abs(_field(rng, size, size * log_uniform(rng, 0.03, 0.3))) < rng.uniform(0.05, 0.5)
    return np.maximum(walls, np.float32(rng.choice([0.0, 0.3])))


def _grains(rng: Generator, size: int) -> np.ndarray:
    radius, values = log_uniform(rng, 0.006, 0.08), rng.uniform(0, 1.5, rng.integers(1, 5))
    count = int(np.clip(log_uniform(rng, 0.02, 0.4) / radius**2, 3, 1200))
    matrix = np.full((size, size), rng.choice([0.0, 0.3, 1.0]))
    return _scatter(rng, matrix, count, radius * size, lambda: float(values[rng.integers(len(values))]))


def _parts(rng: Generator, size: int) -> np.ndarray:
    image = np.full((size, size), rng.choice([0.0, 0.5, 1.0]))
    for radius in (0.2, 0.08, 0.025)[: rng.integers(1, 4)]:
        image = _scatter(rng, image, int(rng.integers(2, 9)), radius * size, lambda: rng.uniform(0, 1.5))
    return image


def _lattice(rng: Generator, size: int) -> np.ndarray:
    """Layers, a grid of rods or holes, or a wound cell."""
    y, x = (np.arange(size, dtype=np.float32) - rng.uniform(0.4, 0.6) * size for _ in range(2))
    y, turn, pitch = y[:, None], rng.uniform(0, 7), max(4, size * log_uniform(rng, 0.008, 0.12)) / (2 * math.pi)
    warp = _field(rng, size, size / 2) * rng.choice([0.0, 1.0, 4.0])
    u, v = (x * math.cos(turn) + y * math.sin(turn)) / pitch, (y * math.cos(turn) - x * math.sin(turn)) / pitch
    kind = rng.integers(4)
    if kind == 0:
        wave = np.cos(np.hypot(u, v) + np.arctan2(u, v) + warp)
    else:
        wave = np.cos(u + warp) if kind == 1 else (np.cos(u + warp) + np.cos(v)) / 2
    return np.where(wave * rng.choice([-1, 1]) > rng.uniform(-0.5, 0.5), 1, rng.choice([0.0, 0.5])).astype(np.float32)


def _tissue(rng: Generator, size: int) -> np.ndarray:
    return np.exp(rng.uniform(0.05, 0.6) * _field(rng, size, size * log_uniform(rng, 0.01, 0.3)))


def _silhouette(size: int, outline: list[float]) -> np.ndarray:
    canvas = Image.new("1", (size, size))
    ImageDraw.Draw(canvas).polygon(outline, fill=1)
    return np.asarray(canvas)


def porous_rock(rng: Generator, size: int) -> np.ndarray:
    """A core with pores and dense grains, in a tube."""
    half = size / 2
    pores = _field(rng, size, size / 8) > 0.9
    rock = _scatter(rng, np.where(pores, 0.0, 0.6), 60, size / 70, lambda: rng.uniform(0.9, 1.3))
    tube = np.abs(radii(size) - 0.88 * half) < 0.025 * half
    return (rock * _silhouette(size, _outline(rng, half, half, 0.82 * half, 3, 1)) + 0.35 * tube).astype(np.float32)


def surrounded_phantom(rng: Generator, size: int, inner: int) -> np.ndarray:
    """A phantom of `inner` pixels inside a fainter, grainy cell or furnace that fills the circle."""
    grain = np.exp(rng.uniform(0.2, 1) * _field(rng, size, log_uniform(rng, 1, 8)))
    wall = radii(size) > rng.choice([0, rng.uniform(0.3, 0.45)]) * size
    image = (log_uniform(rng, 0.03, 0.4) * grain * wall * disc(size)).astype(np.float32)
    start = (size - inner) // 2
    image[start : start + inner, start : start + inner] += random_phantom(rng, inner)
    return image


def random_phantom(rng: Generator, size: int) -> np.ndarray:
    """A `(size, size)` slice of attenuation, not negative, and zero outside the inscribed circle."""
    materials = (_phases, _phases, _foam, _grains, _grains, _parts, _parts, _lattice, _tissue)
    image, half = np.zeros((size, size), np.float32), size / 2
    bodies = 1 if rng.random() < 0.8 else int(rng.integers(2, 6))
    for _ in range(bodies):
        radius = half * (rng.uniform(0.75, 0.97) if bodies == 1 else rng.uniform(0.12, 0.45))
        x, y = half + (0.98 * half - radius) * rng.uniform(-0.7, 0.7, 2)
        kind = int(rng.choice([0, 0, 1, 2, 3, 3]))
        outline = _outline(rng, x, y, radius, kind, 1 if rng.random() < 0.5 else rng.uniform(0.4, 1))
        material = materials[rng.integers(len(materials))](rng, size) if bodies == 1 or rng.random() < 0.4 else 1
        body = _silhouette(size, outline)
        image = np.where(body, np.float32(rng.uniform(0.3, 1)) * material, image)
        if rng.random() < 0.3:  # A holder's wall, or a skin.
            inner = (np.reshape(outline, (-1, 2)) - (x, y)) * (1 - log_uniform(rng, 0.01, 0.25)) + (x, y)
            image[body & ~_silhouette(size, inner.ravel().tolist())] = log_uniform(rng, 0.1, 1.5)
    if rng.random() < 0.5:
        image = image * np.exp(log_uniform(rng, 0.02, 0.3) * _field(rng, size, size * log_uniform(rng, 0.005, 0.3)))
    if rng.random() < 0.4:  # Dense inclusions or pores.
        dense = rng.choice([0.0, log_uniform(rng, 1.5, 10)])
        specks = _scatter(
            rng, image, int(log_uniform(rng, 2, 200)), size * log_uniform(rng, 0.002, 0.015), lambda: dense
        )
        image = np.where(image > 0, specks, 0)
    image = (image * disc(size)).astype(np.float32)
    return image if np.count_nonzero(image) > 0.01 * image.size and image.std() > 0 else random_phantom(rng, size)
