"""From a row's slice to its views: the fill, the diffusion of what that leaves, and the error to expect."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import arc_order
from ..physics import projector_named
from ..physics.interpolation import bridge_gaps
from ..physics.solver import SliceSolver
from .conditioning import Conditioner, reflected
from .diffusion import diffuse
from .fills import Components, fill_of
from .options import Options
from .rounds import as_batch
from .safety_net import FEWEST_HIDDEN, CoarseTrial, lean_on_interpolation
from .slices import Row, in_batches
from .uncertainty import Calibration, error_terms, views_to_hide

_MOST_MISSING = 10  # For each measured view. Training goes up to 9, so more are filled in interleaved passes.
_FEWEST_SAMPLING_STEPS = 3  # From pure noise, one step gives the mean whatever the noise.

GeneratorOf = Callable[[int], torch.Generator | None]
"""Gives a row's source of noise."""


@dataclass(frozen=True)
class Views:
    """A row's views at the measured angles and then at the wanted ones, in the units of `row.views`."""

    row: Row
    angles: np.ndarray
    estimate: Tensor
    doubt: Tensor
    """The model's variance, or its samples', up to a factor."""
    explained: Tensor
    """The part of `estimate` that is the projection of the prior's slice, or narrow stripes."""

    def error_terms(self) -> Tensor:
        measured = self.row.views
        measured = bridge_gaps(measured, self.row.estimate.missing) if self.row.estimate else measured
        return error_terms(self.doubt, measured, self.angles[: len(measured)], self.angles, self.row.center)


class Filler:
    """Fills rows that share their measured `angles`, with the components of `pipe`. `options` are settled."""

    solver_kind = SliceSolver

    def __init__(
        self,
        pipe: Components,
        angles: np.ndarray,
        columns: int,
        options: Options,
        generator_of: GeneratorOf = lambda row: None,
        safety_net: bool = True,
    ) -> None:
        self.pipe, self.angles, self.columns, self.options = pipe, angles, columns, options
        self._generator_of, self._batch_size = generator_of, options.batch_size or 1
        kind = projector_named(options.projector)
        self.solver = self.solver_kind(angles, columns, options.beam, kind)
        self._fill = fill_of(pipe)
        self._conditioner = self._fill.conditioners(self.solver, kind)
        self._coarse_trial = CoarseTrial(angles, columns, options.beam) if safety_net else None
        self._reduced: dict[tuple[int, bool], Filler] = {}

    def slices(self, rows: Iterable[Row], wanted: range | None = None) -> Iterator[Row]:
        """The coarse TV pass and the learned rounds. Adjacent rows need `wanted`, the range that is to come out."""
        adjacent = wanted if self.options.adjacent else None
        return self._fill.slices(rows, self.solver, self.options.rounds or 0, adjacent, self._batch_size)

    def views(self, rows: Iterable[Row], wanted: np.ndarray) -> Iterator[Views]:
        """Project each slice to the measured and the `wanted` angles, and let the diffusion add what that lacks."""
        # With no loop, whose variables would hold a row's views while the next slice is made.
        return chain.from_iterable(map(partial(self._fill_batch, wanted), in_batches(rows, self._batch_size)))

    def _fill_batch(self, wanted: np.ndarray, batch: list[Row]) -> list[Views]:
        angles = np.r_[self.angles, wanted]
        results = [Views(row, angles, *row.views.new_zeros(3, len(angles), self.columns)) for row in batch]
        if filled := [views for views in results if views.row.span]:
            conditioners = [self._conditioner(views.row) for views in filled]
            for order in _passes(self.angles, wanted):
                self._diffuse(filled, conditioners, order)
        for views in filled:
            if not views.estimate.isfinite().all():
                raise FloatingPointError(f"The networks gave NaN or inf in {self.pipe.unet.dtype}; try torch.float32.")
            estimate = views.row.estimate
            if estimate and len(wanted) and self._coarse_trial and self._coarse_trial.fails(estimate):
                lean_on_interpolation(views.estimate, estimate, angles, self._trials(views.row, wanted))
        return results

    def _diffuse(self, batch: Sequence[Views], conditioners: Sequence[Conditioner], order: np.ndarray) -> None:
        """Fill the rows `order` of each of `batch`."""
        options, device = self.options, batch[0].estimate.device
        angles, missing = batch[0].angles[order], order >= len(self.angles)
        conditions = [describe(angles, missing) for describe in conditioners]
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

    def _without(self, row: Row, wanted: np.ndarray, shift: int, safety_net: bool) -> tuple[Views, np.ndarray]:
        """Fill `row` alone from most of its views. Also the mask of the others, which come first of those filled."""
        hidden = np.roll(views_to_hide(len(self.angles)), shift)
        if (shift, safety_net) not in self._reduced:
            options = replace(self.options, adjacent=False, callback_on_step_end=None)
            options = options if safety_net else replace(options, num_samples=1, temperature=0.0, eta=0.0)
            self._reduced[shift, safety_net] = Filler(
                self.pipe, self.angles[~hidden], self.columns, options, self._generator_of, safety_net
            )
        reduced = self._reduced[shift, safety_net]
        alone = reduced.slices([replace(row, views=row.views[~hidden], estimate=None)])
        return next(reduced.views(alone, np.r_[self.angles[hidden], wanted])), hidden

    def _trials(self, row: Row, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor]]:
        for shift in (0, 2, -2)[: math.ceil(FEWEST_HIDDEN / views_to_hide(len(self.angles)).sum())]:
            views, hidden = self._without(row, wanted, shift, safety_net=False)
            yield hidden, views.estimate[int((~hidden).sum()) : len(hidden)]

    def without_hidden_views(self, rows: Iterable[Row], wanted: np.ndarray) -> Iterator[tuple[Views, slice, Tensor]]:
        """Fill each row alone from most of its views: the result, the hidden views' place in it, and their truth."""
        for row in rows:
            views, hidden = self._without(row, wanted, 0, safety_net=True)
            yield views, slice(int((~hidden).sum()), len(hidden)), row.views[hidden]

    def calibrate(self, rows: Iterable[Row], wanted: np.ndarray) -> Calibration:
        return fit_calibration(self.without_hidden_views(rows, wanted))


def fit_calibration(trials: Iterable[tuple[Views, slice, Tensor]]) -> Calibration:
    """Compare the terms of the error with the true one, on the hidden views of these rows."""
    terms, errors, coverage = [], [], 0.9
    for views, hidden, truth in trials:
        if views.row.estimate is not None:  # Its predicted error falls faster than the true one as the gaps narrow.
            coverage = 0.92
        measured = ~truth.isnan()
        terms.append(views.error_terms()[:, hidden][:, measured])
        errors.append((views.estimate[hidden] - truth)[measured])
    return Calibration.fit(torch.cat(terms, 1)[:, None], torch.cat(errors)[None], coverage)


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
