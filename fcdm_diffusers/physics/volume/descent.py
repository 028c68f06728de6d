"""An iteration of FISTA with total variation in three dimensions, on a slab of a volume."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...geometry.ranges import grown, overlap, within
from .. import compiled
from .stacks import Stack

_UNIT = 32767  # The dual field lies within the unit ball, and is kept in 16 bits.


@dataclass(frozen=True)
class Descent:
    """TV's proximal step is one dual update, which goes on from the iteration before."""

    disc: Tensor
    least: float
    step: float
    radius: float
    """Of the dual field: TV's weight times the step."""
    limits: Stack | None = None
    """For each voxel, the share of that weight which holds there, in 255ths."""
    faces: tuple[float, float] = (0.0, 0.0)
    """The share that holds for the step from air to the first slice, and from the last slice to air."""

    def __call__(
        self, image: Stack, ahead: Stack, dual: Stack | None, pull: Stack, momentum: float, part: range
    ) -> list[Tensor]:
        """The slices `part` of the next image, of the next point ahead, and of the dual field."""
        around = overlap(grown(part, 2), image.cells)
        descent = torch.add(ahead.read(around), pull.read(around), alpha=self.step)
        limits = (
            descent.new_full((1, 1, 1), 255, dtype=torch.uint8) if self.limits is None else self.limits.read(around)
        )
        for end in (0, -1):
            if self.faces[end] and around[end] == image.cells[end]:
                descent[end].sub_(self.radius * self.faces[end])
        if dual is None:
            field = descent.new_zeros(len(around), 3, *self.disc.shape, dtype=torch.int16)
        else:
            field = dual.read(around).to(torch.int16, copy=True)
        if compiled.runs_fused(descent):
            from ..fused.variation import update_slab

            descent, field = descent.contiguous(), field.contiguous()
            update_slab(descent, field, limits, self.disc, self.least, self.radius, _UNIT)
        elif compiled.runs_compiled(descent) and descent.dtype == torch.float32:
            numbers = np.array([self.least, self.radius], np.float32)
            _update_by_rows(descent.numpy(), field.numpy(), limits.contiguous().numpy(), self.disc.numpy(), *numbers)
        else:
            self._update(descent, field, limits[:, None] / 255)
        new = descent[within(part, around)]
        return [new, torch.lerp(new, image.read(part), -momentum), field[within(part, around)]]

    def _update(self, descent: Tensor, dual: Tensor, limits: Tensor) -> None:
        """Move `dual` on, and make `descent` the image that goes with it."""

        def trial() -> Tensor:
            total = _divergence(dual.to(descent))
            return total.mul_(self.radius / _UNIT).add_(descent).clamp_(min=self.least).mul_(self.disc)

        guess, rate, field = trial(), 1 / (12 * self.radius), dual.to(descent).div_(_UNIT)
        field[:-1, 0].add_(guess.diff(dim=0), alpha=rate)
        field[:, 1, :-1].add_(guess.diff(dim=1), alpha=rate)
        field[:, 2, :, :-1].add_(guess.diff(dim=2), alpha=rate)
        dual.copy_(
            field.mul_(
                field.square().sum(1, keepdim=True).div_(limits.square()).clamp_(min=1).rsqrt_().mul_(_UNIT)
            ).round_()
        )
        descent.copy_(trial())


def _divergence(dual: Tensor) -> Tensor:
    """Of a field `(slices, 3, size, size)`: the negative adjoint of the forward differences."""
    total = dual.sum(1)
    total[1:] -= dual[:-1, 0]
    total[:, 1:] -= dual[:, 1, :-1]
    total[..., 1:] -= dual[:, 2, :, :-1]
    return total


@compiled.compiled
def _trial(
    descent: np.ndarray, dual: np.ndarray, level: int, disc: np.ndarray, least: float, radius: float, out: np.ndarray
) -> None:
    """One slice of `Descent._update`'s trial image. `out` may be larger, or be that slice of `descent`."""
    size, scale = len(disc), radius / np.float32(_UNIT)
    sums, nothing = np.empty(size, np.float32), np.zeros(size, np.int16)
    for row in range(size):
        up, down, right = dual[level, 0, row], dual[level, 1, row], dual[level, 2, row]
        below, above = dual[level - 1, 0, row] if level else nothing, dual[level, 1, row - 1] if row else nothing
        for x in range(size):
            sums[x] = np.float32(up[x]) + np.float32(down[x]) + np.float32(right[x]) - below[x] - above[x]
        later = sums[1:]
        for x in range(size - 1):
            later[x] -= right[x]
        given, inside, result = descent[level, row], disc[row], out[row]
        for x in range(size):
            sums[x] = max(sums[x] * scale + given[x], least) * inside[x]
        for x in range(size):
            result[x] = sums[x]


@compiled.compiled
def _update_by_rows(
    descent: np.ndarray, dual: np.ndarray, limits: np.ndarray, disc: np.ndarray, least: float, radius: float
) -> None:
    """`Descent._update`. The trial image runs one slice ahead, and repeats its last slice, row and column."""
    size, unit, rate = len(disc), np.float32(_UNIT), np.float32(_UNIT / 12) / radius
    trials, longest = np.empty((2, size + 1, size + 1), np.float32), np.full(size, unit)
    for level in range(-1, len(descent)):
        here, following = trials[level % 2], trials[(level + 1) % 2]
        if level + 1 < len(descent):
            _trial(descent, dual, level + 1, disc, least, radius, following)
            following[size], following[:, size] = following[size - 1], following[:, size - 1]
        else:
            following = here
        for row in range(size if level >= 0 else 0):
            ups, downs, rights = dual[level, 0, row], dual[level, 1, row], dual[level, 2, row]
            values, higher, lower, beside = here[row], following[row], here[row + 1], here[row, 1:]
            for x in range(size if limits.size > 1 else 0):
                longest[x] = limits[level, row, x] * np.float32(_UNIT / 255)
            for x in range(size):
                up, down = ups[x] + rate * (higher[x] - values[x]), downs[x] + rate * (lower[x] - values[x])
                right = rights[x] + rate * (beside[x] - values[x])
                shrink = longest[x] / max(np.sqrt(up * up + down * down + right * right), longest[x])
                ups[x], downs[x], rights[x] = np.rint(up * shrink), np.rint(down * shrink), np.rint(right * shrink)
        if level >= 0:
            _trial(descent, dual, level, disc, least, radius, descent[level])
