"""What only a whole slice, or its whole misfit, can tell a network that sees a hundred pixels at a time."""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv1d, interpolate, pad

from ..physics.filters import rms

_LEVELS = 512
_COARSE_CELLS = 16  # Across the spectrum, whose means say what is usual at a frequency.
_OCTAVES = (0, 1 / 8, 1 / 4, 1 / 2, 1)  # Of Nyquist's frequency.


def binomial_blur(image: Tensor) -> Tensor:
    """Over 3 × 3 pixels."""
    wide = pad(image, [1] * 4)
    rows = (wide[:-2] + wide[2:]).add_(wide[1:-1], alpha=2)
    return (rows[:, :-2] + rows[:, 2:]).add_(rows[:, 1:-1], alpha=2).mul_(1 / 16)


def block_means(image: Tensor, side: int) -> Tensor:
    """`avg_pool2d`, several times as fast."""
    down, across = (length // side for length in image.shape)
    rows = image[: down * side, : across * side].unflatten(0, (down, side)).sum(1)
    return rows.T.contiguous().unflatten(0, (across, side)).sum(1).T.div_(side**2)


def pull_to_common_levels(image: Tensor, disc: Tensor, error: float) -> Tensor:
    """The slope of the logarithm of the slice's histogram at each pixel. It points to the nearest material's value."""
    low, high = (float(end) for end in torch.aminmax(image))
    width = (high - low) / (_LEVELS - 1) + 1e-6 * error
    level = (image - low).div_(width).add_(0.5).clamp_(max=_LEVELS - 1).int()
    counts = image.new_zeros(_LEVELS).index_add_(0, level[::2, ::2].flatten(), disc[::2, ::2].flatten())
    sigma = min(max(1.5 * error / width, 2), 40)
    taps = torch.arange(-160, 161, dtype=image.dtype, device=image.device).div_(sigma).square_().mul_(-0.5)
    taps = taps.clamp_(min=-30).softmax(0)
    density = conv1d(counts[None, None], taps[None, None], padding=160)[0, 0] + 0.01 * counts.mean()
    slope = torch.gradient(density.log())[0] * (2 * sigma)
    return slope.index_select(0, level.flatten()).view_as(image)


def resonance(detail: Tensor, correction: Tensor) -> tuple[Tensor, float]:
    """The correction at the frequencies where the slice stands out, less that at the others; and how far any do.

    Layers, fibres and lattices fill a few frequencies, and what a slice lacks of them lies at the same ones.
    """
    size = len(detail)
    side = 2 * _COARSE_CELLS * next_fast_len(math.ceil(size / (2 * _COARSE_CELLS)), real=True)
    own, wanting = torch.fft.rfft2(torch.stack([detail, correction]), (side, side))
    power = own.real.square().addcmul_(own.imag, own.imag)[:, :-1].roll(side // 2, 0)
    fine = binomial_blur(block_means(power, 2))[None, None]
    usual = interpolate(avg_pool2d(fine, side // 2 // _COARSE_CELLS), fine.shape[2:], mode="bilinear")
    gain = (fine - usual).mul_(6).div_(usual.mul_(3).add_(fine).add_(1e-12))
    order = float((gain * fine).sum() / (2 * fine.sum() + 1e-12))
    gain = pad(interpolate(gain, scale_factor=2)[0, 0].roll(side // 2, 0), [0, 1])
    return torch.fft.irfft2(wanting * gain, (side, side))[:size, :size], order


def kind_of_noise(misfit: Tensor, nearest: Sequence[Tensor]) -> list[float]:
    """How alike the misfit is in neighbouring columns and views, and its finest grain in the `nearest` rows."""
    grain = misfit.diff(n=2)
    rows = [_correlation(grain, other.diff(n=2)) for other in nearest]
    along = [_correlation(misfit[:, 1:], misfit[:, :-1]), _correlation(misfit[1:], misfit[:-1])]
    return [2 * value for value in (*along, sum(rows) / max(len(rows), 1))]


def _correlation(first: Tensor, second: Tensor) -> float:
    return float((first * second).mean()) / (rms(first) * rms(second) + 1e-30)


def spectrum_of_misfit(misfit: Tensor, nearest: Sequence[Tensor]) -> list[float]:
    """For each octave its power, and how much of that the `nearest` rows share; then how far single waves stand out.

    Noise is level, even and each row's own. Structure that the slice has lost is none of these.
    """
    spectra = torch.fft.rfft(torch.stack([misfit, *nearest]).div_(rms(misfit) + 1e-30), norm="ortho")
    own, others = spectra[0], spectra[1:].sum(0) / max(len(nearest), 1)
    power, shared, theirs = (
        (a.real * b.real).addcmul_(a.imag, b.imag) for a, b in ((own, own), (own, others), (others, others))
    )
    sums = torch.stack([part.mean(0) for part in (power, shared, theirs, power.square())])
    ends = [round(share * sums.shape[1]) for share in _OCTAVES]
    bands = [sums[:, start : max(stop, start + 1)].mean(1) for start, stop in zip(ends, ends[1:], strict=False)]
    own, shared, theirs, squares = torch.stack(bands, 1)
    own = own + 1e-3
    peaks = (squares / (2 * own**2) + 0.1).log()
    alike = 2 * shared / (own * (theirs + 1e-3)).sqrt()
    return torch.cat([own.log() / 2, alike, peaks[1:2], peaks[2:].amax(0, keepdim=True)]).tolist()
