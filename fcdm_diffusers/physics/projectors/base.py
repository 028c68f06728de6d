"""What every projector shares: the interface, its gradients, and the ramp filter."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len
from torch import Tensor

from ...geometry.angles import Centers, half_gaps, middle, view_shares
from ..batches import table


class Projector(ABC):
    """Maps square images to sinograms: the ray at column c of view θ is x cos θ + y sin θ = c − center.

    x runs along an image's rows to the right and y upwards, from the image's middle.

    Args:
        angles: radians, `(views,)`, in any order and spacing.
        columns: the detector's width.
        center: the rotation axis as a column index; the detector's middle by default.
        size: the image's width in pixels; `columns` by default.
        pixel: the width of an image pixel, in detector columns.
    """

    def __init__(
        self, angles: ArrayLike, columns: int, center: float | None = None, size: int | None = None, pixel: float = 1.0
    ) -> None:
        self.angles = np.asarray(angles, np.float64)
        if self.angles.ndim != 1 or not self.angles.size or not np.isfinite(self.angles).all():
            raise ValueError(f"angles must be a list of finite numbers, got {self.angles}.")
        self.columns, self.size, self.pixel = columns, size or columns, pixel
        self.center: Any = middle(columns) if center is None else float(center)

    @abstractmethod
    def _project(self, images: Tensor) -> Tensor: ...

    @abstractmethod
    def _backproject(self, sinograms: Tensor) -> Tensor: ...

    def about(self, center: Centers) -> "Projector":
        """The same projector with its axis moved by up to a column. Subclasses share their plans with it."""
        return type(self)(self.angles, self.columns, float(center), self.size, self.pixel)

    def sharing(self, center: float) -> float:
        """The same for all axes that `about` can take together, one for each image of a batch."""
        return center

    def _moved(self, center: Centers) -> Self:
        moved = copy.copy(self)
        moved.center = center
        return moved

    def shares(self) -> np.ndarray:
        """The range of ray directions that each view stands for. The shares sum to π."""
        return view_shares(self.angles)

    def half_shares(self) -> np.ndarray:
        """The parts of those shares that lie before and after each view, `(2, views)`."""
        return half_gaps(self.angles, math.pi)

    def ray_weights(self) -> np.ndarray | None:
        """A factor `(views, columns)` on the shares, if the rays of a view are not all measured equally often."""
        return None

    def project(self, images: Tensor) -> Tensor:
        """Line integrals `(..., views, columns)` of `(..., size, size)`. Differentiable."""
        _check_shape("images", images, (self.size, self.size))
        return LinearMap.apply(images, self._project, self._backproject)

    def backproject(self, sinograms: Tensor) -> Tensor:
        """The adjoint of `project`. Differentiable."""
        _check_shape("sinograms", sinograms, (len(self.angles), self.columns))
        return LinearMap.apply(sinograms, self._backproject, self._project)

    def fbp(self, sinograms: Tensor) -> Tensor:
        """Filtered back-projection, in attenuation per detector column. Differentiable.

        Each view is weighted by its share of the directions, so uneven angles and full turns need no care.
        """
        return self.backproject(ramp_filter(sinograms) * table(self.shares()[:, None] / self.pixel**2, sinograms))


class LinearMap(torch.autograd.Function):
    """A linear map whose gradient is its adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.maps = adjoint, apply
        return apply(x.to(torch.promote_types(x.dtype, torch.float32))).to(x.dtype).contiguous()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return LinearMap.apply(gradients[0], *ctx.maps), None, None


def _check_shape(name: str, tensor: Tensor, shape: tuple[int, int]) -> None:
    if tuple(tensor.shape[-2:]) != shape or not tensor.is_floating_point():
        raise ValueError(f"{name} must be floats of shape (..., {shape[0]}, {shape[1]}), got {tensor.dtype} "
                         f"of shape {tuple(tensor.shape)}.")  # fmt: skip


def fft_length(least: float) -> int:
    """The next even length that transforms quickly."""
    return 2 * next_fast_len(math.ceil(least / 2), real=True)


def ramp_power(sinograms: Tensor) -> Tensor:
    """Each sinogram's mean square with its frequencies weighted as in its slice. White noise keeps its variance."""
    power = torch.view_as_real(torch.fft.fft(sinograms, norm="ortho")).square().sum(-1)
    return (power * 4 * torch.fft.fftfreq(power.shape[-1], device=power.device, dtype=power.dtype).abs()).mean((-2, -1))


def ramp_filter(sinograms: Tensor) -> Tensor:
    """Convolve each view with the band-limited ramp (Ram-Lak). The filter is its own adjoint."""
    columns = sinograms.shape[-1]
    period = fft_length(2 * columns)
    lag = np.minimum(np.arange(period), period - np.arange(period))
    # Sampled in space, not in frequency, so that the mean of a view is not lost.
    kernel = np.where(lag % 2, -1 / (math.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    views = sinograms.to(torch.promote_types(sinograms.dtype, torch.float32))
    response = table(np.fft.rfft(kernel).real, views)
    return torch.fft.irfft(torch.fft.rfft(views, period) * response, period)[..., :columns].to(sinograms.dtype)
