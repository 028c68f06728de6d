"""torch-radon behind the `Projector` interface. It is CUDA-only and no dependency, so it is imported on request."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.angles import middle
from .base import Projector, fft_length


class TorchRadonProjector(Projector):
    """Ray-driven projection on CUDA, with torch-radon 2 or its maintained fork.

    torch-radon keeps the axis in the detector's middle, so it projects onto a wider detector, which is then
    shifted and cut. Its back-projection is the adjoint only to the accuracy of its interpolation.
    """

    def __init__(
        self, angles: ArrayLike, columns: int, center: float | None = None, size: int | None = None, pixel: float = 1.0
    ) -> None:
        super().__init__(angles, columns, center, size, pixel)
        try:
            from torch_radon import ParallelBeam, Volume2D
        except ImportError as error:
            raise ImportError(
                "The torch-radon projector needs torch-radon 2 and a CUDA GPU. Install it with "
                "`conda install -c conda-forge carterbox-torch-radon`, or use the default projector, 'nufft'."
            ) from error
        self._wide = fft_length(2 * max(self.center + 1, columns - self.center) + 16)
        volume = Volume2D()
        volume.set_size(self.size, self.size)
        self._beam = ParallelBeam(self._wide, self.angles.astype("float32"), 1 / pixel, volume)

    def _shift(self, views: Tensor, direction: int) -> Tensor:
        cycles = torch.fft.rfftfreq(self._wide, device=views.device, dtype=views.dtype)
        turn = cycles * (2 * torch.pi * direction * (middle(self._wide) - self.center))
        return torch.fft.irfft(torch.fft.rfft(views) * torch.polar(torch.ones_like(turn), turn), self._wide)

    def _project(self, images: Tensor) -> Tensor:
        return self._shift(self._beam.forward(_on_cuda(images)), 1)[..., : self.columns] * self.pixel

    def _backproject(self, sinograms: Tensor) -> Tensor:
        if len(self.angles) > 4096:  # Its kernel keeps the angles in an array of that size, unchecked.
            raise ValueError(f"torch-radon back-projects at most 4096 views, got {len(self.angles)}. Use 'nufft'.")
        views = self._shift(pad(sinograms, (0, self._wide - self.columns)), -1)
        return self._beam.backward(_on_cuda(views)) * self.pixel


def _on_cuda(tensor: Tensor) -> Tensor:
    if not tensor.is_cuda:
        raise ValueError(f"torch-radon runs only on CUDA, and the data is on {tensor.device}. Use the device 'cuda'.")
    return tensor.float().contiguous()
