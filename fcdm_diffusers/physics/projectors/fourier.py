"""The Fourier slice theorem: an image's spectrum along the lines of its views."""

import math
from typing import Any

import finufft
import numpy as np
import torch
from torch import Tensor

from ..geometry import middle


class FourierSlices:
    """An image's spectrum along each view's line, at the frequencies of a detector of `period` columns."""

    def __init__(self, angles: np.ndarray, period: int, size: int, pixel: float, tolerance: float = 1e-3) -> None:
        self.period, self.size, self.pixel, self._tolerance = period, size, pixel, tolerance
        self.frequencies = np.arange(math.ceil(period / 2 / max(pixel, 1))) / period
        radii = 2 * math.pi * pixel * self.frequencies
        self._points = np.outer(-np.sin(angles), radii), np.outer(np.cos(angles), radii)
        self._plans: dict[torch.dtype, tuple[finufft.Plan, Tensor]] = {}

    def _plan(self, dtype: torch.dtype) -> tuple[finufft.Plan, Tensor]:
        if dtype not in self._plans:
            real: Any = np.float64 if dtype == torch.complex128 else np.float32
            tolerance = 1e-8 if real is np.float64 else max(self._tolerance, 3e-7 * self.size)
            name = "complex128" if real is np.float64 else "complex64"
            # One thread: FINUFFT's thread pool and torch's spin against each other, and sums keep their order.
            plan = finufft.Plan(2, (self.size,) * 2, eps=tolerance, isign=-1, dtype=name, nthreads=1)
            down, right = (points.astype(real) for points in self._points)
            plan.setpts(down.ravel(), right.ravel())
            # FINUFFT's origin is pixel size // 2, half a pixel from the middle of an even grid.
            turn = torch.from_numpy((down + right) * real(middle(self.size) - self.size // 2))
            self._plans[dtype] = plan, torch.polar(torch.full_like(turn, self.pixel**2), turn)
        return self._plans[dtype]

    def shift(self, center: float, like: Tensor) -> Tensor:
        """The factor that moves the axis from column 0 to `center`."""
        factor = np.exp(-2j * math.pi * self.frequencies * center)
        return torch.as_tensor(factor, dtype=like.dtype.to_complex(), device=like.device)

    def forward(self, images: Tensor) -> Tensor:
        """`(..., size, size)` real to `(..., views, frequencies)` complex."""
        plan, phase = self._plan(images.dtype.to_complex())
        flat = images.detach().cpu().reshape(-1, self.size, self.size).to(phase.dtype).contiguous().numpy()
        spectra = phase.new_empty(len(flat), phase.numel())
        for image, spectrum in zip(flat, spectra.numpy(), strict=True):
            plan.execute(image, out=spectrum)
        return spectra.view(*images.shape[:-2], *phase.shape).mul_(phase).to(images.device)

    def adjoint(self, spectra: Tensor) -> Tensor:
        """The adjoint of `irfft(forward(·), period)`, applied to a sinogram's `rfft`."""
        plan, phase = self._plan(spectra.dtype)
        weighted = spectra.detach().cpu() * phase.conj()
        weighted[..., 0] /= 2
        flat = weighted.reshape(-1, phase.numel()).contiguous().numpy()
        images = phase.new_empty(len(flat), self.size, self.size)
        for spectrum, image in zip(flat, images.numpy(), strict=True):
            plan.execute_adjoint(spectrum, out=image)
        return (images.real * (2 / self.period)).view(*spectra.shape[:-2], self.size, self.size).to(spectra.device)
