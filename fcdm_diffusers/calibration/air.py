"""The air beside the sample, and what it shows of the beam: its strength in each view, and its profile."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from .response import across

_FAINT = 0.015  # Of the contrast. What rises less is taken for air.
_MARGIN, _FEWEST = 2, 2  # Columns: left out before the sample, and needed beside it.
_RIM = 0.03  # Of the width.
# A cylinder's views rise from the edge by this share of their height over the detector's reach if it is four times as
# wide as the detector. Taking a wider one for air does less harm than taking it for a sample that just overflows.
_FLAT, _STEEP = 0.07, 0.3
_LOW = 0.35  # Of the contrast. A higher level must be shown to be flat, and a lower one only not to rise.
_DIMMEST = 0.8  # A line integral. No beam is that much weaker than its flats.
_DEVIATIONS = 3.0
_FEWEST_FOR_A_CURVE = 6


@dataclass(frozen=True)
class Air:
    """Of one row."""

    left: int
    right: int
    """How many columns at either edge show the same in all views, and no sample."""
    columns: int

    @classmethod
    def shared(cls, airs: list["Air"]) -> "Air":
        return cls(min(air.left for air in airs), min(air.right for air in airs), airs[0].columns)

    @property
    def mask(self) -> np.ndarray:
        at = np.arange(self.columns)
        return (at < self.left) | (at >= self.columns - self.right)

    @property
    def rim(self) -> np.ndarray:
        """The air, or else the outermost columns."""
        at, width = np.arange(self.columns), max(round(_RIM * self.columns), 1)
        return self.mask if self.left or self.right else (at < width) | (at >= self.columns - width)


def noise_of(views: np.ndarray) -> float:
    """The deviation of a pixel of `(..., views, columns)`. Stripes cancel along the views, and slopes along a row."""
    steps = np.abs(np.diff(np.diff(views, 2, axis=-1), axis=-2))
    return float(np.sqrt(np.mean(np.median(steps, axis=-2) ** 2) / 12) / 0.6745)


def contrast_of(views: np.ndarray) -> float:
    """About the sample's height in `(views, columns)`, whatever the beam's strength in each view."""
    return float(np.percentile(np.ptp(median_filter(views[:: len(views) // 16 + 1], (1, 3)), axis=1), 75))


def find_air(views: np.ndarray) -> Air:
    """In `(views, columns)`, whatever the beam's strength in each view, and though it fades towards the sides."""
    columns, width = views.shape[1], max(round(_RIM * views.shape[1]), 1)
    mean, contrast, noise = views.mean(0), contrast_of(views), noise_of(views)
    smooth, gains = median_filter(mean, 5, mode="mirror"), np.median(np.abs(np.diff(mean, 2))) / 0.6745 / 6**0.5
    # Ends that differ by as much as the sample's height are air and sample, not an uneven beam.
    step = np.median(mean[-width:]) - np.median(mean[:width])
    slope = step / columns if abs(step) < 0.5 * contrast else 0.0

    def from_edge(way: int) -> int:
        changes, beam = (views - mean)[:, ::way], max(way * slope, 0) * np.arange(columns)
        moving = np.abs(uniform_filter1d(changes - changes[:, :width].mean(1, keepdims=True), 3))
        # The third highest of the views, so that a flaw of one or two frames is no sample.
        moves = np.sort(moving, 0)[-3] > _FAINT * contrast + _DEVIATIONS * noise
        level = smooth[::way] - beam
        rises = level - np.minimum.accumulate(level) > _FAINT * contrast + _DEVIATIONS * gains
        count = min(int(np.argmax(np.r_[moves | rises, True])) - _MARGIN, columns // 2)
        if count < _FEWEST:
            return 0
        strip = (mean[::way] - beam)[:count]
        rise, doubt = np.polyfit(np.arange(count), strip, 1)[0], 2 * gains * np.sqrt(12 / (count**3 - count))
        flank = strip.mean() / (columns / 2)
        is_low = strip.mean() < _LOW * contrast and count > _FEWEST
        is_sure = rise + doubt < _STEEP * flank and strip.mean() < max(_DIMMEST, contrast)
        is_flat = rise - doubt < _FLAT * flank and (is_low or is_sure)
        return count if is_flat or strip.mean() < 3 * _FAINT * contrast + gains else 0

    return Air(from_edge(1), from_edge(-1), columns)


def flux_of(views: dict[int, np.ndarray], airs: dict[int, Air]) -> np.ndarray:
    """What the beam's changes add to each view of these rows, with a mean of zero."""
    rows = [row for row, air in airs.items() if air.mask.any()] or list(airs)
    flux = np.concatenate([views[row][:, airs[row].rim] for row in rows], 1).mean(1)
    return flux - flux.mean()


def beam_levels(views: dict[int, np.ndarray], airs: dict[int, Air], height: int, has_flats: bool) -> np.ndarray | None:
    """`Response.levels` for a detector of `height` rows, from some of them. `None` if these have no air.

    Flats leave one level, and a slope if the beam has moved since. Without them each row has its own profile, which
    may fade towards the sides, as a beam does. One that brightens there is the flank of a sample.
    """
    found = {}
    for row in sorted(row for row, air in airs.items() if air.mask.any()):
        air = airs[row]
        at, profile = across(air.columns)[air.mask], views[row].mean(0)[air.mask]
        found[row] = np.array([np.median(profile), 0, 0])
        for degree in range(1, 3 - has_flats) if air.left and air.right and len(at) > _FEWEST_FOR_A_CURVE else ():
            terms, covariance = np.polyfit(at, profile, degree, cov=True)
            if (abs(terms[0]) if degree == 1 else terms[0]) > _DEVIATIONS * covariance[0, 0] ** 0.5:
                found[row][: degree + 1] = terms[::-1]
    if not found:
        return None
    terms = np.array(list(found.values()))
    if has_flats:
        return np.tile(np.median(terms, 0), (height, 1))
    return np.stack([np.interp(np.arange(height), list(found), term) for term in terms.T], 1)
