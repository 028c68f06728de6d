"""Where a scan's source, detector and volume are. NumPy alone: no kernels, no networks and no files."""

from .beams import ConeBeam, FanBeam
from .scan import Geometry

__all__ = ["ConeBeam", "FanBeam", "Geometry"]
