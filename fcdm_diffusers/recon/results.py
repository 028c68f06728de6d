"""A row's result in the caller's units, with the measured pixels restored."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..physics.field import slice_width
from .images import Imager, angles_between
from .inputs import ViewPlan
from .slices import Row
from .uncertainty import Calibration
from .views import Filler, Views

Result = tuple[Tensor, Tensor | None]
"""A row's values, and their expected error if that was asked for."""


def skip_complete(rows: Iterable[Row]) -> Iterator[Row]:
    """Where no view is wanted, a row with all its pixels needs no more work than a blank one."""
    return (row if row.views.isnan().any() else replace(row, span=0.0) for row in rows)


def restore(views: Views, filler: Filler, plan: ViewPlan, calibration: Calibration | None) -> Result:
    """The row at the target angles. Without a `calibration`, error bars are scaled on the row's own hidden views."""
    row, keep = views.row, not filler.options.denoise
    values = plan.assemble(row.given, views.estimate.cpu().double() * row.span + row.low, row.given if keep else None)
    if not filler.options.has_std:
        return values, None
    if not row.span:
        return values, torch.zeros_like(values)
    std = (calibration or filler.calibrate([row], plan.wanted)).std(views.error_terms())
    return values, plan.assemble(
        row.given, std.cpu().double() * row.span, torch.zeros_like(row.given) if keep else None
    )


def reconstruct(slices: Iterable[Row], filler: Filler, centers: np.ndarray) -> Iterator[Result]:
    """`centers` are those of all rows, as the slices share one size."""
    between = angles_between(filler.angles, filler.columns)
    size = slice_width(filler.options.size, centers, filler.columns, filler.options.beam)
    imager = Imager(filler, np.r_[filler.angles, between], size)

    def result(views: Views) -> Result:
        like = views.row.given.to(torch.promote_types(views.row.given.dtype, torch.float32))
        image, std = ((part.cpu().double() * views.row.span).to(like) for part in imager.image(views))
        return image, std if filler.options.return_std else None

    return map(result, filler.views(slices, between))


def to_numpy(values: Tensor) -> np.ndarray:
    return (values.float() if values.dtype == torch.bfloat16 else values).cpu().numpy()
