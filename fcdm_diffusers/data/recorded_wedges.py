"""Limited-angle scans that are made from a user's full scans: cut from them, or simulated of samples like theirs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..calibration.flatness import Spokes, flattening_square
from ..geometry.angles import disc, is_limited
from ..physics.field import FieldFBP
from ..physics.resampling import resized
from ..physics.survey import survey
from ..recon.wedge import COARSEST
from .fields import Generator, log_uniform
from .masks import ARCS
from .recorded import RecordedSlices
from .remixing import Specimen, remix
from .scans import FullScan, FullVolume, as_volume
from .wedges import FINER, scan_arc

Arcs = tuple[float, float]
"""The shortest and the longest, in radians."""

_MOST_SPECIMENS, _WIDEST = 40, 448
_FINER_SHARE, _ZOOMED_SHARE, _CUT_SHARE, _ANY_ARC_SHARE = 0.2, 0.1, 0.04, 0.15


def _binned(scan: FullScan, columns: int) -> FullScan:
    """On a detector of the same width with at most so many `columns`."""
    if (factor := scan.sinogram.shape[-1] / columns) <= 1:
        return scan
    edges = np.arange(columns + 1) * factor
    sums = np.pad(scan.sinogram.astype(np.float64).cumsum(-1), [(0, 0), (1, 0)])
    views = np.diff([np.interp(edges, np.arange(len(row)), row) for row in sums]) / factor
    beam = scan.beam and replace(scan.beam, pixel_size=scan.beam.pixel_size * factor, source_column=None)
    return FullScan(views.astype(np.float32), scan.angles, (scan.center + 0.5) / factor - 0.5, None, beam)


def _cut(rng: Generator, scan: FullScan, arc: float) -> FullVolume:
    """The views of a random `arc`, whose middle gets the angle 0. All views together give the true slice."""
    offsets = np.mod(scan.angles - scan.angles[:, None], 2 * math.pi)
    counts = (offsets <= arc + 1e-6).sum(1)
    first = rng.choice(np.flatnonzero(counts >= 0.95 * counts.max()))
    chosen = np.argsort(offsets[first])[: counts[first]]
    while not is_limited(offsets[first, chosen]):  # Among few views, the gap has to be wider.
        chosen = chosen[:-1]
    angles = offsets[first] - offsets[first, chosen[-1]] / 2
    views = scan.sinogram[None]
    return FullVolume(views[:, chosen], angles[chosen], scan.center, None, scan.beam, (views, angles))


@dataclass(frozen=True)
class CutWedges:
    """Each scan of `slices` in turn, as it was measured, with only the views of an arc."""

    slices: RecordedSlices
    arcs: Arcs
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> FullVolume:
        scan = as_volume(self.slices[index % len(self.slices)]).middle()
        return _cut(np.random.default_rng([7, index]), scan, np.linspace(*self.arcs, self.count)[index])


@dataclass(frozen=True)
class _Known:
    """What one row of a full scan tells of the sample and of the instrument."""

    scan: FullScan
    specimen: Specimen
    """Free of beam hardening, in attenuation across the detector's width."""
    hardening: float
    """The factor of p² that undoes it."""
    noise: float
    is_wide: bool

    @classmethod
    def of(cls, measured: FullScan) -> "_Known":
        scan = _binned(measured, _WIDEST)
        found, columns = survey(torch.as_tensor(scan.sinogram)), scan.sinogram.shape[-1]
        views, factor = scan.sinogram - np.float32(found.baseline * found.sees_air), 0.0
        if found.sees_all:
            reach = found.radius(scan.center, shared=False)
            spokes = Spokes(scan.angles, columns, scan.center, scan.beam, reach)
            factor = flattening_square(spokes, views[None], float(views.max()))
        size = 2 * math.ceil(max(scan.center + 0.5, columns - 0.5 - scan.center))
        image = FieldFBP(scan.angles, columns, size, scan.beam)(torch.as_tensor(views + factor * views**2), scan.center)
        return cls(scan, Specimen.of(image.numpy() * columns), factor, found.noise * found.contrast, not found.sees_all)


@dataclass(frozen=True)
class RemixedWedges:
    """`count` limited-angle scans of new samples like those in `slices`, as their instrument would take them.

    They are binned to about the width at which the rounds see a whole slice. A few are cut from the scans themselves.
    """

    slices: RecordedSlices
    arcs: Arcs
    count: int
    views: int | None = None
    """Of each scan; by default they are as close as in the full ones, or up to three times as far apart."""

    def __len__(self) -> int:
        return self.count

    @cached_property
    def _known(self) -> list[_Known]:
        rows = (as_volume(self.slices[row]).middle() for row in range(min(len(self.slices), _MOST_SPECIMENS)))
        return [_Known.of(row) for row in rows if np.ptp(row.sinogram)]

    @cached_property
    def _chances(self) -> np.ndarray:
        varieties = np.sqrt([one.specimen.variety + 1e-30 for one in self._known])
        return varieties / varieties.sum()

    def __getitem__(self, index: int) -> FullVolume:
        rng = np.random.default_rng([8, range(self.count)[index]])
        known, arc = self._known[rng.integers(len(self._known))], rng.uniform(*self.arcs)
        arc = math.radians(rng.uniform(*ARCS)) if rng.random() < _ANY_ARC_SHARE else arc  # It is not to forget those.
        fitting = COARSEST * known.scan.sinogram.shape[-1] / len(known.specimen.image)
        finer = rng.uniform(1.3, 1.7) if rng.random() < _FINER_SHARE else rng.uniform(1, 1.1)
        scan = _binned(known.scan, round(fitting * finer))
        return _cut(rng, scan, arc) if rng.random() < _CUT_SHARE else self._simulated(rng, known, scan, arc)

    def _simulated(self, rng: Generator, known: _Known, scan: FullScan, arc: float) -> FullVolume:
        columns, beam = scan.sinogram.shape[-1], scan.beam
        binning, wider = known.scan.sinogram.shape[-1] / columns, rng.uniform(1.1, 2) if known.is_wide else 1.0
        diameter = len(known.specimen.image) / binning * wider
        zoom = (log_uniform(rng, 1, binning) if rng.random() < _ZOOMED_SHARE else 1) / wider
        specimens = [one.specimen for one in self._known]
        image = torch.as_tensor(remix(rng, specimens, self._chances, len(known.specimen.image), zoom))
        size = min(len(image), round(FINER * diameter))
        image = resized(image.float(), size).numpy() * disc(size)

        step = float(np.median(np.abs(np.diff(scan.angles)))) * rng.choice([1, 1, rng.uniform(1, 3)])
        taken = self.views or arc / step
        views = max(12, round(min(taken, arc * columns / 2)))
        while not is_limited(np.linspace(0, arc, views)):
            arc *= 0.98
        angles, dense, ideal = scan_arc(image / columns, diameter / size, arc, views, columns, scan.center, beam)
        factor = known.hardening * rng.choice([rng.uniform(0.8, 1.2), rng.uniform(0, 1.2)], p=[0.85, 0.15])
        ideal = 2 * ideal / (1 + np.sqrt(1 + 4 * factor * ideal.clip(0)))
        noise = known.noise * log_uniform(rng, 0.7, 3) / math.sqrt(binning * max(taken / views, 1))
        stripes = rng.normal(0, noise * rng.uniform(0, 0.7), columns)
        seen = ideal[:views] + stripes + noise * rng.standard_normal((views, columns))
        expected, flawless = ideal[None, :views], (ideal[None, views:], dense)
        return FullVolume(seen[None].astype(np.float32), angles, scan.center, expected, beam, flawless)
