"""What the views say of a scan that is no upright circle: its axis, and the signs that files and flags leave in doubt.

Opposite rays do not meet here, so every candidate is judged alike: by what a short reconstruction of binned views
leaves unexplained.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..geometry import Geometry
from ..geometry.path import Path
from ..geometry.trajectory import Trajectory
from ..physics.volume.solver import VolumeSolver
from ..physics.volume.stacks import HeldStack
from ..physics.volume.survey import bridged
from ..physics.volume.trajectory_grid import TrajectoryGrid

_FINEST, _COARSEST, _FEWEST_ROWS = 128, 24, 4  # columns and rows of the binned views
_MOST_TURNS, _MOST_VIEWS = 2.5, 240
_ITERATIONS, _MOST_STEPS = 14, 12
_CLEARLY = 0.85  # A sign is changed if that takes the misfit down to this share.


@dataclass(frozen=True)
class Sample:
    """The middle of a scan's path, in bins of `factor` pixels each way."""

    views: Tensor
    geometry: Geometry
    """Of these views, with the detector's own pixels."""
    factor: int

    @classmethod
    def of(cls, read: Callable[[range], np.ndarray | Tensor], geometry: Geometry, block: int = 8) -> "Sample":
        """`read` gives the line integrals of some rows. It is called with ascending runs of about a `block`."""
        posed = geometry.posed()
        path = Path(posed.poses, posed.flatness)
        some = path.order[np.abs(path.places[path.order] - path.places.max() / 2) <= _MOST_TURNS * math.pi]
        some = some[:: math.ceil(len(some) / _MOST_VIEWS)]
        factor = max(1, min(math.ceil(geometry.columns / _FINEST), geometry.rows // _FEWEST_ROWS))
        step, stop = factor * max(1, block // factor), geometry.rows // factor * factor
        blocks = (torch.as_tensor(read(range(top, min(top + step, stop))))[:, some] for top in range(0, stop, step))
        views = [_binned(torch.stack([bridged(row) for row in block.cpu().float()]), factor) for block in blocks]
        return cls(torch.cat(views), geometry.select(some), factor)

    def coarser(self, factor: int) -> "Sample":
        return Sample(_binned(self.views, factor), self.geometry, self.factor * factor)

    def posed(self, geometry: Geometry | None = None, like: Trajectory | None = None) -> Trajectory:
        """The binned views' geometry, with a volume no taller than they reach. It may be that of another, `like` it."""
        whole = (geometry or self.geometry).posed()
        heights, (z, y, x) = whole.poses.foci(whole.flatness)[:, 2], whole.shape
        if np.ptp(heights) > 1 and (reach := np.ptp(whole.poses.heights_crossed(max(y, x) / 2))) < z:
            poses = whole.poses.mapped(1.0, [0, 0, -(heights.min() + heights.max()) / 2])
            whole = replace(whole, poses=poses, grid=(math.ceil(reach), y, x))
        binned = whole.binned(self.factor)
        return replace(binned, grid=like.grid) if like else binned


@dataclass(frozen=True)
class TrajectoryFit:
    geometry: Geometry
    signs: dict[str, int]
    """For those of the "rise", the "lean" and the "sideways move" that are not as given: −1, or 0 if there is none."""
    misfit: float
    noise: float
    """Both are root mean squares over the views' contrast, in the coarsest bins."""
    is_truncated: bool


def fit_trajectory(sample: Sample, geometry: Geometry, doubt_signs: bool) -> TrajectoryFit:
    """Find what `geometry` leaves open of its axis and its sense. The `sample` is of it."""
    levels = [sample]
    while levels[0].views.shape[2] >= 2 * _COARSEST and len(levels[0].views) >= 2 * _FEWEST_ROWS:
        levels.insert(0, levels[0].coarser(2))
    find_axis = geometry.centers is None
    centers = {_mirror_axis(sample), (geometry.columns - 1) / 2} if find_axis else {geometry.center}
    scored = []
    for names, change in _variants(geometry, doubt_signs):
        judge = _Judge(levels[0], change(sample.geometry.about(min(centers))))
        scored += [(judge(center) / _CLEARLY ** len(names), center, names, change) for center in sorted(centers)]
    _, center, names, change = min(scored, key=lambda one: one[0])
    for level in levels if find_axis else []:
        center = _Judge(level, change(sample.geometry.about(center))).best_axis(center)
    judge = _Judge(levels[0], change(sample.geometry.about(center)))
    return TrajectoryFit(
        change(geometry).about(center), names, judge(center), judge.solver.found.noise, judge.solver.found.is_from_zero
    )


def _variants(geometry: Geometry, doubt_signs: bool) -> Iterator[tuple[dict[str, int], Callable[[Geometry], Geometry]]]:
    """The signs that may be, each with those that are not as given. The first is as given."""
    stage, beam = geometry.stage, geometry.beam
    if stage is None:
        yield {}, lambda same: same
        return
    parts = {"sideways move": stage.moves[:, 0], "rise": stage.moves[:, 2], "lean": stage.leans}
    choices = [(1, -1, 0) if doubt_signs and part.any() else (1,) for part in parts.values()]
    for sense, signs in product(
        [beam.sense] if beam and beam.sense else (1, -1) if beam else [None], product(*choices)
    ):

        def change(given: Geometry, sense: int | None = sense, signs: tuple[int, ...] = signs) -> Geometry:
            assert given.stage is not None
            moves, leans = given.stage.moves * (signs[0], 1, signs[1]), given.stage.leans * signs[2]
            return replace(
                given, stage=replace(given.stage, moves=moves, leans=leans), beam=beam and replace(beam, sense=sense)
            )

        yield {name: sign for name, sign in zip(parts, signs, strict=True) if sign < 1}, change


class _Judge:
    """The misfit of a sample on one grid, for any column of the axis."""

    def __init__(self, sample: Sample, geometry: Geometry) -> None:
        self._sample, self._geometry, self._posed = sample, geometry, sample.posed(geometry)
        self.solver = VolumeSolver(sample.views, self._posed)
        self._step = 1 / max(1.2 * self.solver.grid.norm(self.solver.work), 1.5)

    def __call__(self, center: float) -> float:
        grid, work, found = self.solver.grid, self.solver.work, self.solver.found
        assert isinstance(grid, TrajectoryGrid)
        if center != self._geometry.center:
            grid = replace(grid, geometry=self._sample.posed(self._geometry.about(center), self._posed))
        views, least = self.solver.measured.read(grid.rows), found.least
        image = ahead = views.new_zeros(len(grid.slices), grid.size, grid.size)
        for done in range(_ITERATIONS + 1):
            misfit = views - grid.project(work, HeldStack(ahead if done < _ITERATIONS else image, grid.slices)).read(
                grid.rows
            )
            if done < _ITERATIONS:
                pull = grid.backproject(work, HeldStack(grid.filter(misfit, grid.rows), grid.rows)).read(grid.slices)
                last, image = image, (ahead + self._step * pull).clamp_(min=least).mul_(grid.plane.disc)
                ahead = image + (image - last) * (done / (done + 3))
        return float((misfit - misfit.mean((0, 1))).std()) if found.contrast else 0.0

    def best_axis(self, center: float) -> float:
        """Go downhill by half a bin at a time, and take the vertex of the parabola there."""
        step, last = self._sample.factor / 2, self._geometry.columns - 1
        center = float(np.clip(center, step, last - step))
        powers = [self(center + side * step) ** 2 for side in (-1, 0, 1)]
        for _ in range(_MOST_STEPS):
            side = int(np.argmin(powers)) - 1
            if not side or powers[1] == min(powers) or not 0 <= center + 2 * side * step <= last:
                break
            center += side * step
            further = self(center + side * step) ** 2
            powers = [*powers[1:], further] if side > 0 else [further, *powers[:2]]
        bend = powers[0] - 2 * powers[1] + powers[2]
        return center + step * float(np.clip((powers[0] - powers[2]) / (2 * bend), -1, 1)) if bend > 0 else center


def _mirror_axis(sample: Sample) -> float:
    """The column about which the mean of all views is most alike on both sides. Over whole turns, that is the axis."""
    profile = sample.views.mean((0, 1)).double().numpy()
    margin = max(len(profile) // 10, 3)

    def unlike(twice: int) -> float:
        part = profile[max(0, twice - len(profile) + 1) : twice + 1]
        return float(np.var(part - part[::-1]) / (np.var(part) + 1e-4 * np.var(profile) + 1e-30))

    return (min(range(2 * margin, 2 * (len(profile) - margin) - 1), key=unlike) / 2 + 0.5) * sample.factor - 0.5


def _binned(views: Tensor, factor: int) -> Tensor:
    return avg_pool2d(views.swapaxes(0, 1), factor).swapaxes(0, 1).contiguous()
