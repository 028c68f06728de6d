"""What a scanner's settings file says, in terms common to all makers, and what that makes of its frames."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...options.reading import Reading
from ..frames import Angles, Frames, Recording, listed
from ..instrument import FAR_SOURCE, Instrument, magnitude, per_projection
from ..series.files import FrameFiles, changed
from . import drift, source_row

_MOST_DRIFT = 0.2  # of the air's level


@dataclass(frozen=True, kw_only=True)
class SetUp:
    """Lengths are in millimetres. Offsets are in pixels from the detector's middle, towards higher indices.

    The shape and the offsets are those of the frames after their `flips` and then their `quarter_turns`.
    """

    maker: str
    path: Path
    prefix: str  # of the projections' names
    first_number: int  # in those names
    folder: str = ""  # of the projections
    files: FrameFiles | None = None  # of frames that only this file describes
    references: dict[str, Path] = field(default_factory=dict)  # "flats" and "darks", if their names would not tell
    flips: tuple[bool, bool] = (False, False)  # of the rows and of the columns
    quarter_turns: int = 0  # clockwise
    views: float | None
    shape: tuple[float | None, float | None]  # rows and columns
    source_distance: float | None
    detector_distance: float | None
    pixel_size: float | None
    voxel_size: float | None = None  # for a file that may lack a distance
    aspect: float = 1.0  # a pixel's height over its width
    angles: Callable[[np.ndarray], Angles | None]  # of the frames at these places in the scan, counted from 0
    counter_clockwise: str | None = None  # why the angles grow that way
    counts_from_the_corner: bool = False  # the offsets are from the first pixel instead
    row_offset: float | None = None  # of the source. The views may overrule its sign.
    column_offset: float | None = None
    axis_offset: float | None = None
    tilt: float | None = None  # degrees
    sense: int | None = None  # with the angles as they are handed on
    moves: dict[str, np.ndarray] = field(default_factory=dict)  # by `Instrument`'s names for them, and by place
    pitch: float | None = None  # as `Recording` counts it
    lean: float | None = None  # degrees, as `Instrument` counts them
    other_geometry: list[str] = field(default_factory=list)  # settings for which the scan is refused
    is_helical: bool = False
    white_level: float | None = None
    air: np.ndarray | None = None  # the white level of each view, by place
    is_corrected: bool = False  # the flats and darks in its folder have been applied already
    unusable: list[int] = field(default_factory=list)  # places
    shift_table: Path | None = None
    unapplied: dict[str, list[str]] = field(default_factory=dict)  # settings, by what comes of leaving them out
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def apply(set_up: SetUp, recording: Recording, how: Reading) -> None:
    """Give a series of frames the geometry, the values and the angles of their settings file."""
    name = set_up.path.name
    recording.format += f", with {set_up.maker}'s {name}"
    recording.files.append(set_up.path)
    recording.notes += set_up.notes
    recording.warnings += set_up.warnings
    for effect, settings in set_up.unapplied.items():
        recording.warnings += [f"Not applied from {name}: {listed(settings, 12)}. {effect}"] if settings else []
    recording.flat_value, recording.counter_clockwise = set_up.white_level, set_up.counter_clockwise
    recording.pitch = set_up.pitch and 1e-3 * set_up.pitch
    recording.other_geometry += [f"{listed(set_up.other_geometry)} in {name}"] if set_up.other_geometry else []
    if set_up.is_corrected:
        recording.flats, recording.darks, recording.lost_references = [], [], {}
        for lines in (recording.notes, recording.warnings):
            lines[:] = [line for line in lines if not line.startswith("Taken as ")]

    places, own = _places(set_up, recording), recording.read_angles
    recording.read_angles = lambda: _angles(set_up, places, recording) or own()
    for view in np.flatnonzero(np.isin(places, set_up.unusable)).tolist():
        recording.absent.setdefault(view, "rejected by the scanner")
    _set_upright(set_up, recording)
    _level_the_air(set_up, recording, places)
    binning = _binning(set_up, recording)
    recording.instrument = instrument = _instrument(set_up, recording.projections.shape, binning, places)
    source, pixel = set_up.source_distance, set_up.pixel_size and set_up.pixel_size * (binning or 1)
    if (source or 0) < 1e3 * FAR_SOURCE:  # which is how synchrotron data are passed off to the scanner's own program
        recording.fan = {"source_distance": source, "detector_distance": set_up.detector_distance, "pixel_size": pixel}
    if set_up.shift_table:
        drift.read_shifts(set_up.shift_table, recording, places, set_up.angles, binning or 1)
    is_cone = recording.fan and not (how.parallel or how.independent_rows) and how.beam != "fan"
    if is_cone and not set_up.counts_from_the_corner and instrument.source_row is not None and how.source_row is None:
        source_row.settle(name, recording, lambda: set_up.angles(places))


def _set_upright(set_up: SetUp, recording: Recording) -> None:
    def upright(frames: Frames) -> Frames:
        rows, columns = (-1 if flip else 1 for flip in set_up.flips)
        return changed(frames, lambda _, frame: np.rot90(frame[::rows, ::columns], -set_up.quarter_turns))

    if any(set_up.flips) or set_up.quarter_turns % 4:
        recording.projections, recording.like_the_projections = upright(recording.projections), upright


def _level_the_air(set_up: SetUp, recording: Recording, places: np.ndarray) -> None:
    """Scale each view to the one white level. The scanner watches the air in a window, which the sample may enter."""
    if set_up.air is None or not set_up.white_level:
        return
    shares = at_places(set_up.air, places) / set_up.white_level
    (known,) = np.nonzero(shares > 0)
    if not len(known) or (drift := np.abs(shares[known] - 1).max()) < 1e-3:
        return
    if drift > _MOST_DRIFT:
        recording.notes.append(f"The air that the scanner noted for each view is up to {drift:.0%} off, and not used.")
        return
    gains = np.float32(1) / np.interp(range(len(shares)), known, shares[known]).astype(np.float32)
    recording.projections = changed(recording.projections, lambda view, frame: frame * gains[view], np.float32)
    recording.notes.append(f"Each view has its own level of air, as the scanner noted it: up to {drift:.1%} off.")


def _instrument(set_up: SetUp, shape: tuple[int, int, int], binning: int | None, places: np.ndarray) -> Instrument:
    def index(offset: float | None, size: int) -> float | None:
        if offset is None or binning is None:
            return None
        return (offset + 0.5) / binning - 0.5 if set_up.counts_from_the_corner else (size - 1) / 2 + offset / binning

    def moves(name: str) -> tuple[float, ...] | None:
        table = set_up.moves.get(name)
        return None if table is None else per_projection(at_places(table, places), 1e-3)

    source, detector = set_up.source_distance, set_up.detector_distance
    pixel = magnitude(set_up.pixel_size, 1e-3 * (binning or 1))
    return Instrument(
        pixel_size=pixel,
        pixel_height=pixel and magnitude(set_up.aspect, pixel) if set_up.aspect != 1 else None,
        sample_pixel_size=None if pixel else magnitude(set_up.voxel_size, 1e-3 * (binning or 1)),
        source_distance=magnitude(source, 1e-3),
        sample_detector_distance=magnitude(detector - source, 1e-3) if source and detector else None,
        is_helical=set_up.is_helical or None,
        sample_name=set_up.prefix or None,
        source_row=index(set_up.row_offset, shape[1]),
        source_column=index(set_up.column_offset, shape[2]),
        axis_column=index(set_up.axis_offset, shape[2]),
        axis_tilt=set_up.tilt,
        sense=set_up.sense,
        heights=moves("heights"),
        sideways=moves("sideways"),
        depths=moves("depths"),
        leans=per_projection(np.full(len(places), np.deg2rad(set_up.lean))) if set_up.lean else None,
    )


def _binning(set_up: SetUp, recording: Recording) -> int | None:
    """By how much the frames were binned since the settings were written. None if they were cropped."""
    (_, rows, columns), (all_rows, all_columns) = recording.projections.shape, set_up.shape
    all_columns = all_columns or columns
    binning = max(round(all_columns / columns), 1)
    is_binned = columns == all_columns // binning and (not all_rows or rows == all_rows // binning)
    if binning > 1 or not is_binned:
        way = f"binned by {binning}" if is_binned else "cropped, with the source level with their middle"
        recording.warnings.append(
            f"{set_up.path.name} describes {all_rows or rows:g} rows and {all_columns:g} columns, and the frames have "
            f"{rows} and {columns}: they are taken as {way}. If that is wrong, give --pixel-size and --source-row."
        )
    return binning if is_binned else None


def _places(set_up: SetUp, recording: Recording) -> np.ndarray:
    """Where each frame lies in the scan, by the number in its name. Users often keep every nth file."""
    count = recording.projections.shape[0]
    stems = [path.stem.removeprefix(set_up.prefix) for path in recording.frame_files[:: max(count - 1, 1)] if path]
    ends = [int(found[-1]) for stem in stems if (found := re.findall(r"\d+", stem))]
    if len(ends) < 2:
        return np.arange(count)
    return np.rint(np.linspace(ends[0], ends[-1], count)).astype(int) - min(set_up.first_number, ends[0])


def at_places(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From a table of the whole scan, or of just the frames that are there. NaN for those beyond its end."""
    return table if len(table) == len(places) else np.append(table, np.nan)[np.minimum(places, len(table))]


def _angles(set_up: SetUp, places: np.ndarray, recording: Recording) -> Angles | None:
    angles = set_up.angles(places)
    if (
        angles is None
        or not set_up.views
        or (angles.origin.endswith((".txt", ".ang", ".pcp", ".prm")) and set_up.views == len(places))
    ):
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
