"""What only a whole slice, or its whole misfit, can tell a network that sees a hundred pixels at a time."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv1d, interpolate, pad

from ..physics import compiled
from ..physics.filters import rms
from ..physics.projectors.spectra import Spectrum, half_band

_LEVELS = 512
_COARSE_CELLS = 16  # Across the spectrum, whose means say what is usual at a frequency.
_OCTAVES = (0, 1 / 8, 1 / 4, 1 / 2, 1)  # Of Nyquist's frequency.


def binomial_blur(image: Tensor) -> Tensor:
    """Over 3 × 3 pixels."""
    if compiled.runs_compiled(image) and not image.requires_grad:
        return torch.from_numpy(_binomial_blur(image.contiguous().numpy()))
    wide = pad(image, [1] * 4)
    rows = (wide[:-2] + wide[2:]).add_(wide[1:-1], alpha=2)
    return (rows[:, :-2] + rows[:, 2:]).add_(rows[:, 1:-1], alpha=2).mul_(1 / 16)


@compiled.compiled
def _binomial_blur(image: np.ndarray) -> np.ndarray:
    (height, width), out = image.shape, np.empty_like(image)
    sums, nothing = np.zeros(width + 2, image.dtype), np.zeros(width, image.dtype)
    for y in range(height):
        above, row, below = image[y - 1] if y else nothing, image[y], image[y + 1] if y + 1 < height else nothing
        for x in range(width):
            sums[x + 1] = above[x] + below[x] + np.float32(2) * row[x]
        for x in range(width):
            out[y, x] = (sums[x] + sums[x + 2] + np.float32(2) * sums[x + 1]) * np.float32(1 / 16)
    return out


def block_means(image: Tensor, tall: int, wide: int | None = None) -> Tensor:
    if compiled.runs_compiled(image := image.detach()):
        return torch.from_numpy(_block_means(image.contiguous().numpy(), tall, wide or tall))
    return avg_pool2d(image[None], (tall, wide or tall))[0]


@compiled.compiled
def _block_means(image: np.ndarray, tall: int, wide: int) -> np.ndarray:
    out, sums = np.zeros((len(image) // tall, image.shape[1] // wide), image.dtype), np.empty_like(image[0])
    for y in range(len(out)):
        sums[:] = 0
        for row in image[y * tall : (y + 1) * tall]:
            for x in range(len(row)):
                sums[x] += row[x] * np.float32(1 / (tall * wide))
        for x in range(out.shape[1]):
            total = np.float32(0) * sums[0]
            for step in range(wide):
                total += sums[np.uintp(x * wide + step)]
            out[y, x] = total
    return out


def pull_to_common_levels(image: Tensor, disc: Tensor, error: float) -> Tensor:
    """The slope of the logarithm of the slice's histogram at each pixel. It points to the nearest material's value."""
    low, high = (float(end) for end in torch.aminmax(image))
    width = (high - low) / (_LEVELS - 1) + 1e-6 * error
    level = (image - low).div_(width).add_(0.5).clamp_(max=_LEVELS - 1).int()
    counts = image.new_zeros(_LEVELS).scatter_add_(0, level[::2, ::2].long().flatten(), disc[::2, ::2].flatten())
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
    spectrum = _spectrum(len(detail), detail.dtype, detail.device)
    side, band = spectrum.shape
    own, wanting = spectrum.of(torch.stack([detail.T, correction.T]))
    power = torch.view_as_real(own[:, : side // 2]).square().flatten(1).roll(side // 2, 0)
    fine = binomial_blur(block_means(power, 2, 4).mul_(2))[None, None]
    usual = interpolate(avg_pool2d(fine, side // 2 // _COARSE_CELLS), fine.shape[2:], mode="bilinear")
    gain = (fine - usual).mul_(6).div_(usual.mul_(3).add_(fine).add_(1e-12))[0, 0]
    order = float((gain * fine).sum() / (2 * fine.sum() + 1e-12))
    # Each cell is two frequencies tall and wide. All but the first column stand for their opposites too.
    gain = pad(gain.roll(side // 4, 0).mul_(2 / side**2).repeat_interleave(4, 1), [0, 2 * band - side])
    gain[:, :2] /= 2
    torch.view_as_real(wanting).view(side // 2, 2, -1).mul_(gain[:, None])
    return spectrum.adjoint(wanting).T, order


@lru_cache(maxsize=4)
def _spectrum(size: int, dtype: torch.dtype, device: torch.device) -> Spectrum:
    side = 2 * _COARSE_CELLS * next_fast_len(math.ceil(size / (2 * _COARSE_CELLS)), real=True)
    return Spectrum(torch.ones(size, dtype=dtype, device=device), side, np.arange(side), half_band(side))


def kind_of_noise(misfit: Tensor, nearest: Sequence[Tensor]) -> list[float]:
    """How alike the misfit is in neighbouring columns and views, and its finest grain in the `nearest` rows."""
    grain = misfit.diff(n=2)
    rows = [_correlation(grain, other.diff(n=2)) for other in nearest]
    along = [_correlation(misfit[:, 1:], misfit[:, :-1]), _correlation(misfit[1:], misfit[:-1])]
    return [2 * value for value in (*along, sum(rows) / max(len(rows), 1))]


def _correlation(first: Tensor, second: Tensor) -> float:
    return float((first * second).mean().detach()) / (rms(first) * rms(second) + 1e-30)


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
