"""Which views of a scan were measured and which are wanted, and a row's way from the given views and back."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.angles import FEWEST_VIEWS, arc_order, match_angles
from ..physics.stripes import stuck_columns
from .rows import ReadRow, Row


@dataclass(frozen=True)
class ViewPlan:
    geometry: Geometry
    """Of the distinct measured views, in order along the scan's arc."""
    wanted: Geometry
    """Of the views that are to be filled."""
    rows: np.ndarray
    """The rows of a given sinogram that were measured."""
    place: np.ndarray
    """For each of `rows`, its index in `geometry`."""
    source: np.ndarray
    """For each target, the row of a given sinogram to copy, or −1 if it is to be filled."""

    @classmethod
    def of(cls, geometry: Geometry, missing: np.ndarray | None = None, targets: Geometry | None = None) -> "ViewPlan":
        """For the views of `geometry`, of which some are `missing`. By default the `targets` are all of them."""
        geometry, targets = geometry.unrolled(targets or geometry)
        angles = geometry.angles
        missing = np.zeros(len(angles), bool) if missing is None else missing
        rows = np.flatnonzero(~missing)
        first = match_angles(angles[rows], angles[rows]) if len(rows) else rows
        distinct = np.unique(first)
        if len(distinct) < FEWEST_VIEWS:
            raise ValueError(
                f"At least {FEWEST_VIEWS} measured views at different angles are needed, got {len(distinct)} of "
                f"{len(angles)}. mask is true where a view is missing."
            )
        distinct = distinct[arc_order(angles[rows[distinct]])]
        place = np.empty(len(rows), int)
        place[distinct] = np.arange(len(distinct))

        twin = match_angles(angles[rows], targets.angles)
        source = np.where(twin < 0, -1, rows[twin])
        if len(source) == len(angles):  # A repeated view keeps its own values.
            source = np.where(~missing & (targets.angles == angles), np.arange(len(angles)), source)
        return cls(geometry.select(rows[distinct]), targets.select(source < 0), rows, place[first], source)

    def reader(self, read: Callable[[int], Tensor], device: torch.device, without_stuck: bool = False) -> ReadRow:
        """Rows from the given sinograms. Columns that are stuck would leave false arcs in a slice."""

        def row(index: int) -> Row:
            given = read(index)
            if without_stuck and (stuck := stuck_columns(given.cpu()[self.rows].float())).any():
                given = given.masked_fill(stuck.to(given.device), math.nan)
            views, low, span = self.measured(given)
            if not np.isfinite([low, span]).all():
                raise ValueError(f"Row {index} holds inf, or no measured pixel at all.")
            return Row(index, given, views.to(device), low, span, float(centers[index]))

        centers = self.geometry.row_centers
        return row

    def measured(self, sinogram: Tensor) -> tuple[Tensor, float, float]:
        """The measured views, repeats averaged, as float32 in [0, 1] or NaN; and that range's start and length."""
        views, place = sinogram.cpu()[self.rows].double(), torch.from_numpy(self.place)
        known = ~views.isnan()
        values = views if known.all() else views[known]
        low, span = (float(values.min()), float(values.max() - values.min())) if len(values) else (math.nan, 0.0)
        total, count = (
            views.new_zeros(len(self.geometry.angles), views.shape[1]).index_add_(0, place, part)
            for part in ((views - low).nan_to_num_(), known.double())
        )
        return (total / (count * (span or 1.0))).float(), low, span

    def assemble(self, sinogram: Tensor, estimate: Tensor, keep: Tensor | None) -> Tensor:
        """The targets, like `sinogram`, from an `estimate` of the measured views and then of the `wanted` ones.

        Where `sinogram` was measured they are those of `keep`, which has its shape, if that is given.
        """
        copied, origin = self.source >= 0, np.empty(len(self.source), int)
        origin[copied] = self.place[np.searchsorted(self.rows, self.source[copied])]
        origin[~copied] = len(self.geometry.angles) + np.arange((~copied).sum())
        result = estimate.to(sinogram)[origin]
        if keep is not None:
            rows, places = self.source[copied], np.flatnonzero(copied)
            result[places] = torch.where(sinogram[rows].isnan(), result[places], keep[rows])
        return result
