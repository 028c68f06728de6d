"""The fan-beam projector, its adjoint and filtered back-projection."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.angles import Centers, middle
from ...geometry.arcs import half_arc_shares, short_scan_weights
from ...geometry.beams import FanBeam
from ..batches import table
from .base import Projector, fft_length, ramp_filter
from .fan_rebinning import ALONG, OVERSAMPLING, Taps, blur_across, sample, spread
from .fourier import FourierSlices


class FanProjector(Projector):
    """Projects along the rays of `beam`. Lengths are in `beam.column_width`; the other arguments are `Projector`'s.

    A fan's ray is a parallel one. The image is projected at as many parallel angles as its detail needs, and that
    sinogram is interpolated at each ray's offset and angle, to about a thousandth.
    """

    fbp_error = 2e-3
    """The share of a pixel's value, at the rim, up to which `fbp` spares its time."""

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
        views = math.ceil(OVERSAMPLING * math.pi * radius / max(pixel, 1)) + 8
        reach = max(self.center + 1, columns - self.center)
        period = fft_length(
            reach + max(reach + 20 * max(pixel, 1), radius * math.sqrt(2) + 2)
        )  # With room for the taps.
        self._slices = FourierSlices(
            (np.arange(views + ALONG) - ALONG // 2) * (math.pi / views), period, self.size, pixel
        )
        self._shape = views + ALONG, fft_length(2 * OVERSAMPLING * len(self._slices.frequencies))
        self._tables: dict[tuple[torch.dtype, torch.device], tuple[Taps, Tensor]] = {}
        self._last: FanProjector | None = None

    def about(self, center: Centers) -> "FanProjector":
        """Each axis has taps of its own, so the last one that was asked for is kept."""
        if (moved := self._last) is None or moved.center != center:
            moved = self._moved(center)
            moved._tables, moved._last, self._last = {}, None, moved
        return moved

    def with_columns(self, columns: int) -> "FanProjector":
        """The same detector divided into so many columns, which are then the unit of length."""
        step = self.columns / columns
        beam = replace(self.beam, pixel_size=self.beam.pixel_size * step)
        return FanProjector(
            self.angles, columns, (self.center + 0.5) / step - 0.5, self.size, self.pixel / step, beam=beam
        )

    def _tables_for(self, like: Tensor) -> tuple[Taps, Tensor]:
        """The taps, and the factor on a spectrum that puts the axis in the middle and makes up for their blur."""
        if (key := (like.dtype, like.device)) not in self._tables:
            columns, width, cycles = np.arange(self.columns), self._shape[1], np.arange(len(self._slices.frequencies))
            turns = (self.angles[:, None] + self.beam.fan_angles(columns, self.center)) / math.pi
            scale = width / self._slices.period
            taps = Taps.of(turns, self.beam.offsets(columns, self.center) * scale, self._shape, like)
            self._tables[key] = taps, table(scale * (-1.0) ** cycles / blur_across(cycles / width), like)
        return self._tables[key]

    def _project(self, images: Tensor) -> Tensor:
        taps, factor = self._tables_for(images)
        sinograms = torch.fft.irfft(self._slices.forward(images).mul_(factor), self._shape[1])
        return sample(sinograms.reshape(-1, *self._shape), taps).view(*images.shape[:-2], -1, self.columns)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        taps, factor = self._tables_for(sinograms)
        parallel = spread(sinograms.detach().reshape(-1, *sinograms.shape[-2:]), taps, self._shape)
        spectra = torch.fft.rfft(parallel)[..., : len(factor)] * (factor * (self._slices.period / self._shape[1]))
        return self._slices.adjoint(spectra).reshape(*sinograms.shape[:-2], self.size, self.size)

    def half_shares(self) -> np.ndarray:
        return half_arc_shares(self.angles)

    def shares(self) -> np.ndarray:
        return self.half_shares().sum(0)

    def ray_weights(self) -> np.ndarray | None:
        return short_scan_weights(self.angles, self.beam.fan_angles(np.arange(self.columns), self.center))

    def fbp(self, sinograms: Tensor) -> Tensor:
        """Filtered back-projection of a full turn or a short scan, in attenuation per `beam.column_width`."""
        tensor = partial(table, like=sinograms)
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
        for order in range(1, math.ceil(math.log(self.fbp_error) / math.log(rim / (1 + math.sqrt(1 - rim**2)) + 1e-9))):
            for part, wave in ((power.real, np.cos), (power.imag, np.sin)):
                image = image + self.backproject(views * tensor(2 * wave(order * self.angles))[:, None]) * part
            power = power * ratio
        return (image / root).to(sinograms.dtype)
