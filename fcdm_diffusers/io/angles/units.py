"""The unit of a scan's angles, and which frame each belongs to."""

import numpy as np

from ..frames import Angles, Recording
from ..limits import MIN_VIEWS

_RADIANS_IN = {
    unit: size
    for units, size in [
        (("deg", "degree", "degs", "°", "º"), np.pi / 180),
        (("rad", "radian"), 1.0),
        (("mdeg", "millidegree"), np.pi / 180e3),
        (("mrad", "milliradian"), 1e-3),
        (("urad", "µrad", "μrad", "microradian"), 1e-6),
        (("arcmin", "arcminute"), np.pi / 10_800),
        (("arcsec", "arcsecond"), np.pi / 648_000),
        (("gon", "gradian"), np.pi / 200),
        (("turn", "rev", "revolution"), 2 * np.pi),
    ]
    for unit in units
}
_GOLDEN_STEPS = np.pi * (np.sqrt(5) - 1) / 2 * np.array([1, 2, np.sqrt(5) - 1])
ANGLE_ADVICE = "Give --angle-range START STOP or --angles FILE."


def evenly_spaced(start: float, stop: float, endpoint: bool, count: int) -> Angles:
    if not np.isfinite([start, stop]).all() or start == stop:
        raise ValueError(f"--angle-range {start:g} {stop:g} spans no angle.")
    return Angles(np.linspace(start, stop, count, endpoint=endpoint), "--angle-range")


def per_frame(name: str, recording: Recording, angles: Angles | None) -> np.ndarray:
    """One value for each projection, lost ones included; NaN where there is none."""
    if angles is None:
        place = f" ({recording.angle_place})" if recording.angle_place else ""
        raise ValueError(f"{name} has no angles{place}. {ANGLE_ADVICE}")
    values, count = angles.values, recording.projections.shape[0]
    present = ~np.isin(np.arange(count), list(recording.absent))
    if len(values) == count:
        return values
    if recording.among is not None and len(values) == len(recording.among):
        return values[recording.among]
    if len(values) == present.sum():
        spread = np.full(count, np.nan)
        spread[present] = values
        return spread
    held = f"{present.sum()} projections" + (f" ({count} with the missing ones)" if recording.absent else "")
    raise ValueError(f"{name} has {held} but {len(values)} angles in {angles.origin}. {ANGLE_ADVICE}")


def in_radians(name: str, values: np.ndarray, angles: Angles, unit: str | None) -> tuple[np.ndarray, str]:
    """`values` in radians, and a sentence on how their unit was settled. `unit` is the user's word, and final."""
    known = values[np.isfinite(values)]
    if len(np.unique(known)) < min(MIN_VIEWS, len(values)):
        found = ", ".join(f"{value:g}" for value in np.unique(known)) or "NaN"
        raise ValueError(f"{name}: the angles in {angles.origin} take no other value than {found}. {ANGLE_ADVICE}")
    reason = ""
    if unit is None:
        unit, reason = _settle_unit(name, known, angles)
    size = _size_of(unit)
    if size is None:
        raise ValueError(f"{unit!r} is not a unit of angle: use degrees or radians.")
    radians = np.where(np.isfinite(values), values * size, np.nan)
    degrees = np.rad2deg(radians[np.isfinite(radians)])
    return radians, f"Angles from {angles.origin}: {degrees.min():.6g}° to {degrees.max():.6g}°{reason}."


def counter_warnings(values: np.ndarray, angles: Angles) -> list[str]:
    """Steps of exactly one from 0 or 1 are degrees if they make a half or a full turn, and else a frame counter."""
    counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
    if not counts or angles.unit or len(values) in (180, 181, 360, 361):
        return []
    return [
        f"The angles in {angles.origin}, {values[0]:g} to {values[-1]:g} in steps of 1, look like a frame counter. "
        "If they are degrees, give --angle-units degrees."
    ]


def _size_of(unit: str | None) -> float | None:
    word = (unit or "").strip(" .").lower()
    return _RADIANS_IN.get(word, _RADIANS_IN.get(word.removesuffix("s")))


def _settle_unit(name: str, values: np.ndarray, angles: Angles) -> tuple[str, str]:
    span, size = float(np.ptp(values)), _size_of(angles.unit)
    round_numbers = np.allclose(values * 20, np.round(values * 20), rtol=0, atol=1e-3)
    if angles.unit is not None and size is not None:
        # Labels are often a template's. Nobody scans over 3° or 6°, nor over 28 turns in round numbers of radians.
        if size == _RADIANS_IN["deg"] and 2.5 < span < 6.5:
            return "radians", f"; labelled {angles.unit}, but read as radians by their span (--angle-units overrides)"
        if size == 1 and span > 90 and not _is_golden(values):
            if round_numbers:
                return "degrees", f"; labelled {angles.unit}, but read as degrees (--angle-units overrides)"
            if 150 < span < 181 or 330 < span < 361:
                raise _unclear(name, values, angles, f"are labelled {angles.unit} but look like degrees")
        return angles.unit, ""

    step = float(np.median(np.diff(np.unique(values))))
    whole_half_turns = any(abs(arc - np.pi * round(arc / np.pi)) < step / 4 for arc in (span, span + step))
    if 1 < span < 7 or _is_golden(values):
        unit = "radians"
    elif span >= 90 or (span > 20 and round_numbers):
        unit = "degrees"
    elif span >= 7 and whole_half_turns and not round_numbers:
        unit = "radians"
    else:
        raise _unclear(name, values, angles, "have no known unit")
    label = f"unknown unit {angles.unit!r}" if angles.unit else "no unit given"
    return unit, f"; {label}, read as {unit} (--angle-units overrides)"


def _is_golden(values: np.ndarray) -> bool:
    """Whether the values grow by the golden angle in radians, which soon takes them into the range of degrees."""
    return bool(np.isclose(np.median(np.abs(np.diff(values))), _GOLDEN_STEPS, rtol=0, atol=2e-4).any())


def _unclear(name: str, values: np.ndarray, angles: Angles, problem: str) -> ValueError:
    return ValueError(
        f"{name}: the angles in {angles.origin}, {values.min():g} to {values.max():g}, {problem}. "
        "Give --angle-units degrees or --angle-units radians."
    )


def same_angles(one: np.ndarray, other: np.ndarray) -> bool:
    """As a motor's demand and readback are: within a fifth of a step."""
    tolerance = 0.2 * np.ptp(np.nan_to_num(one)) / len(one)
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True)
