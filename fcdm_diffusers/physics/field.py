"""The field of view of a detector whose axis may lie off its middle, and the plain FBP of all of it."""

import math
from numbers import Integral

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..geometry.angles import Centers, gaps_after, is_limited, middle, radii, view_shares
from ..geometry.beams import FanBeam
from .batches import table
from .interpolation import bridge_gaps, pad_views
from .operators import make_projector
from .solver import is_one_sided
from .survey import survey


def reach_of(centers: ArrayLike, columns: int) -> float:
    """From the axis to the detector's far edge, in columns; the most over `centers`."""
    return float(np.max(np.abs(np.asarray(centers) - (columns - 1) / 2))) + columns / 2


def slice_width(
    size: int | str | None, centers: ArrayLike, columns: int, beam: FanBeam | None, angles: np.ndarray
) -> int:
    """Voxels: `size`, or for "full" so many more than `columns` on either side that they hold every ray.

    The default is "full" for an offset scan, and else `columns`.
    """
    if size is None:
        if not is_one_sided(angles, columns, float(np.median(np.asarray(centers)))):
            return columns
        size = "full"
    if isinstance(size, Integral) and int(size) > 0:
        return int(size)
    if size != "full":
        raise ValueError(f"size must be a whole number of voxels or 'full', got {size!r}.")
    radius = reach_of(centers, columns)
    radius = abs(float(beam.offsets(radius, 0))) if beam else radius
    return columns + 2 * max(math.ceil(radius - columns / 2 - 0.5), 0)


def _object_reach(views: np.ndarray, center: float) -> float:
    """How far from the axis anything attenuates in `(views, columns)`, in columns, to a bin of the survey."""
    measured = torch.tensor(views)
    found = survey(bridge_gaps(measured, measured.isnan()))
    width = found.columns / found.profile.shape[1]
    # The third highest of the views, so that a flaw of one or two frames is no object.
    highest = found.profile.topk(3, 0).values[-1].numpy()
    occupied = np.flatnonzero(highest > 0.05 + 4 * found.noise / math.sqrt(width))
    return float(np.abs((occupied + 0.5) * width - 0.5 - center).max(initial=0)) - width / 2


def cut_off_warning(
    measured: np.ndarray, angles: np.ndarray, centers: np.ndarray, size: int | str | None, beam: FanBeam | None
) -> list[str]:
    """A sentence if the object in `measured`, rows with these `centers`, goes on beyond a slice of `size`."""
    width, full = (slice_width(one, centers, measured.shape[2], beam, angles) for one in (size, "full"))
    reach = max(map(_object_reach, measured, centers))
    radius = abs(float(beam.offsets(reach, 0))) if beam and reach > 0 else reach
    if 2 * radius <= 1.02 * width + 2 or width >= full:
        return []
    return [
        f"The object is cut off: it reaches {radius:.0f} voxels from the axis, and the slice {width / 2:g}. "
        f"--size full gives all that the detector saw, {full} voxels wide."
    ]


def overlap_weights(angles: np.ndarray, columns: int, center: float) -> np.ndarray:
    """A factor on each column for the FBP of a full turn about an axis near an edge; ones for any other scan.

    A line that is measured twice goes over smoothly from one half turn to the other, and the rest count double.
    """
    if not is_one_sided(angles, columns, center) or gaps_after(angles, 2 * math.pi).max() > math.pi / 3:
        return np.ones(columns)
    overlap = max(min(center, columns - 1 - center), 0.5)
    outwards = (np.arange(columns) - center) * (1 if center < columns / 2 else -1)
    taper = min(overlap, max(overlap / 4, 16))  # Within it both half turns count alike, which has the least noise.
    return 1 + np.sign(outwards) * np.sin(math.pi / 2 * np.clip((abs(outwards) - overlap) / taper + 1, 0, 1)) ** 2


class FieldFBP:
    """Reconstructs `(..., views, columns)` at `angles` as slices of `size`, for rows that each have their own axis.

    Beyond the detector the views fade to zero, which keeps the rim of a truncated object from glowing.
    """

    def __init__(self, angles: np.ndarray, columns: int, size: int, beam: FanBeam | None) -> None:
        self.angles, self.columns, self.size, self.beam = angles, columns, size, beam
        self._radii, self._of_views = radii(size), np.ones(1)
        if beam is None and is_limited(angles):  # The views at its ends do not stand for a missing wedge.
            shares = view_shares(angles)
            self._of_views = np.minimum(1, np.sort(shares)[-3] / shares)[:, None]
        self._kind: tuple[int, float] | None = None

    def kind(self, center: float) -> tuple[int, float]:
        """The same for rows that can go in one batch: the margin of their detector, and the axis of their plan."""
        # The filtered views go on beyond the near edge, and the slice's outer ring needs them there.
        is_wide = self.size > self.columns or np.ptp(overlap_weights(self.angles, self.columns, center))
        wider = 2 * math.ceil(reach_of(center, self.columns)) - self.columns if is_wide else 0
        return self.columns // 4 + wider, center if self.beam else center // 1 + 0.5

    def __call__(self, views: Tensor, center: Centers) -> Tensor:
        columns, centers = self.columns, np.ravel(center).tolist()
        margin, planned = kind = self.kind(centers[0])
        if kind != self._kind:
            self._projector = make_projector(
                self.angles, columns + 2 * margin, planned + margin, self.size, beam=self.beam
            )
            self._kind = kind
        weights = np.reshape([overlap_weights(self.angles, columns, at) for at in centers], (*np.shape(center)[:2], -1))
        views = views * table(weights * self._of_views, views)
        wide = pad_views(views, margin, columns + 2 * margin, center, columns / 2 + columns // 4, 2)
        return self._projector.about(center + margin).fbp(wide)

    def seen(self, center: Centers) -> np.ndarray:
        """The pixels within the detector's reach."""
        return self._radii <= np.abs(center - middle(self.columns)) + self.columns / 2
