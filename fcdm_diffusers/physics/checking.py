"""Each operator on a made-up case, to compare a device with the CPU."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.angles import even_angles
from ..geometry.beams import ConeBeam, FanBeam
from .operators import make_projector
from .projectors.cone import ConeProjector
from .projectors.trajectory import TrajectoryProjector
from .tv import TVGrid
from .volume.descent import Descent
from .volume.stacks import HeldStack

TOLERANCE = 1e-3
"""Of `difference`. Rounding alone gives some 1e-6 in a tiny case, and more in proportion to its size."""
Operator = Callable[..., Tensor]


def cases(size: int, views: int) -> Iterator[tuple[str, Operator, list[Tensor]]]:
    """A name, an operator that works on the device of its arguments, and those on the CPU. A volume is `size` cubed."""
    random, angles, center = np.random.default_rng(0), even_angles(views, 2 * math.pi) + 0.1, size / 2 - 0.2

    def noise(*shape: int) -> Tensor:
        return torch.from_numpy(random.standard_normal(shape, np.float32))

    focal, some, volume, sinograms = 3.0 * size, size // 8, noise(size, size, size), noise(size, views, size)
    cone, fan = ConeBeam(focal, focal, 1, sense=1), FanBeam(focal, focal, 1, sense=1)
    leaning = TrajectoryProjector(Geometry.laminography(angles, size, size, 0.5, center, cone))
    projector: Any
    for name, projector, images, rows in [
        ("cone", ConeProjector(angles, size, center, beam=cone, rows=size), volume, sinograms),
        ("trajectory", leaning, noise(*leaning.geometry.shape), sinograms),
        ("parallel", make_projector(angles, size, center), volume[:some], sinograms[:some]),
        ("fan", make_projector(angles, size, center, beam=fan), volume[:some], sinograms[:some]),
    ]:
        yield f"{name}, project", projector.project, [images]
        yield f"{name}, back-project", projector.backproject, [rows]
    yield "TV of slices", partial(_descend_slices, angles), [volume[:some], volume[-some:]]
    limits = torch.from_numpy(random.integers(1, 256, volume.shape, np.uint8))
    yield "TV of a volume", _descend_volume, [volume, limits]


def _descend_slices(angles: np.ndarray, images: Tensor, pull: Tensor) -> Tensor:
    grid = TVGrid(make_projector(angles, 2 * images.shape[-1], size=images.shape[-1]), images.device)
    return grid.descend(images, pull.clone(), 0.5, 3, True)


def _descend_volume(volume: Tensor, limits: Tensor) -> Tensor:
    cells, disc = range(len(volume)), torch.ones_like(volume[0])
    image = HeldStack(volume, cells)
    _, ahead, dual = Descent(disc, 0.0, 0.5, 0.2)(image, image, None, image, 0.0, cells)
    limited = Descent(disc, -math.inf, 0.5, 0.2, HeldStack(limits, cells))
    return limited(image, HeldStack(ahead, cells), HeldStack(dual, cells), image, 0.3, cells)[1]


def difference(found: Tensor, wanted: Tensor) -> float:
    """The norm of the error over that of what is `wanted`. It is infinite where a value is no number."""
    return float(((found.cpu() - wanted).norm() / wanted.norm()).nan_to_num(math.inf, math.inf))


def check_operators(device: torch.device) -> None:
    """Raise an `ArithmeticError` if `device` gets a tiny case wrong."""
    for name, operator, given in cases(20, 5):
        error = difference(operator(*(part.to(device) for part in given)), operator(*given))
        if error > TOLERANCE:
            raise ArithmeticError(f"'{name}' differs from the CPU's by {error:.2g} of its size")
