"""The learned rounds that fill a missing wedge. What they are told is part of the checkpoint's format.

A wedge hides the same directions at every scale. So one network meets the slice turned to one attitude, first so
coarse that it sees all of it, and then finer and finer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle

import torch
from torch import Tensor

from ..geometry.angles import disc
from ..geometry.wedge import Arc
from ..models.wedge import WedgeNet
from ..physics.filters import rms
from ..physics.resampling import on_grid, resized, turned
from . import statistics
from .evidence import Slices, SliceState
from .precision import network_precision
from .rounds import Learned

COARSEST = 128
"""The width in pixels of the slice that the first rounds see."""
_COARSE_ROUNDS, _FINER_ROUNDS = 16, 4
MIRRORS: tuple[tuple[int, ...], ...] = (), (-2, -1), (-1,), (-2,)
"""They leave a wedge as it is. The rounds take turns with them, so that the network's faults do not add up."""
_UNIT, _TAME = 0.25, 8.0  # Of the slice's usual density; and in those units.


@dataclass(frozen=True)
class WedgeEvidence:
    """The first four are the arguments of `WedgeNet`, for one slice. Its answer is in units of `unit`."""

    planes: Tensor
    constants: Tensor
    measured: Tensor
    disc: Tensor
    unit: float

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.planes, self.constants, self.measured, self.disc


@dataclass(frozen=True)
class WedgeRound:
    net: WedgeNet
    arc: Arc
    fineness: float
    """0 for the coarsest grid, and 1 for the slice's own."""
    mirror: tuple[int, ...]
    remaining: int

    def __call__(self, slices: Slices) -> list[tuple[Tensor, Tensor]]:
        """As `Round`."""
        states, dtype = [state for state, _ in slices], next(self.net.parameters()).dtype
        evidence, size = [self.evidence(state) for state in states], len(states[0].image)
        planes, constants, *rest = map(torch.stack, zip(*(one.inputs for one in evidence), strict=True))
        with network_precision(dtype, planes.device):
            steps, log_errors = self.net(planes, constants.to(dtype), *rest)
        answers = self.given_back(torch.stack([steps, log_errors.exp() * rest[-1]], 1), size)
        return [(step * one.unit, error.abs() * one.unit) for (step, error), one in zip(answers, evidence, strict=True)]

    def side(self, size: int) -> int:
        """How many pixels wide this round sees a slice of `size`."""
        return 2 * math.ceil(min(size, COARSEST) ** (1 - self.fineness) * size**self.fineness / 2 - 1e-6)

    def as_seen(self, images: Tensor) -> Tensor:
        """On this round's grid, and turned so that the rays of the middle view run along the columns."""
        side, multiple = self.side(images.shape[-1]), self.net.size_multiple
        images = turned(resized(images, side), -self.arc.middle).flip(self.mirror)
        return on_grid(images, multiple * math.ceil(side / multiple))

    def given_back(self, images: Tensor, size: int) -> Tensor:
        """The inverse of `as_seen`."""
        return resized(turned(on_grid(images, self.side(size)).flip(self.mirror), self.arc.middle), size)

    def evidence(self, state: SliceState) -> WedgeEvidence:
        own = torch.stack([state.correction, state.rings, state.step, state.image, state.unseen])
        seen, size, found = self.as_seen(own), len(state.image), state.found
        side, density = self.side(size), seen[3].abs()
        unit = _UNIT * float((density.pow(3).sum() / (density.sum() + 1e-30)).sqrt()) + 1e-12
        inside = on_grid(_disc(side, own.device), seen.shape[-1])
        correction, rings, step, image = seen[:4] * (inside / unit)
        wanting, change = float(rms(correction)) + 1e-4, float(rms(step)) + 1e-3
        bent = [2 * (image - statistics.binomial_blur(image)), correction / wanting]
        detail, pattern = (plane / (plane.abs() / _TAME + 1) for plane in bent)
        level = statistics.pull_to_common_levels(image, inside, 0.15)
        planes = [correction, rings, step, image / (image.abs() / (2 * _TAME) + 1) / 2, detail, pattern, level * inside]
        planes.append(inside * (1 - 3 * seen[4]))
        views, arc, pixel = len(state.clean_misfit), self.arc, state.grid.pixel * size / side
        noise = found.noise / math.sqrt(views * pixel**3) / unit
        ratios = [arc.width / (math.pi - arc.width), 30 * wanting, 10 * change, 10 * noise + 0.03]
        ratios += [min(side * arc.width / views, 20) / 4 + 0.2, min(side / COARSEST, 1.6) ** 2]
        constants = image.new_tensor([*map(math.log, ratios), found.sees_air, 5 * arc.spread])
        measured = _measured(arc.width, arc.spread, side, len(image), own.device)
        return WedgeEvidence(torch.stack(planes), constants, measured, inside, unit)


@dataclass(frozen=True)
class _Doubting:
    """The last of the usual rounds. It knows nothing of the wedge, so the error is the greatest that any expects."""

    last: Learned
    doubters: Sequence[WedgeRound]
    remaining: int = 0

    def __call__(self, slices: Slices) -> list[tuple[Tensor, Tensor]]:
        answers = zip(self.last(slices), *(one(slices) for one in self.doubters), strict=True)
        return [(own[0][0], torch.stack([error for _, error in own]).amax(0)) for own in answers]


def wedge_rounds(net: WedgeNet, arc: Arc, remaining: int = 0, coarse: int = _COARSE_ROUNDS) -> list[WedgeRound]:
    steps = [0] * coarse + list(range(1, _FINER_ROUNDS + 1))
    return [
        WedgeRound(net, arc, step / _FINER_ROUNDS, mirror, remaining) for step, mirror in zip(steps, cycle(MIRRORS))
    ]


def with_wedge_rounds(usual: Sequence[Learned], net: WedgeNet | None, arc: Arc | None) -> Sequence[Learned]:
    """The rounds of a scan: the `usual` ones, and before them those that fill its wedge, if it has one."""
    if net is None or arc is None:
        return usual
    filling = wedge_rounds(net, arc, len(usual))
    return [*filling, *usual[:-1], _Doubting(usual[-1], [filling[0], filling[-1]])]


@lru_cache(maxsize=32)
def _disc(side: int, device: torch.device) -> Tensor:
    return torch.as_tensor(disc(side), dtype=torch.float32, device=device)


@lru_cache(maxsize=1 + _FINER_ROUNDS)
def _measured(width: float, spread: float, side: int, size: int, device: torch.device) -> Tensor:
    """The views' share of each frequency. The last view still holds those within half a wave across the slice."""
    along, across = (
        torch.fft.fftfreq(2 * size, device=device).abs()[:, None],
        torch.fft.rfftfreq(2 * size, device=device),
    )
    frequency = torch.hypot(along, across)
    beyond = frequency * (torch.atan2(along, across) - width / 2) - 0.5 / side
    return (0.5 - beyond / (0.5 / side + 2 * spread * frequency)).clamp_(0, 1)
