"""The calibration of a scan that is in memory."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..geometry import FanBeam, Geometry
from ..geometry.angles import FEWEST_VIEWS, middle
from ..geometry.motion import Motion
from ..physics.interpolation import bridge_gaps
from .defects import mend
from .inputs import Detector, Pose, Setup
from .result import Calibration
from .stage import run_calibration

_LEAST_COUNT = 0.5


@dataclass(frozen=True, eq=False)
class CalibratedScan:
    """What to give to the pipeline, and how it came about.

    Attributes:
        sinograms: corrected line integrals in the shape that was given.
        repaired: true where a pixel measured nothing, and is interpolated.
        geometry: with the angles, each row's axis and the beam.
    """

    sinograms: np.ndarray
    repaired: np.ndarray
    geometry: Geometry
    calibration: Calibration


def calibrate(
    views: ArrayLike,
    angles: ArrayLike,
    *,
    flats: ArrayLike | None = None,
    darks: ArrayLike | None = None,
    monitor: ArrayLike | None = None,
    beam: FanBeam | None = None,
    center: float | None = None,
    tilt: float | None = None,
    adjacent: bool = True,
    straighten: bool | None = None,
    for_slices: bool = True,
    force: bool = False,
) -> CalibratedScan:
    """Check a scan's geometry and values against its own views, and correct them, as the commands do.

    Args:
        views: `(rows, views, columns)` or `(views, columns)`: counts if there are `flats`, and else line integrals.
        angles: radians, in the order in which the views were taken.
        flats, darks: one number, one image `(rows, columns)`, or several laid out as `views` is.
        monitor: `(views,)`, the beam's strength over that of the flats.
        beam, center, tilt: what is known. The axis, the tilt and a sense are obeyed, and the lengths are checked.
        adjacent: whether the rows are neighbours on one detector.
        straighten: whether hardening and scatter are corrected. By default those of counts are, and those of line
            integrals are warned of. `True` is `--hardening auto`.
        for_slices: take out what lies around the field of view of a wide sample. Views to be filled must keep it.
        force: only warn if the views do not fit.

    Raises:
        MisfitError: No sample gives these views.
    """
    given, angles = np.asarray(views), np.asarray(angles, np.float64)
    if given.ndim not in (2, 3) or angles.shape != given.shape[-2:-1] or len(angles) < FEWEST_VIEWS:
        raise ValueError(
            f"Expected at least {FEWEST_VIEWS} views (..., views, columns) and an angle for each, "
            f"got shapes {given.shape} and {angles.shape}."
        )
    if not np.isfinite(angles).all() or (monitor is not None and np.shape(monitor) != angles.shape):
        raise ValueError("Each view needs a finite angle, and if there is a monitor, one value of that.")
    if flats is None and darks is not None:
        raise ValueError("darks go with flats. Without flats, the views are taken as line integrals.")
    stored = given.reshape(-1, *given.shape[-2:])
    (rows, _, columns), of_counts = stored.shape, flats is not None
    adjacent = Geometry.circular(angles, rows, columns, center, beam, adjacent).adjacent and rows > 1
    stack, gaps = _repaired(stored.astype(np.float32) if flats is None else _line_integrals(stored, flats, darks))
    detector = Detector(partial(_posed, stack), rows, columns, adjacent, counts=stored if of_counts else None)
    way = {None: "fit" if of_counts else "report", True: "auto", False: "off"}[straighten]
    flux = None if monitor is None else np.asarray(monitor, np.float64)
    setup = Setup(
        angles, beam, center, tilt, beam.sense if beam else None, monitor=flux, straighten=way, for_slices=for_slices
    )
    found = run_calibration(detector, setup, force=force)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    stack, motion = found.response(stack, np.arange(rows)), replace(_motion(found.pose, rows), curve=found.slant)
    if motion:
        stack = _moved(stack, range(rows), motion)
        gaps = motion.nearest(gaps.swapaxes(0, 1), 0, range(rows), slice(None), 1).swapaxes(0, 1) > 0
    geometry = Geometry.circular(found.angles, rows, columns, found.centers(rows), found.beam, adjacent)
    return CalibratedScan(stack.reshape(given.shape), gaps.reshape(given.shape), geometry, found)


def _line_integrals(counts: np.ndarray, flats: ArrayLike, darks: ArrayLike | None) -> np.ndarray:
    rows, _, columns = counts.shape

    def image(name: str, frames: ArrayLike) -> np.ndarray:
        mean = np.asarray(frames, np.float32)
        if mean.ndim and (mean.shape[-1] != columns or (rows > 1 and (mean.ndim == 1 or len(mean) != rows))):
            raise ValueError(f"{name} must be a number, ({rows}, {columns}) or ({rows}, n, {columns}): {mean.shape}.")
        return mean.reshape(rows, -1, columns).mean(1, keepdims=True) if mean.ndim else mean

    dark = np.float32(0) if darks is None else image("darks", darks)
    gain = image("flats", flats) - dark
    least = _LEAST_COUNT if counts.dtype.kind in "iu" else 1e-6 * np.abs(gain).max()
    return np.log(np.where(gain > 0, gain, np.nan) / np.maximum(counts - dark, least), dtype=np.float32)


def _repaired(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With straight lines across the pixels that measured nothing or are defective, and their mask."""
    gaps = ~np.isfinite(stack)
    if gaps.all((1, 2)).any():
        raise ValueError(f"Row {gaps.all((1, 2)).argmax()} has no finite pixel, or no beam in its flats.")
    for row in range(len(stack)):
        views = bridge_gaps(torch.from_numpy(stack[row]), torch.from_numpy(gaps[row]) if gaps[row].any() else None)
        stack[row], dead, _ = mend(views.numpy())
        gaps[row] |= dead
    return stack, gaps


def _motion(pose: Pose, rows: int) -> Motion:
    return Motion(pose.tilt, (middle(rows), pose.center), pose.shifts)


def _posed(stack: np.ndarray, rows: range, pose: Pose) -> np.ndarray:
    return _moved(stack, rows, _motion(pose, len(stack))) if pose.moves else stack[rows]


def _moved(stack: np.ndarray, rows: range, motion: Motion) -> np.ndarray:
    return np.ascontiguousarray(motion.resample(stack.swapaxes(0, 1), 0, rows).swapaxes(0, 1))
