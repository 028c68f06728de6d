"""The Data Exchange layout of the APS and TomoBank."""

from contextlib import suppress

import h5py
import numpy as np

from ..counts import References
from ..frames import Angles, Recording, stack_of
from ..hdf5 import measurement, storage
from ..hdf5.inheritance import LOCATIONS, Inheritance
from ..hdf5.writing import Pixels, add_measured, add_record, hdf5_writer, reserve
from ..instrument import Instrument
from ..limits import MAX_VIEWS
from ..origin import DARK, DXCHANGE, FLAT, INVALID, PROJECTION, Layout, Origin
from ..pixels.values import LINE_INTEGRALS
from ..writing import Volume, flipped

_REFERENCES = {"flats": "data_white", "darks": "data_dark"}
_ACQUISITION = "process/acquisition"


def is_exchange(group: h5py.Group) -> bool:
    """A broken link counts, so that it is named."""
    return any(group.get(name, getlink=True) is not None for name in ("data", *_REFERENCES.values()))


def read(file: h5py.File, path: str) -> Recording:
    """The projections may be none: a file can hold references alone."""
    group = file[path]
    data = storage.find(group, "data")
    if data is None or getattr(data, "size", 1) in (0, None):
        recording = Recording(DXCHANGE, stack_of(f"{file.filename}: {path}/data", np.empty((0, 0, 0))), [])
    else:
        stored = storage.Stored(data)
        recording = Recording(DXCHANGE, stored.frames, stored.files, stored.axes_known, absent=stored.absent())
    for role, name in _REFERENCES.items():
        storage.add_references(recording, role, group, name)
    root = group.parent if "measurement" in group.parent or "process" in group.parent else group.file
    views = recording.projections.shape[0]
    keys = _keys(root, views)
    recording.angle_place = f"{path.strip('/')}/theta"
    recording.read_angles = lambda: _angles(group, root, keys)
    recording.flat_value = storage.setting(root, f"{_ACQUISITION}/flat_fields/flat_field_value")
    recording.dark_value = storage.setting(
        root, f"{_ACQUISITION}/dark_fields/dark_field_value", "measurement/instrument/detector/dark_field_value"
    )
    among = np.ones(views, bool) if keys is None else keys == PROJECTION
    recording.instrument, recording.notes = measurement.read(root, among)
    if recording.instrument.is_helical and (voxel := recording.instrument.voxel_size):
        recording.pitch = -voxel * (storage.setting(root, f"{_ACQUISITION}/pixels_y_per_360_deg") or 0)
    if isinstance(data, h5py.Dataset):
        recording.origin = Origin(Layout(DXCHANGE, file, path, data, keys, recording.instrument))
    return recording


def _keys(root: h5py.Group, views: int) -> np.ndarray | None:
    """areaDetector lists its values for all frames as they came, with the dataset that each went to."""
    node = storage.optional(root, "defaults/HDF5FrameLocation")
    if not isinstance(node, h5py.Dataset) or node.ndim != 1 or node.size > MAX_VIEWS:
        return None
    roles = {place: key for key, place in LOCATIONS.items()}
    with suppress(OSError):
        keys = np.array([roles.get(storage.text(place), INVALID) for place in node[()]])
        return keys if np.count_nonzero(keys == PROJECTION) == views else None
    return None


def _angles(group: h5py.Group, root: h5py.Group, keys: np.ndarray | None) -> Angles | None:
    theta = storage.find(group, "theta")
    if isinstance(theta, h5py.Dataset) and theta.size:
        return _of_saved_frames(storage.angles(theta), root, keys)
    rotation = f"{_ACQUISITION}/rotation"
    start, step, count = (
        storage.setting(root, f"{rotation}/rotation_start", f"{rotation}/start"),
        storage.setting(root, f"{rotation}/rotation_step", f"{rotation}/step"),
        storage.setting(root, f"{rotation}/num_angles"),
    )
    if start is None or step is None or count is None or not 0 < count <= MAX_VIEWS:
        return None
    return _of_saved_frames(Angles(start + step * np.arange(int(count)), rotation), root, keys)


def _of_saved_frames(planned: Angles, root: h5py.Group, keys: np.ndarray | None) -> Angles:
    """The camera's frame numbers tell which of the planned angles were dropped, if the first and last were not."""
    numbers = storage.optional(root, "defaults/NDArrayUniqueId")
    if keys is None or getattr(numbers, "shape", None) != keys.shape:
        return planned
    saved = storage.numbers(numbers)[keys == PROJECTION].astype(int)
    saved -= saved[0]
    if len(saved) < len(planned.values) == saved[-1] + 1 and (np.diff(saved) > 0).all():
        return Angles(planned.values[saved], f"{planned.origin}, by NDArrayUniqueId", planned.unit)
    return planned


def _lay_out(file: h5py.File, volume: Volume) -> Pixels:
    exchange, references = file.create_group("exchange"), References(volume)
    offsets = {"data": reserve(exchange, "data", volume.shape, volume.stored_values)}
    if volume.has_std:
        offsets["std"] = reserve(exchange, "std", volume.shape, LINE_INTEGRALS)
    for name in offsets:
        exchange[name].attrs["axes"] = "theta:y:x"
    exchange["theta"] = volume.degrees
    exchange["theta"].attrs["units"] = "degrees"
    add_measured(exchange, volume)
    for series in references.series:
        name = {FLAT: "white", DARK: "dark"}[series.key]
        stack = exchange.create_dataset(f"data_{name}", (series.count, *volume.shape[1:]), exchange["data"].dtype)
        stack.attrs["axes"] = f"theta_{name}:y:x"
        for index, frame in enumerate(series.frames()):
            stack[index] = flipped(np.broadcast_to(frame, stack.shape[1:]), volume.flips)

    layout, exceptions, present = volume.origin.layout, {}, Instrument()
    if layout and layout.kind == DXCHANGE:
        exceptions = Inheritance(volume, layout, references, exchange["data"]).copy(exchange)
        present = layout.instrument if "measurement" in file else present
    measurement.write_into(file, volume.instrument, present)
    add_record(file.require_group("process/fcdm"), volume, exceptions)
    parts = storage.text(file.pop("implements", None)).split(":")
    parts += [name for name in ("exchange", "measurement", "process") if name in file]
    file["implements"] = ":".join(dict.fromkeys(filter(None, parts)))
    return Pixels(offsets, references, np.arange(volume.shape[0]))


WRITER = hdf5_writer((".h5", ".hdf5", ".hdf"), _lay_out)
