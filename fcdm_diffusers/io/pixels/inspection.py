"""What a few rows of every frame tell of a whole scan."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..frames import DamagedError, Frames, Recording, listed
from ..limits import MIN_VIEWS, check_shape
from . import screening
from .correction import Correction, settle
from .gaps import dead_columns, is_flagged_row
from .values import LINE_INTEGRALS, LOG_TRANSMISSION, as_float, is_wrapped


@dataclass(frozen=True)
class Inspection:
    correction: Correction  # of the usable frames
    usable: np.ndarray  # indices of frames
    rows_by_contrast: list[int]  # the sampled rows, those with the most structure first
    digest: str  # of the sampled pixels
    notes: list[str]
    coarse: np.ndarray  # (usable views, sampled rows, a few bins) of finite line integrals
    stored: np.ndarray  # the sampled rows of a few views, as they are stored


def inspect_frames(
    name: str, recording: Recording, sampled: screening.Sample, kind: str | None, keep_odd: bool, in_doubt: bool
) -> Inspection:
    """Settle the correction and find the usable frames. `in_doubt`: nothing bears out the order of the axes."""
    frames = recording.projections
    sample, rows, lost = sampled.pixels, sampled.rows, sampled.lost | recording.absent
    wrapped = (kind or recording.values) not in (LINE_INTEGRALS, LOG_TRANSMISSION) and _has_wrapped(
        sample, recording, rows
    )
    blank = screening.blank_frames(as_float(sample, wrapped))
    lost = dict.fromkeys(np.flatnonzero(blank).tolist(), "blank") | lost
    usable = _remaining(name, len(sample), lost)

    values = as_float(sample, wrapped)
    frozen = np.array(
        [dead_columns(values[usable, at]) | is_flagged_row(sample[usable, at]) for at in range(sample.shape[1])]
    )
    if np.isnan(values[usable][:, ~frozen]).all():
        frozen[:] = False
    values[:, frozen] = np.nan
    if in_doubt and len(frames.axes) == 2 and screening.sinogram_looks_transposed(as_float(sample[usable, 0], wrapped)):
        raise _transposed(name, frames)
    correction, notes = settle(name, recording, values[usable], rows, kind, wrapped)
    of_intensity = correction.kind != LINE_INTEGRALS
    corrected = correction(values, rows)
    integrals = corrected.copy()
    if of_intensity:
        correction = correction.counting(corrected[usable], rows)
        for at, beam in enumerate(correction.photons(rows, frozen.shape)):
            integrals[usable, at] = correction.integrals(corrected[usable, at], beam, frozen[at])[0]
        gain = np.nan_to_num(correction.gain(rows)[0])
        integrals[:, np.broadcast_to(gain < 0.05 * np.percentile(gain, 95), integrals.shape[1:])] = np.nan
    if in_doubt and len(frames.axes) == 3 and screening.stack_looks_transposed(integrals[usable]):
        raise _transposed(name, frames)
    odd = {} if keep_odd else screening.odd_frames(integrals[usable], of_intensity, recording.sample_may_leave)
    lost |= {int(usable[index]): reason for index, reason in odd.items()}
    usable = _remaining(name, len(sample), lost)
    if lost:
        override = " --keep-odd-frames keeps those that hold data." if odd else ""
        notes.append(f"Missing views ({len(lost)} of {len(sample)}): {_by_reason(lost)}.{override}")

    if of_intensity and correction.flats is not None:
        recording.warnings += _brighter_than_the_flats(np.where(np.isnan(integrals), 0, corrected)[usable])

    smooth = median_filter(np.nan_to_num(integrals[usable[:: len(usable) // 64 + 1]]), size=(1, 1, 5))
    ranking = np.argsort(-smooth.std(2).mean(0), kind="stable")
    rows_by_contrast = [range(frames.shape[1])[rows][index] for index in ranking]
    digest = hashlib.sha256(sample.data).hexdigest()
    coarse, stored = _coarse(integrals[usable]), sample[usable[:: len(usable) // 16 + 1]]
    return Inspection(correction.pick(usable), usable, rows_by_contrast, digest, notes, coarse, stored)


def _coarse(integrals: np.ndarray) -> np.ndarray:
    measured = np.isfinite(integrals)
    sums, shares = (screening.binned(each, 32) for each in (np.where(measured, integrals, 0), measured))
    return sums / np.maximum(shares, 1e-6)


def _brighter_than_the_flats(transmission: np.ndarray) -> list[str]:
    air = float(np.percentile(np.median(screening.binned(np.minimum(transmission, 150), 16), 0), 90))
    advice = "They may be of another exposure or run: give the right ones with --flats."
    return [f"The projections are up to {air:.2g} times as bright as the flats. {advice}"] if air > 1.25 else []


def _transposed(name: str, frames: Frames) -> ValueError:
    usual, other = ":".join(frames.axes), ":".join(frames.swapped_axes)
    return ValueError(
        f"{name}, of shape {frames.array.shape}, seems to have its axes in the order {other}. "
        f"Give --axes {other} if so, and --axes {usual} if not."
    )


def _has_wrapped(sample: np.ndarray, recording: Recording, rows: slice) -> bool:
    if is_wrapped(sample):
        return True
    for flats in recording.flats[-1:]:
        if flats.array.dtype.kind == "i" and len(flats.axes) == 3:
            try:
                check_shape(flats.name, *flats.shape)
                return is_wrapped(flats.pick(slice(-1, None)).read(rows))
            except DamagedError:  # reported when the flats are averaged
                return False
    return False


def _remaining(name: str, count: int, lost: dict[int, str]) -> np.ndarray:
    usable = np.setdiff1d(np.arange(count), list(lost)).astype(int)
    if len(usable) < MIN_VIEWS:
        raise ValueError(
            f"{name} has {len(usable)} usable views, and at least {MIN_VIEWS} are needed: {_by_reason(lost)}."
        )
    return usable


def _by_reason(lost: dict[int, str]) -> str:
    frames = defaultdict(list)
    for view, reason in sorted(lost.items()):
        frames[reason].append(view)
    parts = [f"{listed(views)} ({reason})" for reason, views in frames.items()]
    return "frame " + "; ".join(parts[:8]) + ("; and others" if len(parts) > 8 else "")
