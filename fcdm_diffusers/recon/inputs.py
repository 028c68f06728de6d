"""The one place where the pipeline's input is checked and coerced."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import FEWEST_VIEWS, arc_order, even_angles, match_angles, widest_gap
from ..physics.stripes import stuck_columns

FEWEST_COLUMNS = 8


@dataclass(frozen=True)
class ViewPlan:
    """Which views were measured and which are wanted."""

    angles: np.ndarray
    """The distinct measured angles, in order along the scan's arc."""
    rows: np.ndarray
    """The rows of a given sinogram that were measured."""
    place: np.ndarray
    """For each of `rows`, its index in `angles`."""
    targets: np.ndarray
    source: np.ndarray
    """For each target, the row of a given sinogram to copy, or −1 if it is to be filled."""

    @property
    def wanted(self) -> np.ndarray:
        """The angles that are to be filled."""
        return self.targets[self.source < 0]

    def measured(self, sinogram: Tensor) -> tuple[Tensor, float, float]:
        """The views at `angles`, repeats averaged, as float32 in [0, 1] or NaN; and that range's start and length."""
        views, place = sinogram.cpu()[self.rows].double(), torch.from_numpy(self.place)
        known = ~views.isnan()
        values = views if known.all() else views[known]
        low, span = (float(values.min()), float(values.max() - values.min())) if len(values) else (math.nan, 0.0)
        total, count = (
            views.new_zeros(len(self.angles), views.shape[1]).index_add_(0, place, part)
            for part in ((views - low).nan_to_num_(), known.double())
        )
        return (total / (count * (span or 1.0))).float(), low, span

    def without_stuck(self, sinogram: Tensor) -> Tensor:
        """With NaN in the columns that measure nothing. In a slice they would leave false arcs."""
        stuck = stuck_columns(sinogram.cpu()[self.rows].float())
        return sinogram.masked_fill(stuck.to(sinogram.device), math.nan) if stuck.any() else sinogram

    def assemble(self, sinogram: Tensor, estimate: Tensor, keep: Tensor | None) -> Tensor:
        """The views at `targets`, like `sinogram`, from an `estimate` at `angles` and then at `wanted`.

        Where `sinogram` was measured they are those of `keep`, which has its shape, if that is given.
        """
        copied, origin = self.source >= 0, np.empty(len(self.source), int)
        origin[copied] = self.place[np.searchsorted(self.rows, self.source[copied])]
        origin[~copied] = len(self.angles) + np.arange((~copied).sum())
        result = estimate.to(sinogram)[origin]
        if keep is not None:
            rows, places = self.source[copied], np.flatnonzero(copied)
            result[places] = torch.where(sinogram[rows].isnan(), result[places], keep[rows])
        return result


@dataclass(frozen=True)
class Request:
    """The sinograms of one call."""

    sinograms: Tensor
    """As given, `(slices, views, columns)`."""
    batched: bool
    plan: ViewPlan
    gaps: Tensor | None
    """The pixels of the measured views that were not measured, `(views, columns)`, if any."""

    def read(self, index: int) -> Tensor:
        """One slice, with NaN in the gaps."""
        return self.sinograms[index] if self.gaps is None else self.sinograms[index].masked_fill(self.gaps, math.nan)


def _array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(values)


def as_sinograms(sinogram: Any) -> Tensor:
    if not isinstance(sinogram, Tensor):
        array = np.ma.filled(sinogram.astype(float), np.nan) if np.ma.is_masked(sinogram) else np.asarray(sinogram)
        if array.dtype.kind not in "fiu":
            raise ValueError(f"sinogram must hold real numbers, got {array.dtype}.")
        dtype = array.dtype.newbyteorder("=") if array.dtype.kind == "f" else np.promote_types(array.dtype, "f4")
        sinogram = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    if sinogram.is_complex() or sinogram.dtype == torch.bool:
        raise ValueError(f"sinogram must hold real numbers, got {sinogram.dtype}.")
    if sinogram.ndim not in (2, 3) or 0 in sinogram.shape or sinogram.shape[-1] < FEWEST_COLUMNS:
        raise ValueError(
            f"sinogram must be (views, columns) or (slices, views, columns) with at least {FEWEST_COLUMNS} columns, "
            f"got shape {tuple(sinogram.shape)}."
        )
    if not sinogram.is_floating_point():
        sinogram = sinogram.to(torch.float32 if sinogram.element_size() <= 2 else torch.float64)
    return sinogram.detach()


def _angles(name: str, values: Any, count: int | None) -> np.ndarray:
    angles = _array(values).astype(np.float64)
    if angles.ndim != 1 or not angles.size or count not in (None, len(angles)):
        raise ValueError(f"{name} must have shape ({count or 'views'},), one for each view, got {angles.shape}.")
    if not np.isfinite(angles).all():
        at = np.flatnonzero(~np.isfinite(angles))[0]
        raise ValueError(f"{name}[{at}] is {angles[at]}.")
    span = np.ptp(angles)
    if span > 14 * math.pi or (span > 4.01 * math.pi and np.median(np.diff(np.unique(angles))) >= 0.45):
        raise ValueError(
            f"{name} run from {angles.min():g} to {angles.max():g}, which looks like degrees. Give radians: "
            f"np.deg2rad({name}). If they are radians over many turns, give {name} % (2 * np.pi)."
        )
    return angles


def _mask(mask: Any, sinograms: Tensor) -> np.ndarray:
    views = sinograms.shape[1]
    if mask is None:
        return np.all([_array(sinogram.isnan().all(-1)) for sinogram in sinograms], axis=0)
    missing = _array(mask)
    if missing.shape not in ((views,), sinograms.shape[1:]):
        raise ValueError(
            f"mask must have shape ({views},), one flag for each view, or {tuple(sinograms.shape[1:])}, one for each "
            f"pixel; got {missing.shape}."
        )
    if not np.isin(missing, (0, 1)).all():
        odd = missing[~np.isin(missing, (0, 1))][0]
        raise ValueError(f"mask must be true where a view is missing and false elsewhere, got {odd}.")
    return missing.astype(bool)


def _check_finite(sinograms: Tensor, rows: np.ndarray, gaps: Tensor | None) -> None:
    for index, sinogram in enumerate(sinograms):
        bad = (~(sinogram if gaps is None else sinogram.masked_fill(gaps, 0)).cpu()[rows].isfinite()).nonzero()
        if len(bad):
            view, column = rows[int(bad[0, 0])], int(bad[0, 1])
            raise ValueError(
                f"Measured view {view} holds {float(sinogram[view, column])} at column {column} of slice {index}. "
                "Repair the pixel, or mark it or its view as missing in mask."
            )


def limited_angle_warning(angles: np.ndarray) -> str | None:
    """A sentence if the views leave a gap that is wide, and wider than chance would leave among so many."""
    gap = math.degrees(widest_gap(angles))
    if gap <= max(30, min(45, 180 * (math.log(len(angles)) + 3) / len(angles))) + 1e-3:
        return None
    return (
        f"No view covers a range of {gap:.0f}°. That makes this a limited-angle scan, which FCDM is not made for: "
        "do not trust the views in that gap."
    )


def plan_views(angles: Any, missing: np.ndarray, target_angles: Any) -> ViewPlan:
    views, rows = len(missing), np.flatnonzero(~missing)
    angles = even_angles(views) if angles is None else _angles("angles", angles, views)
    first = match_angles(angles[rows], angles[rows]) if len(rows) else rows
    distinct = np.unique(first)
    if len(distinct) < FEWEST_VIEWS:
        raise ValueError(
            f"At least {FEWEST_VIEWS} measured views at different angles are needed, got {len(distinct)} of {views}. "
            "mask is true where a view is missing."
        )
    distinct = distinct[arc_order(angles[rows[distinct]])]
    place = np.empty(len(rows), int)
    place[distinct] = np.arange(len(distinct))

    targets = angles if target_angles is None else _angles("target_angles", target_angles, None)
    twin = match_angles(angles[rows], targets)
    source = np.where(twin < 0, -1, rows[twin])
    if len(targets) == views:  # A repeated view keeps its own values.
        source = np.where(~missing & (targets == angles), np.arange(views), source)
    return ViewPlan(angles[rows[distinct]], rows, place[first], targets, source)


def read_request(sinogram: Any, mask: Any, angles: Any, target_angles: Any) -> Request:
    given = as_sinograms(sinogram)
    sinograms = given if given.ndim == 3 else given[None]
    missing, gaps = _mask(mask, sinograms), None
    if missing.ndim == 2:
        missing, pixels = np.asarray(missing.all(1)), missing
        gaps = torch.as_tensor(pixels, device=sinograms.device) if pixels[~missing].any() else None
    plan = plan_views(angles, missing, target_angles)
    _check_finite(sinograms, plan.rows, gaps)
    return Request(sinograms, given.ndim == 3, plan, gaps)


def read_centers(center: Any, slices: int, columns: int) -> np.ndarray:
    """The axis of each slice."""
    centers = _array(center).astype(np.float64)
    if centers.shape not in ((), (slices,)):
        raise ValueError(f"center must be one number, or one for each of the {slices} slices; got {centers.shape}.")
    if (outside := centers[~((centers >= 0) & (centers <= columns - 1))]).size:
        raise ValueError(f"center must be a column index from 0 to {columns - 1}, got {outside[0]:g}.")
    return np.broadcast_to(centers, slices)
