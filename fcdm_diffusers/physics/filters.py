"""Small filters along the detector, the last axis."""

import math

import torch
from torch import Tensor

from . import compiled

_FEW_VALUES = 2**13


def rms(values: Tensor) -> float:
    flat = values.detach().flatten()
    return float((flat @ flat / len(flat)).sqrt())


def robust_rms(values: Tensor) -> float:
    """The root mean square, with rare large values cut down."""
    limit = 3 * rms(values)
    return rms(values.clamp(-limit, limit))


def quantile(values: Tensor, share: float) -> float:
    """Like `torch.quantile` without interpolation, and without its limit on the size."""
    return float(values.flatten().kthvalue(1 + round(share * (values.numel() - 1))).values)


def median_view(views: Tensor) -> Tensor:
    """Each column's median over `(views, columns)`: the lower one, as `torch.median` gives."""
    if not compiled.runs_compiled(views):
        return views.median(0).values
    columns = views.detach().numpy().T.copy()
    columns.sort()  # NumPy's sort is vectorised, and several times as fast as torch's selection.
    return torch.from_numpy(columns[:, (len(views) - 1) // 2].copy())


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
    if views.numel() <= _FEW_VALUES:  # One product then takes less time than a call for each tap.
        return _extend(views, reach).unfold(-1, len(taps), 1).contiguous() @ (views.new_tensor(taps) / sum(taps))
    blurred = torch.zeros_like(views)
    for tap, shifted in zip(taps, _extend(views, reach).unfold(-1, views.shape[-1], 1).unbind(-2), strict=True):
        blurred.add_(shifted, alpha=tap / sum(taps))
    return blurred
