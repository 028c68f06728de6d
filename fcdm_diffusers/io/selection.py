"""Which of a recording's frames are the scan's views, and the angle of each."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..options.reading import Reading, Span
from .angles.units import evenly_spaced, per_frame
from .frames import Angles, Recording, listed
from .pixels import unmarked
from .pixels.screening import Sample
from .pixels.values import COUNTS, as_float, is_wrapped


def parse_span(flag: str, span: Span, count: int) -> range:
    """Some of `count` frames or columns, from "A:B", a slice or a pair."""
    try:
        ends: Any = [int(end) if end.strip() else None for end in span.split(":")] if isinstance(span, str) else span
        ends = (ends.start, ends.stop, ends.step) if isinstance(ends, slice | range) else ends
        wanted = slice(*ends) if len(ends) > 1 else slice(0)
        chosen = range(count)[wanted]
    except (TypeError, ValueError):
        wanted, chosen = slice(0), range(0)
    if not chosen or (wanted.stop or 0) > count:
        raise ValueError(f"{flag} takes A:B within the scan's 0:{count}, not {span}.")
    return chosen


def angles_if_they_fit(recording: Recording, angles: Angles | None) -> np.ndarray | None:
    try:
        return per_frame("", recording, angles)
    except ValueError:
        return None


def over_the_range(recording: Recording, how: Reading, is_view: np.ndarray) -> Angles:
    """The angles of --angle-range. It runs over the stored views, or over each scan of a hyperstack.

    `is_view` marks the recording's projections among the stored frames, which may hold unmarked flats and darks too.
    """
    assert how.angle_range is not None
    if recording.second_series:
        raise ValueError(recording.second_series)
    numbers = np.arange(is_view.sum())
    if recording.time_point_views is not None and not how.assume_still:
        numbers = np.unique(recording.time_point_views[is_view], return_inverse=True)[1]
    angles = evenly_spaced(how.angle_range[0], how.angle_range[1], how.endpoint, numbers.max() + 1)
    return replace(angles, values=angles.values[numbers])


def settle_angles(name: str, recording: Recording, angles: Angles | None) -> tuple[Angles, np.ndarray]:
    """The angles, and one of them for each projection."""
    if recording.second_series and angles_if_they_fit(recording, angles) is None:
        raise ValueError(recording.second_series)
    written = per_frame(name, recording, angles)
    assert angles is not None
    return angles, written


def keep_projections(recording: Recording, keep: np.ndarray) -> None:
    """Narrow a recording to some of its projections."""
    places = np.cumsum(keep) - 1
    recording.absent = {int(places[view]): reason for view, reason in recording.absent.items() if keep[view]}
    recording.projections = recording.projections.pick(keep)
    among = np.ones(len(keep), bool) if recording.among is None else recording.among.copy()
    among[among.copy()] = keep
    recording.among = among
    if len(recording.frame_files) == len(keep):
        recording.frame_files = [file for file, kept in zip(recording.frame_files, keep, strict=True) if kept]
    if recording.shifts is not None:
        recording.shifts = recording.shifts[keep]
    recording.instrument = recording.instrument.of_views(keep, len(keep))


def take_out_references(recording: Recording, sample: Sample, how: Reading) -> np.ndarray:
    """Move the flats and darks that lie unmarked among the projections to their own lists. Returns what is kept."""
    count = len(sample.pixels)
    keep = np.ones(count, bool)
    present = np.setdiff1d(np.arange(count), list(sample.lost)).astype(int)
    if (
        (how.values or recording.values) not in (None, COUNTS)
        or len(recording.projections.axes) == 2
        or not len(present)
    ):
        return keep
    pixels = sample.pixels[present]
    flats, darks = unmarked.among_views(as_float(pixels, is_wrapped(pixels)))
    if pixels.dtype.kind == "u":
        flats &= ~(pixels == np.iinfo(pixels.dtype).max).all((1, 2))
    ends = np.zeros(len(present), bool)
    for run in unmarked.runs_of(flats | darks):
        ends[run] = run[0] == 0 or run[-1] == len(present) - 1
    if recording.flats:  # so an empty frame in mid-scan is more likely a view that went wrong
        flats, darks = flats & ends, darks & ends
    if not flats.any():
        return keep

    taken = []
    for role, found in [("flats", flats), ("darks", darks)]:
        if found.any():
            known = getattr(recording, role)  # Those that a key marks among the projections are all that there are.
            complete = known and (getattr(how, role) is not None or known[0].array is recording.projections.array)
            if not complete and not (role == "darks" and recording.dark_value is not None):
                known.append(recording.projections.pick(present[found]))
                recording.lost_references.pop(role, None)
            taken.append(f"{listed(_spans(present[found]))} as {role}")
    views = present[~flats & ~darks]
    keep[present[flats | darks]] = False
    # Numbers that were skipped between the references and the views are no lost views.
    keep[: views[0]] &= not ends[0]
    keep[views[-1] + 1 :] &= not ends[-1]
    recording.warnings.append(
        f"Took frames {' and '.join(taken)}, by their pixels; the other {keep.sum()} are the views. "
        "If that is wrong, give --keep-odd-frames."
    )
    keep_projections(recording, keep)
    return keep


def unusable_ends(recording: Recording, usable: np.ndarray, numbers: np.ndarray, how: Reading) -> list[str]:
    """A warning for --angle-range, if the first or last frames hold no view: they may never have been one.

    `numbers` are those of the projections among the stored frames.
    """
    assert how.angle_range is not None
    count = recording.projections.shape[0]
    ends = np.setdiff1d(np.r_[: usable[0], usable[-1] + 1 : count], list(recording.absent)).astype(int)
    if not len(ends):
        return []
    step = (how.angle_range[1] - how.angle_range[0]) / max(usable[-1] - usable[0] + 1 - how.endpoint, 1)
    start, stop = how.angle_range[0] - step * usable[0], how.angle_range[1] + step * (count - 1 - usable[-1])
    return [
        f"Frames {listed(_spans(numbers[ends]))} hold no view, and --angle-range counts them as lost ones. If they are "
        f"darks or flats, every angle is off. Then give --frames {numbers[usable[0]]}:{numbers[usable[-1]] + 1} "
        f"--angle-range {start:.8g} {stop:.8g}, which spreads the range that you gave over the others."
    ]


def _spans(frames: np.ndarray) -> list[str]:
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
