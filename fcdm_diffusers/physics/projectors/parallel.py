"""The parallel-beam projector and its adjoint."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.angles import Centers
from .base import Projector, fft_length
from .fourier import FourierSlices


class NufftProjector(Projector):
    """Projects by the Fourier slice theorem, on the device of its input.

    The error is under `tolerance` of a spectrum's norm, as far as float32 allows, and about 1e-8 in float64.
    """

    def __init__(
        self,
        angles: ArrayLike,
        columns: int,
        center: float | None = None,
        size: int | None = None,
        pixel: float = 1.0,
        tolerance: float = 1e-3,
    ) -> None:
        super().__init__(angles, columns, center, size, pixel)
        # The detector is periodic to the FFT: make the period so long that no image corner wraps onto it.
        reach = max(self.center + 1, columns - self.center) + self.size * pixel / math.sqrt(2)
        self._period = fft_length(max(columns, reach + 2))
        self.slices = FourierSlices(self.angles, self._period, self.size, pixel, tolerance)

    def about(self, center: Centers) -> "NufftProjector":
        return self._moved(center)

    def sharing(self, center: float) -> float:
        return center // 1

    def _project(self, images: Tensor) -> Tensor:
        spectra = self.slices.forward(images) * self.slices.shift(self.center, images)
        return torch.fft.irfft(spectra, self._period)[..., : self.columns]

    def _backproject(self, sinograms: Tensor) -> Tensor:
        spectra = torch.fft.rfft(sinograms, self._period)[..., : len(self.slices.frequencies)]
        return self.slices.adjoint(spectra * self.slices.shift(self.center, sinograms).conj())
