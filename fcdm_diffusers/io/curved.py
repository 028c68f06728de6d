"""Scans from a curved detector are handed out as a flat one would have taken them, so every projector serves them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.beams import ConeBeam, FanBeam
from ..geometry.curve import Curve
from ..geometry.motion import Motion
from .scan import Scan


def flatten(stack: np.ndarray, beam: FanBeam, center: float | None = None) -> tuple[np.ndarray, FanBeam, float | None]:
    """Resample line integrals from a detector whose columns lie at equal angles onto a flat, wider one.

    Args:
        stack: `(rows, views, columns)`, or one sinogram, `(views, columns)`.
        beam: With the cylinder's radius as `detector_distance`, and a column's width along it as `pixel_size`.
        center: The axis' column, if it is known. The slices then take the fastest projector.

    Returns:
        The stack, the beam and the center to give to the pipeline.
    """
    if np.ndim(stack) not in (2, 3):
        raise ValueError(f"stack has the shape {np.shape(stack)}, not (rows, views, columns) or (views, columns).")
    frames = np.asarray(stack, np.float32).reshape(-1, *np.shape(stack)[-2:]).swapaxes(0, 1)
    _, rows, columns = frames.shape
    curve = Curve.of(beam.focal_length, columns, center, beam.level(rows) if isinstance(beam, ConeBeam) else None)
    padded = np.pad(frames, [(0, 0), (0, 0), (0, curve.flat_columns - columns)], "edge")
    flat = Motion(curve=curve).resample(padded, 0, range(rows)).swapaxes(0, 1)
    return (
        np.ascontiguousarray(flat if np.ndim(stack) == 3 else flat[0]),
        replace(beam, source_column=None if center == curve.tangent else curve.origin),
        None if center is None else float(curve.flat(center)),
    )


def flattened(scan: Scan) -> Scan:
    """Of a scan that was opened as its curved detector stored it."""
    assert scan.fan is not None
    own, focal = scan.instrument, scan.fan["detector_distance"] / scan.fan["pixel_size"]
    level = (scan.rows - 1) / 2 if own.source_row is None else own.source_row
    axis = own.axis_column if scan.center is None else scan.center
    curve = Curve.of(focal, scan.columns, axis, level if scan.is_cone else None)
    span = f"{scan.columns} columns over {np.rad2deg(scan.columns / focal):.3g}°"
    note = f"The detector is curved. Its {span} are resampled onto a flat one of {curve.flat_columns}."
    return replace(_on(scan, curve), notes=[scan.notes[0], note, *scan.notes[1:]])


def as_stored(scan: Scan) -> Scan:
    """The scan with the pixels of its own detector, though that is curved."""
    return scan if scan.window.curve is None else _on(scan, None)


def facing_the_axis(scan: Scan, center: float) -> Scan | None:
    """A flattened scan on the flat detector that is square to the ray through this column, if that is wide enough."""
    curve = scan.window.curve and scan.window.curve.facing(center)
    return _on(scan, curve) if curve else None


def own_columns(scan: Scan, findings: Mapping[str, Any]) -> dict[str, Any]:
    """The axis that was found on a flattened scan, in the columns of its curved detector. Nothing for any other."""
    if (curve := scan.window.curve) is None:
        return {}
    return {key: curve.curved(findings[key]).tolist() for key in ("center", "first_and_last_center")}


def _on(scan: Scan, curve: Curve | None) -> Scan:
    window = replace(scan.window, curve=curve)

    def moved(column: float | None) -> float | None:
        return None if column is None else window.column(scan.window.detector_column(column))

    own, processing = scan.instrument, scan.processing
    instrument = replace(own, source_column=curve.origin if curve else None, axis_column=moved(own.axis_column))
    return replace(
        scan,
        columns=window.shape[1],
        center=moved(scan.center),
        recording=replace(scan.recording, instrument=instrument),
        processing=replace(processing, window=window, motion=replace(processing.motion, curve=curve)),
    )
