"""What all writers share. Each lays out a file with room for the pixels, which are then written as plain bytes.

That keeps one block of rows in memory whatever the format, and makes a full disk an ordinary OSError.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.trajectory import Trajectory
from .frames import BinaryArray
from .instrument import Instrument
from .origin import Origin
from .pixels.values import COUNTS
from .record import FORMAT_VERSION, PROGRAM
from .scan import Scan

FLOAT = np.dtype("<f4")


@dataclass(frozen=True)
class Volume:
    """All of an output but its pixels."""

    shape: tuple[int, int, int]  # (views, rows, columns)
    degrees: np.ndarray
    measured: np.ndarray
    values: str  # transmission or line integrals
    has_std: bool
    is_sinogram: bool  # the input was 2-D, so a TIFF or .npy output is too
    details: dict[str, Any]
    scan: Scan | None = None  # the input, still open
    rows: range | None = None  # those of its detector that are written, if not all
    counts: bool = False  # turn the transmission that is handed over into counts
    keeps_flips: bool = True  # otherwise the detector's flips are undone, for a format that cannot state them
    trajectory: Trajectory | None = None  # of the views here, if the scan is no upright circle
    places: np.ndarray | None = None  # then, where each of the scan's views lies among them

    @property
    def roles(self) -> list[str]:
        """The arrays of pixels that the output holds."""
        return ["data", "std"] if self.has_std else ["data"]

    @property
    def detector_rows(self) -> range:
        return self.rows or range(self.shape[1])

    @property
    def stored_values(self) -> str:
        return COUNTS if self.counts else self.values

    @property
    def flips(self) -> tuple[bool, bool]:
        """Whether the rows, and whether the columns, are written in reverse."""
        given = self.scan.instrument if self.scan and not self.keeps_flips else Instrument()
        return bool(given.flipped_up_down), bool(given.flipped_left_right)

    @property
    def instrument(self) -> Instrument:
        """As the output's own pixels have it."""
        if self.scan is None:
            return Instrument()
        given, (rows, columns) = self.scan.instrument, self.flips
        row, middle = given.source_row, (self.scan.rows - 1) / 2
        if row is None and self.scan.is_cone and self.shape[1] < self.scan.rows:
            row = middle
        return replace(
            given,
            source_row=None if row is None else self._index(1, row - self.detector_rows.start),
            source_column=None if given.source_column is None else self._index(2, given.source_column),
            axis_column=None,
            axis_tilt=None,
            flipped_up_down=given.flipped_up_down and not rows,
            flipped_left_right=given.flipped_left_right and not columns,
        )

    @property
    def fan(self) -> dict[str, float] | None:
        return self.scan.fan if self.scan else None

    @property
    def origin(self) -> Origin:
        origin = self.scan.recording.origin if self.scan else None
        return origin if isinstance(origin, Origin) else Origin()

    @property
    def ever_measured(self) -> np.ndarray:
        """`measured`, less the views that an earlier run filled in."""
        if self.scan is None or self.origin.measured is None:
            return self.measured
        return self.measured & self.interpolate(np.isin(self.scan.frames.positions, self.origin.measured))

    @property
    def replaced(self) -> bool:
        """Whether the measured views hold estimates too."""
        return bool(self.details.get("denoised")) or self.origin.replaced

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the scan's views to one for each view here: floats by angle, others the nearest."""
        assert self.scan is not None
        angles, margin = np.rad2deg(self.scan.angles), (self.degrees[1] - self.degrees[0]) / 2
        first, last = self.degrees[0] - margin, self.degrees[-1] + margin
        along = np.where((angles >= first) & (angles <= last), angles, (angles - first) % 360 + first)
        own, along = (self.degrees, along) if self.places is None else (np.arange(len(self.degrees)), self.places)
        places, views = np.unique(along.round(6), return_index=True)
        position = np.interp(own, places, np.arange(len(places)))
        if values.dtype.kind != "f":
            return values[views[np.rint(position).astype(int)]]
        position = np.where(self.measured, np.rint(position), position)
        before, after = (values[views[round_off(position).astype(int)]] for round_off in (np.floor, np.ceil))
        share = (position % 1).reshape(-1, *[1] * (values.ndim - 1))
        with np.errstate(invalid="ignore"):
            return np.where(before == after, before, before + share * (after - before)).astype(values.dtype)

    def record(self) -> dict[str, Any]:
        head = {"program": PROGRAM, "format_version": FORMAT_VERSION, "values": self.stored_values, "shape": self.shape}
        set_up = {"instrument": self.instrument.known(), "fan": self.fan, "measured_replaced": self.replaced}
        set_up |= {"trajectory": self._poses(self.trajectory)} if self.trajectory else {}
        return head | set_up | self.details | (self._flipped_details() if any(self.flips) else {})

    def _poses(self, trajectory: Trajectory) -> dict[str, Any]:
        """Of the pixels as they are written, in millimetres if their size is known."""
        assert self.scan is not None
        part, voxel = trajectory.cropped(self.detector_rows), self.scan.voxel_size
        part = replace(
            part,
            poses=replace(part.poses, vectors=part.poses.vectors * np.where([0, 0, *self.flips[::-1]], -1, 1)[:, None]),
        )
        return (replace(part, voxel=1e3 * voxel) if voxel else part).record() | {"in_mm": bool(voxel)}

    def _index(self, axis: int, index: float) -> float:
        return self.shape[axis] - 1 - index if self.flips[axis - 1] else index

    def _flipped_details(self) -> dict[str, Any]:
        """The axis where the next program will find it."""
        (rows, columns), details = self.flips, self.details
        changed: dict[str, Any] = {"flips_undone": {"up_down": rows, "left_right": columns}}
        if "center" in details:
            changed["center"] = self._index(2, details["center"])
        if "tilt" in details and rows != columns:
            changed["tilt"] = 0 - details["tilt"]
        if ends := details.get("first_and_last_center"):
            changed["first_and_last_center"] = [self._index(2, end) for end in ends[:: -1 if rows else 1]]
        if (beam := details.get("beam")) and columns:
            changed["beam"] = beam | {
                "sense": beam["sense"] and -beam["sense"],
                "source_column": self.instrument.source_column,
            }
        return changed


@dataclass(kw_only=True)
class OutputArray(BinaryArray):
    """Takes rows as the scan has them, and writes them with `Volume.flips`."""

    flips: tuple[bool, bool] = (False, False)

    def write(self, plane: int, line: int, values: np.ndarray) -> None:
        line = self.shape[1] - line - values.shape[1] if self.flips[0] else line
        super().write(plane, line, flipped(values, self.flips))


def flipped(frames: np.ndarray, flips: tuple[bool, bool]) -> np.ndarray:
    return np.flip(frames, tuple(axis for axis, flip in zip((-2, -1), flips, strict=True) if flip))


@dataclass(frozen=True)
class Writer:
    """`create` writes all but the pixels to the paths that it is given by role, and gives the arrays to fill."""

    suffixes: tuple[str, ...]
    create: Callable[[dict[str, Path], Volume], AbstractContextManager[dict[str, BinaryArray]]]
    has_sidecars: bool = False  # the record and the std lie in files beside the main one
    companions: tuple[str, ...] = ()  # the suffixes of further files beside it, which are also their roles
    keeps_flips: bool = False  # it has a place for the detector's


def array_writer(
    suffixes: tuple[str, ...], lay_out: Callable[[Path, tuple[int, ...], Volume], int], dtype: np.dtype = FLOAT
) -> Writer:
    """For a format that holds one bare array. `lay_out` makes a file for a shape and returns the pixels' offset."""

    def create(paths: dict[str, Path], volume: Volume) -> AbstractContextManager[dict[str, BinaryArray]]:
        if volume.counts:
            raise ValueError("Counts need a format with a place for flats and darks: .h5 or .nx.")
        shape = volume.shape[::2] if volume.is_sinogram else volume.shape
        places = {role: (paths[role], lay_out(paths[role], shape, volume)) for role in volume.roles}
        lists = {"theta": volume.degrees.tolist(), "measured": volume.ever_measured.tolist()}
        paths["record"].write_text(json.dumps(volume.record() | lists) + "\n")
        return open_arrays(places, volume.shape, dtype, volume.flips)

    return Writer(suffixes, create, has_sidecars=True)


@contextmanager
def open_arrays(
    places: dict[str, tuple[Path, int]],
    shape: tuple[int, ...],
    dtype: np.dtype = FLOAT,
    flips: tuple[bool, bool] = (False, False),
) -> Iterator[dict[str, BinaryArray]]:
    """The float32 arrays that lie at these offsets of these files."""
    with ExitStack() as stack:
        yield {
            role: OutputArray(stack.enter_context(path.open("r+b")), offset, shape, dtype, flips=flips)
            for role, (path, offset) in places.items()
        }
