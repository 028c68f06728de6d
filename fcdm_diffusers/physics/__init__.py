"""Beams, projectors, FBP and total variation. Knows no networks and no files."""

from typing import Any

from ..geometry import Geometry
from ..geometry.beams import ConeBeam, FanBeam
from . import axis
from .operators import fbp
from .operators import projector_named as projector_named
from .projectors.base import Projector
from .projectors.cone import ConeProjector
from .projectors.fan import FanProjector
from .projectors.parallel import NufftProjector
from .projectors.torch_radon import TorchRadonProjector
from .projectors.trajectory import TrajectoryProjector

__all__ = [
    "ConeBeam",
    "ConeProjector",
    "FanBeam",
    "FanProjector",
    "Geometry",
    "NufftProjector",
    "Projector",
    "TorchRadonProjector",
    "TrajectoryProjector",
    "fbp",
    "find_center",
]


def __getattr__(name: str) -> Any:
    if name != "find_center":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return axis.find_center
