"""The Fourier slice theorem: an image's spectrum along the lines of its views, by a non-uniform FFT."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import middle
from .base import fft_length
from .gridding import Lines, kernel_spectrum
from .gridding_cpu import TAPS

_MARGIN = TAPS // 2


class _Plan(NamedTuple):
    length: int
    """Of the oversampled FFT."""
    lines: Lines
    taper: Tensor
    """Undoes the kernel's blur, along the image's rows."""
    first: Tensor
    second: Tensor
    """The factors after the FFT along the rows and after that along the columns. They move the origin to the middle."""
    column_taper: Tensor


class FourierSlices:
    """An image's spectrum along each view's line, at the frequencies of a detector of `period` columns.

    The image is real, so only the half plane of positive frequencies in x is computed, as a grid `(x, y)` with margins
    for the kernel. A line in the other half is the conjugate of its opposite. All of it runs on the image's device.
    """

    def __init__(self, angles: np.ndarray, period: int, size: int, pixel: float, tolerance: float = 1e-3) -> None:
        self.period, self.size, self.pixel, self._tolerance = period, size, pixel, tolerance
        self.frequencies = np.arange(math.ceil(period / 2 / max(pixel, 1))) / period
        self._directions = np.column_stack([np.cos(angles), -np.sin(angles)])
        self._plans: dict[tuple[torch.dtype, torch.device], _Plan] = {}

    def _plan(self, dtype: torch.dtype, device: torch.device) -> _Plan:
        if (dtype, device) not in self._plans:
            # The kernel's error is about 10 exp(−π TAPS √(1 − 1 / oversampling)).
            digits = math.log(10 / (1e-8 if dtype == torch.float64 else max(self._tolerance, 1e-6))) / (math.pi * TAPS)
            length = fft_length(max(self.size, 2 * TAPS) / min(1 - digits**2, 0.8))
            beta = math.pi * math.sqrt((TAPS * (1 - self.size / length / 2)) ** 2 - 0.8)
            opposite = self._directions[:, 0] < 0
            steps = np.where(opposite[:, None], -self._directions, self._directions) * length * self.pixel / self.period
            along_x = np.arange(-_MARGIN, length // 2 + _MARGIN + 1)
            along_y = np.arange(-length // 2 - _MARGIN, length // 2 + _MARGIN + 1)
            shape, origin = (len(along_x), len(along_y)), (_MARGIN, length // 2 + _MARGIN)
            taper = self.pixel / kernel_spectrum((np.arange(self.size) - middle(self.size)) / length, beta)
            first, second = (np.exp(2j * math.pi * middle(self.size) / length * k) for k in (along_x, along_y))
            self._plans[dtype, device] = _Plan(
                length,
                Lines(shape, origin, steps, opposite, len(self.frequencies), beta),
                torch.as_tensor(taper, dtype=dtype, device=device),
                torch.as_tensor(first[:, None], dtype=dtype.to_complex(), device=device),
                torch.as_tensor(second, dtype=dtype.to_complex(), device=device),
                # Alternating signs put the frequency zero in the middle of the FFT.
                torch.as_tensor((taper * (-1) ** np.arange(self.size))[:, None], dtype=dtype, device=device),
            )
        return self._plans[dtype, device]

    def shift(self, center: float, like: Tensor) -> Tensor:
        """The factor that moves the axis from column 0 to `center`."""
        factor = np.exp(-2j * math.pi * self.frequencies * center)
        return torch.as_tensor(factor, dtype=like.dtype.to_complex(), device=like.device)

    def forward(self, images: Tensor) -> Tensor:
        """`(..., size, size)` real to `(..., views, frequencies)` complex."""
        plan, size, edge = self._plan(images.dtype, images.device), self.size, _MARGIN
        flat = images.detach().reshape(-1, size, size)
        spectra = plan.first.new_empty(len(flat), len(self._directions), len(self.frequencies))
        for part in _parts(flat):
            padded = flat.new_zeros(len(flat[part]), size, plan.length)
            torch.mul(flat[part], plan.taper, out=padded[..., :size]).mul_(plan.column_taper)
            rows = torch.fft.rfft(padded).mT
            padded = rows.new_zeros(len(rows), len(plan.first), plan.length)
            wide = padded[..., :size]
            wide[:, edge:-edge] = rows
            wide[:, :edge] = rows[:, 1 : edge + 1].flip(1).conj()
            wide[:, -edge:] = rows[:, -edge - 1 : -1].flip(1).conj()
            wide *= plan.first
            plane = torch.fft.fft(padded)
            grid = torch.cat([plane[..., -edge:], plane, plane[..., : edge + 1]], -1).mul_(plan.second)
            spectra[part] = plan.lines.sample(grid)
        return spectra.view(*images.shape[:-2], *spectra.shape[1:])

    def adjoint(self, spectra: Tensor) -> Tensor:
        """The adjoint of `irfft(forward(·), period)`, applied to a sinogram's `rfft`."""
        plan, size, edge = self._plan(spectra.dtype.to_real(), spectra.device), self.size, _MARGIN
        flat = spectra.detach().reshape(-1, *spectra.shape[-2:]) * (1 / self.period)
        flat[..., 0] /= 2
        images = plan.taper.new_empty(len(flat), size, size)
        for part in _parts(images):
            grid = plan.lines.spread(flat[part]).mul_(plan.second.conj())
            plane = grid[..., edge : -edge - 1]
            plane[..., -edge:] += grid[..., :edge]
            plane[..., : edge + 1] += grid[..., -edge - 1 :]
            wide = torch.fft.ifft(plane, norm="forward")[..., :size].mul_(plan.first.conj())
            rows = wide[:, edge:-edge]
            rows[:, 1 : edge + 1] += wide[:, :edge].flip(1).conj()
            rows[:, -edge - 1 : -1] += wide[:, -edge:].flip(1).conj()
            rows[:, :: plan.length // 2] *= 2  # `irfft` counts the others twice.
            image = torch.fft.irfft(rows.mT, plan.length, norm="forward")[..., :size]
            torch.mul(image, plan.taper, out=images[part]).mul_(plan.column_taper)
        return images.view(*spectra.shape[:-2], size, size)


def _parts(images: Tensor) -> list[slice]:
    """As many images at a time as keep their grids in a CPU's cache, or keep another device busy."""
    step = max(1, (2**17 if images.device.type == "cpu" else 2**23) // images.shape[-1] ** 2)
    return [slice(first, first + step) for first in range(0, len(images), step)]
