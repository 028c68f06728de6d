"""What lies around the field of view of a sample that is wider than the detector.

No view shows how far it reaches, so the score cannot tell. It is taken for a cylinder, and a wrong radius leaves a bowl
or a dome in the slice. The radius is the one that leaves the slice flattest between its edges.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from ..geometry import FanBeam
from ..physics.field import reach_of
from .flatness import Spokes, flatness, steps_of

# Radii are over the detector's reach. The slices are made as if a sample went on to the first, which leaves no bowl.
_ASSUMED, _WIDEST, _CANDIDATES = 1.33, 12.0, 80
_RIM = 0.03  # Of the width.
_AS_FLAT, _LEAST_DOUBT = 0.001, 0.1
_ROUND = 1.15  # How far the mean of the views' ends may lie over the low ones.


@dataclass(frozen=True, eq=False)
class Surroundings:
    """
    Attributes:
        radius: of the cylinder, over the detector's reach.
        doubt: by about how much the slices' level may be off, over the cylinder's attenuation.
        edges: the detector's edges that the sample crosses, as 0 and −1.
        profile: `(columns,)`, what lies beyond the assumed radius adds to a row whose edges are at 1.
    """

    radius: float
    doubt: float
    edges: tuple[int, ...]
    profile: np.ndarray

    def __call__(self, views: np.ndarray) -> np.ndarray:
        """`(rows, views, columns)` without them. Each row has its own height, so one above the sample loses nothing."""
        return views - (height_at(views, self.edges)[:, None, None] * self.profile).astype(views.dtype)


def height_at(views: np.ndarray, edges: tuple[int, ...]) -> np.ndarray:
    """For each row. A plate is low at the edges in some views, and only that much of it is a cylinder."""
    width = max(round(_RIM * views.shape[-1]), 1)
    ends = np.concatenate([(views[..., -width:] if edge else views[..., :width]).mean(-1) for edge in edges], -1)
    return np.minimum(ends.mean(-1), _ROUND * np.percentile(ends, 10, axis=-1)).clip(0)


def profile_of(radius: float, columns: int, center: float, beam: FanBeam | None, edges: tuple[int, ...]) -> np.ndarray:
    """`Surroundings.profile`."""
    whole, inner = (_chords(one, columns, center, beam) for one in (radius, min(radius, _ASSUMED)))
    return (whole - inner) / height_at(whole[None, None], edges)


def _chords(radius: float, columns: int, center: float, beam: FanBeam | None) -> np.ndarray:
    at = np.r_[np.arange(columns), center + reach_of(center, columns)]
    offsets = np.abs(beam.offsets(at, center) if beam else at - center)
    return 2 * np.sqrt(np.maximum((radius * offsets[-1]) ** 2 - offsets[:-1] ** 2, 0))


def fit_radius(
    views: np.ndarray, angles: np.ndarray, center: float, beam: FanBeam | None, edges: tuple[int, ...]
) -> tuple[float, float]:
    """`Surroundings.radius` and `doubt`, from binned `(rows, views, columns)`."""
    columns, heights = views.shape[-1], height_at(views, edges)
    reach = reach_of(center, columns) if len(edges) == 1 else min(center, columns - 1 - center)
    spokes = Spokes(angles, columns, center, beam, reach)
    # A cylinder's slice changes smoothly with its curvature, so a few are reconstructed and the rest interpolated.
    few, many = (np.linspace(1 / _WIDEST, 1 / 1.1, count) for count in (9, _CANDIDATES))
    chords = np.array([_chords(1 / inverse, columns, center, beam) for inverse in few])[:, None]
    tops = height_at(chords, edges)
    cylinders = spokes(np.repeat(chords / tops[:, None, None], len(angles), 1))
    own, means = steps_of(spokes(views / heights[:, None, None])), cylinders.mean((1, 2))
    rests = own - make_interp_spline(few, steps_of(cylinders))(many)[:, None]
    costs = -flatness(rests, own, 1 / (4 * reach)).mean((1, 2, 3))
    attenuations, levels = (make_interp_spline(few, part)(many) for part in (1 / tops, 1 / tops - means))
    best = int(costs.argmin())
    doubt = np.abs(levels - levels[best])[costs < costs[best] + _AS_FLAT].max() / attenuations[best]
    if doubt > 1:  # The slice is as flat with any radius, as that of a wedge may be.
        return _ASSUMED, 1.0
    return float(1 / many[best]), max(float(doubt), _LEAST_DOUBT)
