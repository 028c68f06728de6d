"""From band-limited samples of a volume to the means over its voxels."""

import torch
from torch import Tensor


def mean_over_height(image: Tensor, bend: Tensor) -> Tensor:
    """To second order, from the second difference along the axis."""
    return image + bend / 24


def without_overshoot(image: Tensor, strength: float = 1.0) -> Tensor:
    """Lower the lopsided peaks and troughs that ringing leaves beside a sharp edge.

    At a `strength` of 1 they go up to half way to their nearer neighbour. Slopes and symmetric peaks stay as they are,
    whereas a linear filter would blur texture by more than it gained at edges.
    """
    for axis in (0, 1):
        steps = image.diff(1, axis, image.narrow(axis, 0, 1), image.narrow(axis, -1, 1))
        rise, fall = steps.narrow(axis, 0, image.shape[axis]), -steps.narrow(axis, 1, image.shape[axis])
        small, large = torch.minimum(rise.abs(), fall.abs()), torch.maximum(rise.abs(), fall.abs())
        peak = (rise.sign() + fall.sign()) / 2
        image = image - strength / 2 * peak * small * (1 - small / (large + 1e-30))
    return image
