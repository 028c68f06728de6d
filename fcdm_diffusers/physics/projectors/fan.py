"""The fan-beam projector, its adjoint and filtered back-projection."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.angles import even_angles, middle
from ...geometry.arcs import half_arc_shares, short_scan_weights
from ...geometry.beams import FanBeam
from .base import Projector, fft_length, ramp_filter
from .fourier import FourierSlices

_CIRCLE = 2 * math.pi


class _Tables(NamedTuple):
    cosines: Tensor
    sines: Tensor
    """From a parallel view's spectrum to the offsets of the columns' rays, each `(frequencies, columns)`."""
    turns: Tensor
    """Turns each column's angular harmonics by its γ, `(columns, harmonics)`."""
    waves: Tensor
    """From the harmonics' real and imaginary parts to the views, `(views, 2 · harmonics)`."""


class FanProjector(Projector):
    """Projects along the rays of `beam`. Lengths are in `beam.column_width`; the other arguments are `Projector`'s.

    A fan's ray is a parallel one. The image is projected at as many parallel angles as its detail needs, and that
    sinogram's Fourier series is summed at each ray's offset and angle, so nothing is interpolated.
    """

    def __init__(
        self,
        angles: ArrayLike,
        columns: int,
        center: float | None = None,
        size: int | None = None,
        pixel: float = 1.0,
        *,
        beam: FanBeam,
    ) -> None:
        super().__init__(angles, columns, center, size, pixel)
        self.beam, radius = beam, self.size * pixel / 2
        self._parallel_views = fft_length(1.05 * math.pi * radius / max(pixel, 1) + 8)
        period = fft_length(max(self.center + 1, columns - self.center) + radius * math.sqrt(2) + 2)
        self._slices = FourierSlices(even_angles(self._parallel_views), period, self.size, pixel)
        self._tables: dict[tuple[float, torch.dtype, torch.device], _Tables] = {}

    def about(self, center: float) -> "FanProjector":
        moved = self._moved(center)
        moved._tables = {}
        return moved

    def _tables_for(self, like: Tensor) -> _Tables:
        key = self.center, like.dtype, like.device
        if key not in self._tables:
            columns, harmonics = np.arange(self.columns), np.arange(self._parallel_views)

            def phases(down: np.ndarray, across: np.ndarray) -> Tensor:
                turned = (
                    torch.outer(torch.from_numpy(down.copy()), torch.from_numpy(across)).remainder_(_CIRCLE).to(like)
                )
                return torch.complex(turned.cos(), turned.sin())

            along = phases(_CIRCLE * self._slices.frequencies, self.beam.offsets(columns, self.center))
            along *= 2 / self._slices.period
            waves = phases(self.angles, -1.0 * harmonics) / self._parallel_views
            along[0] /= 2
            waves[:, 0] /= 2
            turns = phases(self.beam.fan_angles(columns, self.center), 1.0 * harmonics)
            self._tables[key] = _Tables(
                along.real.contiguous(), along.imag.contiguous(), turns, torch.view_as_real(waves).flatten(-2)
            )
        return self._tables[key]

    def _project(self, images: Tensor) -> Tensor:
        tables, spectra = self._tables_for(images), self._slices.forward(images).mT
        even, odd = tables.cosines.T @ spectra.real.contiguous(), tables.sines.T @ spectra.imag.contiguous()
        # The second half turn is the first with the offsets negated.
        harmonics = torch.fft.rfft(torch.cat([even - odd, even + odd], -1))[..., :-1] * tables.turns
        return (torch.view_as_real(harmonics).flatten(-2) @ tables.waves.T).mT

    def _backproject(self, sinograms: Tensor) -> Tensor:
        tables, count = self._tables_for(sinograms), self._parallel_views
        harmonics = torch.view_as_complex((sinograms.mT @ tables.waves).unflatten(-1, (-1, 2))) * tables.turns.conj()
        harmonics[..., 0] *= 2
        first, second = torch.fft.irfft(harmonics, 2 * count).mT.chunk(2, -2)
        spectra = torch.complex((first + second) @ tables.cosines.T, (second - first) @ tables.sines.T)
        spectra[..., 0] *= 2  # `adjoint` weighs the frequencies as the tables already have.
        return self._slices.adjoint(spectra * (count * self._slices.period / 2))

    def half_shares(self) -> np.ndarray:
        return half_arc_shares(self.angles)

    def shares(self) -> np.ndarray:
        return self.half_shares().sum(0)

    def ray_weights(self) -> np.ndarray | None:
        return short_scan_weights(self.angles, self.beam.fan_angles(np.arange(self.columns), self.center))

    def fbp(self, sinograms: Tensor) -> Tensor:
        """Filtered back-projection of a full turn or a short scan, in attenuation per `beam.column_width`."""

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, dtype=sinograms.dtype, device=sinograms.device)

        slant, rays = np.cos(self.beam.fan_angles(np.arange(self.columns), self.center)), self.ray_weights()
        views = ramp_filter(sinograms * tensor(slant if rays is None else slant * rays))
        views = views * tensor(np.outer(self.shares(), slant) / self.pixel**2)
        # The formula divides twice by a pixel's distance from the source, and the adjoint once. The other division
        # is a geometric series in the view's angle, whose terms are back-projected one by one.
        x = tensor((np.arange(self.size) - middle(self.size)) * (self.pixel / self.beam.focal_length))
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        rim, far = min(middle(self.size) * self.pixel / self.beam.focal_length, 0.8), torch.hypot(x, x[:, None])
        root = (1 - far.clamp(max=rim) ** 2).sqrt()
        length = (rim / (far + 1e-30)).clamp(max=1) * (-(self.beam.sense or 1) / (1 + root))
        ratio = power = torch.complex(x[:, None] * length, x * length)
        image = self.backproject(views)
        for order in range(1, math.ceil(math.log(2e-3) / math.log(rim / (1 + math.sqrt(1 - rim**2)) + 1e-9))):
            for part, wave in ((power.real, np.cos), (power.imag, np.sin)):
                image = image + self.backproject(views * tensor(2 * wave(order * self.angles))[:, None]) * part
            power = power * ratio
        return (image / root).to(sinograms.dtype)
