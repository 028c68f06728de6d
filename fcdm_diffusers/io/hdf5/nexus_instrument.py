"""The instrument in a NeXus entry, in the places and with the default units of the ESRF's programs."""

from contextlib import suppress

import h5py
import numpy as np

from ..instrument import Instrument, per_projection
from . import storage
from .quantities import Quantities, write
from .writing import nexus_group

_DETECTOR = "instrument/detector"
_ENERGY = "instrument/beam/incident_energy"
_LENGTHS = {
    "pixel_size": (f"{_DETECTOR}/x_pixel_size", "um"),
    "pixel_height": (f"{_DETECTOR}/y_pixel_size", "um"),
    "source_distance": ("instrument/source/distance", "mm"),
    "sample_detector_distance": (f"{_DETECTOR}/distance", "mm"),
    "propagation_distance": ("sample/propagation_distance", "mm"),
}


def read(entry: h5py.Group, detector: str, among: np.ndarray) -> tuple[Instrument, list[str]]:
    """The instrument, and notes. `detector` is that group's path in the entry; `among` marks the projections."""
    found = Quantities(entry)
    source = found.length("mm", "instrument/source/distance")

    def pixel_unit(value: float) -> str:  # no cabinet scanner has pixels under a micrometre at its detector
        return "mm" if source and source < 10 and value < 1 else "um"

    pixel, height = (found.length(pixel_unit, f"{detector}/{axis}_pixel_size") for axis in "xy")
    at_sample = found.length("um", "sample/x_pixel_size", f"{detector}/x_magnified_pixel_size")
    version = _version(entry)
    if version is not None and version < 1.5:  # until then, the detector's field held the size at the sample
        at_sample = at_sample or pixel
    view, half = found.text(f"{detector}/field_of_view"), found.flag(f"{detector}/half_acquisition")
    vertical = _vertical_axis(entry)
    stage = {axis: found.positions(f"sample/{axis}_translation", among) for axis in "xyz"}
    up = vertical or max("yz", key=lambda axis: np.nanstd(stage[axis]) if len(stage[axis]) else -1)
    leftwards, along_the_beam = "xz" if up == "y" else "yx"
    left_right, up_down = _flips(found, detector, vertical or "y")
    instrument = Instrument(
        pixel_size=pixel,
        pixel_height=height,
        sample_pixel_size=at_sample,
        energy=found.energy(_ENERGY, "beam/incident_energy", "instrument/monochromator/energy"),
        source_distance=source,
        sample_detector_distance=found.length("mm", f"{detector}/distance"),
        propagation_distance=found.length("m", "sample/propagation_distance"),
        flipped_left_right=left_right,
        flipped_up_down=up_down,
        half_acquisition=view.lower() == "half" if view and half is None else half,
        sample_name=found.text("sample/name", "sample/sample_name"),
        heights=per_projection(stage[up], 1 if up_down else -1),
        sideways=per_projection(stage[leftwards], 1 if left_right else -1),
        depths=per_projection(stage[along_the_beam]),
    )
    return instrument, found.notes


def monitor(entry: h5py.Group, views: np.ndarray, flats: np.ndarray) -> tuple[float, ...] | None:
    """The monitor's counts during these of the frames, over those during their flats, or over their greatest.

    Between two series of flats the counts are interpolated in time, as the flat is.
    """
    counts = np.empty(0)
    with suppress(OSError, ValueError):
        if (node := storage.optional(entry, "control/data")) is not None:
            counts = storage.numbers(node)
    if len(counts) != len(views) or not views.any():
        return None
    counts = np.where(np.isfinite(counts) & (counts > 0), counts, np.nan)
    (at,), (lit,) = np.nonzero(views), np.nonzero(flats & np.isfinite(counts))
    if np.isfinite(counts[at]).mean() < 0.9:
        return None
    level = np.nanmax(counts[at])
    if len(lit):
        series = np.split(lit, np.flatnonzero(np.diff(np.searchsorted(at, lit))) + 1)
        level = np.interp(at, [each.mean() for each in series], [counts[each].mean() for each in series])
    known = at[np.isfinite(counts[at])]
    return per_projection(np.interp(at, known, counts[known]) / level)


def _version(entry: h5py.Group) -> float | None:
    """Of the ESRF's flavour of NXtomo."""
    try:
        return float(entry.attrs["version"])
    except (KeyError, TypeError, ValueError):
        return None


def _vertical_axis(entry: h5py.Group) -> str | None:
    """NeXus has y upwards, and the ESRF had z until version 2. None if the file does not say."""
    if system := storage.text(entry.attrs.get("NeXus_Coordinate_System")):
        return "z" if system.lower() == "esrf" else "y"
    version = _version(entry)
    return None if version is None else "z" if version < 2 else "y"


def _flips(found: Quantities, detector: str, vertical: str) -> tuple[bool | None, bool | None]:
    """A flip is a half turn of the detector: about the vertical for left and right, else about the horizontal."""
    group = storage.optional(found.root, f"{detector}/transformations")
    if not isinstance(group, h5py.Group):
        return found.flag(f"{detector}/x_flipped"), found.flag(f"{detector}/y_flipped")
    turns = np.zeros(3, int)
    for name in group:
        node, angle = storage.optional(group, name), storage.setting(group, name)
        if node is None or angle is None or storage.text(node.attrs.get("transformation_type")) != "rotation":
            continue
        vector = np.ravel(node.attrs.get("vector", []))
        degrees = np.rad2deg(angle) if storage.unit_of(node).startswith("rad") else angle
        if vector.shape == (3,) and vector.dtype.kind in "iuf" and abs(degrees % 360 - 180) < 0.01:
            turns += np.abs(vector) > 0.999
    up, across, beam = turns[[1, 0, 2] if vertical == "y" else [2, 1, 0]]
    return bool((up + beam) % 2), bool((across + beam) % 2)


def write_into(entry: h5py.Group, instrument: Instrument, present: Instrument) -> None:
    """Write what `instrument` knows and the entry does not say yet. `present` is what it says."""
    said = present.known()
    new = {name: value for name, value in instrument.known().items() if said.get(name) != value}
    if "pixel_size" in new and instrument.pixel_height is None:
        new["pixel_height"] = new["pixel_size"]
    if "source_distance" in new:
        nexus_group(entry, "instrument/source", "NXsource")
    for name, (path, unit) in _LENGTHS.items():
        if name in new:  # NeXus counts distances along the beam from the sample
            scale = {"um": 1e6, "mm": 1e3}[unit] * (-1 if name == "source_distance" else 1)
            write(entry, path, float(f"{new[name] * scale:.12g}"), unit)
    if instrument.voxel_size and instrument.voxel_size != present.voxel_size:
        width = instrument.voxel_size * 1e6
        aspect = (instrument.pixel_height or 0) / (instrument.pixel_size or np.inf) or 1
        write(entry, "sample/x_pixel_size", float(f"{width:.12g}"), "um")
        write(entry, "sample/y_pixel_size", float(f"{width * aspect:.12g}"), "um")
    if "energy" in new:
        nexus_group(entry, "instrument/beam", "NXbeam")
        write(entry, _ENERGY, new["energy"], "keV")
    if "half_acquisition" in new:
        write(entry, f"{_DETECTOR}/half_acquisition", new["half_acquisition"])
        write(entry, f"{_DETECTOR}/field_of_view", "Half" if new["half_acquisition"] else "Full")
    if "sample_name" in new:
        write(entry, "sample/name", new["sample_name"].encode(errors="replace").decode())
    if "flipped_left_right" in new or "flipped_up_down" in new:
        # NeXus spells the class NXtransformations, which tomoscan passes over.
        group = nexus_group(entry, f"{_DETECTOR}/transformations", "NX_transformations")
        for name, vector, flipped in [
            ("rx", (1, 0, 0), instrument.flipped_up_down),
            ("ry", (0, 1, 0), instrument.flipped_left_right),
        ]:
            write(group, name, 180.0 if flipped else 0.0, "degree")
            group[name].attrs.update(transformation_type="rotation", vector=vector, offset=(0, 0, 0))
