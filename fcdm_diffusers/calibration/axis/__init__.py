"""Finding the rotation axis, its tilt and a fan's sense from few views."""

from .finding import find_center, find_geometry
from .tilt import AxisFit, fit_axis

__all__ = ["AxisFit", "find_center", "find_geometry", "fit_axis"]
