"""From a row's fit to its views: the diffusion of what the physics fill leaves, and the error to expect."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.angles import arc_order
from ..physics.batches import table
from .conditioning import Conditioner, Sheet, reflected
from .diffusion import diffuse
from .fills import Components, conditioners
from .options import Options
from .rows import FilledRow, Row

_MOST_MISSING = 10  # For each measured view. Training goes up to 9, so more are filled in interleaved passes.
_FEWEST_SAMPLING_STEPS = 3  # From pure noise, one step gives the mean whatever the noise.

GeneratorOf = Callable[[int], torch.Generator | None]
"""Gives a row's source of noise."""


class ViewDiffusion:
    """Fills rows that share the measured views of `geometry`, with the networks of `pipe`."""

    def __init__(self, pipe: Components, geometry: Geometry, options: Options, generator_of: GeneratorOf) -> None:
        self.pipe, self.angles, self.columns, self.options = pipe, geometry.angles, geometry.columns, options
        self._winding = geometry.winding
        self._generator_of, self._conditioner = generator_of, conditioners(pipe, geometry, options.projector)

    def __call__(self, batch: Sequence[Row], wanted: np.ndarray) -> list[FilledRow]:
        """A batch is all blank, or not at all."""
        angles = np.r_[self.angles, wanted]
        filled = batch[0].views.new_zeros(3, len(batch), len(angles), self.columns)
        if batch[0].span:
            describe = self._conditioner(batch)
            for sheet in self._sheets(wanted):
                for whole, part in zip(filled, self._diffuse(batch, describe, sheet), strict=False):
                    whole.index_copy_(1, table(sheet.order, whole), part)
            if not filled[0].isfinite().all():
                raise FloatingPointError(f"The networks gave NaN or inf in {self.pipe.unet.dtype}; try torch.float32.")
        return [FilledRow(row, angles, *parts) for row, *parts in zip(batch, *filled, strict=True)]

    def _sheets(self, wanted: np.ndarray) -> Iterator[Sheet]:
        """The networks know at most one turn, so a longer path goes in parts that share their ends."""
        count, angles = len(self.angles), np.r_[self.angles, wanted] * (self._winding or 1)
        ends, span = np.array([0, count - 1]), angles[count - 1] - angles[0]
        if self._winding and span > 2 * math.pi - span / count / 2:
            parts = math.ceil(span / (2 * math.pi - 2 * np.diff(angles[:count]).max()))
            ends = np.searchsorted(angles[:count], np.linspace(angles[0], angles[count - 1], parts + 1))
        part_of = np.searchsorted(angles[ends[1:-1]], angles[count:])
        for part, (first, last) in enumerate(pairwise(ends)):
            own = np.r_[first : last + 1], count + np.flatnonzero(part_of == part)
            for order in (np.r_[own][places] for places in _passes(angles[own[0]], angles[own[1]])):
                yield Sheet(order, angles[order], order >= count)

    def _diffuse(self, batch: Sequence[Row], describe: Conditioner, sheet: Sheet) -> list[Tensor]:
        """The views of `sheet`, their doubt, and what a slice explains of them if there is one."""
        options, condition, (order, angles, missing) = self.options, describe(sheet), sheet
        down, across = (reflected(n, 0, n + -n % self.pipe.unet.size_multiple) for n in (len(order), self.columns))
        planes = condition.features(down, across)
        condition = replace(condition, maps=condition.maps[:0].clone())  # They are in the planes now.
        mask, turned = (
            table(part, condition.base).expand(len(batch), -1) for part in (missing[down], angles[down] % (2 * math.pi))
        )
        generators = [self._generator_of(row.index) for row in batch]

        def run(how: Options) -> list[Tensor]:
            parts = diffuse(self.pipe, planes, mask, turned, how, generators)
            return [part[:, 0, : len(order), : self.columns] for part in parts]

        residuals, errors = run(options)
        variances = errors.square()
        if options.num_samples > 1:
            steps = max(options.num_inference_steps or 0, _FEWEST_SAMPLING_STEPS)
            draw = replace(options, num_inference_steps=steps, temperature=1.0, callback_on_step_end=None)
            variances = torch.zeros_like(residuals)
            for _ in range(options.num_samples):
                variances += (run(draw)[0] - residuals).square() / options.num_samples
        plain = None if options.num_inference_steps else condition.fill
        parts = [
            condition.sinogram(residuals) if plain is None else plain,
            condition.scale[:, None, None] ** 2 * variances,
        ]
        return parts if condition.explained is None else [*parts, condition.explained]


def _passes(measured: np.ndarray, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """The sinograms that the networks see, as indices into the measured angles followed by the wanted ones."""
    in_order = np.argsort(np.mod(wanted - (measured[0] - 1e-9), 2 * math.pi), kind="stable")
    count = max(1, math.ceil(len(wanted) / (_MOST_MISSING * len(measured))))
    for part in (in_order[first::count] for first in range(count)):
        order = arc_order(np.r_[measured, wanted[part]])
        # The measured views must keep their own order, wherever the arc is now cut.
        first = int(np.flatnonzero(order == 0)[0])
        if (order[:first] < len(measured)).any():
            order = np.roll(order, -first)
        yield np.r_[np.arange(len(measured)), len(measured) + part][order]
