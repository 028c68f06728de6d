"""Trajectories as vectors, and the exact views of balls along them."""

import numpy as np
from scipy.spatial.transform import Rotation

from fcdm_diffusers.physics import Geometry

# x, y, z and radius in voxels, and attenuation per voxel
BALLS = [
    (0, 0, 0, 13, 0.02),
    (6, -4, 3, 4, 0.03),
    (-7, 2, -5, 3.5, -0.015),
    (1, 8, -1, 3, 0.04),
    (-3, -6, 7, 2.5, 0.03),
]


def orbit(views, turns=1.0, rise=0.0, lean=0.0, roll=0.0, focal=90.0, parallel=False):
    """About the z axis. `lean` and `roll` are degrees, one or one for each view; `rise` is over the whole scan."""
    share, zero = np.arange(views) / views, np.zeros(views)
    angles = np.column_stack([360 * turns * share, lean + zero, roll + zero])
    across, onward, down = Rotation.from_euler("ZXY", angles, degrees=True).as_matrix().transpose(2, 0, 1)
    middle = np.outer(rise * (share - share.mean()), [0, 0, 1])
    source = onward if parallel else middle - focal * onward
    return np.hstack(
        [source, middle + focal * onward * (not parallel), *(step * (2 - parallel) for step in (across, down))]
    )


def about_x(vectors):
    return vectors.reshape(-1, 3)[:, [2, 0, 1]].reshape(-1, 12)


def wobble(views, degrees):
    return degrees * np.sin(4 * np.pi * np.arange(views) / views)


def kinds(views):
    """Geometries with about so many views a turn, of volumes that hold `BALLS`."""

    def of(vectors, rows=36, parallel=False):
        return Geometry.from_vectors(vectors, rows, 38, (30, 32, 32), 1.0, parallel)

    return {
        "helix": of(orbit(3 * views + 1, 3, rise=42), 16),
        "laminography": of(orbit(views, lean=30, parallel=True), parallel=True),
        "steep cone": of(orbit(views, lean=58)),
        "saddle": of(orbit(views, lean=wobble(views, 20), roll=wobble(views, 4) + 3)),
        "about x": of(about_x(orbit(views))),
    }


def exact_views(geometry, balls=BALLS, noise=0.0):
    """`(rows, views, columns)`, from 2 × 2 rays a pixel."""
    source, middle, across, down = (geometry.vectors / geometry.voxel_size).reshape(-1, 4, 3).swapaxes(0, 1)[:, :, None]
    u, v = ((np.arange(2 * count) + 0.5 - count) / 2 for count in (geometry.columns, geometry.rows))
    pixels = middle + u[:, None] * across + v[:, None, None, None] * down
    rays = source + 0 * pixels if geometry.parallel else pixels - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    chords = sum(
        2 * mu * np.sqrt(np.maximum(radius**2 - (np.cross(pixels - place, rays) ** 2).sum(-1), 0))
        for *place, radius, mu in balls
    )
    views = chords.reshape(geometry.rows, 2, -1, geometry.columns, 2).mean((1, 4))
    return (views + noise * np.random.default_rng(7).standard_normal(views.shape)).astype(np.float32)


def exact_volume(shape, balls=BALLS):
    z, y, x = np.meshgrid(
        *((np.arange(3 * side) - 1) / 3 - (side - 1) / 2 for side in shape), indexing="ij", sparse=True
    )
    fine = sum(mu * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < radius**2) for a, b, c, radius, mu in balls)
    return fine.reshape(shape[0], 3, shape[1], 3, shape[2], 3).mean((1, 3, 5)).astype(np.float32)
