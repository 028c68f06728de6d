"""Beams, projectors, FBP, the axis and total variation. Knows no networks and no files."""

from ..geometry import Geometry
from ..geometry.beams import ConeBeam, FanBeam
from .axis import find_center
from .operators import fbp
from .operators import projector_named as projector_named
from .projectors.base import Projector
from .projectors.cone import ConeProjector
from .projectors.fan import FanProjector
from .projectors.parallel import NufftProjector
from .projectors.torch_radon import TorchRadonProjector

__all__ = [
    "ConeBeam",
    "ConeProjector",
    "FanBeam",
    "FanProjector",
    "Geometry",
    "NufftProjector",
    "Projector",
    "TorchRadonProjector",
    "fbp",
    "find_center",
]
