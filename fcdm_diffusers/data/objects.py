"""What a simulated scan is of: a phantom, or a piece of a real slice or volume."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from torch.nn.functional import grid_sample

from ..geometry.angles import disc
from .features import with_small_features
from .fields import Generator, Slab, field, log_uniform, outline, silhouette
from .natural import natural_phantom
from .phantoms import random_phantom, surrounded_phantom


def _with_random_contrast(rng: Generator, values: np.ndarray) -> np.ndarray:
    values = np.maximum(values - np.quantile(values, rng.choice([0, 0.05, 0.2])), 0).astype(np.float32)
    values = (values / max(values.max(), 1e-30)) ** np.float32(rng.choice([1, rng.uniform(0.6, 1.5)]))
    kind = rng.random()
    if kind < 0.15:  # Solid where it was void.
        return 1 - np.float32(rng.uniform(0.5, 1)) * values
    return values + np.float32(rng.uniform(0, 0.8) * (kind < 0.4))


def _place_slice(rng: Generator, image: np.ndarray, size: int, column: float) -> np.ndarray:
    """A real slice, turned, mirrored and cut to the circle: the whole of it, or a part at about its own resolution."""
    side = min(image.shape) * rng.uniform(0.8, 1)
    if rng.random() < 0.5:
        side = min(side, size / column * log_uniform(rng, 0.8, 1.8))
    top, left = (np.array(image.shape) - side) * rng.uniform(0.3, 0.7, 2)
    picture = Image.fromarray(_with_random_contrast(rng, image)[:, :: rng.choice([-1, 1])].copy())
    picture = picture.resize((size, size), Image.Resampling.BICUBIC, (left, top, left + side, top + side))
    return np.maximum(np.asarray(picture.rotate(rng.uniform(0, 360), Image.Resampling.BICUBIC)), 0) * disc(size)


def _place_volume(rng: Generator, volume: np.ndarray, slab: Slab, column: float) -> np.ndarray:
    """An oblique slab of a real volume, mirrored at its faces as often as needed, and cut to a random body."""
    turn = Rotation.from_quat(rng.standard_normal(4)).as_matrix() * (log_uniform(rng, 0.7, 2.4) / column)
    if rng.random() < 0.4:  # Upright, as samples are mounted.
        spin = Rotation.from_rotvec([0, 0, rng.uniform(0, 7)]).as_matrix()
        turn = spin * np.linalg.norm(turn[0])
    at = np.arange(slab.size, dtype=np.float32) - slab.size / 2
    points = np.stack(np.broadcast_arrays(at, at[:, None], np.array(slab.heights, np.float32)[:, None, None]), -1)
    for axis in range(3 * (rng.random() < 0.5)):  # Bent, so that few volumes give many shapes.
        length = column * log_uniform(rng, 10, 80)
        points[..., axis] += np.float32(length * rng.uniform(0, 0.1)) * field(rng, slab, length, 2.5)
    points = points @ (turn.T * 2 / volume.shape[::-1]).astype(np.float32) + rng.uniform(-0.4, 0.4, 3).astype("f4")
    source = torch.as_tensor(volume, dtype=torch.float32)[None, None]
    cut = grid_sample(source, torch.from_numpy(points)[None], padding_mode="reflection", align_corners=False)
    half = slab.size / 2
    corners = outline(rng, half * rng.uniform(0.85, 1.2), int(rng.choice([0, 0, 2, 3])), 1)
    return (
        _with_random_contrast(rng, cut[0, 0].numpy()) * silhouette(slab, corners, complex(half, half)) * disc(slab.size)
    )


@dataclass(frozen=True)
class Objects:
    """Draws phantoms, and with probability `real_share` pieces of real `volumes`, or of `slices` for single rows."""

    slices: Sequence[np.ndarray] = ()
    volumes: Sequence[np.ndarray] = ()
    real_share: float = 0.25
    natural_share: float = 0.0
    """Of the phantoms, those with rounded shapes and soft edges."""

    def draw(self, rng: Generator, rows: int, size: int, column: float, seen: float) -> np.ndarray:
        """`(rows, size, size)`. A detector column is `column` pixels wide, and the detector sees `seen` pixels."""
        # Rows are mostly as tall as columns are wide, but may be binned or skipped, or the object may be a prism.
        pitch = column * rng.choice([1, log_uniform(rng, 0.1, 1), log_uniform(rng, 1, 6)], p=[0.8, 0.12, 0.08])
        volume = self.draw_one(rng, Slab(size, tuple(pitch * (np.arange(rows) - rows // 2))), column, seen)
        if rows > 1 and rng.random() < 0.1:  # The object ends, another begins, or the rows are unrelated.
            kind, edge = rng.integers(3), rng.integers(1, rows)
            if kind == 0:
                volume[edge:] *= rng.choice([0.0, 0.1])
            elif kind == 1:
                volume[edge:] = self.draw_one(rng, Slab(size, tuple(pitch * np.arange(rows - edge))), column, seen)
            else:
                volume = np.concatenate([self.draw_one(rng, Slab(size), column, seen) for _ in range(rows)])
        return volume if volume[rows // 2].any() else self.draw(rng, rows, size, column, seen)

    def draw_one(self, rng: Generator, slab: Slab, column: float, seen: float) -> np.ndarray:
        single = len(slab.heights) == 1 and len(self.slices) > 0
        if (single or len(self.volumes)) and rng.random() < self.real_share:
            if single and (not len(self.volumes) or rng.random() < 0.7):
                return _place_slice(rng, self.slices[int(rng.integers(len(self.slices)))], slab.size, column)[None]
            volume = _place_volume(rng, self.volumes[int(rng.integers(len(self.volumes)))], slab, column)
            return with_small_features(rng, volume, slab, column) if rng.random() < 0.4 else volume
        if self.natural_share and rng.random() < self.natural_share:
            return natural_phantom(rng, slab, column)
        if slab.size > 1.1 * seen and rng.random() < 0.4:
            return surrounded_phantom(rng, slab, int(seen * rng.uniform(0.6, 1)))
        volume = with_small_features(rng, random_phantom(rng, slab), slab, column)
        if rng.random() < 0.45:  # Real materials have a grain, down to the finest scale.
            grain = field(rng, slab, column * log_uniform(rng, 1, 5), rng.uniform(1, 3))
            floor = np.float32(rng.choice([0, 1]) * volume.mean())
            volume = (volume + log_uniform(rng, 0.015, 0.25) * grain * np.maximum(volume, floor * (volume > 0))).clip(0)
        if rng.random() < 0.6:  # A detector's row has a height, and real edges are seldom perfect.
            softness = column * log_uniform(rng, 0.3, 1.1)
            along = softness / np.diff(slab.heights)[0] if len(volume) > 1 else 0
            volume = gaussian_filter(volume, (min(along, math.sqrt(2)), softness, softness), truncate=2.5)
        return volume
