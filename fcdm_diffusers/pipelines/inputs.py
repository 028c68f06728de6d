"""The one place where the pipeline's input is checked and coerced."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..physics.geometry import FEWEST_VIEWS, arc_order, even_angles, match_angles, widest_gap

FEWEST_COLUMNS = 8


@dataclass(frozen=True)
class Request:
    """What was measured and what is wanted."""

    sinograms: Tensor
    """As given, `(slices, views, columns)`."""
    batched: bool
    angles: np.ndarray
    """The distinct measured angles, in order along the scan's arc."""
    rows: np.ndarray
    """The rows of `sinograms` that were measured."""
    place: np.ndarray
    """For each of `rows`, its index in `angles`."""
    targets: np.ndarray
    source: np.ndarray
    """For each target, the row of `sinograms` to copy, or −1 if it is to be filled."""

    def measured(self, index: int) -> tuple[Tensor, float, float]:
        """One slice's views at `angles`, repeats averaged, as float32 in [0, 1]; and that range's start and length."""
        views = self.sinograms[index].cpu()[self.rows].double()
        low, span = float(views.min()), float(views.max() - views.min())
        total = views.new_zeros(len(self.angles), views.shape[1]).index_add_(
            0, torch.from_numpy(self.place), views - low
        )
        return (total / torch.from_numpy(np.bincount(self.place) * (span or 1.0))[:, None]).float(), low, span


def _array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(values)


def _sinograms(sinogram: Any) -> Tensor:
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
    if missing.shape != (views,):
        raise ValueError(f"mask must have shape ({views},), one flag for each view, got {missing.shape}.")
    if not np.isin(missing, (0, 1)).all():
        odd = missing[~np.isin(missing, (0, 1))][0]
        raise ValueError(f"mask must be true where a view is missing and false elsewhere, got {odd}.")
    return missing.astype(bool)


def _check_finite(sinograms: Tensor, rows: np.ndarray) -> None:
    for index, sinogram in enumerate(sinograms):
        bad = (~sinogram.cpu()[rows].isfinite()).nonzero()
        if len(bad):
            view, column = rows[int(bad[0, 0])], int(bad[0, 1])
            raise ValueError(
                f"Measured view {view} holds {float(sinogram[view, column])} at column {column} of slice {index}. "
                "Repair the pixel, or mark the view as missing in mask."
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


def read_request(sinogram: Any, mask: Any, angles: Any, target_angles: Any) -> Request:
    given = _sinograms(sinogram)
    sinograms = given if given.ndim == 3 else given[None]
    views = sinograms.shape[1]
    angles = even_angles(views) if angles is None else _angles("angles", angles, views)
    missing = _mask(mask, sinograms)
    rows = np.flatnonzero(~missing)
    first = match_angles(angles[rows], angles[rows]) if len(rows) else rows
    distinct = np.unique(first)
    if len(distinct) < FEWEST_VIEWS:
        raise ValueError(
            f"At least {FEWEST_VIEWS} measured views at different angles are needed, got {len(distinct)} of {views}. "
            "mask is true where a view is missing."
        )
    _check_finite(sinograms, rows)
    distinct = distinct[arc_order(angles[rows[distinct]])]
    place = np.empty(len(rows), int)
    place[distinct] = np.arange(len(distinct))

    targets = angles if target_angles is None else _angles("target_angles", target_angles, None)
    twin = match_angles(angles[rows], targets)
    source = np.where(twin < 0, -1, rows[twin])
    if len(targets) == views:  # A repeated view keeps its own values.
        source = np.where(~missing & (targets == angles), np.arange(views), source)
    if mask is None and target_angles is None and not missing.any():
        warnings.warn("No view is missing: give mask or target_angles, or set the missing rows to NaN.", stacklevel=4)
    elif (source < 0).any() and (warning := limited_angle_warning(angles[rows[distinct]])):
        warnings.warn(warning, stacklevel=4)
    return Request(sinograms, given.ndim == 3, angles[rows[distinct]], rows, place[first], targets, source)
