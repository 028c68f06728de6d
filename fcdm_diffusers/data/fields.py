"""The stuff of phantoms: random fields and scattered shapes, cut at the heights of a few detector rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft

Generator = np.random.Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


@dataclass(frozen=True)
class Slab:
    """Square slices of `size` pixels, at `heights` along the axis, in those pixels."""

    size: int
    heights: tuple[float, ...] = (0.0,)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.heights), self.size, self.size


def field(rng: Generator, slab: Slab, length: float, decay: float | None = None) -> np.ndarray:
    """A Gaussian random field of unit variance with features about `length` pixels long.

    Each wave within the slice gets a random slope along the axis, which makes the field three-dimensional.
    """
    coarse = fft.next_fast_len(int(np.clip(6 * slab.size / length, 16, slab.size)), real=True)
    down, right = np.fft.fftfreq(coarse)[:, None], np.fft.rfftfreq(coarse)
    turn, stretch = rng.uniform(0, math.pi), log_uniform(rng, 1, 5) if rng.random() < 0.3 else 1
    along, across = down * math.cos(turn) + right * math.sin(turn), right * math.cos(turn) - down * math.sin(turn)
    radius2 = ((along * stretch) ** 2 + across**2) * (2 * length * coarse / slab.size) ** 2
    amplitude = ((1 + radius2) ** -(decay or rng.uniform(0.9, 3))).astype(np.float32)
    amplitude[0, 0] = 0
    spectrum = amplitude * rng.standard_normal((2, *amplitude.shape, 2), np.float32).view(np.complex64)[..., 0]
    slopes = np.sqrt(1 + radius2) * (0.6 * math.pi / length) * rng.standard_normal(amplitude.shape)
    phases = np.multiply.outer(slab.heights, slopes).astype(np.float32)
    planes = fft.irfft2(spectrum[0] * np.cos(phases) + spectrum[1] * np.sin(phases), (coarse, coarse))
    planes /= planes.std()
    return np.array([Image.fromarray(plane).resize((slab.size,) * 2, Image.Resampling.BICUBIC) for plane in planes])


def outline(rng: Generator, radius: float, kind: int, aspect: float) -> np.ndarray:
    """The corners, as complex numbers about 0, of an ellipse (kind 0), a polygon (1), a rectangle (2) or a blob (3)."""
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
    return (points.real + 1j * aspect * points.imag) * radius * np.exp(1j * rng.uniform(0, 7))


def silhouette(slab: Slab, corners: np.ndarray, middle: complex, lean: complex = 0, growth: float = 0) -> np.ndarray:
    """Where a body lies that moves by `lean` pixels and grows by the share `growth` for each pixel of height."""
    planes = []
    for height in slab.heights:
        canvas = Image.new("1", (slab.size,) * 2)
        points = corners * math.exp(growth * height) + middle + lean * height
        ImageDraw.Draw(canvas).polygon(points.view(float).tolist(), fill=1)
        planes.append(np.asarray(canvas))
    return np.stack(planes)


def scatter(
    rng: Generator, slab: Slab, base: np.ndarray | float, count: int, radius: float, value: Callable[[], float]
) -> np.ndarray:
    """`base` with about `count` solid or hollow shapes of about `radius` pixels in each slice: grains, or rods."""
    canvases = [Image.fromarray(plane.astype(np.float32)) for plane in np.broadcast_to(base, slab.shape)]
    pens, kind = [ImageDraw.Draw(canvas) for canvas in canvases], int(rng.integers(4))
    spread, flat, hollow = rng.uniform(0, 0.7), rng.choice([1, 1, 0.6, 0.1]), rng.random() < 0.2
    tall, slant = (radius, 0.4) if rng.random() < 0.65 else (30 * radius, log_uniform(rng, 0.02, 0.7))
    low, high = min(slab.heights), max(slab.heights)
    for _ in range(round(count * min(max(3, len(pens) / 4), 1 + (high - low) / (2 * tall)))):
        factor, shade = math.exp(spread * rng.normal()), value()
        corners = outline(rng, radius * factor, kind, rng.uniform(flat, 1))
        middle, lean = complex(*rng.uniform(0.05, 0.95, 2)) * slab.size, complex(*rng.normal(0, slant, 2))
        equator = rng.uniform(low - tall * factor, high + tall * factor)
        for pen, height in zip(pens, slab.heights, strict=True):
            if (section := 1 - ((height - equator) / (tall * factor)) ** 2) > 0:
                points = (corners * math.sqrt(section) + middle + lean * height).view(float).tolist()
                pen.polygon(points, fill=0.0 if hollow else shade)
                if hollow:
                    pen.line(points + points[:2], fill=shade, width=max(1, int(radius / 6)))
    return np.array(canvases)
