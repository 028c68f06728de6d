"""What users would do without us: interpolation along the angle, or reconstruction with total variation."""

import math

import numpy as np
import torch
from scipy.ndimage import affine_transform

from ..geometry.angles import arc_start, match_angles, middle, turn_of
from ..physics.interpolation import interpolate_views, mirror
from ..physics.solver import Estimate, SliceSolver
from ..physics.tv import TVGrid


def linear(views: np.ndarray, angles: np.ndarray, targets: np.ndarray, center: float) -> np.ndarray:
    """`(..., views, columns)` at `targets`, wrapping around the scan; a half turn closes on its mirror image."""
    return interpolate_views(torch.tensor(views), angles, targets, center).numpy()


def cubic(views: np.ndarray, angles: np.ndarray, targets: np.ndarray, center: float) -> np.ndarray:
    """A periodic cubic spline through `(views, columns)`, wrapping as `linear` does."""
    from scipy.interpolate import CubicSpline  # The self-check, which takes only `linear`, is spared its import.

    start, circle = arc_start(angles) - 1e-9, 2 * math.pi
    at = np.mod(angles - start, circle)
    if turn_of(angles) == math.pi:
        beyond = (at + math.pi > at.max() + 1e-3) & (at < math.pi - 1e-3)
        at, views = np.r_[at, at[beyond] + math.pi], np.r_[views, mirror(torch.tensor(views[beyond]), center).numpy()]
    distinct = np.unique(match_angles(at, at))
    order = distinct[np.argsort(at[distinct])]
    spline = CubicSpline(np.r_[at[order], at[order[0]] + circle], views[np.r_[order, order[0]]], bc_type="periodic")
    return spline(np.mod(targets - start, circle)).astype(views.dtype)


TV_STRENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
"""The range that holds the best weight of simulated scans, as multiples of the weight that the survey suggests."""
_TV_UPDATES = 10  # Of the dual in each iteration. With fewer, the strong weights that noisy scans need diverge.


def descend_tv(start: Estimate, strength: float, iterations: int, positive: bool = True) -> torch.Tensor:
    """The slice on `start`'s grid and in its units. It is kept `positive` only where air is seen."""
    found, projector = start.found, start.frame.projector
    weight = strength * found.tv_weight / (len(start.image) * projector.pixel)
    given = start.image, start.frame.widen(start.misfit), weight, iterations, positive and found.sees_air
    return TVGrid(projector, torch.device("cpu")).solve(*given, _TV_UPDATES)


def total_variation(views: np.ndarray, angles: np.ndarray, center: float, strength: float = 2.0) -> np.ndarray:
    """The slice `(columns, columns)` of parallel `(views, columns)` in order along the arc, by 50 iterations of TV."""
    solver = SliceSolver(angles, views.shape[1], pixel=1.0)
    (start,) = solver.start([solver.blank(torch.tensor(views, dtype=torch.float32), center)])
    image = (descend_tv(start, strength, 50) * start.found.contrast).numpy()
    return affine_transform(image, np.eye(2), middle(len(image)) - middle(views.shape[1]), (views.shape[1],) * 2)
