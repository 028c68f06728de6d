"""Whether a scan's beam is a fan, and its three lengths, from the flags or else from the file."""

from dataclasses import replace
from math import atan, degrees, isfinite

from .frames import Recording

LENGTHS = {
    "source_distance": "the distance from the source to the axis",
    "detector_distance": "the distance from the source to the detector",
    "pixel_size": "the width of a detector pixel",
}
_WIDEST_FAN = 120.0  # degrees; no flat detector covers more, so the lengths are in different units


def settle_fan(name: str, recording: Recording, given: dict[str, float], parallel: bool) -> dict[str, float] | None:
    """`FanBeam`'s lengths, or None for a parallel beam. Each of the `given` ones takes the place of the file's."""
    if parallel and (distances := [key for key in given if key != "pixel_size"]):
        raise ValueError(f"Give --parallel or {_flag(distances[0])}, not both.")
    columns, instrument = recording.projections.shape[2], recording.instrument
    own = recording.fan or instrument.fan(columns)
    if parallel or not (own or given.keys() - {"pixel_size"}):
        if own:
            recording.notes.append("Parallel beam, as asked, though the file describes a fan.")
        if (pixel := given.get("pixel_size")) is not None:
            if not (isfinite(pixel) and pixel > 0):
                raise ValueError(f"--pixel-size takes millimetres above 0, not {pixel:g}.")
            recording.instrument = replace(instrument.with_pixels_of(pixel / 1e3), sample_pixel_size=pixel / 1e3)
            recording.notes.append(f"Parallel beam, with pixels of {pixel:g} mm.")
        return None

    stated = own or {"pixel_size": instrument.pixel_size and 1e3 * instrument.pixel_size}
    fan = {key: float(length) for key in LENGTHS if (length := given.get(key, stated.get(key))) is not None}
    way_out = "" if given else " For a parallel beam, give --parallel."
    if missing := [key for key in LENGTHS if key not in fan]:
        raise ValueError(
            f"{name}: the fan beam's geometry is incomplete: it lacks {' and '.join(LENGTHS[key] for key in missing)}. "
            f"Give {' and '.join(map(_flag, missing))}, with all three lengths in one unit"
            f"{' (files are read in millimetres)' if own and instrument.known() else ''}.{way_out}"
        )
    if problem := _impossible(fan, columns):
        raise ValueError(f"{name}: the fan beam's geometry is impossible: {problem}.{way_out}")

    # The lengths of an .npz or of CIL have no known unit, unless the flags replace them all.
    if given and (len(given) == len(fan) or not own or instrument.source_distance or instrument.voxel_size):
        source, detector, pixel = (length / 1e3 for length in fan.values())
        recording.instrument = replace(
            instrument.with_pixels_of(pixel), source_distance=source, sample_detector_distance=detector - source
        )
    origin = "as given" if len(given) == len(fan) else "partly from the file" if given else "from the file"
    lengths = ", ".join(f"{key.replace('_', ' ')} {length:g}" for key, length in fan.items())
    override = "" if given else " (--parallel overrides)"
    recording.notes.append(f"Fan beam of {_opening(fan, columns):.3g}°, {origin}: {lengths}{override}.")
    return fan


def _impossible(fan: dict[str, float], columns: int) -> str | None:
    for key, length in fan.items():
        if not (isfinite(length) and length > 0):
            return f"{LENGTHS[key]} ({_flag(key)}) is {length:g}, and must be above 0"
    if fan["detector_distance"] < fan["source_distance"]:
        return (
            f"the detector, at {fan['detector_distance']:g} (--detector-distance), lies before the axis, at "
            f"{fan['source_distance']:g} (--source-distance). Both are measured from the source"
        )
    if (opening := _opening(fan, columns)) > _WIDEST_FAN:
        return (
            f"{columns} columns of {fan['pixel_size']:g} (--pixel-size) at {fan['detector_distance']:g} "
            f"(--detector-distance) make a fan of {opening:.0f}°. Give all three lengths in one unit"
        )
    return None


def _opening(fan: dict[str, float], columns: int) -> float:
    return 2 * degrees(atan(columns * fan["pixel_size"] / 2 / fan["detector_distance"]))


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"
