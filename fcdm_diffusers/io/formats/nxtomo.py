"""Writing the NeXus NXtomo layout of the ESRF, Diamond and ISIS. `nexus` reads it."""

import posixpath
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ..counts import References
from ..hdf5 import nexus_instrument, storage
from ..hdf5.inheritance import Inheritance
from ..hdf5.per_frame import flat_times
from ..hdf5.tree import MIRROR
from ..hdf5.writing import Pixels, add_measured, add_record, hdf5_writer, nexus_group, reserve
from ..instrument import Instrument
from ..origin import DXCHANGE, NXTOMO, PROJECTION
from ..pixels.values import LINE_INTEGRALS
from ..writing import Volume

_USUAL_ENTRY = "/entry0000"
_MANTID_ENTRY = "tomo_entry"


def _lay_out(file: h5py.File, volume: Volume) -> Pixels:
    layout = volume.origin.layout
    layout = layout if layout and layout.kind != DXCHANGE else None
    in_place = layout is not None and layout.kind == NXTOMO
    entry = file.require_group(layout.entry if layout and in_place else _USUAL_ENTRY)
    references = References(volume, flat_times(volume, layout) if layout else None)
    offsets = {"data": _add_frames(entry, volume, references)}

    exceptions, instrument, present = {}, volume.instrument, Instrument()
    if layout:
        exceptions = Inheritance(volume, layout, references, entry["instrument/detector/data"]).copy()
    if layout and in_place and storage.optional(layout.file[layout.entry], "instrument/detector") is not None:
        present = layout.instrument
    elif instrument.half_acquisition is None:  # nabu refuses a file that does not say
        instrument = replace(instrument, half_acquisition=_looks_like_half_acquisition(volume))
    _complete(entry, volume)
    nexus_instrument.write_into(entry, instrument, present)

    results = nexus_group(entry, "fcdm", "NXcollection")
    if volume.has_std:
        offsets["std"] = reserve(results, "std", volume.shape, LINE_INTEGRALS)
    add_measured(results, volume)
    add_record(results, volume, exceptions)
    _add_other_paths(entry)
    return Pixels(offsets, references, np.flatnonzero(references.image_keys() == PROJECTION))


def _add_frames(entry: h5py.Group, volume: Volume, references: References) -> int:
    """The flats and darks, room for the views, and each frame's key and angle. Returns the stack's offset."""
    detector, order = entry.require_group("instrument/detector"), references.order()
    offset = reserve(detector, "data", (len(order), *volume.shape[1:]), volume.stored_values)
    for index, series in enumerate(references.series):
        for place, frame in zip(np.flatnonzero(order == index), series.frames(), strict=True):
            detector["data"][place] = np.broadcast_to(frame, volume.shape[1:])
    detector["image_key"] = detector["image_key_control"] = references.image_keys()
    next_view = np.minimum(np.cumsum(order < 0) - (order < 0), len(volume.degrees) - 1)
    entry["sample/rotation_angle"] = volume.degrees[next_view]
    entry["sample/rotation_angle"].attrs["units"] = "degree"
    return offset


def _complete(entry: h5py.Group, volume: Volume) -> None:
    """Add what NXtomo requires and the input did not have."""
    is_top = entry.name.count("/") == 1
    nexus_group(entry, entry.name, "NXentry" if is_top else "NXsubentry")
    for path in ("instrument", "instrument/detector", "sample", "data"):
        nexus_group(entry, path, f"NX{posixpath.basename(path)}")
    name = Path(volume.details["input"]).stem.encode(errors="replace").decode()
    for path, value in [("definition", "NXtomo"), ("sample/name", name)]:
        if path not in entry:
            entry[path] = value
    for path in ("instrument/detector/data", "instrument/detector/image_key", "sample/rotation_angle"):
        if (last := posixpath.basename(path)) not in entry["data"]:
            entry["data"][last] = h5py.SoftLink(posixpath.join(entry.name, path))
    for node, key, value in [
        (entry, "definition", "NXtomo"),
        (entry, "default", "data"),
        (entry["data"], "signal", "data"),
    ]:
        if key not in node.attrs:
            node.attrs[key] = value
    if storage.text(entry.file.attrs.get("default")) not in list(entry.file):
        entry.file.attrs["default"] = entry.name.split("/")[1] or _USUAL_ENTRY[1:]


def _looks_like_half_acquisition(volume: Volume) -> bool:
    """A full turn about an axis in an outer quarter of the detector."""
    middle = (volume.shape[2] - 1) / 2
    return bool(np.ptp(volume.degrees) > 270 and abs(volume.details.get("center", middle) - middle) > middle / 2)


def _add_other_paths(entry: h5py.Group) -> None:
    """Every output has an /entry0000, and the <entry>/tomo_entry that Mantid Imaging asks for."""
    file, parts = entry.file, entry.name.strip("/").split("/")
    members = [name for name in entry if name != _MANTID_ENTRY]
    if entry.name != _USUAL_ENTRY:
        _mirror(entry, members, file, _USUAL_ENTRY)
        _mirror(entry, members, file[_USUAL_ENTRY], _MANTID_ENTRY)
    if len(parts) == 1 and parts[0]:
        _mirror(entry, members, entry, _MANTID_ENTRY)
        nexus_group(entry, _MANTID_ENTRY, "NXsubentry")


def _mirror(source: h5py.Group, members: list[str], parent: h5py.Group, name: str) -> None:
    """A group of links. It has no NeXus class, so that programs which list a file's scans still find one."""
    if name not in parent:
        attributes = {key: source.attrs[key] for key in source.attrs if key not in ("NX_class", "NXclass")}
        parent.create_group(name).attrs.update(attributes | {MIRROR: source.name})
    group = parent[name]
    for member in members:
        if member not in group:
            group[member] = h5py.SoftLink(posixpath.join(source.name, member))
        elif group[member] != source[member] and all(isinstance(g[member], h5py.Group) for g in (group, source)):
            _mirror(source[member], list(source[member]), group, member)


WRITER = replace(hdf5_writer((".nx", ".nxs"), _lay_out), keeps_flips=True)
