"""Simulated scans: a phantom or a real slice, a random geometry and a random instrument."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image

from ..physics import NufftProjector
from ..physics.geometry import disc, even_angles, middle
from .defects import add_defects
from .phantoms import Generator, log_uniform, porous_rock, random_phantom, surrounded_phantom


@dataclass(frozen=True)
class FullScan:
    """One fully sampled slice."""

    sinogram: np.ndarray
    """Line integrals, `(views, columns)`."""
    angles: np.ndarray
    center: float
    expected: np.ndarray | None = None
    """The sinogram without its noise, where that is known."""


def _place_slice(rng: Generator, image: np.ndarray, size: int) -> np.ndarray:
    """A real slice, turned, mirrored and cut to the circle, with a random contrast."""
    image = np.maximum(image - np.quantile(image, rng.choice([0, 0.05])), 0).astype(np.float32)
    image = (image / max(image.max(), 1e-30)) ** np.float32(rng.choice([1, rng.uniform(0.7, 1.5)]))
    side = min(image.shape) * rng.choice([1, 1, rng.uniform(0.6, 1)])
    top, left = (np.array(image.shape) - side) / 2
    picture = Image.fromarray(image[:, :: rng.choice([-1, 1])].copy())
    picture = picture.resize((size, size), Image.Resampling.BICUBIC, (left, top, left + side, top + side))
    return np.maximum(np.asarray(picture.rotate(rng.uniform(0, 360), Image.Resampling.BICUBIC)), 0) * disc(size)


def _draw_angles(rng: Generator, views: int, turn: float) -> np.ndarray:
    angles = even_angles(views, turn)
    if rng.random() < 0.15:
        angles = np.sort(angles + rng.uniform(-1, 1, views) * rng.uniform(0.1, 1.5) * turn / views)
    return angles + rng.uniform(0, 2 * math.pi) * (rng.random() < 0.5)


def _move(rng: Generator, ideal: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Shift each view a little, as a drifting sample or a shaking stage does."""
    time = np.linspace(-1, 1, len(angles))
    shift = rng.normal(0, 0.7) * time * np.cos(angles + rng.uniform(0, 7))
    shift += rng.normal(0, log_uniform(rng, 0.02, 0.5), len(angles)) * (rng.random() < 0.5)
    columns = np.arange(ideal.shape[1])
    return np.stack([np.interp(columns + by, columns, view) for by, view in zip(shift, ideal, strict=True)]).astype(
        "f4"
    )


def simulate_scan(
    rng: Generator, columns: int, views: int | None = None, slices: Sequence[np.ndarray] = (), share: float = 0.25
) -> FullScan:
    """Scan a random phantom, or with probability `share` one of `slices`, on a detector of `columns`."""
    full_turn = rng.random() < 0.2
    views = views or int(np.clip(columns * log_uniform(rng, 0.25, 1.4), 48, 900))
    angles = _draw_angles(rng, views, math.pi * (1 + full_turn))
    center = middle(columns) + columns * rng.normal(0, 0.025) * (rng.random() < 0.7)
    diameter = 2 * min(center, columns - center) * rng.choice([rng.uniform(0.45, 1), rng.uniform(0.9, 1.05)])
    if full_turn and rng.random() < 0.2:  # The axis near the edge, to double the field of view.
        center = columns * rng.choice([0.05, 0.75]) + columns * rng.uniform(0, 0.2)
        diameter = 2 * max(center, columns - center) * rng.uniform(0.7, 1.1)
    elif rng.random() < 0.25:
        diameter = columns * log_uniform(rng, 1.05, 2.5)
    # Finer than the detector where that is cheap, so that edges fall between its pixels.
    size = int(min(diameter * 1.5, max(diameter / 1.5, 900)))
    image = np.zeros(1)
    if len(slices) and rng.random() < share:
        image = _place_slice(rng, slices[int(rng.integers(len(slices)))], size)
    elif diameter > 1.1 * columns and rng.random() < 0.4:
        image = surrounded_phantom(rng, size, int(size * columns / diameter * rng.uniform(0.6, 1)))
    true_angles = angles + rng.normal(0, log_uniform(rng, 1e-4, 2e-3), views) * (rng.random() < 0.15)
    projector = NufftProjector(true_angles, columns, center, size, diameter / size, tolerance=1e-4)
    ideal = projector.project(torch.from_numpy(image if image.any() else random_phantom(rng, size))).numpy()
    if rng.random() < 0.25:
        ideal = _move(rng, ideal, angles)
    measured, expected = add_defects(rng, ideal)
    stated = center + rng.normal(0, 0.7) * (rng.random() < 0.4)
    return FullScan(measured, angles, float(stated), expected)


def demo_scan(rng: Generator, views: int = 360, columns: int = 384) -> FullScan:
    """A porous rock on a well-behaved instrument: 50,000 photons a ray, faint stripes, and the axis off centre."""
    angles, center, size = even_angles(views), 0.51 * columns, 3 * columns // 2
    projector = NufftProjector(angles, columns, center, size, columns / size)
    ideal = projector.project(torch.from_numpy(porous_rock(rng, size))).numpy()
    counts = rng.poisson(5e4 * np.exp(-2 * ideal / ideal.max()) * rng.normal(1, 0.002, columns))
    return FullScan(-np.log(counts / 5e4).astype(np.float32), angles, center)


@dataclass(frozen=True)
class SimulatedScans:
    """`count` simulated scans, each made when it is asked for, the same every time.

    Widths are drawn from `columns`, and one scan in sixteen is up to twice as wide as that.
    """

    count: int
    seed: tuple[int, ...] = (0,)
    columns: tuple[int, int] = (192, 1024)
    views: int | None = None
    slices: Sequence[np.ndarray] = ()
    slice_share: float = 0.25

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> FullScan:
        rng = np.random.default_rng([*self.seed, range(self.count)[index]])
        low, high = self.columns
        if low < high and rng.random() < 1 / 16:
            low, high = high, 2 * high
        return simulate_scan(rng, round(log_uniform(rng, low, high)), self.views, self.slices, self.slice_share)
