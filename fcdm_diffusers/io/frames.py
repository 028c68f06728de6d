"""Stacks of detector frames that stay on disk, and what a reader hands over."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from tqdm import tqdm

from .instrument import Instrument

PROJECTION_ORDER = ("theta", "y", "x")
SINOGRAM_ORDER = ("y", "theta", "x")


class DamagedError(OSError):
    """Stored pixels cannot be read."""


class Array(Protocol):
    """What is needed of stored pixels: an HDF5 dataset, TIFF pages or a plain binary file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: tuple[slice, ...], /) -> np.ndarray: ...


@dataclass
class BinaryArray:
    """An array of 2 to 4 axes at an offset of an open file.

    It seeks and reads, because the pages of a memory map would stay in the process and grow with the volume.
    """

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool = False

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        if len(self.shape) == 4:  # one time point
            size, point = prod(self.shape[1:]) * self.dtype.itemsize, key[0].start
            return replace(self, offset=self.offset + point * size, shape=self.shape[1:])[key[1:]][None]
        if self.fortran_order:
            return replace(self, shape=self.shape[::-1], fortran_order=False)[key[::-1]].T
        if len(self.shape) == 2:
            return replace(self, shape=(1, *self.shape))[slice(None), *key][0]
        planes, lines, cells = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        out = np.empty((len(planes), len(lines), len(cells)), self.dtype)
        run = max(len(lines), 1) if lines.step == 1 else 1
        for i, plane in enumerate(planes):
            for j in range(0, len(lines), run):
                self._seek(plane, lines[j])
                content = self.file.read(run * self.shape[2] * self.dtype.itemsize)
                if len(content) < run * self.shape[2] * self.dtype.itemsize:
                    raise DamagedError("the file is truncated")
                out[i, j : j + run] = np.frombuffer(content, self.dtype).reshape(run, -1)[:, key[2]]
        return out

    def write(self, plane: int, line: int, values: np.ndarray) -> None:
        """Put `values` (planes, lines, cells) into a 3-D array, with its first line at [plane, line]."""
        for index, lines in enumerate(values, plane):
            self._seek(index, line)
            self.file.write(np.ascontiguousarray(lines, self.dtype).data)

    def check_whole(self, name: object) -> None:
        size, expected = self.file.seek(0, 2), self.offset + prod(self.shape) * self.dtype.itemsize
        if size < expected:
            raise DamagedError(f"{name} is truncated: it has {size:,} of {expected:,} bytes. Copy it again.")

    def _seek(self, plane: int, line: int) -> None:
        self.file.seek(self.offset + (plane * self.shape[1] + line) * self.shape[2] * self.dtype.itemsize)


@dataclass
class TimePoints:
    """An array of (time points, views, rows, columns), seen as one stack of all their views."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return prod(self.array.shape[:2]), *self.array.shape[2:]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        wanted, views = range(self.shape[0])[key[0]], self.array.shape[1]
        points = range(wanted[0] // views, wanted[-1] // views + 1)
        parts = ((at, slice(max(wanted[0] - at * views, 0), wanted[-1] + 1 - at * views)) for at in points)
        return np.concatenate([self.array[slice(at, at + 1), own, *key[1:]][0] for at, own in parts])[:: wanted.step]


@dataclass
class Frames:
    """Some frames of a stored array, seen as (frames, rows, columns) whatever the order of its axes."""

    name: str
    array: Array
    axes: tuple[str, ...] = PROJECTION_ORDER
    chunks: tuple[int, ...] | None = None  # the piece that must be decoded to get at one pixel, in the array's axes
    selection: np.ndarray | None = None  # positions along theta; None for all
    exposure: float | None = None  # seconds, where flats may have another than the projections

    def __post_init__(self) -> None:
        if len(self.array.shape) != len(self.axes):
            raise ValueError(
                f"{self.name} has shape {self.array.shape}, where the axes {':'.join(self.axes)} are expected."
            )
        if self.array.dtype.kind not in "iuf":
            raise ValueError(f"{self.name} holds values of type {self.array.dtype}, not integers or real numbers.")

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self._ordered(self.array.shape)
        return count if self.selection is None else len(self.selection), rows, columns

    @property
    def tile(self) -> tuple[int, int]:
        """The frames and rows that are decoded together."""
        return self._ordered(self.chunks)[:2] if self.chunks else (1, 1)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.shape[0]) if self.selection is None else self.selection

    @property
    def swapped_axes(self) -> tuple[str, ...]:
        """The other order that an array of this shape is often saved in."""
        return self.axes[1], self.axes[0], *self.axes[2:]

    def pick(self, which: np.ndarray | slice) -> "Frames":
        return replace(self, selection=self.positions[which])

    def batches(self) -> Iterator[tuple[int, "Frames"]]:
        """The frames in groups that share their stored pieces, each with the index of its first frame."""
        positions, first = self.positions, 0
        with tqdm(desc="Reading", total=len(positions), unit="frame", delay=2, leave=False, disable=None) as progress:
            for group in np.split(positions, np.flatnonzero(np.diff(positions // self.tile[0])) + 1):
                yield first, replace(self, selection=group)
                first += len(group)
                progress.update(len(group))

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        """(frames, rows, columns) in the stored type and this machine's byte order."""
        positions = self.positions
        shape = (len(positions), len(range(self.shape[1])[rows]), self.shape[2])
        out, done = np.empty(shape, self.array.dtype.newbyteorder("=")), 0
        if not out.size:
            return out
        axes = (*self.axes, *(axis for axis in PROJECTION_ORDER if axis not in self.axes))
        for run in np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1):
            key = {"theta": slice(int(run[0]), int(run[-1]) + 1), "y": rows, "x": slice(None)}
            try:
                part = self.array[tuple(key[axis] for axis in self.axes)]
            except (OSError, RuntimeError) as error:
                raise DamagedError(f"{self.name} is damaged: {error}") from error
            out[done : done + len(run)] = np.atleast_3d(part).transpose([axes.index(a) for a in PROJECTION_ORDER])
            done += len(run)
        return out

    def _ordered(self, sizes: tuple[int, ...]) -> tuple[int, int, int]:
        named = dict(zip(self.axes, sizes, strict=True))
        return named.get("theta", 1), named.get("y", 1), named["x"]


@dataclass
class Angles:
    """Angles as they were written down, before their unit is settled."""

    values: np.ndarray
    origin: str
    unit: str | None = None


@dataclass
class Recording:
    """What a reader found in a file or folder, before anything is guessed or corrected."""

    format: str
    projections: Frames
    files: list[Path]
    axes_known: bool = True
    matlab_version: int | None = None  # 5 or 7, for an array whose axes are MATLAB's, reversed
    flats: list[Frames] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    flat_value: float | None = None  # stands for absent or blank flats
    dark_value: float | None = None  # the same for darks
    read_angles: Callable[[], Angles | None] = lambda: None  # not called if the user gives the angles
    counter_clockwise: str | None = None  # why the angles are known to grow that way, seen from above
    like_the_projections: Callable[[Frames], Frames] = lambda frames: frames  # flats or darks, on their scale
    shifts: np.ndarray | None = None  # (projections, 2): how far each image has moved to higher columns and rows
    among: np.ndarray | None = None  # which frames are the projections, where flats and darks lie between them
    numbers: np.ndarray | None = None  # once the scan is open, each projection's as --frames counts them
    angle_place: str | None = None  # where the format keeps its angles
    absent: dict[int, str] = field(default_factory=dict)  # frames known to be lost, with the reason
    lost_references: dict[str, str] = field(default_factory=dict)  # "flats" or "darks", with the reason
    values: str | None = None
    likely_values: str | None = None  # taken only if the pixels do not tell
    center: float | None = None
    frame_files: list[Path | None] = field(default_factory=list)  # each projection's, if each has its own
    read_headers: Callable[[], dict[str, Angles]] | None = None  # the numbers in those files' headers, by key
    second_series: str | None = None  # why the frames may be only a part of the scan, and the way out
    time_points: str | None = None  # why the frames are more than one scan, and the way out
    time_point_views: np.ndarray | None = None  # then, each frame's number within its own scan
    views_per_frame: int | None = None  # if the projections are a time series of volumes
    instrument: Instrument = field(default_factory=Instrument)
    fan: Mapping[str, float | None] | None = None  # FanBeam's lengths, where the file leaves no doubt of a fan
    pitch: float | None = None  # metres that a helix' sample moves in a turn, as `Instrument.heights` counts them
    poses: dict[str, Any] | None = None  # `Trajectory.record`, and whether its lengths are "in_mm"
    sample_may_leave: bool = False  # the view, as at the ends of a helix, so that an empty frame is a view too
    other_geometry: list[str] = field(default_factory=list)  # what the file states, and `Instrument` cannot
    origin: Any = None  # the reader's word to the writer of the same format, which keeps the metadata
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def stack_of(name: str, array: Array, chunks: tuple[int, ...] | None = None) -> Frames:
    """A stack of projections, or a single sinogram if the array is 2-D. Time points follow one another."""
    if len(array.shape) == 4:
        array, chunks = TimePoints(array), chunks and chunks[1:]
    return Frames(name, array, ("theta", "x") if len(array.shape) == 2 else PROJECTION_ORDER, chunks)


def parse_axes(text: str) -> tuple[str, ...] | None:
    """DXchange's `axes` notation, such as y:theta:x; None if `text` does not name an order."""
    axes = tuple(part.strip().partition("_")[0] for part in text.lower().replace(",", ":").split(":"))
    return axes if sorted(axes) in (["theta", "x", "y"], ["theta", "x"]) else None


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
