"""A detector row on its way through the method, and the views that are made of it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..geometry import FanBeam
from ..physics.batches import centers_of, stacked
from ..physics.interpolation import bridge_gaps, missing_in, pick
from ..physics.stripes import Stripes
from ..physics.survey import Survey
from .uncertainty import error_terms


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
        return replace(self, views=pick(self.views, ~hidden), fit=None)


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


def terms_of(batch: Sequence[FilledRow]) -> Tensor:
    """The `error_terms` of these rows, `(2, rows, views, columns)`."""
    doubt, measured = stacked((one.doubt, one.row.views) for one in batch)
    angles, center = batch[0].angles, centers_of([one.row.center for one in batch])
    return error_terms(doubt, bridge_gaps(measured, missing_in(measured)), angles[: measured.shape[1]], angles, center)


ReadRow = Callable[[int], Row]
FillRows = Callable[[Iterable[Row]], Iterator[Sequence[Tensor]]]
"""Fills rows, and gives what is kept of each."""
FillRests = Callable[[Iterable[Row]], Iterator[tuple[Row, Tensor]]]
"""Fills rows, and gives each with what the prior's slices leave of its views."""
