"""A band of the spectrum of a real, square image that is padded with zeros, and the adjoint."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .. import compiled
from . import spectra_cpu

_WHOLE = 16  # Frequencies along y come in whole vectors.


def half_band(length: int, margin: int = 0) -> np.ndarray:
    """The frequencies from zero to Nyquist's, and at least `margin` more on either side."""
    count = length // 2 + 1 + 2 * margin
    return np.arange(count + -count % _WHOLE) - margin


def _suits_loops(*tensors: Tensor) -> bool:
    return all(compiled.runs_compiled(one) and one.dtype in (torch.float32, torch.complex64) for one in tensors)


class Spectrum:
    """Σ taper[y] taper[x] image[y, x] exp(−2πi ((x − origin) kx + (y − origin) ky) / length), as `(kx, ky)`.

    Args:
        taper: has the image's size, and the type and device to compute with.
        length: at least that size, with no prime factor above 5.
        along_x, along_y: whole frequencies. The second are a `half_band`.
    """

    def __init__(self, taper: Tensor, length: int, along_x: np.ndarray, along_y: np.ndarray, origin: float = 0) -> None:
        if len(taper) > length or 30**32 % length or len(along_y) % _WHOLE:  # The loops do not check.
            raise ValueError(f"No spectrum of {len(taper)} pixels has the length {length} and {len(along_y)} rows.")
        self.shape, self._taper, self._length = (len(along_x), len(along_y)), taper, length
        self._axes = [
            (
                torch.as_tensor(k % length, device=taper.device),
                torch.as_tensor(
                    np.exp(2j * math.pi * origin / length * k), dtype=taper.dtype.to_complex(), device=taper.device
                ),
            )
            for k in (along_x, along_y)
        ]

    def of(self, images: Tensor) -> Tensor:
        """`(..., size, size)` to `(..., *shape)`."""
        if _suits_loops(images, self._taper):
            spectra = images.new_empty(*images.shape[:-2], *self.shape, dtype=torch.complex64)
            self._run(spectra_cpu.forward, images, spectra)
            return spectra
        values = images * self._taper * self._taper[:, None]
        for places, factors in reversed(self._axes):
            values = torch.fft.fft(values.mT, self._length).index_select(-1, places).mul_(factors)
        return values.mT.contiguous()

    def adjoint(self, spectra: Tensor) -> Tensor:
        size = len(self._taper)
        if _suits_loops(spectra, self._taper):
            images = self._taper.new_empty(*spectra.shape[:-2], size, size)
            self._run(spectra_cpu.adjoint, images, spectra)
            return images
        values = spectra
        for places, factors in self._axes:
            terms = torch.view_as_real(values.mT * factors.conj())
            summed = terms.new_zeros(*terms.shape[:-2], self._length, 2).index_add_(-2, places, terms)
            values = torch.fft.ifft(torch.view_as_complex(summed), norm="forward")[..., :size]
        return values.real.mT * self._taper * self._taper[:, None]

    def _run(self, loop: compiled.Loop, images: Tensor, spectra: Tensor) -> None:
        size = len(self._taper)
        if images.shape[-2:] != (size, size) or spectra.shape[-2:] != self.shape:
            raise ValueError(f"Expected images of {size} pixels and spectra of {self.shape}.")
        cells = spectra.resolve_conj().contiguous().numpy().reshape(-1, *self.shape)
        loop(images.contiguous().numpy().reshape(-1, size, size), *self._arrays, cells.view(np.float32))

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        roots = np.exp(-2j * math.pi / self._length * np.arange(self._length)).astype(np.complex64)
        taper = np.pad(self._taper.numpy(), (0, 2 * _WHOLE))
        return [taper, roots[:, None].view(np.float32), *(part.numpy() for axis in self._axes for part in axis)]
