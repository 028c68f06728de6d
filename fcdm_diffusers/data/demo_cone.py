"""The cone-beam scan of `fcdm demo`."""

import numpy as np
import torch

from ..geometry.angles import even_angles
from ..physics import ConeBeam, ConeProjector
from .fields import Generator, Slab
from .phantoms import porous_rock

_ROWS, _COLUMNS, _VIEWS, _FOCAL, _SOURCE_ROW = 56, 128, 205, 220.0, 6.0


def demo_cone(rng: Generator, photons: float) -> tuple[np.ndarray, np.ndarray, float, ConeBeam, np.ndarray]:
    """A porous rock, drawn twice as fine across the axis: its views and angles, the axis, the beam and the slices."""
    angles, center = even_angles(_VIEWS, 2 * np.pi), 0.505 * _COLUMNS
    beam = ConeBeam(_FOCAL, _FOCAL, 1, _SOURCE_ROW, sense=1)
    cone = ConeProjector(angles, _COLUMNS, center, 2 * _COLUMNS, 0.5, beam=beam, radius=_COLUMNS / 2)
    slices = cone.slices_crossed(range(_ROWS))
    rock = torch.from_numpy(porous_rock(rng, Slab(2 * _COLUMNS, tuple(2.0 * (np.array(slices) - _ROWS // 2)))))
    ideal = cone.between(slices, range(_ROWS)).project(rock).numpy()
    unit = 2 / ideal.max()
    measured = -np.log(rng.poisson(photons * np.exp(-unit * ideal)).clip(0.5) / photons).astype(np.float32)
    truth = torch.nn.functional.avg_pool2d(rock[-slices.start :][:_ROWS], 2).numpy()
    return measured, angles, center, beam, unit * truth
