"""Which models of the instrument the views call for: stepwise regression on one score."""

from collections.abc import Sequence
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .consistency import Sample, Score
from .findings import Kind
from .models import Model, Values

# A model is tried further if it lowers the score to the first share of it. In the end, each one that is kept must have
# lowered it to the second, with the others fitted afresh in its absence.
_PROMISING, CLEAR, _PLAIN = 0.88, 0.6, 0.4
_GEOMETRIC = (Kind.ANGLE_RANGE, Kind.DISTANCE, Kind.SLANT)
_AS_GOOD = 1.1
_MOST_STEPS = 6


class Fit(NamedTuple):
    values: dict[Model, Values]
    sample: Sample
    score: float


_score_of = attrgetter("score")


class Selection:
    """`models` are in the order in which they act, and the first is always among those that are fitted."""

    def __init__(self, sample: Sample, score: Score, models: Sequence[Model]) -> None:
        self._sample, self._score, self._models = sample, score, models

    def run(self) -> Fit:
        best = self._tried({one: one.starts[0] for one in self._models if one is self._models[0] or one.is_measured})
        best = self._fitted(best.values) if self._is_settled(best) else self._added(self._models[0], best)
        while not self._is_settled(best) and (rest := [one for one in self._models if one not in best.values]):
            # What has been read off the air goes first, or a curve would be bent to stand in for it.
            groups = ([model for model in rest if bool(model.bounds) == has_values] for has_values in (False, True))
            trials = (min((self._added(one, best) for one in group), key=_score_of) for group in groups if group)
            if (trial := next((one for one in trials if one.score < _PROMISING * best.score), None)) is None:
                break
            best = trial
        return self._rounded(self._pruned(best))

    def _is_settled(self, fit: Fit) -> bool:
        return CLEAR * fit.score < self._score.floor(fit.sample)

    def _tried(self, values: dict[Model, Values]) -> Fit:
        return Fit(values, sample := self._applied(values), self._score(sample))

    def _applied(self, values: dict[Model, Values]) -> Sample:
        sample = self._sample
        for model in self._models:
            sample = model.apply(sample, values[model]) if model in values else sample
        return sample

    def _added(self, model: Model, fit: Fit) -> Fit:
        """A wrong geometry may have misled the search for the axis, so its other starts are tried too."""
        first = self._models[0]
        axes = dict.fromkeys([fit.values[first], *first.starts] if len(model.starts) > 1 else [fit.values[first]])
        starts = (fit.values | {first: axis} | {model: start} for axis, start in product(axes, model.starts))
        tried = sorted(map(self._tried, starts), key=_score_of)
        # The right start may lose only because the axis is not yet fitted to it.
        rounds = {one.values[model]: one for one in tried[::-1] if one.values[model] in model.round_values}
        tried += [self._fitted(one.values, model) for one in rounds.values()]
        return self._fitted(min(tried, key=_score_of).values)

    def _fitted(self, values: dict[Model, Values], fixed: Model | None = None) -> Fit:
        free = [model for model in values if model.bounds and model is not fixed]
        low, high = np.array([pair for model in free for pair in model.bounds]).T
        ends = np.cumsum([len(model.bounds) for model in free])[:-1]

        def at(places: np.ndarray) -> dict[Model, Values]:
            """Each value's bounds are at 1 and 2, which makes the steps of the differences alike."""
            parts = np.split(low + (places - 1) * (high - low), ends)
            return values | {model: tuple(part.tolist()) for model, part in zip(free, parts, strict=True)}

        start = self._tried(values)
        first = 1 + np.clip((np.concatenate([values[model] for model in free]) - low) / (high - low), 1e-4, 1 - 1e-4)
        found = least_squares(
            lambda places: self._score.residual(self._applied(at(places))) / start.score,
            first,
            bounds=(1, 2),
            method="dogbox",
            diff_step=2e-5,
            ftol=3e-3,
            max_nfev=_MOST_STEPS,
        )
        return end if (end := self._tried(at(found.x))).score < _AS_GOOD * start.score else start

    def _pruned(self, fit: Fit) -> Fit:
        while tested := [model for model in fit.values if model is not self._models[0] and not model.is_measured]:
            others = ({one: at for one, at in fit.values.items() if one is not model} for model in tested)
            without = dict(zip(tested, map(self._fitted, others), strict=True))
            if not (unproven := [one for model, one in without.items() if not self._proves(model, fit, one)]):
                break
            fit = min(unproven, key=_score_of)
        return fit

    def _proves(self, model: Model, fit: Fit, without: Fit) -> bool:
        """A wrong geometry does more harm than a wrong value, so more is asked of it while a misfit is left."""
        if model.kind not in _GEOMETRIC:
            return fit.score < CLEAR * without.score
        low, high = model.bounds[0]
        is_inside = abs(fit.values[model][0] - (low + high) / 2) < 0.499 * (high - low)
        return is_inside and fit.score < (CLEAR if self._is_settled(fit) else _PLAIN) * without.score

    def _rounded(self, fit: Fit) -> Fit:
        for model in [model for model in fit.values if model.round_values]:
            nearest = min(model.round_values, key=lambda at: np.abs(np.subtract(at, fit.values[model])).max())
            if (trial := self._fitted(fit.values | {model: nearest}, model)).score < _AS_GOOD * fit.score:
                fit = trial
        return fit
