"""What the Core Imaging Library adds to NeXus: the order of the axes, a scale and the geometry."""

from dataclasses import replace

import h5py
import numpy as np

from ..frames import Recording
from ..hdf5 import storage
from ..hdf5.tree import CIL_AXES
from ..instrument import per_projection
from ..series.files import Mapped
from ..trajectory import shows


def amend(recording: Recording, data: h5py.Dataset) -> None:
    """Do nothing unless CIL wrote `data`."""
    kind, frames = storage.text(data.attrs.get("data_type")), recording.projections
    if kind == "ImageData":
        raise ValueError(f"{frames.name} is a reconstructed image (ImageData). Give the scan that it was made from.")
    if kind != "AcquisitionData":
        return
    labels = [storage.text(data.attrs.get(f"dim{axis}")) for axis in range(data.ndim)]
    if all(labels):
        if not {"angle", "horizontal"} <= set(labels) <= set(CIL_AXES):
            raise ValueError(f"{frames.name} has the axes {', '.join(labels)}. Save one channel, with all its angles.")
        frames, recording.axes_known = replace(frames, axes=tuple(CIL_AXES[label] for label in labels)), True
    if "scale" in data.attrs and "offset" in data.attrs:
        scale, offset = float(data.attrs["scale"]), float(data.attrs["offset"])
        frames = replace(frames, array=Mapped(data, lambda stored: (stored - offset) / scale, np.dtype(np.float32)))
    recording.projections, recording.fan = frames, _fan(data)
    _add_lean(recording, data)


def _vector(data: h5py.Dataset, *names: str) -> np.ndarray | None:
    node = storage.optional(data.parent.parent, *(f"config/{name}" for name in names))
    return None if node is None else storage.numbers(node)


def _add_lean(recording: Recording, data: h5py.Dataset) -> None:
    """Of the axis against the detector's plane."""
    across = _vector(data, "detector/direction_x", "detector/direction_row")
    up = _vector(data, "detector/direction_y", "detector/direction_col")
    axis, beam = _vector(data, "rotation_axis/direction"), _vector(data, "ray/direction")
    source, detector = _vector(data, "source/position"), _vector(data, "detector/position")
    if is_cone := source is not None and detector is not None:
        beam = detector - source  # type: ignore[operator]
    if (
        across is None
        or up is None
        or axis is None
        or beam is None
        or {len(each) for each in (across, up, axis, beam)} != {3}
    ):
        return
    normal, axis, beam = (each / (np.linalg.norm(each) or 1) for each in (np.cross(across, up), axis, beam))
    count, _, columns = recording.projections.shape
    if not is_cone and (1 - abs(normal @ beam)) * columns / 2 > 0.5:
        recording.other_geometry.append("its parallel rays do not meet the detector squarely")
    away = np.copysign(1, normal @ beam) * normal if is_cone else beam
    down = -1 if storage.text(data.attrs.get("panel_origin")).startswith("top") else 1
    lean = np.arcsin(np.clip(axis @ away, -1, 1)) * np.copysign(1, down * axis @ up)
    if shows(lean, columns):
        recording.instrument = replace(recording.instrument, leans=per_projection(np.full(count, lean)))


def _fan(data: h5py.Dataset) -> dict[str, float] | None:
    """In the file's one unit, which it does not name."""
    source, axis, detector = (_vector(data, f"{part}/position") for part in ("source", "rotation_axis", "detector"))
    if source is not None and axis is not None and detector is not None:
        beam = detector - source
        whole = float(np.linalg.norm(beam))
        near = float((axis - source) @ beam) / whole if whole else 0.0
    else:
        near = float(data.attrs.get("dist_source_center", 0))
        whole = near + float(data.attrs.get("dist_center_detector", 0))
    if not near or "pixel_size_h" not in data.attrs:
        return None
    return {"source_distance": near, "detector_distance": whole, "pixel_size": float(data.attrs["pixel_size_h"])}
