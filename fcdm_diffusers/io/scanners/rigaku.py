"""Rigaku's Recon.mnri, with its frames without a header and its Angle.prm."""

from pathlib import Path, PureWindowsPath

import numpy as np

from ..angles.tables import read_angle_file
from ..frames import Angles, DamagedError
from ..series.files import FrameFiles, Layout, uncompressed
from ..text import Settings
from .set_up import SetUp, at_places

NAMES = ("*.mnri",)
_TYPES = {"raw16": "<u2", "raw8": "u1"}


def parse(settings: Settings) -> SetUp | None:
    if not settings.text("XSrcObjectDist"):
        return None
    path, views, arc = settings.path, settings.number("FrameCount"), settings.number("TotalAngle")
    rows, columns = settings.number("FrameHeight") or 0, settings.number("FrameWidth") or 0
    if rows < 1 or columns < 1:
        raise ValueError(f"{path} does not give the frames' size, FrameWidth and FrameHeight.")
    width = (settings.number("FrameLengthWidth") or 0) / columns
    height = (settings.number("FrameLengthHeight") or 0) / rows or width
    suffix, folder = f".{settings.text('ImageFileExt') or 'raw'}", PureWindowsPath(settings.text("FrameFolder")).name
    files = _files(settings.text("ImageFormat") or "Raw16", suffix, (int(rows), int(columns)))
    if lies_on_its_side := _columns_across(path.with_name("Recon.prm")) == rows != columns:
        rows, columns, width, height = columns, rows, height, width

    def angles(places: np.ndarray) -> Angles | None:
        if (table := path.with_name("Angle.prm")).is_file():
            return Angles(at_places(np.rad2deg(read_angle_file(table).values), places), table.name, "degrees")
        start = settings.number("InitAngle") or 0
        return Angles(start + arc * places / views, f"{path.name}'s TotalAngle", "degrees") if arc and views else None

    names = {"flats": settings.text("BrightFrameName"), "darks": settings.text("DarkFrameName")}
    places = [
        (role, path.parent / home / f"{Path(name).stem}{suffix}")
        for role, name in names.items()
        for home in ("", folder)
    ]
    is_corrected, flip = settings.text("GainCalibNeed").lower() == "none", settings.text("ImageFlipNeed")
    return SetUp(
        maker="Rigaku",
        path=path,
        prefix=settings.text("FrameBaseName"),
        first_number=0,
        folder=folder,
        files=files,
        references={role: file for role, file in places if file.is_file() and not is_corrected},
        quarter_turns=int(lies_on_its_side),
        views=views,
        shape=(rows, columns),
        source_distance=settings.number("XSrcObjectDist"),
        detector_distance=settings.number("XSrcDetectDist"),
        pixel_size=width or None,
        aspect=height / width if width else 1.0,
        angles=angles,
        counter_clockwise=f"{path.name} has AntiClkRotDir" if settings.number("AntiClkRotDir") else None,
        row_offset=settings.number("OffsetVertical") or None,
        is_corrected=is_corrected,
        other_geometry=settings.changed({"TomoTheta": 90}) if settings.number("TomoTheta") else [],
        notes=["The frames lie on their side, by Recon.prm, and are turned clockwise."] if lies_on_its_side else [],
        unapplied={
            "If the slices are mirrored, give --reverse-angles.": (
                [] if flip.lower() in ("", "none") else [f"ImageFlipNeed={flip}"]
            )
        },
    )


def _columns_across(path: Path) -> float | None:
    """The detector's pixels across the axis, by the reconstruction's own settings, which have comments."""
    count = Settings.read(path).text("DET_NU").partition("#")[0].strip() if path.is_file() else ""
    return float(count) if count.isdecimal() else None


def _files(kind: str, suffix: str, frame: tuple[int, int]) -> FrameFiles | None:
    """One frame a file, after any header. None for frames in a format of their own, such as BMP."""
    if (name := _TYPES.get(kind.lower())) is None:
        return None
    size = frame[0] * frame[1] * (dtype := np.dtype(name)).itemsize

    def layout(path: Path) -> Layout:
        if not 0 <= (header := path.stat().st_size - size) < size:
            raise DamagedError(f"{path} has {size + header:,} bytes, and a frame of the scan has {size:,}.")
        return Layout(1, frame, dtype, header)

    return uncompressed("Raw", (suffix.lower(),), layout)
