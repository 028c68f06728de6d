"""Single-distance phase retrieval for a sample of one material (Paganin et al., J. Microsc. 206, 33, 2002)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import dctn, idctn

from ...options.reading import Reading
from ..frames import Recording

_KEV_METRES = 1.23984198e-9  # a photon's energy times its wavelength


@dataclass(frozen=True)
class Paganin:
    """Divides the spectrum of the transmission by 1 + (`length` · k)², with k in radians a pixel."""

    length: float
    along_rows: bool  # False for rows that are no neighbours

    @property
    def reach(self) -> int:
        """The rows beyond which the kernel, which falls as exp(−rows / length), is lost in float32's rounding."""
        return math.ceil(12 * self.length) + 16 if self.along_rows else 0

    def __call__(self, transmission: np.ndarray) -> np.ndarray:
        """Filter (views, rows, columns). Beyond their edges, frames go on as their mirror images."""
        down, across = (np.pi * self.length * np.arange(n, dtype=np.float32) / n for n in transmission.shape[1:])
        axes = (1, 2) if self.along_rows else (2,)
        spectrum = dctn(transmission, axes=axes) / (1 + across**2 + self.along_rows * down[:, None] ** 2)
        return idctn(spectrum, axes=axes, overwrite_x=True)


def settle_paganin(name: str, how: Reading, recording: Recording, fan: dict[str, float] | None, rows: int) -> Paganin:
    """The filter from the flags, or else from the file. Pixel sizes are those of the bins."""
    assert how.paganin is not None
    instrument = recording.instrument
    energy, pixel = how.energy or instrument.energy, instrument.voxel_size
    # A diverging beam makes the fringes of a parallel one over a shorter way.
    shorter = fan["source_distance"] / fan["detector_distance"] if fan else 1
    distance = how.propagation_distance / 1e3 * shorter if how.propagation_distance else instrument.phase_distance
    if not (energy and distance and pixel):
        needs = {"--energy KEV": energy, "--propagation-distance MM": distance, "--pixel-size MM": pixel}
        flags = " and ".join(flag for flag, value in needs.items() if not value)
        raise ValueError(f"--paganin needs what {name} does not say. Give {flags}.")
    length = math.sqrt(how.paganin * _KEV_METRES / energy * distance / (4 * math.pi)) / pixel
    recording.notes.append(
        f"Phase retrieval with δ/β {how.paganin:g}, {energy:g} keV, a distance of {1e3 * distance:g} mm and pixels of "
        f"{1e6 * pixel:g} µm at the sample. Its filter's decay length is {length:.3g} pixels."
    )
    return Paganin(length, rows > 1 and not how.independent_rows)
