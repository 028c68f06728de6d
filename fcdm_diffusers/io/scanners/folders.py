"""Laboratory scanners that leave a settings file beside their TIFF projections: Nikon's and Bruker's SkyScan."""

import glob
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..angles.tables import read_angle_file
from ..format import Format, Source
from ..formats import tiff
from ..frames import Angles, Recording, listed
from ..instrument import Instrument, magnitude
from ..series.reading import Series
from ..text import Settings

_SUFFIXES = (".xtekct", ".xtekhelixct", ".log")
_LARGEST_FILE = 2**20


@dataclass(frozen=True)
class _SetUp:
    """What either scanner's file says. Lengths are in millimetres."""

    maker: str
    path: Path
    prefix: str  # of the projections' names
    first_number: int  # in those names
    source_distance: float | None
    detector_distance: float | None
    pixel_size: float | None
    shape: tuple[float | None, float | None]  # rows and columns
    views: float | None
    angles: Callable[[np.ndarray], Angles | None]  # of the frames at these places in the scan, counted from 0
    is_helical: bool
    white_level: float | None = None
    folder: str = ""  # of the projections
    lean: float = 0.0  # of the axis towards the source, in degrees


def describe(recording: Recording, set_up: _SetUp | None = None) -> None:
    """Give a series of frames the geometry and the angles of the settings file beside it, if there is one."""
    set_up = set_up or _find(recording)
    if set_up is None:
        return
    recording.format += f", with {set_up.maker}'s {set_up.path.name}"
    recording.files.append(set_up.path)
    recording.flat_value = set_up.white_level
    source, detector, pixel = set_up.source_distance, set_up.detector_distance, _pixel_size(set_up, recording)
    recording.fan = {"source_distance": source, "detector_distance": detector, "pixel_size": pixel}
    recording.instrument = Instrument(
        pixel_size=magnitude(pixel, 1e-3),
        source_distance=magnitude(source, 1e-3),
        sample_detector_distance=magnitude(detector - source, 1e-3) if source and detector else None,
        is_helical=set_up.is_helical or None,
        sample_name=set_up.prefix or None,
    )
    if (source or 0) >= 20_000:  # how synchrotron data are passed off to the scanner's own reconstruction program
        recording.fan = None
    if abs(set_up.lean) > 2:
        recording.warnings.append(
            f"{set_up.path.name} leans the axis {set_up.lean:g}° towards the source, as in laminography. Rows are "
            "filled as if it stood upright."
        )
    places, own = _places(set_up, recording), recording.read_angles
    recording.read_angles = lambda: _angles(set_up, places, recording) or own()


def read(source: Source) -> Recording:
    """The scan that a settings file describes."""
    path = source.path
    set_up = _parse(path)
    assert set_up is not None
    folders = [path.parent, path.parent / set_up.folder.replace("\\", "/").rstrip("/").rpartition("/")[2]]
    start = glob.escape(set_up.prefix)
    patterns = [
        Path(glob.escape(str(folder)), f"{start}{gap}[0-9]*.[tT][iI][fF]*")
        for folder in folders
        for gap in ("_", "", "?")
    ]
    place = next((pattern for pattern in patterns if glob.glob(str(pattern))), path.parent)
    recording = Series([tiff.FILES]).read_folder(place, source.stack, source.exclude, source.given)
    describe(recording, set_up)
    return recording


def _nikon(settings: Settings, prefix: str) -> _SetUp:
    path = settings.path
    tables = [
        path.with_name(name)
        for name in (f"{prefix}_ctdata.txt", f"{path.stem}_ctdata.txt", "_ctdata.txt", f"{prefix}.ang")
    ]

    def angles(places: np.ndarray) -> Angles | None:
        for table in filter(Path.is_file, tables):
            degrees = read_angle_file(table).values
            if len(degrees) != len(places):
                degrees = np.append(degrees, np.nan)[np.minimum(places, len(degrees))]
            return Angles(degrees, table.name, "degrees")
        step, start = settings.number("AngularStep"), settings.number("InitialAngle") or 0
        return Angles(start + step * places, f"{path.name}'s AngularStep", "degrees") if step else None

    return _SetUp(
        maker="Nikon",
        path=path,
        prefix=prefix,
        first_number=1,
        source_distance=settings.number("SrcToObject"),
        detector_distance=settings.number("SrcToDetector"),
        pixel_size=settings.number("DetectorPixelSizeX"),
        shape=(settings.number("DetectorPixelsY"), settings.number("DetectorPixelsX")),
        views=settings.number("Projections"),
        angles=angles,
        is_helical="heli" in path.suffix.lower(),
        white_level=settings.number("WhiteLevel"),
        folder=settings.text("InputFolderName"),
        lean=settings.number("ObjectTilt") or 0.0,
    )


def _skyscan(settings: Settings) -> _SetUp:
    source, detector = settings.number("Object to Source (mm)"), settings.number("Camera to Source (mm)")
    voxel = settings.number("Image Pixel Size (um)") or settings.number("Scaled Image Pixel Size (um)")
    step, origin = settings.number("Rotation Step (deg)"), f"{settings.path.name}'s Rotation Step"
    return _SetUp(
        maker="SkyScan",
        path=settings.path,
        prefix=settings.text("Filename Prefix") or settings.path.stem,
        first_number=0,
        source_distance=source,
        detector_distance=detector,
        pixel_size=1e-3 * voxel * detector / source if voxel and source and detector else None,
        shape=(settings.number("Number of Rows"), settings.number("Number of Columns")),
        views=settings.number("Number of Files"),
        angles=lambda places: Angles(step * places, origin, "degrees") if step else None,
        is_helical=bool(re.search("spiral|heli", settings.text("Scanning Trajectory"), re.IGNORECASE)),
    )


def _parse(path: Path) -> _SetUp | None:
    if path.suffix.lower() not in _SUFFIXES or not path.is_file() or path.stat().st_size > _LARGEST_FILE:
        return None
    settings = Settings.read(path)
    if path.suffix.lower() != ".log":
        return _nikon(settings, settings.text("Name") or path.stem)
    is_skyscan = any(settings.text(f"{part} to Source (mm)") for part in ("Object", "Camera"))
    return _skyscan(settings) if is_skyscan else None


def _find(recording: Recording) -> _SetUp | None:
    """The settings file that names these frames, or else the only one beside a series of them."""
    first = recording.files[0]
    found: list[_SetUp] = []
    with suppress(PermissionError):
        found += filter(None, map(_parse, sorted(first.parent.iterdir())))
        above = filter(None, map(_parse, sorted(first.resolve().parent.parent.glob("*.xtekct"))))
        found += [each for each in above if each.folder == first.resolve().parent.name]
    named = [each for each in found if first.name.startswith((each.prefix, each.path.stem))]
    if named:
        return max(
            named, key=lambda each: (first.name.startswith(each.path.stem), len(each.prefix), -len(each.path.name))
        )
    if len(found) == 1 and recording.frame_files:
        return found[0]
    if found:
        recording.warnings.append(
            f"Did not use {listed(each.path.name for each in found)}, made for frames of other names, so the beam's "
            "geometry is not known. Give it with --source-distance, --detector-distance and --pixel-size."
        )
    return None


def _pixel_size(set_up: _SetUp, recording: Recording) -> float | None:
    """The frames may have been binned or cropped since the settings were written."""
    (_, rows, columns), (all_rows, all_columns) = recording.projections.shape, set_up.shape
    if not all_columns or all_columns == columns or not set_up.pixel_size:
        return set_up.pixel_size
    binning = round(all_columns / columns)
    is_binned = binning > 1 and columns == all_columns // binning and (not all_rows or rows == all_rows // binning)
    recording.warnings.append(
        f"{set_up.path.name} describes {all_columns:g} columns, and the frames have {columns}: they are taken as "
        f"{f'binned by {binning}' if is_binned else 'cropped'}. If that is wrong, give --pixel-size."
    )
    return set_up.pixel_size * (binning if is_binned else 1)


def _places(set_up: _SetUp, recording: Recording) -> np.ndarray:
    """Where each frame lies in the scan, by the number in its name. Users often keep every nth file."""
    count = recording.projections.shape[0]
    stems = [path.stem.removeprefix(set_up.prefix) for path in recording.frame_files[:: max(count - 1, 1)] if path]
    ends = [int(found[-1]) for stem in stems if (found := re.findall(r"\d+", stem))]
    if len(ends) < 2:
        return np.arange(count)
    return np.rint(np.linspace(ends[0], ends[-1], count)).astype(int) - min(set_up.first_number, ends[0])


def _angles(set_up: _SetUp, places: np.ndarray, recording: Recording) -> Angles | None:
    angles = set_up.angles(places)
    if angles is None or not set_up.views or (angles.origin.endswith((".txt", ".ang")) and set_up.views == len(places)):
        return angles
    counted = (
        f"{set_up.path.name} describes {set_up.views:g} frames, and the numbers of the files run to {places[-1] + 1}"
    )
    if places[-1] > set_up.views + 1:
        raise ValueError(counted)
    if places[-1] + 2 + np.diff(places).max(initial=1) < set_up.views:
        recording.warnings.append(
            f"{counted}, so the scan is taken as cut short. If they were numbered anew, give --angle-range."
        )
    return angles


FORMAT = Format("Nikon .xtekct, SkyScan .log", (), lambda path, start: _parse(path) is not None, read)
