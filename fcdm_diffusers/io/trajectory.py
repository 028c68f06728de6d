"""What a file says of a scan that is not one upright circle: a stage that moves, or an axis that leans."""

from dataclasses import replace

import numpy as np

from ..geometry import Geometry
from ..geometry.stage import Stage
from ..options.reading import Reading
from .frames import Recording, listed
from .instrument import MOVES, Instrument

_LEAST_MOVE = 3.0  # voxels; less is left to the alignment by the views
_SMALL_VOXEL = 2e-6  # metres, where the file gives none
_WAYS = {"heights": "along the axis", "sideways": "sideways", "depths": "along the beam"}
_WAY_OUT = "To take it as one upright circle all the same, give --assume-still."


def refuse_unapplied(name: str, recording: Recording) -> None:
    """Refuse a geometry that the file states and that `Instrument` has no terms for."""
    if recording.other_geometry:
        raise ValueError(
            f"{name} has a geometry that is not applied: {'; '.join(recording.other_geometry)}. {_WAY_OUT}"
        )


def settle(name: str, recording: Recording, angles: np.ndarray, usable: np.ndarray) -> Instrument:
    """The instrument with only those moves and leans that would show in the slices, and no gaps in them.

    Args:
        name: The scan's.
        angles: Radians, one for each projection, or NaN.
        usable: The indices of those that are views.
    """
    instrument, count = recording.instrument, len(angles)
    found: dict[str, np.ndarray | None] = dict.fromkeys((*MOVES, "leans"))
    for field, way in _WAYS.items():
        stated = np.array(getattr(instrument, field) or [], float)
        if len(stated) != count and travels(stated, instrument):
            raise ValueError(
                f"{name} has {count} projections but {len(stated)} positions of a stage that moves {way}. {_WAY_OUT}"
            )
        if len(stated) == count and np.isfinite(stated[usable]).any():
            moves = _without_gaps(stated)
            # Shifts undo the jitter, and leave the steady part. Without a pixel size, the views must give them.
            if recording.shifts is not None or not instrument.voxel_size:
                moves = _straightened(moves) if travels(moves[usable], instrument) else 0 * moves
            found[field] = moves - moves[usable[0]] if np.ptp(moves[usable]) > _least(instrument) else None
    if found["heights"] is None and recording.pitch:
        found["heights"] = recording.pitch * _turns(angles, usable[0])
    if instrument.leans and len(instrument.leans) == count and np.isfinite(instrument.leans).any():
        leans = _without_gaps(np.array(instrument.leans))
        found["leans"] = leans if shows(np.abs(leans[usable]).max(), recording.projections.shape[2]) else None
    return replace(instrument, **{key: None if each is None else tuple(each.tolist()) for key, each in found.items()})  # type: ignore[arg-type]


def shows(lean: float, columns: float) -> bool:
    """Whether a lean of so many radians moves the edge of the field by a pixel."""
    return bool(abs(np.sin(lean)) * columns / 2 > 1)


def apply_flags(name: str, recording: Recording, how: Reading) -> None:
    """--pitch and --laminography take the place of what the file says."""
    instrument, count = recording.instrument, recording.projections.shape[0]
    if how.pitch is not None:
        recording.pitch, instrument = how.pitch / 1e3, replace(instrument, heights=None, is_helical=None)
    if how.laminography is not None:
        instrument = replace(instrument, leans=(np.deg2rad(how.laminography),) * count)
    if instrument.is_helical and not (instrument.heights or recording.pitch):
        raise ValueError(
            f"{name} is a helical scan, and its file does not say how the stage rises. Give --pitch. {_WAY_OUT}"
        )
    recording.instrument = instrument


def stage_of(name: str, instrument: Instrument, how: Reading, has_source: bool) -> Stage | None:
    """From the moves and leans of the views. None for an upright circle."""
    moves = [instrument.sideways, instrument.depths if has_source else None, instrument.heights]
    if not (count := max(len(part or ()) for part in (*moves, instrument.leans))):
        if how.shape or how.voxel_size:
            raise ValueError(
                f"--shape and --voxel-size are not for {name}, which is one upright circle: give --size or --bin."
            )
        return None
    if not (column := instrument.voxel_size) and (any(moves) or how.voxel_size):
        raise ValueError(
            f"The stage of {name} moves, as in a helical scan, and how far in pixels is not known. "
            f"Give --pixel-size. {_WAY_OUT}"
        )
    pixel, height = instrument.pixel_size, instrument.pixel_height
    path = np.column_stack([np.divide(part or [0] * count, column or 1) for part in moves])
    return Stage(
        path - [0, 0, (path[:, 2].min() + path[:, 2].max()) / 2],  # The volume's middle is half way up.
        np.array(instrument.leans or [0.0] * count),
        row_height=height / pixel if height and pixel else 1.0,
        shape=(how.shape[0], how.shape[1], how.shape[2]) if how.shape else None,
        voxel_size=how.voxel_size and column and how.voxel_size / 1e3 / column,
    )


def described(geometry: Geometry) -> str:
    """A note on a scan that is no upright circle."""
    kinds = ["Each view has a pose of its own"]
    if (stage := geometry.stage) is not None:
        ways = zip(("sideways", "along the beam", "along the axis"), np.ptp(stage.moves, axis=0), strict=True)
        kinds = [f"the sample moves by {length:.4g} columns {way}" for way, length in ways if length]
        kinds += [f"the axis leans by {np.rad2deg(np.abs(stage.leans).max()):.3g}°"] * bool(stage.leans.any())
    return f"{listed(kinds).capitalize()}, so the volume is solved as a whole."


def rises(instrument: Instrument) -> bool:
    return travels(np.array(instrument.heights or [], float), instrument)


def travels(positions: np.ndarray, instrument: Instrument) -> bool:
    """Whether a stage with these positions, in metres, ends up somewhere else than it began, beyond its jitter."""
    positions = positions[np.isfinite(positions)]
    if not (quarter := len(positions) // 4):
        return False
    way = abs(np.median(positions[-quarter:]) - np.median(positions[:quarter]))
    return bool(way > max(_least(instrument), 3 * np.median(np.abs(np.diff(positions)))))


def _least(instrument: Instrument) -> float:
    return _LEAST_MOVE * (instrument.voxel_size or _SMALL_VOXEL)


def _without_gaps(values: np.ndarray) -> np.ndarray:
    (known,) = np.nonzero(np.isfinite(values))
    return np.interp(range(len(values)), known, values[known])


def _straightened(values: np.ndarray) -> np.ndarray:
    at = np.arange(len(values))
    return np.polyval(np.polyfit(at, values, 1), at)


def _turns(angles: np.ndarray, first: int) -> np.ndarray:
    """How many turns the stage has made since this projection. Some files start again from 0 after each."""
    turned, known = angles.copy(), np.isfinite(angles)
    if np.ptp(angles[known]) <= 2 * np.pi:
        turned[known] = np.unwrap(angles[known])
    turned = _without_gaps(turned)
    return np.sign(turned[-1] - turned[0]) * (turned - turned[first]) / (2 * np.pi)
