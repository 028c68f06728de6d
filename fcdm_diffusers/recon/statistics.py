"""What only a whole slice, or its whole misfit, can tell a network that sees a hundred pixels at a time.

In a batch of slices or misfits, a number of each is `(rows, 1, 1)`.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv1d, interpolate, pad

from ..physics import compiled
from ..physics.filters import BOTH, rms
from ..physics.projectors.spectra import Spectrum, half_band

_LEVELS = 512
_COARSE_CELLS = 16  # Across the spectrum, whose means say what is usual at a frequency.
_OCTAVES = (0, 1 / 8, 1 / 4, 1 / 2, 1)  # Of Nyquist's frequency.

Nearest = Sequence[tuple[Tensor, Tensor]]
"""The misfits of the rows right beside, each after its weight. The weights sum to 1, or are 0."""


def binomial_blur(images: Tensor) -> Tensor:
    """Over 3 × 3 pixels."""
    if compiled.runs_compiled(images) and not images.requires_grad:
        return torch.from_numpy(_binomial_blur(images.contiguous().numpy().reshape(-1, *images.shape[-2:]))).view_as(
            images
        )
    wide = pad(images, [1] * 4)
    rows = (wide[..., :-2, :] + wide[..., 2:, :]).add_(wide[..., 1:-1, :], alpha=2)
    return (rows[..., :-2] + rows[..., 2:]).add_(rows[..., 1:-1], alpha=2).mul_(1 / 16)


@compiled.compiled
def _binomial_blur(images: np.ndarray) -> np.ndarray:
    (count, height, width), out = images.shape, np.empty_like(images)
    sums, nothing = np.zeros(width + 2, images.dtype), np.zeros(width, images.dtype)
    for at, y in np.ndindex(count, height):
        above, below = images[at, y - 1] if y else nothing, images[at, y + 1] if y + 1 < height else nothing
        for x in range(width):
            sums[x + 1] = above[x] + below[x] + np.float32(2) * images[at, y, x]
        for x in range(width):
            out[at, y, x] = (sums[x] + sums[x + 2] + np.float32(2) * sums[x + 1]) * np.float32(1 / 16)
    return out


def block_means(images: Tensor, tall: int, wide: int | None = None) -> Tensor:
    if compiled.runs_compiled(images := images.detach()):
        return torch.from_numpy(_block_means(images.contiguous().numpy(), tall, wide or tall))
    return avg_pool2d(images, (tall, wide or tall))


@compiled.compiled
def _block_means(images: np.ndarray, tall: int, wide: int) -> np.ndarray:
    (count, height, width), sums = images.shape, np.empty_like(images[0, 0])
    out = np.zeros((count, height // tall, width // wide), images.dtype)
    for at, y in np.ndindex(count, height // tall):
        sums[:] = 0
        for row in images[at, y * tall : (y + 1) * tall]:
            for x in range(width):
                sums[x] += row[x] * np.float32(1 / (tall * wide))
        for x in range(out.shape[2]):
            total = np.float32(0) * sums[0]
            for step in range(wide):
                total += sums[np.uintp(x * wide + step)]
            out[at, y, x] = total
    return out


def pull_to_common_levels(images: Tensor, disc: Tensor, error: float | Tensor) -> Tensor:
    """The slope of the logarithm of the slice's histogram at each pixel. It points to the nearest material's value."""
    shape, images = images.shape, images.reshape(-1, *disc.shape)
    rows, low, device = len(images), images.amin(BOTH, True), images.device
    width = (images.amax(BOTH, True) - low) / (_LEVELS - 1) + 1e-6 * error
    level = (images - low).div_(width).add_(0.5).clamp_(max=_LEVELS - 1).int()
    level += torch.arange(0, rows * _LEVELS, _LEVELS, dtype=torch.int32, device=device)[:, None, None]
    counts = images.new_zeros(rows, _LEVELS)
    counts.view(-1).scatter_add_(0, level[:, ::2, ::2].long().flatten(), disc[::2, ::2].expand(rows, -1, -1).flatten())
    sigma = (1.5 * error / width).clamp_(2, 40)
    taps = (torch.arange(-160, 161, dtype=images.dtype, device=device) / sigma).square_().mul_(-0.5)
    density = conv1d(counts, taps.clamp_(min=-30).softmax(2), padding=160, groups=rows) + 0.01 * counts.mean(1, True)
    slope = torch.gradient(density.log(), dim=1)[0] * (2 * sigma[:, 0])
    return slope.flatten().index_select(0, level.flatten()).view(shape)


def resonance(detail: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
    """The correction at the frequencies where the slice stands out, less that at the others; and how far any do.

    Layers, fibres and lattices fill a few frequencies, and what a slice lacks of them lies at the same ones.
    """
    spectrum = _spectrum(detail.shape[-1], detail.dtype, detail.device)
    side, band = spectrum.shape
    own, wanting = spectrum.of(torch.stack([detail.mT, correction.mT]))
    power = torch.view_as_real(own[..., : side // 2]).square().flatten(2).roll(side // 2, 1)
    fine = binomial_blur(block_means(power, 2, 4).mul_(2))
    usual = interpolate(avg_pool2d(fine[:, None], side // 2 // _COARSE_CELLS), fine.shape[1:], mode="bilinear")[:, 0]
    gain = (fine - usual).mul_(6).div_(usual.mul_(3).add_(fine).add_(1e-12))
    order = (gain * fine).sum(BOTH, True) / (2 * fine.sum(BOTH, True) + 1e-12)
    # Each cell is two frequencies tall and wide. All but the first column stand for their opposites too.
    gain = pad(gain.roll(side // 4, 1).mul_(2 / side**2).repeat_interleave(4, 2), [0, 2 * band - side])
    gain[..., :2] /= 2
    torch.view_as_real(wanting).view(len(gain), side // 2, 2, -1).mul_(gain[:, :, None])
    return spectrum.adjoint(wanting).mT, order


@lru_cache(maxsize=4)
def _spectrum(size: int, dtype: torch.dtype, device: torch.device) -> Spectrum:
    side = 2 * _COARSE_CELLS * next_fast_len(math.ceil(size / (2 * _COARSE_CELLS)), real=True)
    return Spectrum(torch.ones(size, dtype=dtype, device=device), side, np.arange(side), half_band(side))


def kind_of_noise(misfit: Tensor, nearest: Nearest) -> Tensor:
    """How alike the misfit is in neighbouring columns and views, and its finest grain in the `nearest` rows."""
    grain = misfit.diff(n=2)
    along = [_correlation(misfit[..., 1:], misfit[..., :-1]), _correlation(misfit[:, 1:], misfit[:, :-1])]
    rows = sum((weight * _correlation(grain, other.diff(n=2)) for weight, other in nearest), torch.zeros_like(along[0]))
    return 2 * torch.cat([*along, rows], 2)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).mean(BOTH, True) / (rms(first) * rms(second) + 1e-30)


def spectrum_of_misfit(misfit: Tensor, nearest: Nearest) -> Tensor:
    """For each octave its power, and how much of that the `nearest` rows share; then how far single waves stand out.

    Noise is level, even and each row's own. Structure that the slice has lost is none of these.
    """
    beside = sum((weight * other for weight, other in nearest), torch.zeros_like(misfit))
    own, others = torch.fft.rfft(torch.stack([misfit, beside]).div_(rms(misfit) + 1e-30), norm="ortho")
    power, shared, theirs = (
        (a.real * b.real).addcmul_(a.imag, b.imag) for a, b in ((own, own), (own, others), (others, others))
    )
    sums = torch.stack([part.mean(1, True) for part in (power, shared, theirs, power.square())])
    ends = [round(share * sums.shape[-1]) for share in _OCTAVES]
    bands = [sums[..., start : max(stop, start + 1)].mean(-1) for start, stop in zip(ends, ends[1:], strict=False)]
    own, shared, theirs, squares = torch.stack(bands, -1)
    own = own + 1e-3
    peaks = (squares / (2 * own**2) + 0.1).log()
    alike = 2 * shared / (own * (theirs + 1e-3)).sqrt()
    return torch.cat([own.log() / 2, alike, peaks[..., 1:2], peaks[..., 2:].amax(2, True)], 2)
