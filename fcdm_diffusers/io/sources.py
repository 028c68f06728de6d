"""A scan's projections, flats, darks and angles, from its own files or from those that the options name."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..options.reading import Reading
from . import formats
from .angles.headers import from_headers
from .angles.units import ANGLE_ADVICE
from .format import Source
from .frames import Angles, DamagedError, Frames, Recording
from .limits import check_claim, check_shape


def read_recording(path: Path, entry: str | None, stack: ExitStack, how: Reading) -> Recording:
    given: dict[str, list[Frames] | float] = {}
    files: list[Path] = []
    for role, places in [("flats", how.flats), ("darks", how.darks)]:
        several = list(places) if isinstance(places, Sequence) and not isinstance(places, str) else [places]
        if len(several) == 1 and (level := _as_level(several[0], role)) is not None:
            given[role] = level
        elif any(several):
            stacks = given[role] = []
            for file, dataset in (formats.split_place(str(place)) for place in several):
                frames, found = formats.read_references(Source(file, stack, dataset, how=how), role)
                stacks += frames
                files += found
    recording = formats.read(Source(path, stack, entry, files, list(given), how))
    recording.files += files
    for role, value in given.items():
        setattr(recording, role, value if isinstance(value, list) else [])
        setattr(recording, f"{role[:-1]}_value", None if isinstance(value, list) else value)
        recording.lost_references.pop(role, None)
    for stacks in (recording.flats, recording.darks):
        stacks[:] = map(recording.like_the_projections, stacks)
    _check_claims(path, recording)
    return recording


def _check_claims(path: Path, recording: Recording) -> None:
    """Whatever the format, the frames that are said to be there must fit into the files."""
    size = sum(file.stat().st_size for file in {*recording.files} if file.is_file())
    for frames in (recording.projections, *recording.flats, *recording.darks):
        count, rows, columns = frames.shape
        if frames is recording.projections:
            count -= len(recording.absent)
        try:
            check_claim(path, count * rows * columns * frames.array.dtype.itemsize, "frames", True, size)
        except DamagedError:
            check_shape(path, *frames.shape)  # which says more, if it fails too
            raise


def _as_level(place: object, role: str) -> float | None:
    """The number that stands for all flats or darks, unless there is a file of that name."""
    try:
        level = float(str(place))
    except ValueError:
        return None
    if isinstance(place, str | os.PathLike) and Path(place).exists():
        return None
    if not np.isfinite(level) or (role == "flats" and level <= 0):
        raise ValueError(f"--{role} takes files or a level in counts, not {place}.")
    return level


def read_angles(name: str, recording: Recording, how: Reading) -> Angles | None:
    if how.angles is not None:
        recording.files.append(formats.split_place(how.angles)[0])
        return formats.read_angles(how.angles, how.angle_column)
    if how.angle_key is not None:
        if recording.read_headers is None:
            raise ValueError(f"--angle-key names a key in the headers of a folder's files, and {name} has none.")
        return from_headers(name, recording.read_headers(), how.angle_key)
    try:
        return recording.read_angles()
    except (ValueError, OSError) as error:
        kind = OSError if isinstance(error, OSError) else ValueError
        raise kind(f"{str(error).rstrip('.')}. {ANGLE_ADVICE}") from error


def directed(angles: np.ndarray, recording: Recording, how: Reading) -> np.ndarray:
    """The angles with the sign under which they grow as the sample turns clockwise, seen from above."""
    is_given = how.angles is not None or how.angle_range is not None
    has_its_sign = is_given and np.median(np.diff(angles[np.isfinite(angles)])) < 0
    reason = None if has_its_sign else recording.counter_clockwise
    if sense := recording.instrument.sense:  # it holds for the file's own angles and axes
        is_known = not is_given and how.angle_key is None and how.axes is None
        turned = -sense if how.reverse_angles else sense
        recording.instrument = replace(recording.instrument, sense=turned if is_known else None)
    if reason and not how.reverse_angles:
        recording.notes.append(f"The angles are negated, as {reason} (--reverse-angles undoes that).")
    elif how.reverse_angles and not reason:
        recording.notes.append("The angles are negated, as asked.")
    else:
        return angles
    return 0 - angles
