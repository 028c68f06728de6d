"""The small models of the instrument. Each turns a sample into what a flawless instrument would have measured."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .consistency import Sample
from .findings import Kind
from .response import Response

Values = tuple[float, ...]
_SHORTER = 0.96  # Of half a turn, or of a shorter range. Views over less would explain nearly any flaw.
_SPANS = (150, 210, 240, 280, 320, 400)  # Degrees, from which a search for the angles' range starts.
_WIDEST_FAN = 0.7  # The tangent of half its opening.
_HAZE = 0.3  # The width of scatter that a search starts from, over the detector's.


@dataclass(frozen=True, eq=False)
class Model:
    """
    Attributes:
        apply: from a sample and the model's values.
        starts: values from the best of which a search goes on.
        bounds: the least and the greatest of each value.
        round_values: these are preferred to a fit that is hardly better.
        is_measured: whether the instrument itself recorded the flaw. It is then kept without further proof.
    """

    kind: Kind
    apply: Callable[[Sample, Values], Sample]
    starts: Sequence[Values] = ((),)
    bounds: Sequence[tuple[float, float]] = ()
    round_values: Sequence[Values] = ()
    is_measured: bool = False


def subtracted(kind: Kind, offsets: np.ndarray, is_measured: bool = False) -> Model:
    """A flaw that has been read off the air or a monitor, and has no values left to fit."""
    return Model(kind, lambda sample, _: replace(sample, views=sample.views - offsets), is_measured=is_measured)


def axis(center: float, others: Sequence[float], columns: int) -> Model:
    """It is always fitted along with the others, so that none of them stands in for it."""
    starts = [(one,) for one in (center, *(other for other in others if abs(other - center) > columns / 50))]
    return Model(Kind.AXIS, lambda sample, at: sample.along(center=at[0]), starts, [(-1.0, float(columns))])


def angle_range(angles: np.ndarray, sees_all: bool) -> Model:
    """A factor on each angle's distance from the first. They must run one way.

    Half a turn is redundant only if the detector `sees_all` of the sample.
    """
    step, sweep = math.degrees(np.median(np.abs(np.diff(angles)))), math.degrees(np.ptp(angles))

    def apply(sample: Sample, values: Values) -> Sample:
        return sample.along(angles=tuple(angles[0] + values[0] * (np.array(sample.rays.angles) - angles[0])))

    usual = [(span / given,) for span in (180, 360) for given in (sweep, sweep + step)]
    least = _SHORTER * min(1, (180 if sees_all else 360) / (sweep + step))
    starts = [one for one in ((1.0,), *usual, *((span / (sweep + step),) for span in _SPANS)) if one[0] >= least]
    return Model(Kind.ANGLE_RANGE, apply, starts, [(least, max(1.2, 450 / sweep))], usual)


def distance(bend: float, columns: int, sense: int | None) -> Model:
    """The tangent of half the fan's opening, with the sense as its sign."""
    ways, given = (sense,) if sense else (1, -1), abs(bend) * columns / 2
    starts = [(way * size,) for way in ways for size in (given or 0.03, 0.1, 0.3)]
    bounds = [(max(_WIDEST_FAN, 1.2 * given) * min(*ways, 0), max(_WIDEST_FAN, 1.2 * given) * max(*ways, 0))]
    either = [(way * given,) for way in ways if given]
    return Model(Kind.DISTANCE, lambda sample, at: sample.along(bend=2 * at[0] / columns), starts, bounds, either)


def slant() -> Model:
    """Radians."""

    return Model(Kind.SLANT, lambda sample, at: sample.along(slant=at[0]), [(0.0,)], [(-0.4, 0.4)])


def _curve(kind: Kind, response: Callable[[Values], Response], start: Values, *bounds: tuple[float, float]) -> Model:
    def apply(sample: Sample, values: Values) -> Sample:
        linear = sample.views if sample.linear is None else sample.linear
        return replace(sample, views=response(values).straightened(sample.views), linear=linear)

    return Model(kind, apply, [start], bounds)


def scatter() -> Model:
    """Its share, and its width over the detector's."""
    return _curve(Kind.SCATTER, lambda at: Response(scatter=(at[0], at[1])), (0.03, _HAZE), (0, 0.3), (0.2, 0.5))


def hardening(top: float) -> Model:
    """How much the slope of the curve has grown at the greatest line integral, `top`, by its square and by its cube."""
    return _curve(Kind.HARDENING, lambda at: Response(hardening=curve_of(at, top)), (0.1, 0.05), (0, 3), (0, 3))


def curve_of(values: Values, top: float) -> tuple[float, float, float]:
    return values[0] / (2 * top), values[1] / (3 * top**2), top
