"""What the Core Imaging Library adds to NeXus: the order of the axes, a scale and the geometry."""

from dataclasses import replace

import h5py
import numpy as np

from ..frames import Recording
from ..hdf5 import storage
from ..hdf5.tree import CIL_AXES
from ..series.files import Mapped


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


def _fan(data: h5py.Dataset) -> dict[str, float] | None:
    """In the file's one unit, which it does not name."""
    places = [
        storage.optional(data.parent.parent, f"config/{part}/position")
        for part in ("source", "rotation_axis", "detector")
    ]
    if all(place is not None for place in places):
        source, axis, detector = map(storage.numbers, places)
        beam = detector - source
        whole = float(np.linalg.norm(beam))
        near = float((axis - source) @ beam) / whole if whole else 0.0
    else:
        near = float(data.attrs.get("dist_source_center", 0))
        whole = near + float(data.attrs.get("dist_center_detector", 0))
    if not near or "pixel_size_h" not in data.attrs:
        return None
    return {"source_distance": near, "detector_distance": whole, "pixel_size": float(data.attrs["pixel_size_h"])}
