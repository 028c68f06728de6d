"""From a row's fit to its views: the diffusion of what the physics fill leaves, and the error to expect."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.angles import arc_order
from ..physics.batches import as_batch
from .conditioning import Conditioner, Sheet, reflected
from .diffusion import diffuse
from .fills import Components, conditioners
from .options import Options
from .rows import FilledRow, Row, in_batches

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

    def __call__(self, rows: Iterable[Row], wanted: np.ndarray) -> Iterator[FilledRow]:
        # With no loop, whose variables would hold a row's views while the next slice is made.
        batches = in_batches(rows, self.options.batch_size or 1)
        return chain.from_iterable(map(partial(self._fill_batch, wanted), batches))

    def _fill_batch(self, wanted: np.ndarray, batch: list[Row]) -> list[FilledRow]:
        angles = np.r_[self.angles, wanted]
        results = [FilledRow(row, angles, *row.views.new_zeros(3, len(angles), self.columns)) for row in batch]
        if filled := [views for views in results if views.row.span]:
            conditioners = [self._conditioner(views.row) for views in filled]
            for sheet in self._sheets(wanted):
                self._diffuse(filled, conditioners, sheet)
        if not all(views.estimate.isfinite().all() for views in filled):
            raise FloatingPointError(f"The networks gave NaN or inf in {self.pipe.unet.dtype}; try torch.float32.")
        return results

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

    def _diffuse(self, batch: Sequence[FilledRow], conditioners: Sequence[Conditioner], sheet: Sheet) -> None:
        """Fill the views of `sheet` in each of `batch`."""
        options, device, (order, angles, missing) = self.options, batch[0].estimate.device, sheet
        conditions = [describe(sheet) for describe in conditioners]
        down, across = (reflected(n, 0, n + -n % self.pipe.unet.size_multiple) for n in (len(order), self.columns))
        planes = [as_batch(group) for group in zip(*(one.features(down, across) for one in conditions), strict=True)]
        conditions = [replace(one, maps=one.maps[:0].clone()) for one in conditions]  # They are in the planes now.
        mask = torch.as_tensor(missing[down], device=device).expand(len(batch), -1)
        turned = torch.as_tensor(angles[down] % (2 * math.pi), dtype=torch.float32, device=device).expand_as(mask)
        generators = [self._generator_of(views.row.index) for views in batch]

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
        rows = torch.as_tensor(order, device=device)
        for views, condition, residual, variance in zip(batch, conditions, residuals, variances, strict=True):
            plain = None if options.num_inference_steps else condition.fill
            views.estimate[rows] = condition.sinogram(residual) if plain is None else plain
            views.doubt[rows] = condition.scale**2 * variance
            if condition.explained is not None:
                views.explained[rows] = condition.explained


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
