"""The one place where the pipeline's input is checked and coerced."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import FanBeam, Geometry
from ..geometry.angles import even_angles

FEWEST_COLUMNS = 8


@dataclass(frozen=True)
class Request:
    """The sinograms of one call."""

    sinograms: Tensor
    """As given, `(slices, views, columns)`."""
    batched: bool
    missing: np.ndarray
    """Whether each view is."""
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


def read_geometry(
    shape: tuple[int, ...], given: Geometry | None, angles: Any, center: Any, beam: FanBeam | None, adjacent: bool
) -> Geometry:
    """That of sinograms `(rows, views, columns)`, from a call's arguments."""
    if given is not None:
        if not isinstance(given, Geometry) or any(part is not None for part in (angles, center, beam)):
            raise ValueError("geometry takes a Geometry, in the place of angles, center and beam.")
        if (own := (given.rows, len(given.angles), given.columns)) != tuple(shape):
            raise ValueError(f"geometry has {own} rows, views and columns, but the sinograms have {tuple(shape)}.")
        return given
    rows, views, columns = shape
    if angles is None and isinstance(beam, FanBeam):
        raise ValueError(
            "A fan or cone beam needs angles, in radians, since its scans are seldom a half turn. For an even full "
            "turn, give np.arange(views) * 2 * np.pi / views."
        )
    angles = even_angles(views) if angles is None else _angles("angles", angles, views)
    return Geometry.circular(angles, rows, columns, None if center is None else _array(center), beam, adjacent)


def read_targets(geometry: Geometry, target_angles: Any, given: Geometry | None) -> Geometry:
    """What is left open of the `given` targets is as in `geometry`."""
    if given is None:
        return geometry if target_angles is None else geometry.at(_angles("target_angles", target_angles, None))
    if not isinstance(given, Geometry) or target_angles is not None:
        raise ValueError("target_geometry takes a Geometry, in the place of target_angles.")
    if (given.rows, given.columns, given.parallel) != (geometry.rows, geometry.columns, geometry.parallel):
        raise ValueError("target_geometry must have the rows, the columns and the kind of beam of the measured views.")
    return given if given.is_settled else replace(given, centers=geometry.centers, beam=geometry.beam)


def read_request(sinogram: Any, mask: Any) -> Request:
    given = as_sinograms(sinogram)
    sinograms = given if given.ndim == 3 else given[None]
    missing, gaps = _mask(mask, sinograms), None
    if missing.ndim == 2:
        missing, pixels = np.asarray(missing.all(1)), missing
        gaps = torch.as_tensor(pixels, device=sinograms.device) if pixels[~missing].any() else None
    _check_finite(sinograms, np.flatnonzero(~missing), gaps)
    return Request(sinograms, given.ndim == 3, missing, gaps)
