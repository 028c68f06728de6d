"""Simulated cone-beam scans: a band of a detector's rows, near the source's plane or far from it."""

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from ..geometry.angles import even_angles, middle
from ..physics import ConeBeam, ConeProjector
from .defects import measure
from .fields import Generator, Slab, log_uniform
from .objects import Objects
from .scans import FullVolume

_FLAWED_SHARE = 0.35
_MOST_CONE_DEGREES = 15


def simulate_cone(rng: Generator, columns: int, objects: Objects, device: str = "cpu") -> FullVolume:
    """Scan one of `objects`. It is drawn on a grid twice as fine across the axis, and is its own truth."""
    half = math.radians(rng.uniform(3, 19))
    focal, sense = columns / 2 / math.tan(half), int(rng.choice([-1, 1]))
    arc = 2 * math.pi if rng.random() < 0.7 else math.pi + 2 * half + rng.uniform(0, 1)
    views = max(round(columns * log_uniform(rng, 0.7, 1.7)), 72)
    angles = rng.uniform(0, 2 * math.pi) + even_angles(views, arc)
    center = middle(columns) + columns * rng.normal(0, 0.015)
    shadow = min(center, columns - center) * rng.uniform(0.75, 1)
    if arc == 2 * math.pi and rng.random() < 0.12:  # An offset detector.
        center = columns * rng.uniform(0.1, 0.3)
        shadow = (columns - center) * rng.uniform(0.7, 0.95)
    size = 2 * math.ceil(focal * math.sin(math.atan(shadow / focal)))
    height = rng.uniform(-1, 1) * min(0.4 * columns, focal * math.tan(math.radians(_MOST_CONE_DEGREES)))
    rows = 13 + round(abs(height) * size / focal)  # So many that the middle slices are seen from all sides.
    beam = ConeBeam(focal, focal, 1, (rows - 1) / 2 - height, sense=sense)
    slices = ConeProjector(angles, columns, center, size, beam=beam, radius=size / 2).slices_crossed(range(rows))

    volume = objects.draw_one(rng, Slab(2 * size, tuple(2.0 * (np.array(slices) - rows // 2))), 2.0, 2.0 * size)
    if rng.random() < 0.3:  # The object ends, with a flat face: the cone's hardest case.
        volume[:: rng.choice([-1, 1])][: round(len(volume) * rng.uniform(0.25, 0.5))] = 0
    if not volume[-slices.start :][:rows].any():
        return simulate_cone(rng, columns, objects, device)
    volume = gaussian_filter(volume.astype(np.float32), (0, *[rng.uniform(0.4, 1)] * 2), truncate=2.5)
    projector = ConeProjector(angles, columns, center, 2 * size, 0.5, beam=beam, rows=rows, slices=slices)
    ideal = projector.project(torch.from_numpy(volume).to(device)).cpu().numpy()
    peak = log_uniform(rng, 0.3, 4)
    unit = np.float32(peak / ideal.max())
    measured, expected = measure(rng, np.exp(-unit * ideal), peak, rng.random() < _FLAWED_SHARE)
    return FullVolume(measured, angles, center, expected, beam, slices=(unit * _halved(volume), slices))


def _halved(volume: np.ndarray) -> np.ndarray:
    """Band-limited, as the slice of a full scan is."""
    fine = volume.shape[-1]
    lag = (np.arange(fine) - 0.5) / 2 - np.arange(fine // 2)[:, None]
    matrix = (np.sinc(lag) * np.sinc(lag / 4) * (np.abs(lag) < 4) / 2).astype(np.float32)
    return matrix @ volume @ matrix.T
