"""Random points in space, and each voxel's distances to the nearest ones: the stuff of grains, foams and pores."""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.spatial.transform import Rotation

from .fields import Generator, Slab, field, log_uniform

_PERIOD = 32  # The points repeat after so many cells along each axis.


@dataclass(frozen=True)
class Cells:
    """Each `(rows, size, size)`. Distances are in units of the points' spacing."""

    nearest: np.ndarray
    to_wall: np.ndarray
    """How much further the second nearest point is, which is zero on the walls between cells."""
    to_strut: np.ndarray
    """The same of the third, which is zero where walls meet."""
    owner: np.ndarray

    def each(self, values: np.ndarray) -> np.ndarray:
        """Paint each cell with one of `values`."""
        return np.asarray(values, np.float32)[self.owner % len(values)]


@numba.njit(fastmath=True)
def _three_nearest(places: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distances, owners = np.empty((3, len(places)), np.float32), np.empty(len(places), np.int32)
    near, names, held = np.empty((3, 32), np.float32), np.zeros(32, np.int32), (2**30, 0, 0)
    squares = np.empty(32, np.float32)
    near[:] = 1e9
    for n in range(len(places)):
        x, y, z = places[n, 0], places[n, 1], places[n, 2]
        cell = math.floor(x), math.floor(y), math.floor(z)
        if cell != held:
            held = cell
            for k in range(27):
                a, b, c = cell[0] + k // 9 - 1, cell[1] + k // 3 % 3 - 1, cell[2] + k % 3 - 1
                names[k] = (a % _PERIOD * _PERIOD + b % _PERIOD) * _PERIOD + c % _PERIOD
                point = points[names[k]]
                near[0, k], near[1, k], near[2, k] = a + point[0], b + point[1], c + point[2]
        for k in range(32):
            squares[k] = (near[0, k] - x) ** 2 + (near[1, k] - y) ** 2 + (near[2, k] - z) ** 2
        first = second = third = np.float32(9)
        best = 0
        for k in range(27):
            best = k if squares[k] < first else best
            third = min(third, max(second, squares[k]))
            second = min(second, max(first, squares[k]))
            first = min(first, squares[k])
        distances[0, n], distances[1, n], distances[2, n], owners[n] = first, second, third, names[best]
    return np.sqrt(distances), owners


def cells(rng: Generator, slab: Slab, spacing: float, stretch: tuple[float, float, float] = (1, 1, 1)) -> Cells:
    """Cells of about `spacing` pixels, longer by `stretch` along three axes that are turned and often bent."""
    turn = Rotation.from_quat(rng.standard_normal(4))
    if rng.random() < 0.5:  # The last axis is about upright, as samples are mounted.
        turn = Rotation.from_rotvec([0, 0, rng.uniform(0, 7)]) * Rotation.from_rotvec(rng.normal(0, 0.15, 3))
    at = np.arange(slab.size, dtype=np.float32)
    places = np.stack(np.broadcast_arrays(at, at[:, None], np.array(slab.heights, np.float32)[:, None, None]), -1)
    if rng.random() < 0.6:
        length = spacing * log_uniform(rng, 1, 8)
        for axis in range(2):
            places[..., axis] += np.float32(length * rng.uniform(0.02, 0.1)) * field(rng, slab, length, 2.5)
    places = places.reshape(-1, 3) @ (turn.as_matrix() / (spacing * np.array(stretch))).astype(np.float32)
    points = 0.5 + rng.choice([1, rng.uniform(0.4, 1)]) * (rng.random((_PERIOD**3, 3)) - 0.5)
    distances, owners = _three_nearest(places + rng.random(3, np.float32), points.astype(np.float32))
    first, second, third = distances.reshape(3, *slab.shape)
    return Cells(first, second - first, third - first, owners.reshape(slab.shape))
