"""The GPU's form of `projectors/fan_rebinning.py`: one launch for a batch of sinograms."""

import triton
import triton.language as tl
from torch import Tensor

from . import launching

_RAYS = tl.constexpr(128)


@launching.kernel
def _rebin(
    flat: tl.tensor,
    views: tl.tensor,
    places: tl.tensor,
    phases: tl.tensor,
    sincs: tl.tensor,
    weights: tl.tensor,
    width: int,
    area: int,
    rays: int,
    columns: int,
    along: tl.constexpr,
    across: tl.constexpr,
    back: tl.constexpr,
) -> None:
    """A ray's taps across the detector lie along the second axis."""
    wanted, tap = tl.program_id(0) * _RAYS + tl.arange(0, _RAYS)[:, None], tl.arange(0, across)[None, :]
    ray, there, one = tl.minimum(wanted, rays - 1), wanted < rays, tl.program_id(1).to(tl.int64)
    phase, patch = tl.load(phases + ray), flat + one * area + tl.load(places + ray) + tap
    shares = tl.load(weights + (2 * (ray % columns) + phase % 2) * across + tap)
    values = tl.load(views + one * rays + ray) * shares if back else tl.zeros((_RAYS, across), tl.float32)
    for row in tl.static_range(along):
        sinc = tl.load(sincs + phase // 2 * along + row)
        if back:
            tl.atomic_add(patch + row * width, values * sinc, there & (shares != 0), sem="relaxed")
        else:
            values += tl.load(patch + row * width) * sinc
    if not back:
        tl.store(views + one * rays + ray, tl.sum(values * shares, 1, keep_dims=True), there)


def rebin(flat: Tensor, views: Tensor, width: int, back: bool, *taps: Tensor) -> None:
    """Fill `views`, or add them `back` to the `flat` sinograms, whose rows are `width` long."""
    (count, area), (places, _, sincs, weights) = flat.shape, taps
    grid, sizes = (triton.cdiv(places.numel(), _RAYS.value), count), (width, area, places.numel(), len(weights))
    launching.launch(_rebin, grid, flat, views, *taps, *sizes, along=sincs.shape[1], across=weights.shape[2], back=back)
