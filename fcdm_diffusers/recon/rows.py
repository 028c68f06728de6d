"""A detector row on its way through the method, and the views that are made of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..geometry import FanBeam
from ..physics.interpolation import bridge_gaps
from ..physics.stripes import Stripes
from ..physics.survey import Survey
from .uncertainty import error_terms

_T = TypeVar("_T")


@dataclass(frozen=True)
class RowFit:
    """What the reconstructed slices explain of one row. Views are in the units of `found`."""

    views: Tensor
    """The measured `(views, columns)`, with straight lines across `missing`."""
    missing: Tensor | None
    found: Survey
    misfit: Tensor
    stripes: Stripes
    projections: Tensor
    """Of the slices and of their last change, at the measured and then the wanted angles: `(2, views, columns)`."""
    center: float
    beam: FanBeam | None
    radius: float
    """How far the grid's shadow reaches from the axis, in columns."""
    pixel: float
    slice_variance: Callable[[], float]
    """The mean square of the error that the last round expects in the row's own slice."""


@dataclass(frozen=True)
class Row:
    """One detector row. Its values are `low + span ·` those of `views`; a blank row has no span."""

    index: int
    given: Tensor
    views: Tensor
    """The distinct measured views in order along the arc, in [0, 1], and NaN where a pixel was not measured."""
    low: float
    span: float
    center: float
    fit: RowFit | None = None

    def without(self, hidden: np.ndarray) -> "Row":
        return replace(self, views=self.views[~hidden], fit=None)


@dataclass(frozen=True)
class FilledRow:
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
        measured = bridge_gaps(measured, self.row.fit.missing) if self.row.fit else measured
        return error_terms(self.doubt, measured, self.angles[: len(measured)], self.angles, self.row.center)


ReadRow = Callable[[int], Row]
FillRows = Callable[[Iterable[Row]], Iterator[FilledRow]]


def in_batches(items: Iterable[_T], size: int) -> Iterator[list[_T]]:
    stream = iter(items)
    return iter(lambda: list(islice(stream, size)), [])  # A loop would hold on to the last batch.
