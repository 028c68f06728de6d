"""Flat and dark correction."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from ..frames import DamagedError, Recording
from . import references, starved
from .photons import PLENTY, photon_size
from .references import level_of
from .values import (
    COUNTS,
    LINE_INTEGRALS,
    LOG_TRANSMISSION,
    TRANSMISSION,
    as_float,
    guess_kind,
    is_negative,
    open_beam_level,
)

_MOST_SERIES = 8  # of flats kept in memory; beyond that, neighbouring series are merged
_LEAST_OFFSET = 8  # counts; over a higher dark, a stored 0 is no reading


@dataclass
class Correction:
    """Turns stored numbers into transmission, or leaves line integrals as they are."""

    kind: str
    wrapped: bool
    flats: np.ndarray | None = None  # (series, rows, columns)
    dark: np.ndarray | None = None  # (rows, columns)
    open_beam: float = 1.0  # in the place of flat − dark
    times: np.ndarray | None = None  # where each view lies among the series of flats, if there are several
    flat_count: int = 0
    photon: float = 1e-7  # what one photon adds to a stored value
    negated: bool = False  # the file holds the logarithm without its minus

    def pick(self, views: np.ndarray) -> "Correction":
        return self if self.times is None else replace(self, times=self.times[views])

    def gain(self, rows: slice | np.ndarray) -> np.ndarray:
        """Flat − dark, (series, rows, columns), with NaN for the pixels that hardly answer to the beam."""
        if self.flats is None:
            return np.full((1, 1, 1), self.open_beam, np.float32)
        gain = self.flats[:, rows] - (0 if self.dark is None else self.dark[rows])
        nearby = median_filter(np.nan_to_num(gain), size=(1, 1, 9), mode="mirror")
        # A wide gap has no live pixel nearby, but has them on both sides.
        left, right = np.maximum.accumulate(nearby, 2), np.maximum.accumulate(nearby[..., ::-1], 2)[..., ::-1]
        around = np.minimum(np.minimum(left, right), self._usual_gain)
        least = np.maximum(np.maximum(0.05 * nearby, 0.02 * around), max(0.002 * self._usual_gain, 0))
        return np.where(gain > least, gain, np.nan)

    @cached_property
    def _usual_gain(self) -> float:
        assert self.flats is not None
        rows = slice(None, None, self.flats.shape[1] // 64 + 1)
        gain = self.flats[0, rows] - (0 if self.dark is None else self.dark[rows])
        return float(np.percentile(np.nan_to_num(gain), 75))

    def __call__(self, raw: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """(views, rows, columns) in float32, with NaN for the pixels that are plainly bad."""
        values = as_float(raw, self.wrapped)
        if self.kind == LINE_INTEGRALS:
            return -values if self.negated else values
        if self.dark is not None:
            if not values.min() > 0:
                values[(values <= 0) & (self.dark[rows] > _LEAST_OFFSET)] = np.nan
            values -= self.dark[rows]
        gain = self.gain(rows)
        if self.times is not None:
            before = np.minimum(self.times.astype(int), len(gain) - 2)
            share = (self.times - before).astype(np.float32)[:, None, None]
            gain = gain[before] + share * np.diff(gain, axis=0)[before]
        with np.errstate(over="ignore"):
            values /= gain
        if raw.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        return values

    def counting(self, transmission: np.ndarray, rows: slice) -> "Correction":
        """With the size of a photon, from the noise of these rows of the views."""
        photon, flats = photon_size(transmission, self.gain(rows)[0]), self.flats
        if flats is not None and 0 < self.flat_count * self._usual_gain < 4 * PLENTY * photon:
            flats = flats + np.float32(photon * len(flats) / self.flat_count / 2)  # their logarithm has a bias too
        return replace(self, photon=photon, flats=flats)

    def photons(self, rows: slice | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Of the open beam in each pixel of these rows, which have this `shape`."""
        return np.broadcast_to(self.gain(rows).mean(0) / np.float32(self.photon), shape)

    def integrals(self, sinogram: np.ndarray, beam: np.ndarray, frozen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals and opaque shadows from one corrected row: see `starved.line_integrals`."""
        if self.kind == LINE_INTEGRALS:
            return np.where(frozen, np.float32(np.nan), sinogram), np.zeros(sinogram.shape, bool)
        return starved.line_integrals(sinogram, beam, frozen)


def settle(
    name: str, recording: Recording, values: np.ndarray, rows: slice, kind: str | None, wrapped: bool
) -> tuple[Correction, list[str]]:
    """Choose the correction from `values`, these `rows` of the frames that are not blank, and say what it is."""
    notes = ["Read the signed integers as unsigned counts: the brightest had wrapped below zero."] if wrapped else []
    given, kind = kind, kind or recording.values
    if kind in (TRANSMISSION, LINE_INTEGRALS, LOG_TRANSMISSION):
        unused = "; the flats and darks are not used" if recording.flats or recording.darks else ""
        return _as_stored(kind, wrapped, values, recording, bool(given)), [
            *notes,
            f"The values are {_spoken(kind)}{unused}.",
        ]
    for role, reason in recording.lost_references.items():
        raise FileNotFoundError(f"{reason.rstrip('.')}. Or give the {role} with --{role}.")

    shape = recording.projections.shape[1:]
    dark, darks = references.average(recording.darks, "darks", shape, wrapped, None, notes)
    if dark is None and recording.dark_value and np.isfinite(recording.dark_value):
        dark = np.broadcast_to(np.float32(recording.dark_value), shape)
        notes.append(f"Took {recording.dark_value:g} as the dark of every pixel.")
    flat, flats = references.average(recording.flats, "flats", shape, wrapped, dark, notes)
    way = "as stored"
    if flat is not None:
        way, turn = references.orient(name, flat, shape, values, rows)
        if way != "as stored":
            recording.warnings.append(f"The flats do not lie as the projections do, and were {way} to match them.")
            dark = turn(dark) if dark is not None and dark.shape == flat.shape else dark
            flat = turn(flat)
    elif recording.flat_value is not None and recording.flat_value > 0:
        flat, flats = np.broadcast_to(np.float32(recording.flat_value), shape), 0
        notes.append(f"Took {recording.flat_value:g} as the flat of every pixel.")
    if dark is not None and dark.shape != shape:
        raise ValueError(f"{name}: the darks lie on their side against the projections. Give others with --darks.")
    brightest = float(np.nanpercentile(values, 99))
    already_corrected, of_floats = False, recording.projections.array.dtype.kind == "f"
    if flat is not None:
        correction = Correction(COUNTS, wrapped, flat[None], dark, flat_count=flats)
        gain = float(np.percentile(np.nan_to_num(correction.gain(rows)), 90))
        already_corrected = kind is None and of_floats and brightest < 20 and gain > 30 * brightest
        if not already_corrected:
            if gain < 0.1 * (brightest - level_of(dark)) or gain <= 0:
                raise ValueError(
                    f"{name}: the flats (about {level_of(flat):.0f}) show no beam above the darks "
                    f"({level_of(dark):.0f}), where the projections reach {brightest:.0f}. Give the right ones with "
                    "--flats and --darks."
                )
            if dark is not None:
                references.check_darks(name, dark[rows], flat[rows] - dark[rows], values)
            if way == "as stored":
                correction = _follow_the_beam(correction, recording, notes)
            return correction, [*notes, f"Counts, corrected with {flats} flats and {darks} darks."]

    reason = "The flats are far above the data" if already_corrected else "No flats"
    if kind is None:
        kind, found = guess_kind(values)
        kind = kind or recording.likely_values
        if kind is None:
            raise ValueError(
                f"{name}: {reason.lower()}, and its {found} could be intensities or line integrals. "
                "Give --values counts, transmission or line-integrals, or give --flats."
            )
        notes.append(f"{reason}, {found}: read as {_spoken(kind)} (--values overrides).")
    if kind != COUNTS:
        return _as_stored(kind, wrapped, values, recording, False), notes
    if dark is not None:
        references.check_darks(name, dark[rows], None, values)
    level = open_beam_level(values if dark is None else values - dark[rows])
    if not level > 0:
        raise ValueError(f"{name} has no counts above the dark level. If it does not hold counts, give --values.")
    recording.warnings.append(
        f"Going on without flats: the brightest pixels, {level:.0f} counts, stand for the open beam, so the "
        "pixels' gains, and what the air does not show of the beam's profile, stay in the result. Give --flats."
    )
    return Correction(COUNTS, wrapped, None, dark, level), notes


def _as_stored(kind: str, wrapped: bool, values: np.ndarray, recording: Recording, given: bool) -> Correction:
    """For values that need no flats. Line integrals that are all below zero have most likely lost their minus."""
    if kind == TRANSMISSION:
        return Correction(kind, wrapped)
    negated = kind == LOG_TRANSMISSION
    if not (given and negated) and is_negative(values):
        negated = not given
        recording.warnings.append(
            "The line integrals are negative, as the logarithm of the transmission is without its minus. "
            + (
                "They are taken as they are, so the slices are negative too. --values log-transmission turns the sign."
                if given
                else "Their sign is turned. --values line-integrals keeps it."
            )
        )
    return Correction(LINE_INTEGRALS, wrapped, negated=negated)


def _follow_the_beam(correction: Correction, recording: Recording, notes: list[str]) -> Correction:
    """Where series of flats lie among the projections, give each view the flat of its own time."""
    projections = recording.projections
    if not recording.flats or recording.flats[0].array is not projections.array or correction.flats is None:
        return correction
    (flats,) = recording.flats
    series = np.unique(np.searchsorted(projections.positions, flats.positions), return_inverse=True)[1]
    if series.max() == 0:
        return correction
    series = series * _MOST_SERIES // (series.max() + 1)
    images, times, offset = [], [], level_of(correction.dark)
    for frames in (flats.pick(series == index) for index in np.unique(series)):
        with suppress(DamagedError):  # already noted
            image, _ = references.average([frames], "flats", flats.shape[1:], correction.wrapped, correction.dark, [])
            if image is not None and level_of(image) - offset > 0.3 * (level_of(correction.flats) - offset):
                images.append(image)
                times.append(frames.positions.mean())
    if len(images) < 2:
        return correction
    notes.append(f"The flat is interpolated in time between {len(images)} series.")
    return replace(correction, flats=np.stack(images), times=np.interp(projections.positions, times, range(len(times))))


def _spoken(kind: str) -> str:
    return kind.replace("-", " ")
