"""The fan-beam projector, its adjoint and filtered back-projection."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...geometry.angles import Centers
from ...geometry.arcs import half_arc_shares, short_scan_weights
from ...geometry.beams import FanBeam
from ..batches import table
from .base import LinearMap, Projector, fft_length, ramp_filter
from .fan_rebinning import ALONG, OVERSAMPLING, Taps, blur_across, sample, spread
from .fourier import FourierSlices

_LEAN_OVERSAMPLING = 1.0
_Filter = Callable[[Tensor], Tensor]
"""Acts on the parallel sinogram, and is its own adjoint."""


def _as_it_is(sinograms: Tensor) -> Tensor:
    return sinograms


class FanProjector(Projector):
    """Projects along the rays of `beam`. Lengths are in `beam.column_width`; the other arguments are `Projector`'s.

    A fan's ray is a parallel one. The image is projected at as many parallel angles as its detail needs, and that
    sinogram is interpolated at each ray's offset and angle, to about a thousandth.

    A `lean` one is a fifth faster. Its images must be zero outside the inscribed disc, and its back-projections hold
    only there. The finest detail of the outermost fifth of the radius is less exact.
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
        lean: bool = False,
    ) -> None:
        super().__init__(angles, columns, center, size, pixel)
        self.beam, self._lean, radius = beam, lean, self.size * pixel / 2
        views = math.ceil((_LEAN_OVERSAMPLING if lean else OVERSAMPLING) * math.pi * radius / max(pixel, 1)) + 8
        reach = float(np.abs(beam.offsets([-1, columns], self.center)).max())
        for_taps = 20 * max(pixel, 1)
        period = fft_length(reach + max(reach + for_taps, radius * (1 if lean else math.sqrt(2)) + 2))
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
            self.angles,
            columns,
            (self.center + 0.5) / step - 0.5,
            self.size,
            self.pixel / step,
            beam=beam,
            lean=self._lean,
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

    def _project(self, images: Tensor, between: _Filter = _as_it_is) -> Tensor:
        taps, factor = self._tables_for(images)
        sinograms = between(torch.fft.irfft(self._slices.forward(images).mul_(factor), self._shape[1]))
        return sample(sinograms.reshape(-1, *self._shape), taps).view(*images.shape[:-2], -1, self.columns)

    def _backproject(self, sinograms: Tensor, between: _Filter = _as_it_is) -> Tensor:
        taps, factor = self._tables_for(sinograms)
        parallel = spread(sinograms.detach().reshape(-1, *sinograms.shape[-2:]), taps, self._shape)
        spectra = torch.fft.rfft(between(parallel))[..., : len(factor)] * (
            factor * (self._slices.period / self._shape[1])
        )
        return self._slices.adjoint(spectra).reshape(*sinograms.shape[:-2], self.size, self.size)

    def half_shares(self) -> np.ndarray:
        return half_arc_shares(self.angles)

    def shares(self) -> np.ndarray:
        return self.half_shares().sum(0)

    def ray_weights(self) -> np.ndarray | None:
        return short_scan_weights(self.angles, self.beam.fan_angles(np.arange(self.columns), self.center))

    def fbp(self, sinograms: Tensor) -> Tensor:
        """Filtered back-projection of a full turn or a short scan, in attenuation per `beam.column_width`.

        Each ray is weighted by the area that it stands for in the parallel sinogram, and is filtered there.
        """
        widths, rays = np.diff(self.beam.offsets(np.arange(self.columns + 1) - 0.5, self.center)), self.ray_weights()
        scale = self._shape[1] / self._slices.period / self.pixel**2
        weighted = sinograms * table(
            np.outer(self.shares(), widths) * (scale if rays is None else scale * rays), sinograms
        )
        maps = (partial(one, between=ramp_filter) for one in (self._backproject, self._project))
        return LinearMap.apply(weighted, *maps)
