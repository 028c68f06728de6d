"""The finished slices of a time series, each with what those before and after it add.

Lending the views of more frames would blur what changes. This widens the span only where the frames agree.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter

_SPAN = 5  # Frames on either side.
_NOISE_LIKE = 12.0  # The power of a difference that counts half, over the noise's.
_PATCH, _FLOW_PATCH = 3, 15  # Voxels, over which a difference is judged and a displacement is fitted.
_UNSURE = 0.3  # The error of a change, over its size.

ImageOf = Callable[[int], np.ndarray]
"""One slice in each frame."""


def steadied(image_of: ImageOf, frame: int, count: int) -> np.ndarray:
    """A frame's slice, averaged with those around it where they differ by no more than noise and a small shift."""
    own = image_of(frame)
    if count == 1 or not (inside := own > own.mean()).any():
        return own
    unit, limit, total, weights = np.ptp(own), 1e-10, np.zeros_like(own), np.ones_like(own)
    for distance in range(1, _SPAN + 1):
        others = [other for other in (frame - distance, frame + distance) if 0 <= other < count]
        steps = [_beyond_a_shift(own / unit, image_of(other) / unit) for other in others]
        moments = [(uniform_filter(step**2, _PATCH), uniform_filter(step, _PATCH) ** 2) for step in steps]
        if distance == 1:  # The variance within a patch is the noise's, even if the whole sample darkens.
            limit += _NOISE_LIKE * min(float(np.median((power - bias)[inside])) for power, bias in moments)
        for step, (power, bias) in zip(steps, moments, strict=True):
            weight = 1 / (1 + ((power + 2 * bias) / limit) ** 2)
            total += weight * step
            weights += weight
    return own + unit * total / weights


def _beyond_a_shift(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`other` − `own`, less what a smooth displacement explains to first order (Lucas and Kanade)."""
    step, (down, across) = other - own, np.gradient((own + other) / 2)
    products = down * down, down * across, across * across, down * step, across * step
    yy, xy, xx, y, x = (uniform_filter(uniform_filter(one, _FLOW_PATCH), _FLOW_PATCH) for one in products)
    least = 0.01 * float((yy + xx).mean()) + 1e-12
    yy, xx = yy + least, xx + least
    return step - (down * (xx * y - xy * x) + across * (yy * x - xy * y)) / (xx * yy - xy * xy)


def with_doubt_of_change(std: np.ndarray, image_of: ImageOf, frame: int, count: int) -> np.ndarray:
    """The method takes the lent views for measured ones, but where the sample changes they are estimates."""
    own = image_of(frame)
    steps = [np.square(own - image_of(other)) for other in (frame - 1, frame + 1) if 0 <= other < count]
    change = uniform_filter(np.mean(steps, 0), _PATCH).clip(0) if steps else 0
    return np.sqrt(np.square(std) + _UNSURE**2 * change).astype(std.dtype)
