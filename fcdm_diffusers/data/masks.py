"""Which views to remove from a full scan. A mask is true where the view is missing."""

import numpy as np

from ..geometry.angles import FEWEST_VIEWS

PATTERNS = ("random", "periodic")
ARCS = 28, 150
"""The shortest and the longest of a simulated limited-angle scan, in degrees."""


def make_mask(views: int, ratio: float, pattern: str, rng: np.random.Generator) -> np.ndarray:
    """Remove the share `ratio` of the views, at random or evenly; at least four are kept and one is removed."""
    if pattern not in PATTERNS:
        raise ValueError(f"pattern must be one of {PATTERNS}, got {pattern!r}.")
    if not 0 < ratio < 1:
        raise ValueError(f"The share of missing views must lie between 0 and 1, got {ratio}.")
    if views <= FEWEST_VIEWS:
        raise ValueError(f"Removing views takes a scan of more than {FEWEST_VIEWS}, got {views}.")
    kept = int(np.clip(round(views * (1 - ratio)), FEWEST_VIEWS, views - 1))
    chosen = rng.choice(views, kept, replace=False) if pattern == "random" else np.arange(kept) * views // kept
    return ~np.isin(np.arange(views), chosen)


def draw_mask(views: int, ratios: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """A training mask with a ratio from `ratios`, leaning to the sparse end, where there is most to learn."""
    ratio = ratios[0] + (ratios[1] - ratios[0]) * rng.random() ** 0.45
    return np.roll(make_mask(views, ratio, PATTERNS[int(rng.random() < 0.65)], rng), rng.integers(views))


def wedge_mask(angles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keeps all, a half or a third of the views of an arc. The `angles` are in order along the scan's."""
    along = np.unwrap(angles) - angles[0]
    arc = min(np.deg2rad(rng.uniform(*ARCS)), along[-1])
    inside = np.flatnonzero(np.abs(along - rng.uniform(0, along[-1] - arc) - arc / 2) <= arc / 2)
    return ~np.isin(np.arange(len(angles)), inside[:: min(rng.integers(1, 4), max(len(inside) // 16, 1))])
