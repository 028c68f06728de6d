"""What all writers share. Each lays out a file with room for the pixels, which are then written as plain bytes.

That keeps one block of rows in memory whatever the format, and makes a full disk an ordinary OSError.
"""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .frames import BinaryArray
from .instrument import Instrument
from .origin import Origin
from .pixels.values import COUNTS
from .record import FORMAT_VERSION, PROGRAM
from .scan import Scan, ScanWarning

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
    def instrument(self) -> Instrument:
        return self.scan.instrument if self.scan else Instrument()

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
        places, views = np.unique(along.round(6), return_index=True)
        position = np.interp(self.degrees, places, np.arange(len(places)))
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
        return head | set_up | self.details

    def warn_of_flips(self) -> None:
        """For a format that has no place for them."""
        flips = {"left to right": self.instrument.flipped_left_right, "upside down": self.instrument.flipped_up_down}
        if ways := " and ".join(way for way, flipped in flips.items() if flipped):
            warnings.warn(
                f"The detector is flipped {ways}, which only the record of this format can say, so a reconstruction "
                "will come out mirrored. An output that ends in .nx keeps the flips.",
                ScanWarning,
                stacklevel=2,
            )


@dataclass(frozen=True)
class Writer:
    """`create` writes all but the pixels to the paths that it is given by role, and gives the arrays to fill."""

    suffixes: tuple[str, ...]
    create: Callable[[dict[str, Path], Volume], AbstractContextManager[dict[str, BinaryArray]]]
    has_sidecars: bool = False  # the record and the std lie in files beside the main one
    companions: tuple[str, ...] = ()  # the suffixes of further files beside it, which are also their roles


def array_writer(
    suffixes: tuple[str, ...], lay_out: Callable[[Path, tuple[int, ...], Volume], int], dtype: np.dtype = FLOAT
) -> Writer:
    """For a format that holds one bare array. `lay_out` makes a file for a shape and returns the pixels' offset."""

    def create(paths: dict[str, Path], volume: Volume) -> AbstractContextManager[dict[str, BinaryArray]]:
        if volume.counts:
            raise ValueError("Counts need a format with a place for flats and darks: .h5 or .nx.")
        volume.warn_of_flips()
        shape = volume.shape[::2] if volume.is_sinogram else volume.shape
        places = {role: (paths[role], lay_out(paths[role], shape, volume)) for role in volume.roles}
        lists = {"theta": volume.degrees.tolist(), "measured": volume.ever_measured.tolist()}
        paths["record"].write_text(json.dumps(volume.record() | lists) + "\n")
        return open_arrays(places, volume.shape, dtype)

    return Writer(suffixes, create, has_sidecars=True)


@contextmanager
def open_arrays(
    places: dict[str, tuple[Path, int]], shape: tuple[int, ...], dtype: np.dtype = FLOAT
) -> Iterator[dict[str, BinaryArray]]:
    """The float32 arrays that lie at these offsets of these files."""
    with ExitStack() as stack:
        yield {
            role: BinaryArray(stack.enter_context(path.open("r+b")), offset, shape, dtype)
            for role, (path, offset) in places.items()
        }
