"""New samples of a kind, made from a few slices of it by turning, warping and mixing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt, gaussian_filter, map_coordinates
from skimage.filters import threshold_otsu

from ..geometry.angles import middle
from .fields import Generator, Slab, field, log_uniform

_SKIN = 0.02  # Of a slice's width. So deep, a body may differ from its inside.
_WALLS = 0.015, 0.12  # The same, of what a new sample keeps of the one that lends its outline.


@dataclass(frozen=True)
class Specimen:
    """A square slice. Places in it are complex numbers, with the edges at ±1 and ±i."""

    image: np.ndarray
    depth: np.ndarray
    """How far each pixel lies within the body, whose holes count as part of it, over the slice's width."""
    usual: float
    """The value of its main material."""
    inside: np.ndarray
    """The image with that material in the place of the skin and of all around it."""

    @classmethod
    def of(cls, image: np.ndarray) -> "Specimen":
        smooth = gaussian_filter(image, 1.5)
        solid = smooth > min(threshold_otsu(smooth), 0.3 * np.quantile(smooth, 0.98))
        depth = (distance_transform_edt(binary_fill_holes(solid)) / len(image)).astype(np.float32)
        usual = float(np.median(image[solid]))
        return cls(image, depth, usual, np.where(depth > _SKIN, image, np.float32(usual)))

    @property
    def variety(self) -> float:
        """How much there is to see inside."""
        return float(gaussian_filter(self.inside, 2.0).std())


def _at(image: np.ndarray, places: np.ndarray, mode: str) -> np.ndarray:
    return map_coordinates(
        image, np.array([places.imag, places.real]) * len(image) / 2 + middle(len(image)), order=1, mode=mode
    )


def _turned(rng: Generator, places: np.ndarray) -> np.ndarray:
    return (places.conj() if rng.random() < 0.5 else places) * np.exp(1j * rng.uniform(0, 2 * math.pi))


def _bent(rng: Generator, places: np.ndarray, length: float, strain: float) -> np.ndarray:
    """Moved by a random field whose waves are the share `length` of the width, and stretch it by about `strain`."""
    across, down = (field(rng, Slab(len(places)), length * len(places), 3)[0] for _ in range(2))
    return places + strain * length * (across + 1j * down)


def _texture(rng: Generator, donor: Specimen, places: np.ndarray) -> np.ndarray:
    """How the inside of `donor` departs from its main material, once it is stretched, bent and moved."""
    places = _bent(rng, _turned(rng, places), log_uniform(rng, 0.15, 0.6), rng.uniform(0, 0.25))
    if rng.random() < 0.4:
        places = _bent(rng, places, log_uniform(rng, 0.04, 0.15), rng.uniform(0.05, 0.4))
    stretch = math.exp(rng.normal(0, 0.22))
    places = _turned(rng, places.real * stretch + 1j * places.imag / stretch) * math.exp(rng.normal(0.03, 0.18))
    return _at(donor.inside, places + complex(*rng.normal(0, 0.08, 2)), "reflect") - donor.usual


def remix(rng: Generator, specimens: Sequence[Specimen], chances: np.ndarray, size: int, zoom: float) -> np.ndarray:
    """The outline of one of `specimens`, filled from others, which are drawn by their `chances`: `(size, size)`.

    What fills it is magnified by `zoom`.
    """
    at = (np.arange(size) - middle(size)) * (2 / size)
    places, host = at + 1j * at[:, None], specimens[int(rng.integers(len(specimens)))]
    own = _turned(rng, places * rng.uniform(0.98, 1.06) + complex(*rng.normal(0, 0.012, 2)))
    own = _bent(rng, own, 0.5, rng.uniform(0, 0.04)) if rng.random() < 0.2 else own
    donors = rng.choice(len(specimens), rng.choice([1, 1, 2, 2, 3]), p=chances)
    inside, *others = (_texture(rng, specimens[donor], places / zoom) for donor in donors)
    for other in others:
        if rng.random() < 0.5:  # Side by side, with a margin of the main material between them.
            side = field(rng, Slab(size), size * log_uniform(rng, 0.3, 1), 3)[0] * 25
            inside = inside * (side - 1).clip(0, 1) + other * (-side - 1).clip(0, 1)
        else:  # One over the other.
            inside = np.where(np.abs(other) > np.abs(inside), other, inside)
    depth = _at(host.depth, own, "constant")
    # The host's own features are covered, all but those in its skin.
    body = np.where(depth > _SKIN, host.usual, _at(host.image, own, "constant"))
    return body + inside * ((depth - max(log_uniform(rng, *_WALLS), _SKIN)) * size).clip(0, 1)
