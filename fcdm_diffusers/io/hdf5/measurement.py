"""The instrument in DXchange's /measurement, in the places that the APS and the ALS use."""

import h5py
import numpy as np

from ..instrument import Instrument, per_projection
from . import storage
from .quantities import Quantities, write

_AT = "measurement/instrument"
_OBJECTIVE = f"{_AT}/detection_system/objective"
_PIXEL = (f"{_AT}/detector/pixel_size_x", f"{_AT}/detector/pixel_size", f"{_AT}/detector/x_pixel_size")
_HEIGHT = (f"{_AT}/detector/pixel_size_y", f"{_AT}/detector/y_pixel_size")
_AT_SAMPLE = (f"{_OBJECTIVE}/resolution", f"{_AT}/objective/resolution", f"{_AT}/detector/actual_pixel_size_x")
_ENERGY = f"{_AT}/monochromator/energy"
_SOURCE = f"{_AT}/source/distance"
_DISTANCE = (
    f"{_AT}/camera_motor_stack/setup/camera_distance",
    f"{_AT}/detector/distance",
    f"{_AT}/detector_motor_stack/setup/z",
    f"{_AT}/sample/detector_distance",
)
_NAME = "measurement/sample/name"
_STAGE = (f"{_AT}/sample_motor_stack/setup/sample_y", "process/acquisition/sample_position_y")


def read(root: h5py.Group, among: np.ndarray) -> tuple[Instrument, list[str]]:
    """The instrument, and notes. `among` marks the projections among all frames."""
    found = Quantities(root)
    pixel, at_sample = found.length(_pixel_unit, *_PIXEL), found.length(_pixel_unit, *_AT_SAMPLE)
    magnification = storage.setting(root, f"{_OBJECTIVE}/magnification", f"{_AT}/objective/magnification")
    if pixel and not at_sample and magnification and magnification > 0:
        at_sample = pixel / magnification
    kind = found.text("process/acquisition/scan_type")
    raised = next(filter(len, (found.positions(name, among) for name in _STAGE)), None)
    instrument = Instrument(
        pixel_size=pixel,
        pixel_height=found.length(_pixel_unit, *_HEIGHT),
        sample_pixel_size=at_sample,
        energy=found.energy(_ENERGY),
        source_distance=found.length("m", _SOURCE) if _has_unit(root) else None,
        sample_detector_distance=found.length("mm", *_DISTANCE),
        is_helical=kind.lower() == "helical" if kind else None,
        sample_name=found.text(_NAME),
        heights=per_projection(raised, -1),
    )
    return instrument, found.notes


def _has_unit(root: h5py.Group) -> bool:
    """A bare 50 may be a synchrotron's metres or a cabinet's millimetres, and would decide the beam's shape."""
    node = storage.optional(root, _SOURCE)
    return node is not None and bool(storage.unit_of(node))


def _pixel_unit(value: float) -> str:
    """The standard has metres, the ALS millimetres and the APS micrometres."""
    return "m" if value < 1e-4 else "mm" if value < 0.1 else "um"


def write_into(root: h5py.Group, instrument: Instrument, present: Instrument) -> None:
    """Write what `instrument` knows and the file does not say yet, as the APS does: in arrays of one value."""
    for name, paths, scale, unit in [
        ("pixel_size", _PIXEL[:2], 1e6, "um"),
        ("pixel_height", _HEIGHT[:1], 1e6, "um"),
        ("voxel_size", _AT_SAMPLE[:1], 1e6, "um"),
        ("energy", [_ENERGY], 1, "keV"),
        ("source_distance", [_SOURCE], 1e3, "mm"),
        ("sample_detector_distance", _DISTANCE[:1], 1e3, "mm"),
    ]:
        if (value := getattr(instrument, name)) not in (None, getattr(present, name)):
            for path in paths:
                write(root, path, [float(f"{value * scale:.12g}")], unit)
    if instrument.sample_name and instrument.sample_name != present.sample_name:
        write(root, _NAME, np.array([instrument.sample_name.encode(errors="replace")]))
