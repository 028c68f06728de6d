"""The .log file of Bruker's SkyScan scanners."""

import re
from pathlib import Path, PureWindowsPath

from ..frames import Angles
from ..text import Settings
from .set_up import SetUp

NAMES = ("*.log",)


def parse(settings: Settings, prefix: str | None = None) -> SetUp | None:
    """None for another program's log. `prefix` is that of another part of a connected scan than the log's own."""
    if not any(settings.text(f"{part} to Source (mm)") for part in ("Object", "Camera")):
        return None
    path, prefix = settings.path, prefix or settings.text("Filename Prefix") or settings.path.stem
    source, detector = settings.number("Object to Source (mm)"), settings.number("Camera to Source (mm)")
    voxel = 1e-3 * (settings.number("Image Pixel Size (um)") or settings.number("Scaled Image Pixel Size (um)") or 0)
    rows, columns = settings.number("Number of Rows"), settings.number("Number of Columns")
    step, line = settings.number("Rotation Step (deg)"), settings.number("Optical Axis (line)")
    direction = (settings.text("Rotation Direction") or settings.text("Gantry direction") or "CC").upper()
    ratio = next((key for key in ("Camera X/Y Ratio", "CameraXYRatio") if settings.text(key)), "")
    is_corrected = not settings.text("Flat Field Correction").upper().startswith("OFF")
    white, bits = settings.number("Reference Intensity"), settings.number("Depth (bits)") or 16
    found = settings.changed({"Image Rotation": 0, "Postalignment": 0})
    turns = settings.changed({"Scanning Start Angle": 0, "Intrinsic CS rotation in degree": 0})
    notes = [f"Left to the search for the axis: {', '.join(found)}."] if found else []
    return SetUp(
        maker="SkyScan",
        path=path,
        prefix=prefix,
        first_number=0,
        views=settings.number("Number of Files"),
        shape=(rows, columns),
        source_distance=source,
        detector_distance=detector,
        pixel_size=voxel * detector / source if voxel and source and detector else None,
        voxel_size=voxel,
        angles=lambda places: Angles(step * places, f"{path.name}'s Rotation Step", "degrees") if step else None,
        counter_clockwise=f"{path.name} has the direction CW" if direction == "CW" else None,
        row_offset=(rows - 1) / 2 - line if rows and line else None,  # lines count upwards, as NRecon's slices do
        sense=-1 if direction in ("CC", "CCW", "CW") else None,
        is_helical=bool(re.search("spiral|heli", settings.text("Scanning Trajectory"), re.IGNORECASE)),
        white_level=white if is_corrected and white and 0 < white < 2 ** min(bits, 32) else None,
        shift_table=_shift_table(settings, prefix),
        notes=notes,
        unapplied={
            "It is neither CC nor CW. If the slices are mirrored, give --reverse-angles.": (
                [] if direction in ("CC", "CCW", "CW") else [f"Rotation Direction={direction}"]
            ),
            "The slices are turned by that angle against NRecon's.": turns,
            "The pixels are taken as square, so heights may be off by that ratio.": (
                settings.changed({ratio: 1}) if abs((settings.number(ratio) or 1) - 1) > 0.01 else []
            ),
            "If Optical Axis counts the whole camera's lines, give --source-row.": (
                settings.changed({"Image crop origin Y": 0})
            ),
            "The frames are taken as already stitched, on one flat detector.": (
                settings.changed({"Number Of Horizontal Offset Positions": 1})
            ),
            "Values will differ from NRecon's. --hardening takes a polynomial.": (
                settings.changed({"Beam Hardening Correction (%)": 0})
            ),
        },
    )


def _shift_table(settings: Settings, prefix: str) -> Path | None:
    """The file of per-view shifts that the log names, whether it is there or not, or else one beside the frames."""
    folder = settings.path.parent
    names = [PureWindowsPath(value).name for value in settings.values.values() if value.lower().endswith(".csv")]
    if prefix != (settings.text("Filename Prefix") or settings.path.stem):
        names = []
    beside = (folder / f"{prefix}{end}" for end in ("_2DTransform.csv", "_TS.csv", "TS.csv"))
    return folder / names[0] if names else next(filter(Path.is_file, beside), None)
