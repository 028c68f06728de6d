"""The product of `reconstruct_scan`: the slices in the user's units and type, for one of the writers in `stacks`."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Scan
from ..io.record import ATTENUATION, FORMAT_VERSION, PROGRAM
from ..io.scan import Slices
from ..io.writing import FLOAT
from ..options.volumes import Storing
from .job import Findings, RowResult, Staged, WriteBlock
from .stacks.base import Layout, Writer

_MICROMETRES_IN = {"mm": 1e3, "cm": 1e4}
_CLIP_WORTH_TELLING = 0.1  # Of the window. Less is usually noise.


class Cuts:
    """Three cuts through the middle of a volume whose slices pass by: the middle slice, and one along y and x."""

    def __init__(self, middle: int) -> None:
        self._middle, self._lines = middle, dict[int, tuple[np.ndarray, np.ndarray]]()

    def add(self, row: int, image: np.ndarray) -> None:
        self._lines[row] = image[len(image) // 2].copy(), image[:, image.shape[1] // 2].copy()
        if row == self._middle:
            self._slice = image.copy()

    def images(self, order: Sequence[int]) -> list[np.ndarray]:
        """With the rows in this `order`. One that was not added repeats the nearest that was."""
        added = np.array(list(self._lines))
        lines = [self._lines[added[np.abs(added - row).argmin()]] for row in order]
        return [self._slice, *map(np.stack, zip(*lines, strict=True))]


@dataclass(frozen=True)
class SliceStack:
    """`(rows, size, size)`, or so many `frames` of that.

    Rows are staged as floats per voxel, so `storing` may change while a run is interrupted.
    """

    scan: Scan
    rows: range
    output: Path
    writer: Writer
    storing: Storing
    has_std: bool = False
    size: int | str | None = None
    frames: int | None = None

    def __post_init__(self) -> None:
        if self._length and not self.voxel_size:
            raise ValueError(
                f"--units {self.storing.units} needs the pixel size, and {self.scan.path} gives none. "
                "Give --pixel-size in millimetres, with the two distances if the beam is not parallel."
            )

    @property
    def row_shape(self) -> tuple[int, int]:
        if not self.scan.is_circular:
            return self._volume[1:]
        width = self.size if isinstance(self.size, int) else self.scan.columns
        return width, width

    @cached_property
    def _volume(self) -> tuple[int, int, int]:
        return self.scan.geometry.shape

    @property
    def angles(self) -> np.ndarray:
        return np.empty(0)

    @property
    def files(self) -> dict[str, Path]:
        return self.writer.files(self.output)

    @property
    def disk_share(self) -> float:
        return self.writer.disk_share * float(np.mean([kind.itemsize / 4 for kind in self._dtypes.values()]))

    @property
    def order(self) -> range:
        """The first slice is the top one. A series' are the `place`s, and whoever stages them turns each frame over."""
        if self.frames:
            return range(self.rows.start, self.place(self.frames, self.rows.start))
        return self.rows[::-1] if self.scan.instrument.flipped_up_down else self.rows

    def place(self, frame: int, row: int) -> int:
        """A frame's row among those of a series' job."""
        return frame * len(self.rows) + row

    def frame_and_row(self, place: int) -> tuple[int, int]:
        frame, index = divmod(place - self.rows.start, len(self.rows))
        return frame, self.rows[index]

    def presented(self, slices: np.ndarray) -> np.ndarray:
        """In the output's units. Mirrored columns are the views half a turn later, so they turn a slice by as much."""
        return (slices[..., ::-1, ::-1] if self.scan.instrument.flipped_left_right else slices) * self._factor

    @property
    def is_folder(self) -> bool:
        return self.writer.is_folder

    def settled(self, findings: Findings) -> "SliceStack":
        from ..physics.field import slice_width
        from .preflight import axis_of

        axis, scan = axis_of(findings), self.scan
        return replace(self, size=slice_width(self.size, axis.centers(scan.rows), scan.columns, axis.beam, scan.angles))

    @property
    def voxel_size(self) -> tuple[float, float, float] | None:
        """Micrometres between slices, and along a slice's two axes, if the scan says."""
        instrument = self.scan.instrument
        if not (width := self.scan.voxel_size):
            return None
        aspect = (
            instrument.pixel_height / instrument.pixel_size
            if instrument.pixel_height and instrument.pixel_size and self.scan.is_circular
            else 1
        )
        depth, width = (float(f"{1e6 * size:.9g}") for size in (width * aspect, width))
        return depth, width, width

    @property
    def _length(self) -> str | None:
        return length if (length := self.storing.units.removeprefix("per-")) in _MICROMETRES_IN else None

    @property
    def _factor(self) -> np.float32:
        """From attenuation per voxel to the output's units."""
        return np.float32(_MICROMETRES_IN[self._length] / self.voxel_size[2] if self._length and self.voxel_size else 1)

    @property
    def _dtypes(self) -> dict[str, np.dtype]:
        return {"data": np.dtype(self.storing.dtype).newbyteorder("<")} | ({"std": FLOAT} if self.has_std else {})

    @staticmethod
    def finish(measured: Slices, estimate: RowResult) -> dict[str, np.ndarray]:
        parts = zip(("data", "std"), estimate, strict=True)
        arrays = {role: np.asarray(part, np.float32) for role, part in parts if part is not None}
        return arrays | {"range": np.array([arrays["data"].min(), arrays["data"].max()])}

    @contextmanager
    def create(self, drafts: Mapping[str, Path], details: dict[str, Any], staged: Staged) -> Iterator[WriteBlock]:
        ranges = np.array([staged(row, "range") for row in self.order], float) * self._factor
        if np.abs(ranges).max() > np.finfo(FLOAT).max:
            raise ValueError(f"In --units {self.storing.units} the slices overflow float32. Check --pixel-size.")
        ranges = ranges.astype(FLOAT)
        low, high, dtypes, length = float(ranges.min()), float(ranges.max()), self._dtypes, self._length
        window = None if dtypes["data"] == FLOAT else self.storing.window or (low, high if high > low else low + 1)
        values = f"{ATTENUATION} {length or 'column'}"
        details |= {"values": values, "dtype": self.storing.dtype, "window": window, "range": (low, high)}
        details["voxel_size_um"] = self.voxel_size
        if window and max(window[0] - low, high - window[1]) > _CLIP_WORTH_TELLING * (window[1] - window[0]):
            warning = f"--window {window[0]:g} {window[1]:g} clips the slices, which run from {low:.3g} to {high:.3g}."
            details["warnings"] = [*details["warnings"], warning]
            warnings.warn(warning, stacklevel=1)
        shape = (*([self.frames] if self.frames else []), len(self.rows), *self.row_shape)
        head = {"program": PROGRAM, "format_version": FORMAT_VERSION, "shape": shape}
        unit, record = length and f"1/{length}", json.dumps(head | details)
        top = self._volume[0] - self.rows.stop if self.scan.instrument.flipped_up_down else self.rows.start
        numbers = range(top, top + len(self.rows))
        stack = Layout(numbers, self.row_shape, dtypes, values, unit, window, self.voxel_size, record, self.frames)

        def convert(role: str, first: int, block: np.ndarray) -> None:
            block = self.presented(block)
            if scaling := stack.scaling(role):
                block = np.rint((block - scaling[0]) / scaling[1]).clip(0, np.iinfo(dtypes[role]).max)
            write(role, first, block.astype(dtypes[role], copy=False))

        with self.writer.create(drafts, stack) as write:
            yield convert
