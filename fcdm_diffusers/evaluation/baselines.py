"""Interpolation along the angle, which is what users would do without us."""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from ..physics.geometry import arc_start, match_angles, turn_of
from ..physics.interpolation import interpolate_views, mirror


def linear(views: np.ndarray, angles: np.ndarray, targets: np.ndarray, center: float) -> np.ndarray:
    """`(..., views, columns)` at `targets`, wrapping around the scan; a half turn closes on its mirror image."""
    return interpolate_views(torch.tensor(views), angles, targets, center).numpy()


def cubic(views: np.ndarray, angles: np.ndarray, targets: np.ndarray, center: float) -> np.ndarray:
    """A periodic cubic spline through `(views, columns)`, wrapping as `linear` does."""
    start, circle = arc_start(angles) - 1e-9, 2 * math.pi
    at = np.mod(angles - start, circle)
    if turn_of(angles) == math.pi:
        beyond = (at + math.pi > at.max() + 1e-3) & (at < math.pi - 1e-3)
        at, views = np.r_[at, at[beyond] + math.pi], np.r_[views, mirror(torch.tensor(views[beyond]), center).numpy()]
    distinct = np.unique(match_angles(at, at))
    order = distinct[np.argsort(at[distinct])]
    spline = CubicSpline(np.r_[at[order], at[order[0]] + circle], views[np.r_[order, order[0]]], bc_type="periodic")
    return spline(np.mod(targets - start, circle)).astype(views.dtype)
