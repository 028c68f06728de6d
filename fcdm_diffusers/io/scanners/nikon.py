"""Nikon's (X-Tek's) .xtekct file, and the tables of angles beside it."""

from math import atan2, degrees
from pathlib import Path

import numpy as np

from ..angles.tables import read_angle_file
from ..frames import Angles
from ..instrument import metres_in
from ..text import Settings
from .set_up import SetUp, at_places

NAMES = ("*.xtekct", "*.xtekhelixct")
_NO_HARDENING = {"CoefX4": 0, "CoefX3": 0, "CoefX2": 0, "CoefX1": 1, "CoefX0": 0, "Scale": 1.0}


def parse(settings: Settings) -> SetUp:
    path, unit = settings.path, 1e3 * (metres_in(settings.text("Units")) or 1e-3)
    source, detector, width, height = (
        (length := settings.number(key)) and length * unit
        for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "DetectorPixelSizeY")
    )
    rows, columns = settings.number("DetectorPixelsY"), settings.number("DetectorPixelsX")
    prefix = settings.text("InputName") or settings.text("Name") or path.stem
    aspect = height / width if width and height else 1.0

    # The scan's own file has zeros for an axis that the reconstruction was to find, which leaves a file of its own.
    later = path.with_name(f"{path.stem}_recon{path.suffix}")
    axis, tilt = _axis(Settings.read(later)) if later.is_file() else (None, None)
    axis, tilt = (axis, tilt) if axis or tilt else _axis(settings)
    # Readers disagree on the sign of the detector's offsets. Sideways, the axis that is found shows it.
    is_offset = bool(settings.number("DetectorOffsetX"))
    lifted = (settings.number("DetectorOffsetY") or 0) * unit / (width * aspect) if width else None
    is_helical = "heli" in path.suffix.lower()
    table = [f"BeamHardeningLUTFile={name}"] if (name := settings.text("BeamHardeningLUTFile")) else []
    return SetUp(
        maker="Nikon",
        path=path,
        prefix=prefix,
        first_number=1,
        folder=settings.text("InputFolderName"),
        views=settings.number("Projections"),
        shape=(rows, columns),
        source_distance=source,
        detector_distance=detector,
        pixel_size=width,
        aspect=aspect,
        angles=lambda places: _angles(settings, prefix, places),
        row_offset=lifted,
        column_offset=None if is_offset else 0.0,
        axis_offset=None if is_offset else axis,
        tilt=tilt,
        sense=1,
        pitch=-unit * (settings.number("Pitch") or 0) if is_helical else None,
        lean=-(settings.number("ObjectTilt") or 0),
        is_helical=is_helical,
        white_level=settings.number("WhiteLevel"),
        unapplied={
            "If the table was moved along the beam, give --source-distance.": settings.changed({"ObjectOffsetY": 0}),
            "Values will differ from those of Nikon's program. --hardening takes a polynomial.": (
                settings.changed(_NO_HARDENING | {"Scattering": 0}) + table
            ),
            "The pixels are taken as square.": [f"DetectorPixelSizeY={height:g}"] if abs(aspect - 1) > 1e-3 else [],
        },
    )


def _axis(settings: Settings) -> tuple[float | None, float | None]:
    """Its offset in columns, and its tilt. Newer files give them at the object, and older ones at the detector."""
    keys = ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "CentreOfRotationTop", "CentreOfRotationBottom")
    source, detector, pixel, top, bottom = (settings.number(key) or 0.0 for key in keys)
    if not source or not pixel:
        return None, None
    offset = (settings.number("ObjectOffsetX") or 0) * detector / source or (top + bottom) / 2
    height = (settings.number("DetectorPixelsY") or 0) * (settings.number("DetectorPixelSizeY") or pixel)
    tilt = settings.number("ObjectRoll") or (height and degrees(atan2(bottom - top, height)))
    return offset / pixel or None, tilt or None


def _angles(settings: Settings, prefix: str, places: np.ndarray) -> Angles | None:
    """A table gives only the steps. The start and the direction are the settings', so that all sources agree."""
    path, step, start = settings.path, settings.number("AngularStep"), settings.number("InitialAngle") or 0
    names = (f"{prefix}_ctdata.txt", f"{path.stem}_ctdata.txt", "_ctdata.txt", f"{prefix}.ang", f"{path.stem}.ang")
    table = next(filter(Path.is_file, (path.parent / name for name in names)), None)
    if table is None or (step and settings.text("AngleFile_Use").lower() == "false"):
        return Angles(start + step * places, f"{path.name}'s AngularStep", "degrees") if step else None
    listed = read_angle_file(table).values
    steps = (np.diff(listed[np.isfinite(listed)]) + 180) % 360 - 180
    direction = -1 if len(steps) and np.median(steps) * (step or 1) < 0 else 1
    first = start + (step or 0) * places[0] * (len(listed) == len(places))
    turned = at_places(listed, places) - listed[np.argmax(np.isfinite(listed))]
    return Angles(first + direction * turned, table.name, "degrees")
