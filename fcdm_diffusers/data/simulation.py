"""Simulated scans: a random object, a random geometry and a random instrument."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from dataclasses import field as attribute

import numpy as np
import torch

from ..geometry.angles import even_angles, middle
from ..physics import FanBeam, NufftProjector, Projector
from ..physics.operators import make_projector
from .defects import Optics, count_photons, detector_gaps, measure, opaque_inclusions, smooth_noise
from .features import with_pores
from .fields import Generator, Slab, field, log_uniform
from .objects import Objects
from .phantoms import porous_rock
from .scans import FullVolume
from .volumes import simulate_cone, simulate_path

_DENSE = 1.3  # Views of a half turn for each column, which define a slice with no streaks to speak of.
_WEDGE_SHARE, _FEW_PHOTONS_SHARE, _FLAWED_SHARE = 0.05, 0.04, 0.5
_OPAQUE_SHARE = 0.55  # Of the scans with pixels that were not measured.
_POROUS_SHARE = 0.7  # Of those at low dose.


def _draw_angles(rng: Generator, views: int, arc: float) -> np.ndarray:
    angles = even_angles(views, arc)
    if rng.random() < 0.15:
        angles = np.sort(angles + rng.uniform(-1, 1, views) * rng.uniform(0.1, 1.5) * arc / views)
    return angles


def _draw_beam(rng: Generator, columns: int) -> tuple[FanBeam, float]:
    """A fan, and the arc of its scan: a full turn, or half a turn and the fan's opening or more."""
    half = math.radians(log_uniform(rng, 3, 25))
    beam = FanBeam(1, 1, 2 * math.tan(half) / columns, int(rng.choice([-1, 1])))
    return beam, 2 * math.pi if rng.random() < 0.65 else math.pi + 2 * half + rng.choice([0, rng.uniform(0, 1)])


def _move(rng: Generator, ideal: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Shift each view a little, as a drifting sample or a shaking stage does."""
    time = np.linspace(-1, 1, len(angles))
    shift = rng.normal(0, 0.7) * time * np.cos(angles + rng.uniform(0, 7))
    shift += rng.normal(0, log_uniform(rng, 0.02, 0.5), len(angles)) * (rng.random() < 0.5)
    at = (np.arange(ideal.shape[-1]) + shift[:, None]).clip(0, ideal.shape[-1] - 1.001)
    left, right = (np.take_along_axis(ideal, at.astype(int)[None] + side, -1) for side in (0, 1))
    return left + (right - left) * (at % 1).astype(np.float32)


def _change(rng: Generator, volume: np.ndarray, projector: Projector, views: int) -> np.ndarray:
    """What is added to the first `views` by a sample that changes while it turns, so that no one slice fits them."""
    slab, modes = Slab(projector.size), 4
    length, duration = slab.size * log_uniform(rng, 0.04, 0.3), views * log_uniform(rng, 0.01, 0.15)
    patterns = np.concatenate([field(rng, slab, length, 3) for _ in range(modes)]) * volume.mean(0)
    seen = projector.project(torch.as_tensor(patterns, dtype=torch.float32)).numpy()[:, :views]
    return log_uniform(rng, 0.003, 0.06) * (smooth_noise(rng, views, duration, modes)[..., None] * seen).sum(0)


def _place_axis(rng: Generator, columns: int, full_turn: bool) -> tuple[float, float]:
    """The axis's column, and the object's diameter in columns."""
    if full_turn and rng.random() < 0.15:  # The axis near the edge, to double the field of view.
        center = columns * rng.choice([0.05, 0.75]) + columns * rng.uniform(0, 0.2)
        return center, 2 * max(center, columns - center) * rng.uniform(0.7, 1.1)
    center = middle(columns) + columns * rng.normal(0, 0.025) * (rng.random() < 0.7)
    if rng.random() < 0.15:
        return center, columns * log_uniform(rng, 1.05, 3.5)
    return center, 2 * min(center, columns - center) * rng.choice([rng.uniform(0.5, 1), rng.uniform(0.9, 1.02)])


def simulate_volume(
    rng: Generator,
    columns: int,
    rows: int,
    views: int | None,
    objects: Objects,
    fan_share: float,
    gap_share: float,
    device: str = "cpu",
    low_dose: bool = False,
) -> FullVolume:
    """Scan one of `objects` on a detector of `rows` × `columns`. It is projected on `device`.

    With `low_dose`, some photons are spread over few views or many, and no view is to be removed.
    """
    beam, arc = _draw_beam(rng, columns) if rng.random() < fan_share else (None, math.pi * (1 + (rng.random() < 0.15)))
    views = views or int(np.clip(columns * log_uniform(rng, 0.35, 1.6), 72, 900))
    views = round(views * log_uniform(rng, 0.5, 1.8)) if low_dose else views
    start = rng.uniform(0, 2 * math.pi) * (rng.random() < 0.5)
    wedge = math.radians(rng.uniform(15, 70)) * (arc == math.pi and rng.random() < _WEDGE_SHARE)
    angles = start + _draw_angles(rng, views, arc - wedge)
    dense = start + even_angles(round(_DENSE * columns * arc / math.pi) | 1, arc)
    center, diameter = _place_axis(rng, columns, arc == 2 * math.pi)
    if beam:
        diameter = 2 * float(beam.offsets(diameter / 2, 0))
    # Finer than the detector where that is cheap, so that edges fall between its pixels.
    size = int(min(diameter * 1.5, max(diameter / 1.5, 900)))
    volume = objects.draw(rng, rows, size, size / diameter, size * columns / diameter)
    if low_dose and rng.random() < _POROUS_SHARE:
        heights = tuple(size / diameter * (np.arange(rows) - rows // 2))
        volume = with_pores(rng, volume, Slab(size, heights), size / diameter)

    flawed = rng.random() < _FLAWED_SHARE
    true_angles = angles + rng.normal(0, log_uniform(rng, 1e-4, 2e-3), views) * (flawed and rng.random() < 0.2)
    projector = make_projector(np.r_[true_angles, dense], columns, center, size, diameter / size, beam)
    ideal = projector.project(torch.as_tensor(volume, dtype=torch.float32, device=device)).cpu().numpy()
    if flawed and rng.random() < (0.3 if arc == 2 * math.pi else 0.08):
        ideal[:, :views] += _change(rng, volume, projector, views)
    if flawed and rng.random() < 0.3:
        ideal[:, :views] = _move(rng, ideal[:, :views], angles)
    few_photons = rng.random() < _FEW_PHOTONS_SHARE
    peak = rng.uniform(0.8, 2.5) if few_photons or low_dose else log_uniform(rng, 0.3, 5)
    optics = Optics.random(rng) if flawed else Optics(blur=rng.uniform(0.2, 0.5))
    transmission = optics.transmission(ideal * np.float32(peak / ideal.max()), peak)
    seen = transmission[:, :views]
    if few_photons or (low_dose and not flawed):
        photons = log_uniform(rng, 2, 60) if few_photons else log_uniform(rng, 100, 4000) * columns / views
        measured, expected = count_photons(rng, seen, photons)
    else:
        measured, expected = measure(rng, seen, peak, flawed)
    stated = center + rng.normal(0, 0.6) * (flawed and rng.random() < 0.4)
    gaps = detector_gaps(rng, rows, columns) if rng.random() < gap_share else None
    if gaps is not None and rng.random() < _OPAQUE_SHARE:
        metal = opaque_inclusions(rng, Slab(size, tuple(np.arange(rows) * size / diameter)), size / diameter)
        gaps = projector.project(torch.from_numpy(metal)).numpy()[:, :views] > 1
    flawless = -np.log(transmission[:, views:]), dense
    return FullVolume(measured, angles, float(stated), expected, beam, flawless, gaps, is_sparse=low_dose)


def demo_volume(
    rng: Generator, rows: int = 1, views: int = 360, columns: int = 384, photons: float = 5e4
) -> FullVolume:
    """A porous rock on a well-behaved instrument: `photons` a ray, faint stripes, and the axis off centre."""
    angles, center, size = even_angles(views), 0.51 * columns, 3 * columns // 2
    rock = porous_rock(rng, Slab(size, tuple(1.5 * (np.arange(rows) - rows // 2))))
    ideal = NufftProjector(angles, columns, center, size, columns / size).project(torch.from_numpy(rock)).numpy()
    ideal *= 2 / ideal.max()
    expected = ideal + rng.normal(0, 0.002, (rows, 1, columns)).astype(np.float32)
    measured = -np.log(rng.poisson(photons * np.exp(-expected)).clip(0.5) / photons).astype(np.float32)
    return FullVolume(measured, angles, center, expected, flawless=(ideal, angles))


@dataclass(frozen=True)
class SimulatedScans:
    """`count` simulated scans, each made when it is asked for, the same every time.

    Widths are drawn from `columns`, and one scan in sixteen is up to twice as wide as that. With `rows` above one,
    `single_share` of the scans still have one row, and the others 0.6 times the width. Cone beams and other paths
    have 0.45 times, and as many rows as they need.
    """

    count: int
    seed: tuple[int, ...] = (0,)
    columns: tuple[int, int] = (192, 1024)
    views: int | None = None
    objects: Objects = Objects()
    rows: int = 1
    fan_share: float = 0.0
    gap_share: float = 0.0
    single_share: float = 0.27
    cone_share: float = 0.0
    path_share: float = 0.0
    low_dose_share: float = 0.0
    device: str = attribute(default="cpu", repr=False)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[FullVolume]:
        return (self[index] for index in range(self.count))

    def __getitem__(self, index: int) -> FullVolume:
        rng = np.random.default_rng([*self.seed, range(self.count)[index]])
        low, high = self.columns
        if self.cone_share and rng.random() < self.cone_share:
            return simulate_cone(rng, round(0.45 * log_uniform(rng, low, high)), self.objects, self.device)
        if self.path_share and rng.random() < self.path_share:
            return simulate_path(rng, round(0.45 * log_uniform(rng, low, (low + high) / 2)), self.objects, self.device)
        low_dose = bool(self.low_dose_share) and rng.random() < self.low_dose_share
        if low < high and rng.random() < 1 / 16:
            low, high = high, 2 * high
        rows = self.rows if rng.random() < 1 - self.single_share else 1
        columns = round(log_uniform(rng, low, high) * (0.6 if rows > 1 and low < high else 1))
        return simulate_volume(
            rng, columns, rows, self.views, self.objects, self.fan_share, self.gap_share, self.device, low_dose
        )
