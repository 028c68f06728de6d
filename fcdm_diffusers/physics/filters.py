"""Statistics over the last two axes, which are kept, and small filters along the detector, the last one."""

import math

import torch
from torch import Tensor

from . import compiled
from .batches import table

BOTH = -2, -1
_FEW_VALUES = 2**13


def rms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values.detach(), 2, BOTH, True) / math.sqrt(values.shape[-2] * values.shape[-1])


def clipped(values: Tensor, limit: Tensor) -> Tensor:
    """`values.clamp(-limit, limit)`, which on a CPU takes five times as long."""
    return values.minimum(limit).maximum(-limit)


def robust_rms(values: Tensor) -> Tensor:
    """The root mean square, with rare large values cut down."""
    return rms(clipped(values, 3 * rms(values)))


def quantile(values: Tensor, share: float) -> Tensor:
    """Along the last axis, which goes. Like `torch.quantile` without interpolation, and without its limit on size."""
    return values.kthvalue(1 + round(share * (values.shape[-1] - 1))).values


def median_view(views: Tensor) -> Tensor:
    """Each column's median over the views, `(..., 1, columns)`: the lower one, as `torch.median` gives."""
    if not compiled.runs_compiled(views):
        return views.median(-2, True).values
    columns = views.detach().mT.numpy().copy()
    columns.sort()  # NumPy's sort is vectorised, and several times as fast as torch's selection.
    return torch.from_numpy(columns[..., None, :, (views.shape[-2] - 1) // 2].copy())


def median(values: Tensor) -> Tensor:
    return median_view(values.flatten(-2)[..., None])


def _extend(views: Tensor, by: int) -> Tensor:
    shape = (*views.shape[:-1], by)
    return torch.cat([views[..., :1].expand(shape), views, views[..., -1:].expand(shape)], -1)


def median5(views: Tensor) -> Tensor:
    """The median of five neighbouring columns, which removes zingers and dead pixels up to two wide."""
    a, b, c, d, e = _extend(views, 2).unfold(-1, views.shape[-1], 1).unbind(-2)
    low, high = torch.maximum(a.minimum(b), c.minimum(d)), torch.minimum(a.maximum(b), c.maximum(d))
    return torch.maximum(low.minimum(high), low.maximum(high).minimum(e))


def narrow_peaks(views: Tensor) -> Tensor:
    """What stands out from the median of nine neighbouring columns."""
    return views - _extend(views, 4).unfold(-1, 9, 1).median(-1).values


def blur(views: Tensor, sigma: float) -> Tensor:
    """A Gaussian of `sigma` columns."""
    reach = math.ceil(3 * sigma)
    taps = [math.exp(-0.5 * (lag / sigma) ** 2) for lag in range(-reach, reach + 1)]
    # For few values, or a profile of each row, one product takes less time than a call for each tap.
    if views.numel() <= _FEW_VALUES or views.shape[-2:-1] == (1,):
        return _extend(views, reach).unfold(-1, len(taps), 1).contiguous() @ (table(taps, views) / sum(taps))
    blurred = torch.zeros_like(views)
    for tap, shifted in zip(taps, _extend(views, reach).unfold(-1, views.shape[-1], 1).unbind(-2), strict=True):
        blurred.add_(shifted, alpha=tap / sum(taps))
    return blurred
