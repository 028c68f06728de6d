"""Files of arrays whose names tell their roles: NumPy's archives, MATLAB's files and Zarr's groups."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from .fan import LENGTHS
from .format import Format, Source
from .frames import SINOGRAM_ORDER, Angles, Array, Frames, Recording, listed, stack_of
from .instrument import Instrument
from .limits import MAX_VIEWS, check_shape
from .pixels.values import LINE_INTEGRALS

_SOURCE = ("source_row", "source_column")
_NAMES = {
    "data": ("sinogram", "sinograms", "sino", "projections", "projs", "proj", "data"),
    "angles": ("angles", "theta", "thetas", "angle", "rotation_angle", "angles_deg", "angles_rad", "theta_deg"),
    "flats": ("flats", "flat", "data_white", "white", "whites", "ob"),
    "darks": ("darks", "dark", "data_dark", "dc"),
    "center": ("center", "centre"),
    "curved": ("curved",),
    **{length: (length,) for length in (*LENGTHS, *_SOURCE)},
}


class NamedArrays(ABC):
    """`shapes` has the arrays by name. The last part of a name such as exchange/data gives its role."""

    label: str

    def __init__(self, source: Source, shapes: dict[str, tuple[int, ...]]) -> None:
        self.source, self.path, self.shapes = source, source.path, shapes
        self.files = [source.path]
        self._named = {
            role: next(filter(None, ([key for key in shapes if _last(key) == name] for name in names)), [])
            for role, names in _NAMES.items()
        }
        self.roles = {role: keys[0] for role, keys in self._named.items() if len(keys) == 1}
        self.unknown = [key for key in shapes if key not in self.roles.values()]

    @abstractmethod
    def frames(self, key: str, least_axes: int) -> Frames: ...

    @abstractmethod
    def numbers(self, key: str) -> np.ndarray:
        """A short list, such as angles."""

    def amend(self, recording: Recording) -> None:  # noqa: B027
        """Add what only this format knows."""

    def scan(self) -> Recording:
        chosen = self._choose("data")
        # Of several scans in groups of their own, each has its own angles and flats.
        home = chosen.rpartition("/")[0]
        beside = {role: key for role, keys in self._named.items() for key in keys if key.rpartition("/")[0] == home}
        roles = self.roles | beside
        recording = Recording(f"{self.label} ({chosen})", self.frames(chosen, 2), self.files, axes_known=False)
        recording.angle_place = "an array named angles or theta"
        if _last(chosen).startswith("sino"):
            recording.likely_values = LINE_INTEGRALS
            if len(recording.projections.axes) == 3:
                recording.projections.axes = SINOGRAM_ORDER
        for role in ("flats", "darks"):
            if role in roles:
                getattr(recording, role).append(self.frames(roles[role], 0))
        if "angles" in roles:
            recording.read_angles = lambda: self.angles(roles["angles"])
        if "center" in roles and len(center := self.numbers(roles["center"])) and np.isfinite(center).all():
            recording.center = float(center[0]) if np.ptp(center) == 0 else None
        if "source_distance" in roles:  # without it, the other two are a parallel beam's
            recording.fan = {key: self._length(roles[key]) for key in LENGTHS if key in roles}
            row, column = (self._length(roles[key]) if key in roles else None for key in _SOURCE)
            recording.instrument = Instrument(source_row=row, source_column=column)
        if "curved" in roles and self._length(roles["curved"]):
            recording.instrument = replace(recording.instrument, is_curved=True)
        if unused := [key for key in self.shapes if key not in (chosen, *roles.values())]:
            recording.notes.append(f"Did not use the arrays {listed(unused)}.")
        self.amend(recording)
        return recording

    def references(self, role: str) -> tuple[list[Frames], list[Path]]:
        """The entry, or else the arrays' names, tell which holds the flats or darks (`role`)."""
        if self.source.entry is None and role not in self.roles and {"flats", "darks"} & {*self.roles}:
            raise ValueError(f"{self.path}, given as --{role}, has no {role}. Name the array as {self.path}::NAME.")
        return [self.frames(self._choose(role if role in self.roles else "data"), 0)], self.files

    def angles(self, key: str | None = None) -> Angles:
        key = key or self._choose("angles")
        return Angles(self.numbers(key), key, unit if (unit := key.lower()[-3:]) in ("deg", "rad") else None)

    def _choose(self, role: str) -> str:
        stacks = [key for key in self.unknown if (sum(size > 1 for size in self.shapes[key]) > 1) == (role == "data")]
        only = next((keys[0] for keys in (self.unknown, stacks) if len(keys) == 1), None)
        chosen = self.source.entry or self.roles.get(role) or only or ""
        for name in (chosen, chosen.strip("/"), chosen.replace(".", "/")):
            if name in self.shapes:
                return name
        raise ValueError(
            f"{self.path} holds the arrays {listed(self.shapes, 20) or '(none)'}. "
            f"Name one as {self.path}::NAME, or the scan's with --entry."
        )

    def _length(self, key: str) -> float:
        if len(values := np.unique(self.numbers(key))) != 1:
            raise ValueError(f"{self.path}: {key} holds {len(values)} different values, where one length is expected.")
        return float(values[0])


def format_of(
    name: str, suffix: str, recognises: Callable[[Path, bytes], bool], opened: Callable[[Source], NamedArrays]
) -> Format:
    return Format(
        name,
        (suffix,),
        recognises,
        read=lambda source: opened(source).scan(),
        read_references=lambda source, role: opened(source).references(role),
        read_angles=lambda source: opened(source).angles(),
        has_entries=True,
    )


def stack_shape(name: str, shape: tuple[int, ...], least_axes: int) -> tuple[int, ...]:
    """The shape with two axes at least."""
    if not least_axes <= len(shape) <= 3:
        raise ValueError(f"{name} has shape {shape}, not (views, rows, columns) or (views, columns).")
    return (1,) * (2 - len(shape)) + shape


def checked_stack(name: str, array: Array, chunks: tuple[int, ...] | None = None) -> Frames:
    frames = stack_of(name, array, chunks)
    check_shape(name, *frames.shape)
    return frames


def check_list(name: object, shape: tuple[int, ...]) -> None:
    if prod(shape) > MAX_VIEWS or max(shape, default=1) < prod(shape):
        raise ValueError(f"{name} has shape {shape}, where a list of at most {MAX_VIEWS:,} numbers is expected.")


def _last(key: str) -> str:
    return key.rpartition("/")[2].lower()
