"""Simulated limited-angle scans of one row, and the examples that the rounds in a wedge start from."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import binary_fill_holes, distance_transform_edt, gaussian_filter

from ..geometry.angles import even_angles, is_limited, middle
from ..physics import FanBeam
from ..physics.devices import CPU
from ..physics.operators import make_projector
from ..physics.solver import grid_pixel
from ..physics.survey import survey
from .cache import Tensors, folder_for, kept
from .defects import Optics, measure
from .fields import Generator, log_uniform
from .masks import ARCS
from .objects import Objects
from .prior_examples import started
from .scans import FullVolume, Scans, as_volume
from .sparse import SparseVolume

FINER = 1.5
"""The pixels of a simulated object for each column."""
_DENSE = 1.3  # Views of a half turn for each column.
_WIDE_PIXEL = 1.5  # In columns, of the grid for an object that leaves the detector. It saves time.
_FLAWED_SHARE, _HARDENED_SHARE, _PLATE_SHARE, _SOLID_SHARE, _WIDE_SHARE = 0.3, 0.35, 0.12, 0.2, 0.1


def scan_arc(
    image: np.ndarray, pixel: float, arc: float, views: int, columns: int, center: float, beam: FanBeam | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles of `views` over an `arc` about 0, those of a dense full scan, and the line integrals at both."""
    angles, turns = np.linspace(-arc / 2, arc / 2, views), 2 if beam else 1
    dense = even_angles(round(_DENSE * columns * turns) | 1, turns * math.pi)
    projector = make_projector(np.r_[angles, dense], columns, center, image.shape[-1], pixel, beam)
    return angles, dense, projector.project(torch.as_tensor(image, dtype=torch.float32)).numpy()


def _as_plate(rng: Generator, image: np.ndarray) -> np.ndarray:
    """A flat sample, which faces the middle view. Such samples are why many scans lack a wedge."""
    at = np.linspace(-1, 1, image.shape[-1])
    depth = log_uniform(rng, 0.08, 0.5) - np.abs(at[:, None] + rng.normal(0, 0.12) * at + rng.normal(0, 0.05))
    return image * (depth * len(at) / 4 + 0.5).clip(0, 1).astype(np.float32)


def _of_one_material(rng: Generator, image: np.ndarray) -> np.ndarray:
    """Solid or void, as castings, printed parts, shells and foams are. Most get a closed wall."""
    smooth = gaussian_filter(image[0], len(image[0]) * log_uniform(rng, 0.003, 0.025))
    body = binary_fill_holes(smooth > 0.15 * smooth[smooth > 0].mean())
    solid = (smooth > np.quantile(smooth[body], rng.uniform(0.1, 0.7))) ^ (rng.random() < 0.3)
    wall = distance_transform_edt(body) < len(body) * log_uniform(rng, 0.01, 0.1) * (rng.random() < 0.8)
    return gaussian_filter(((solid | wall) & body).astype(np.float32), rng.uniform(0.5, 1))[None]


def simulate_wedge(rng: Generator, columns: int, objects: Objects, fan_share: float) -> FullVolume:
    """Scan one of `objects` over an arc of 30 to 150°."""
    beam, arc = None, math.radians(rng.uniform(*ARCS))
    if rng.random() < fan_share:
        beam = FanBeam(1, 1, 2 * math.tan(math.radians(log_uniform(rng, 3, 16))) / columns, int(rng.choice([-1, 1])))
    center, is_plate = (
        middle(columns) + columns * rng.normal(0, 0.015) * (rng.random() < 0.5),
        rng.random() < _PLATE_SHARE,
    )
    diameter = 2 * min(center, columns - center) * rng.choice([rng.uniform(0.65, 1), rng.uniform(0.9, 1.02)])
    if rng.random() < (0.6 if is_plate else _WIDE_SHARE):
        diameter = columns * log_uniform(rng, 1.05, 2.5)
    if beam:
        diameter = 2 * float(beam.offsets(diameter / 2, 0))
    size = int(FINER * diameter)
    image = objects.draw(rng, 1, size, size / diameter, size * columns / diameter)
    image = _of_one_material(rng, image) if rng.random() < _SOLID_SHARE else image
    image = _as_plate(rng, image) if is_plate else image
    views = max(12, round(arc * columns / log_uniform(rng, 1.5, 6)))
    if np.mean(image > 0.05 * image.max()) < 0.02 or not is_limited(np.linspace(0, arc, views)):
        return simulate_wedge(rng, columns, objects, fan_share)
    angles, dense, ideal = scan_arc(image, diameter / size, arc, views, columns, center, beam)

    flawed, peak = rng.random() < _FLAWED_SHARE, log_uniform(rng, 0.3, 4)
    hardening = rng.uniform(0, 0.3) * (rng.random() < _HARDENED_SHARE)
    optics = Optics.random(rng) if flawed else Optics(hardening, blur=rng.uniform(0.2, 0.5))
    transmission = optics.transmission(ideal * np.float32(peak / ideal.max()), peak)
    measured, expected = measure(rng, transmission[:, :views], peak, flawed)
    stated = center + rng.normal(0, 0.3) * flawed
    return FullVolume(measured, angles, float(stated), expected, beam, (-np.log(transmission[:, views:]), dense))


@dataclass(frozen=True)
class SimulatedWedges:
    """`count` limited-angle scans, each made when it is asked for, the same every time."""

    count: int
    seed: tuple[int, ...]
    columns: tuple[int, int]
    objects: Objects
    fan_share: float

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> FullVolume:
        rng = np.random.default_rng([*self.seed, range(self.count)[index]])
        return simulate_wedge(rng, round(log_uniform(rng, *self.columns)), self.objects, self.fan_share)


class WedgeExamples:
    """Example n is limited-angle scan n, with its slice after total variation and in truth."""

    def __init__(self, scans: Scans, cache: Path) -> None:
        self.scans, self.folder = scans, folder_for(cache, "wedges", scans)

    def _compute(self, number: int) -> Tensors:
        volume = as_volume(self.scans[number])
        every = np.arange(len(volume.angles))
        least = 1.0 if survey(torch.as_tensor(volume.sinograms[0])).sees_all else _WIDE_PIXEL
        pixel = max(least, grid_pixel(*volume.sinograms.shape[1:]))
        return started(SparseVolume(volume, every, every < 0, pixel), None, CPU, number)

    def prepare(self, number: int) -> Tensors:
        return kept(self.folder, number, partial(self._compute, number))

    def whole(self, number: int, multiple: int = 1) -> Tensors:
        """The rounds pad each slice to their `multiple`."""
        return self.prepare(number)
