"""The Fourier slice theorem: an image's spectrum along the lines of its views, by a non-uniform FFT."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.angles import Centers, middle
from ..batches import table
from .base import fft_length
from .gridding import Lines, kernel_spectrum
from .gridding_cpu import TAPS
from .spectra import Spectrum, half_band

_MARGIN = TAPS // 2


class _Plan(NamedTuple):
    spectrum: Spectrum
    """Oversampled, and tapered to undo the kernel's blur."""
    lines: Lines


class FourierSlices:
    """An image's spectrum along each view's line, at the frequencies of a detector of `period` columns.

    The image is real, so only the half plane of positive frequencies in y is computed, as a grid `(x, y)` with margins
    for the kernel. A line in the other half is the conjugate of its opposite. All of it runs on the image's device.
    """

    def __init__(self, angles: np.ndarray, period: int, size: int, pixel: float, tolerance: float = 1e-3) -> None:
        self.period, self.size, self.pixel, self._tolerance = period, size, pixel, tolerance
        self.frequencies = np.arange(math.ceil(period / 2 / max(pixel, 1))) / period
        self._directions = np.column_stack([np.cos(angles), -np.sin(angles)])
        self._plans: dict[tuple[torch.dtype, torch.device], _Plan] = {}
        self._shift: tuple[object, Any] = None, None

    def _plan(self, dtype: torch.dtype, device: torch.device) -> _Plan:
        if (dtype, device) not in self._plans:
            # The kernel's error is about 10 exp(−π TAPS √(1 − 1 / oversampling)).
            digits = math.log(10 / (1e-8 if dtype == torch.float64 else max(self._tolerance, 1e-6))) / (math.pi * TAPS)
            length = fft_length(max(self.size, 2 * TAPS) / min(1 - digits**2, 0.8))
            beta = math.pi * math.sqrt((TAPS * (1 - self.size / length / 2)) ** 2 - 0.8)
            opposite = self._directions[:, 1] < 0
            steps = np.where(opposite[:, None], -self._directions, self._directions) * length * self.pixel / self.period
            along_x, along_y = np.arange(-length // 2 - _MARGIN, length // 2 + _MARGIN + 1), half_band(length, _MARGIN)
            taper = self.pixel / kernel_spectrum((np.arange(self.size) - middle(self.size)) / length, beta)
            taper = torch.as_tensor(taper, dtype=dtype, device=device)
            spectrum = Spectrum(taper, length, along_x, along_y, middle(self.size))
            lines = Lines(spectrum.shape, (-along_x[0], _MARGIN), steps, opposite, len(self.frequencies), beta)
            self._plans[dtype, device] = _Plan(spectrum, lines)
        return self._plans[dtype, device]

    def shift(self, center: Centers, like: Tensor) -> Tensor:
        """The factor that moves the axis from column 0 to `center`."""
        key, (known, factor) = (np.ravel(center).tolist(), like.dtype, like.device), self._shift
        if key != known:
            self._shift = key, (factor := table(np.exp(-2j * math.pi * self.frequencies * center), like))
        return factor

    def forward(self, images: Tensor) -> Tensor:
        """`(..., size, size)` real to `(..., views, frequencies)` complex."""
        plan, flat = self._plan(images.dtype, images.device), images.detach().reshape(-1, self.size, self.size)
        spectra = _joined([plan.lines.sample(plan.spectrum.of(part)) for part in self._parts(flat)])
        return spectra.view(*images.shape[:-2], *spectra.shape[1:])

    def adjoint(self, spectra: Tensor) -> Tensor:
        """The adjoint of `irfft(forward(·), period)`, applied to a sinogram's `rfft`."""
        plan, size = self._plan(spectra.dtype.to_real(), spectra.device), self.size
        flat = spectra.detach().reshape(-1, *spectra.shape[-2:]) * (2 / self.period)
        flat[..., 0] /= 2  # `irfft` counts the others twice.
        images = _joined([plan.spectrum.adjoint(plan.lines.spread(part)) for part in self._parts(flat)])
        return images.reshape(*spectra.shape[:-2], size, size)

    def _parts(self, batch: Tensor) -> tuple[Tensor, ...]:
        """As many images at a time as keep their grids in a CPU's cache, or keep another device busy."""
        most = max(1, (2**17 if batch.is_cpu else 2**23) // int(self.size) ** 2)
        return batch.split(most) if len(batch) > most else (batch,)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if len(parts) > 1 else parts[0]
