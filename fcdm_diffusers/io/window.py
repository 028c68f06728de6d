"""The part of the detector that a scan hands out, and its bins."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..geometry.curve import Curve
from ..options.reading import Reading
from .instrument import Instrument
from .limits import MIN_COLUMNS
from .selection import parse_span


@dataclass(frozen=True)
class Window:
    """Maps the detector's own pixels to the scan's. Pixels that do not fill a last bin are left out."""

    height: int  # of the detector
    width: int
    kept: range  # the detector's columns
    bin: int = 1
    row_bin: int = 1
    curve: Curve | None = None  # of the bins, if they are handed out as a flat detector's

    @classmethod
    def of(cls, how: Reading, height: int, width: int) -> "Window":
        kept = range(width) if how.columns is None else parse_span("--columns", how.columns, width)
        if kept.step != 1:
            raise ValueError(f"--columns takes A:B with no step, not {how.columns}. Give --bin for fewer columns.")
        if (columns := len(kept) // how.bin) < MIN_COLUMNS:
            raise ValueError(
                f"--bin and --columns leave {columns} of the {width} columns, and at least {MIN_COLUMNS} are needed."
            )
        row_bin = 1 if how.independent_rows else min(how.bin, height)
        return cls(height, width, kept[: columns * how.bin], how.bin, row_bin)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height // self.row_bin, self.curve.flat_columns if self.curve else self.bins

    @property
    def bins(self) -> int:
        """In a row of the detector itself."""
        return len(self.kept) // self.bin

    @property
    def is_whole(self) -> bool:
        return (self.shape[0], self.bins) == (self.height, self.width)

    def column(self, detector_column: float) -> float:
        column = (detector_column - self.kept.start - (self.bin - 1) / 2) / self.bin
        return float(self.curve.flat(column)) if self.curve else column

    def row(self, detector_row: float) -> float:
        return (detector_row - (self.row_bin - 1) / 2) / self.row_bin

    def detector_column(self, column: float) -> float:
        column = float(self.curve.curved(column)) if self.curve else column
        return self.kept.start + (self.bin - 1) / 2 + column * self.bin

    def detector_row(self, row: float) -> float:
        return (self.row_bin - 1) / 2 + row * self.row_bin

    def rows(self, detector_rows: range) -> range:
        """The scan's rows that hold these adjacent rows of the detector; the last one, for those that none holds."""
        last = self.shape[0] - 1
        return range(min(detector_rows[0] // self.row_bin, last), min(detector_rows[-1] // self.row_bin, last) + 1)

    def detector_rows(self, rows: range) -> range:
        return range(rows[0] * self.row_bin, (rows[-1] + 1) * self.row_bin)

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """The means over the bins of (..., rows, width), whose first row is a bin's first.

        A curved detector's last bin is repeated, which makes room for `Motion` to flatten them.
        """
        binned, room = self._binned(frames), self.shape[1] - self.bins
        return np.pad(binned, [(0, 0)] * (binned.ndim - 1) + [(0, room)], "edge") if room else binned

    def _binned(self, frames: np.ndarray) -> np.ndarray:
        part = frames[..., : frames.shape[-2] // self.row_bin * self.row_bin, self.kept.start : self.kept.stop]
        if self.bin == 1:
            return part
        rows = reduce(
            np.add,
            (part[..., first :: self.row_bin, :].astype(np.float32, copy=False) for first in range(self.row_bin)),
        )
        return reduce(np.add, (rows[..., first :: self.bin] for first in range(self.bin))) / (self.bin * self.row_bin)

    def instrument(self, instrument: Instrument) -> Instrument:
        """With the sizes and indices of the bins for those of the pixels."""
        pixel, height, voxel = instrument.pixel_size, instrument.pixel_height, instrument.sample_pixel_size
        if self.row_bin != self.bin:
            height = height or pixel
        maps = {"source_row": self.row, "source_column": self.column, "axis_column": self.column}
        places: dict[str, Any] = {
            key: to(at) for key, to in maps.items() if (at := getattr(instrument, key)) is not None
        }
        return replace(
            replace(instrument, **places),
            pixel_size=pixel and pixel * self.bin,
            pixel_height=height and height * self.row_bin,
            sample_pixel_size=voxel and voxel * self.bin,
        )

    def note(self) -> str:
        return (
            f"Columns {self.kept.start}:{self.kept.stop} in bins of {self.row_bin} × {self.bin} pixels: "
            f"{self.shape[0]} rows × {self.shape[1]} columns."
        )
