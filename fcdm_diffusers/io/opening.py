"""From a path and the user's options to a `Scan`."""

import os
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.motion import Motion
from ..options.declaring import takes
from ..options.reading import Reading
from . import curved, formats, selection, sources, trajectory, turns, vectors
from .angles.units import counter_warnings, in_radians
from .axes import settle_axes
from .fan import LENGTHS, settle_fan
from .frames import Angles, Recording
from .limits import MIN_COLUMNS, MIN_VIEWS, check_shape
from .pixels.inspection import inspect_frames
from .pixels.phase import settle_paganin
from .pixels.rows import DetectorRows
from .pixels.screening import Sample, read_sample
from .processing import Processing
from .scan import Scan, ScanWarning
from .window import Window


@takes(Reading)
def open_scan(path: str | os.PathLike[str], *, series: int | bool = False, **options: Any) -> Scan:
    """Open a scan in any known format, reading only a few rows of it.

    Args:
        path: A file, a folder of frames, a pattern such as "scan/proj_*.tif", or "FILE::DATASET".
        series: Take time points, and turns that differ, as a time series; a number gives the views of each of its
            frames. `recording.views_per_frame` then says what it is.

    Warns:
        ScanWarning: For each of `Scan.warnings`.

    Raises:
        ValueError: The scan is ambiguous or beyond the limits. The message names the option that settles it.
        OSError: A file is missing or damaged.
    """
    how = Reading.among(options)
    name, (path, inner) = str(path), formats.split_place(path)
    if inner is not None and how.entry is not None:
        raise ValueError(f"Give {path}::DATASET or --entry, not both.")
    arc = how.angle_range is not None
    with ExitStack() as stack:
        recording = sources.read_recording(path, inner or how.entry, stack, how)
        poses = vectors.stated_poses(recording, how)
        if not how.assume_still:
            trajectory.refuse_unapplied(name, recording)
        found = vectors.as_numbers(poses) if poses else None if arc else sources.read_angles(name, recording, how)
        found = turns.with_time_points(name, recording, found)
        axes_in_doubt = settle_axes(name, recording, how.axes, found) and not recording.flats
        check_shape(name, *recording.projections.shape)
        count, rows, columns = recording.projections.shape
        chosen = np.ones(count, bool)
        if how.frames is not None or how.assume_still or series is not True:
            recording.views_per_frame = None if isinstance(series, bool) else series
        if how.frames is not None:
            chosen = np.isin(np.arange(count), selection.parse_span("--frames", how.frames, count))
        elif recording.time_points and not (how.assume_still or recording.views_per_frame):
            raise ValueError(recording.time_points)
        _check_size(name, chosen.sum(), rows, columns)
        window = Window.of(how, rows, columns)
        center, fan = (None, None) if poses else _geometry(name, recording, how, window)
        paganin = settle_paganin(name, how, recording, fan, window.shape[0]) if how.paganin else None

        recording.sample_may_leave = bool(
            poses or how.pitch or recording.pitch or trajectory.rises(recording.instrument)
        )
        sample, found, numbers = _choose_views(name, recording, found, chosen, how)
        recording.numbers = numbers
        if poses and found:
            posed = vectors.trajectory_of(name, recording, poses, found, window, how)
            planned, angle_note = posed.angles, "The views' poses are those of the vectors."
        else:
            posed, (planned, angle_note) = None, _angles(name, recording, found, how)
        no_angle = dict.fromkeys(np.flatnonzero(np.isnan(planned)).tolist(), "no angle")
        recording.absent = no_angle | recording.absent

        inspection = inspect_frames(name, recording, sample, how.values, how.keep_odd_frames, axes_in_doubt)
        usable, count = inspection.usable, len(planned)
        recording.warnings += selection.unusable_ends(recording, usable, numbers, how) if arc and chosen.all() else []
        if how.assume_still:
            recording.instrument = recording.instrument.as_one_circle()
        elif posed is None:
            trajectory.apply_flags(name, recording, how)
            recording.instrument = trajectory.settle(name, recording, planned, usable)
            if recording.instrument.is_one_circle and not recording.views_per_frame:
                change, size = turns.compare(planned[usable], usable, inspection.coarse, fan is None)
                recording.views_per_frame = size
                if not (series and size):
                    recording.warnings += turns.warnings_of(name, change, planned[usable], numbers[usable])
        of_views = recording.instrument.of_views(usable, count)
        way = posed.select(usable) if posed else trajectory.stage_of(name, of_views, how, fan is not None)
        if way and (how.independent_rows or how.beam == "fan"):
            raise ValueError(f"The rays of {name} cross many slices: leave out --independent-rows and --beam fan.")
        shape = f"{count} views × {rows} rows × {columns} columns of {recording.projections.array.dtype.name}"
        notes = [f"{name}: {recording.format}, {shape}.", *recording.notes, angle_note, *inspection.notes]
        for warning in recording.warnings:
            warnings.warn(warning, ScanWarning, stacklevel=3)
        views = recording.projections.pick(usable)
        detector = DetectorRows(views, inspection.correction, np.argsort(planned[usable]))
        scan = Scan(
            path=path,
            angles=planned[inspection.usable],
            rows=window.shape[0],
            columns=window.shape[1],
            center=center,
            values=inspection.correction.kind,
            notes=[*notes, *(f"Warning: {warning}" for warning in recording.warnings)],
            frames=views,
            inspection=inspection,
            open_files=stack,
            files=list(dict.fromkeys(recording.files)),
            planned_angles=planned[np.isfinite(planned)],
            recording=recording,
            warnings=recording.warnings,
            fan=fan,
            processing=Processing(detector, window, paganin, _motion(recording, usable, window)),
            reading=how,
            trajectory=way,
        )
        scan = curved.flattened(scan) if scan.instrument.is_curved else scan
        scan.notes[1:1] = [] if scan.is_circular else [trajectory.described(scan.geometry)]
        return replace(scan, open_files=stack.pop_all())


def _angles(name: str, recording: Recording, found: Angles | None, how: Reading) -> tuple[np.ndarray, str]:
    """Radians for each projection, or NaN; and a note on them."""
    arc = how.angle_range is not None
    found, written = selection.settle_angles(name, recording, found)
    planned, note = in_radians(name, written, found, "degrees" if arc else how.angle_units)
    recording.warnings += [] if arc or how.angle_units else counter_warnings(written, found)
    return sources.directed(planned, recording, how), note


def _geometry(
    name: str, recording: Recording, how: Reading, window: Window
) -> tuple[float | None, dict[str, float] | None]:
    """The axis, the fan and the recording's instrument, from the detector's own pixels into the window's."""
    center = recording.center if how.center is None else how.center
    if center is not None and not 0 <= window.column(center) <= window.shape[1] - 1:
        first, last = (window.detector_column(column) for column in (0, window.shape[1] - 1))
        where = "the detector" if how.columns is None else "the columns that are kept"
        raise ValueError(f"The axis at {center:g} is off {where}: --center takes {first:g} to {last:g}.")
    lengths = {key: length for key in LENGTHS if (length := getattr(how, key)) is not None}
    fan = settle_fan(name, recording, lengths, how.parallel)
    source = {key: at for key in ("source_row", "source_column") if (at := getattr(how, key)) is not None}
    is_curved = (how.curved or recording.instrument.is_curved) and not how.parallel
    if fan is None and (how.beam or source or is_curved):
        needing = "A curved detector needs" if is_curved else "--beam, --source-row and --source-column need"
        raise ValueError(
            f"{needing} a source, and {name} is read as a parallel beam. Give --source-distance, --detector-distance "
            "and --pixel-size."
        )
    recording.instrument = window.instrument(replace(recording.instrument, is_curved=is_curved or None, **source))
    recording.notes += [] if window.is_whole else [window.note()]
    fan = fan and fan | {"pixel_size": fan["pixel_size"] * window.bin}
    return None if center is None else window.column(center), fan


def _motion(recording: Recording, usable: np.ndarray, window: Window) -> Motion:
    """The shifts that the scanner measured."""
    if recording.shifts is None or not (shifts := np.nan_to_num(recording.shifts[usable])).any():
        return Motion()
    return Motion(shifts=shifts / (window.bin, window.row_bin))


def _check_size(name: str, count: int, rows: int, columns: int) -> None:
    if count < MIN_VIEWS or columns < MIN_COLUMNS:
        raise ValueError(
            f"{name} has {count} views of {columns} columns: at least {MIN_VIEWS} views and {MIN_COLUMNS} columns "
            "are needed. If its axes are in another order, give --axes."
        )


def _choose_views(
    name: str, recording: Recording, angles: Angles | None, chosen: np.ndarray, how: Reading
) -> tuple[Sample, Angles | None, np.ndarray]:
    """Narrow the recording to the `chosen` frames, less any flats and darks that lie unmarked among them.

    Returns a sample of those that are left, their angles, and their numbers among the stored frames.
    """
    arc, numbers = how.angle_range is not None, np.arange(len(chosen))
    lacks_flats = not (recording.flats or recording.flat_value) and recording.projections.array.dtype.kind != "f"
    if not (arc or lacks_flats or chosen.all()):  # otherwise those that are not chosen matter too
        angles, numbers = _narrow(recording, angles, chosen), numbers[chosen]
    if angles is None and not arc:  # before the frames are read, which takes a while
        selection.settle_angles(name, recording, angles)
    sample = read_sample(recording.projections, recording.absent)
    fitting, is_view = selection.angles_if_they_fit(recording, angles), np.ones(len(numbers), bool)
    all_are_views = recording.sample_may_leave and (arc or fitting is not None)
    if not (how.keep_odd_frames or all_are_views) and (fitting is None or not recording.flats):
        is_view = selection.take_out_references(recording, sample, how)
        sample, numbers = sample.pick(is_view), numbers[is_view]
        angles = angles if angles is None or fitting is None else replace(angles, values=fitting[is_view])
    if arc:
        angles = selection.over_the_range(recording, how, is_view)
    if not (keep := chosen[numbers]).all():
        _check_size(name, keep.sum(), *recording.projections.shape[1:])
        sample, angles, numbers = sample.pick(keep), _narrow(recording, angles, keep), numbers[keep]
    return sample, angles, numbers


def _narrow(recording: Recording, angles: Angles | None, keep: np.ndarray) -> Angles | None:
    """Apply --frames. The angles may be those of all frames, or of the chosen ones."""
    fitting = selection.angles_if_they_fit(recording, angles)
    selection.keep_projections(recording, keep)
    return angles if angles is None or fitting is None else replace(angles, values=fitting[keep])
