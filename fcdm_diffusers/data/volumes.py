"""Simulated sparse scans whose rays cross slices: a band of a cone's rows, a helix, a laminography or a free orbit.

The object and the detector are twice as fine in every direction, and the truth is the mean over each voxel.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from ..geometry import Geometry
from ..geometry.angles import even_angles, middle
from ..geometry.stage import Stage
from ..geometry.trajectory import Trajectory
from ..physics import ConeBeam, ConeProjector, TrajectoryProjector
from .defects import measure
from .features import with_pores
from .fields import Generator, Slab, log_uniform
from .masks import draw_mask
from .objects import Objects
from .scans import FullVolume

_FLAWED_SHARE, _POROUS_SHARE, _ENDING_SHARE = 0.3, 0.15, 0.4
_HELIX_SHARE, _WIDE_PLATE_SHARE, _ORBIT_SHARE = 0.25, 0.4, 0.12  # Of the paths. The rest are plates in air.
_MOST_CONE_DEGREES = 19
_MASK_RATIOS = 0.25, 0.9
_MOST_VOXELS = 1 << 20  # It bounds the time of an example.


def _sparse_angles(rng: Generator, columns: int, arc: float) -> np.ndarray:
    views = round(max(columns * log_uniform(rng, 0.7, 1.7), 72) * max(arc / (2 * math.pi), 1))
    return (rng.uniform(0, 2 * math.pi) + even_angles(views, arc))[~draw_mask(views, _MASK_RATIOS, rng)]


def _fine_object(rng: Generator, objects: Objects, slices: int, size: int, margin: int = 0) -> np.ndarray:
    """`(2 slices, 2 size, 2 size)`, with so many slices of air at both ends."""
    height = 2 * (slices - 2 * margin)
    slab = Slab(2 * size, tuple(np.arange(height) - middle(height)))
    volume = objects.draw_one(rng, slab, 2.0, slab.size).astype(np.float32)
    volume = with_pores(rng, volume, slab, 2.0) if rng.random() < _POROUS_SHARE else volume
    if not margin and rng.random() < _ENDING_SHARE:  # A level face is the hardest case, and more so if it is dense.
        upright, end = volume[:: rng.choice([-1, 1])], round(height * rng.uniform(0.25, 0.5))
        upright[:end] = 0
        face = upright[end : end + rng.integers(2, 10) * (rng.random() < 0.4)]
        face[face > 0] = volume.max() * rng.uniform(0.6, 1.5)
    volume = np.pad(volume, [(2 * margin,) * 2, (0, 0), (0, 0)])
    return gaussian_filter(volume, rng.uniform(0.1, 1), truncate=2.5)


def _measured(rng: Generator, fine: torch.Tensor, volume: np.ndarray, slices: range, seen: Geometry) -> FullVolume:
    """From the doubled `volume` and its views."""
    ideal = fine.unflatten(0, (-1, 2)).unflatten(-1, (-1, 2)).mean((1, 4)).cpu().numpy() / 2
    peak = log_uniform(rng, 0.3, 4)
    unit = np.float32(peak / ideal.max())
    views, expected = measure(rng, np.exp(-unit * ideal), peak, rng.random() < _FLAWED_SHARE)
    truth = unit * torch.nn.functional.avg_pool3d(torch.from_numpy(volume)[None], 2)[0].numpy()
    return FullVolume(views, seen.angles, seen.center, expected, seen.beam, slices=(truth, slices), is_sparse=True)


def simulate_cone(rng: Generator, columns: int, objects: Objects, device: str = "cpu") -> FullVolume:
    """Scan one of `objects` with a band of rows, near the source's plane or far from it."""
    half = math.radians(rng.uniform(3, 22))
    focal, sense = columns / 2 / math.tan(half), int(rng.choice([-1, 1]))
    arc = 2 * math.pi if rng.random() < 0.7 else math.pi + 2 * half + rng.uniform(0, 1)
    angles = _sparse_angles(rng, columns, arc)
    center = middle(columns) + columns * rng.normal(0, 0.015)
    shadow = min(center, columns - center) * rng.uniform(0.75, 1)
    if arc == 2 * math.pi and rng.random() < 0.12:  # An offset detector.
        center = columns * rng.uniform(0.1, 0.3)
        shadow = (columns - center) * rng.uniform(0.7, 0.95)
    size = 2 * math.ceil(focal * math.sin(math.atan(shadow / focal)))
    height = rng.uniform(-1, 1) * min(0.5 * columns, focal * math.tan(math.radians(_MOST_CONE_DEGREES)))
    rows = 13 + round(abs(height) * size / focal)  # So many that the middle slices are seen from all sides.
    beam = ConeBeam(focal, focal, 1, level := middle(rows) - height, sense=sense)
    slices = ConeProjector(angles, columns, center, size, beam=beam, radius=size / 2).slices_crossed(range(rows))
    if len(slices) * size**2 > _MOST_VOXELS:
        return simulate_cone(rng, round(0.85 * columns), objects, device)
    volume = _fine_object(rng, objects, len(slices), size)
    if not volume[-2 * slices.start :][: 2 * rows].any():
        return simulate_cone(rng, columns, objects, device)
    finer = ConeBeam(2 * focal, 2 * focal, 1, 2 * level + 0.5, sense=sense)
    both = range(2 * slices.start, 2 * slices.stop)
    projector = ConeProjector(angles, 2 * columns, 2 * center + 0.5, 2 * size, beam=finer, rows=2 * rows, slices=both)
    views = projector.project(torch.from_numpy(volume).to(device))
    return _measured(rng, views, volume, slices, Geometry.circular(angles, rows, columns, center, beam))


def _draw_path(rng: Generator, columns: int) -> tuple[Trajectory, int]:
    """A trajectory with its volume's shape, and the slices of air at both ends of that."""
    half, kind = math.radians(rng.uniform(3, 18)), rng.random()
    is_wide = _HELIX_SHARE <= kind < _HELIX_SHARE + _WIDE_PLATE_SHARE
    columns = round(columns * rng.uniform(0.35, 0.65)) if is_wide else columns  # Its volume is some times as wide.
    focal, center = columns / 2 / math.tan(half), middle(columns) + rng.normal(0, 1)
    beam: ConeBeam | None = ConeBeam(focal, focal, 1, sense=int(rng.choice([-1, 1])))
    size = 2 * round(focal * math.sin(half) * rng.uniform(0.75, 0.96))
    if kind < _HELIX_SHARE:  # A helix, whose object goes on beyond its ends.
        rows, turns = round(columns * rng.uniform(0.1, 0.25)), rng.uniform(1.5, 3)
        pitch, angles = rows * rng.uniform(0.5, 1.3), _sparse_angles(rng, columns, 2 * math.pi * turns)
        path = Geometry.helical(angles, rows, columns, pitch * rng.choice([-1, 1]), center, beam)
        slices, margin = round(pitch * turns + 1.5 * rows), 0
    elif kind < 1 - _ORBIT_SHARE:  # A plate.
        lean, slices = math.radians(rng.uniform(10, 50)), 4 + round(columns * rng.uniform(0.08, 0.3))
        rows = round(columns * math.sin(lean) + slices * math.cos(lean))
        angles, margin = _sparse_angles(rng, columns, 2 * math.pi), 2
        if is_wide:
            size, rows = 2 * round(columns * rng.uniform(0.6, 1.8)), round(rows * rng.uniform(0.6, 1))
            beam = beam if size < focal / 2 else None
        path = Geometry.laminography(angles, rows, columns, lean, center, beam if rng.random() < 0.5 else None)
    else:  # An orbit that rises, falls and shakes.
        angles, swing = _sparse_angles(rng, columns, 2 * math.pi), math.radians(rng.uniform(3, 25))
        slices, margin = round(columns * rng.uniform(0.25, 0.5)), 2
        leans = swing * np.sin(rng.integers(1, 4) * angles + rng.uniform(0, 7))
        stage = Stage(rng.normal(0, rng.uniform(0, 1.5), (len(angles), 3)), leans)
        path = Geometry.circular(angles, round(columns * math.sin(swing) + slices), columns, center, beam).on(stage)
    shape = slices, size, size
    return Geometry.from_vectors(path.vectors, path.rows, columns, shape, path.voxel_size, path.parallel), margin


def simulate_path(rng: Generator, columns: int, objects: Objects, device: str = "cpu") -> FullVolume:
    """Scan one of `objects` along a helix, as a laminography or from a free orbit."""
    path, margin = _draw_path(rng, columns)
    slices, size, _ = path.shape
    if not (volume := _fine_object(rng, objects, slices, size, margin))[slices].any():
        return simulate_path(rng, columns, objects, device)
    vectors, shape = path.vectors * np.repeat([1, 0.5], 6), volume.shape
    fine = Geometry.from_vectors(vectors, 2 * path.rows, 2 * path.columns, shape, path.voxel_size / 2, path.parallel)
    views = TrajectoryProjector(fine).project(torch.from_numpy(volume).to(device))
    cut = min(margin, int(rng.integers(1, 5)))  # Users mostly give a shape that ends at the object's faces.
    given = replace(path, grid=(slices - 2 * cut, size, size))
    return replace(_measured(rng, views, volume, range(-cut, slices - cut), path), path=given)
