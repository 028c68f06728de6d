"""Which way a cone turns, where the source's plane does not tell: by what no coarse volume explains of all its rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..geometry import ConeBeam
from ..physics import ConeProjector
from .inputs import Rows

_COLUMNS, _VIEWS, _FEWEST_ROWS, _BLOCK = 40, 36, 4, 16
_ITERATIONS, _CLEAR = 24, 0.85
_UNSEEN = 0.25  # Columns, by which the two senses' rays differ at most.


def cone_sense(rows: Rows, angles: np.ndarray, center: float, beam: ConeBeam) -> int | None:
    """`None` if both senses fit alike. Every row is read, once."""
    height, columns = rows.detector.rows, rows.detector.columns
    size = -(-max(columns, height // 2) // _COLUMNS)
    if height // size < _FEWEST_ROWS or columns**2 / 4 / beam.focal_length < _UNSEEN * size:
        return None
    kept, block = np.unique(np.linspace(0, len(angles) - 1, _VIEWS).astype(int)), size * max(_BLOCK // size, 1)
    whole = range(height // size * size)
    parts = (
        rows.read(whole[top : top + block])[:, kept, : columns // size * size] for top in range(0, len(whole), block)
    )
    binned = [part.reshape(-1, size, len(kept), columns // size, size).mean((1, 4)) for part in parts]
    views = torch.from_numpy(gaussian_filter(np.concatenate(binned), (0.7, 0, 0.7), mode="nearest"))

    def coarse(index: float) -> float:
        return (index + 0.5) / size - 0.5

    def misfit(sense: int) -> float:
        places = {"source_row": coarse(beam.level(height)), "source_column": coarse(beam.facing(center))}
        own = replace(beam, pixel_size=beam.pixel_size * size, sense=sense, **places)  # type: ignore[arg-type]
        reach = max(coarse(center), views.shape[2] - coarse(center)) + 1
        cone = ConeProjector(
            angles[kept], views.shape[2], coarse(center), 2 * round(reach), beam=own, rows=len(views), radius=reach
        )
        cone = cone.between(cone.slices_crossed(range(len(views))), range(len(views)))
        return _least_misfit(cone.project, cone.backproject, views)

    (least, best), (most, _) = sorted((misfit(sense), sense) for sense in (1, -1))
    return best if least < _CLEAR * most else None


def _least_misfit(project: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], views: Tensor) -> float:
    """By conjugate gradients on the normal equations."""
    rest = views.clone()
    direction = pull = adjoint(rest)
    for _ in range(_ITERATIONS):
        change, power = project(direction), pull.square().sum() + 1e-30
        rest -= change * (power / (change.square().sum() + 1e-30))
        pull = adjoint(rest)
        direction = pull + direction * (pull.square().sum() / power)
    return float(rest.norm())
