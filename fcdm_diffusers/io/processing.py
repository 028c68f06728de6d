"""From a detector's rows to the scan's: bins, the calibration, phase retrieval, and the resampling of the frames."""

import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np
from tqdm import tqdm

from ..geometry.motion import Motion
from .frames import BinaryArray
from .pixels.phase import Paganin
from .pixels.rows import DEAD, REPLACED, DetectorRows, Rows, as_slice
from .pixels.values import LINE_INTEGRALS
from .window import Window

BESIDE = -3.0
"""The mark of a pixel that a resampling took from beside the detector."""
_BATCH_PIXELS, _MOST_IN_MEMORY = 2**21, 2**25
_TYPES = np.dtype("f4"), np.dtype("f2")  # of a stored pixel and of its mark
_LEAST_TRANSMISSION = 1e-6

Mending = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From a row's line integrals and its index to the right ones, the dead pixels, and the columns that were off."""


@dataclass(frozen=True)
class _Store:
    """Rows of pixels and of their marks, as (views, rows, columns), so that whole frames come and go at once."""

    rows: range
    first: int
    parts: tuple[BinaryArray, BinaryArray]

    def holds(self, rows: range) -> bool:
        return rows[0] in self.rows and rows[-1] in self.rows

    def read(self, rows: range) -> list[np.ndarray]:
        place = np.s_[:, as_slice(rows, -self.first), :]
        return [np.ascontiguousarray(part[place].swapaxes(0, 1), np.float32) for part in self.parts]


@dataclass(eq=False)
class Processing:
    """Gives any row the same values, whichever rows are read with it."""

    detector: DetectorRows
    window: Window
    paganin: Paganin | None = None
    motion: Motion = field(default_factory=Motion)
    mending: Mending | None = None
    _store: _Store | None = field(default=None, init=False)

    @property
    def reach(self) -> int:
        """The rows on either side that a row is made of."""
        return self.motion.reach(*self.window.shape) + (self.paganin.reach if self.paganin else 0)

    def read(self, rows: range) -> Rows:
        if not (self.paganin or self.motion):
            return self._mended(rows)
        if self._store is not None and self._store.holds(rows):
            integrals, marks = self._store.read(rows)
        else:
            apart = rows.step > 2 * self.reach + 1
            parts = [self._once(range(row, row + 1)) for row in rows] if apart else [self._once(rows)]
            integrals, marks = (np.concatenate(part) for part in zip(*parts, strict=True))
        return self._rows(integrals, marks)

    def spool_bytes(self, rows: int, block: int) -> int:
        sources, row_bin = min(rows + 2 * self.reach, self.window.shape[0]), self.window.row_bin
        stored = self._pixels(sources) * sum(kind.itemsize for kind in _TYPES) * (self.reach > block)
        return self.detector.spool_bytes(sources * row_bin, block * row_bin) + stored

    @contextmanager
    def spooled(self, rows: range, block: int, folder: Path) -> Iterator[None]:
        """Do once, into nameless files in `folder`, what reading these rows block by block would do many times."""
        sources = self.window.detector_rows(self._sources(rows))
        with self.detector.spooled(sources, block * self.window.row_bin, folder):
            if self.reach <= block:
                yield
                return
            with tempfile.TemporaryFile(dir=folder) as file:
                self._store = self._processed(rows, file)
                try:
                    yield
                finally:
                    self._store = None

    def _pixels(self, rows: int) -> int:
        return rows * self.detector.frames.shape[0] * self.window.shape[1]

    def _sources(self, rows: range) -> range:
        return range(max(rows[0] - self.reach, 0), min(rows[-1] + 1 + self.reach, self.window.shape[0]))

    def _rows(self, integrals: np.ndarray, marks: np.ndarray) -> Rows:
        measured = integrals + np.maximum(marks, 0)
        as_stored = self.detector.correction.kind == LINE_INTEGRALS
        return Rows(measured if as_stored else np.exp(-measured), integrals, marks)

    def _mended(self, rows: range, transmission: bool = False) -> Rows:
        """A pixel that needs no correction keeps its value to the last bit."""
        found, as_stored = self._binned(rows, transmission), self.detector.correction.kind == LINE_INTEGRALS
        if self.mending is None:
            return found
        for row, values, integrals, marks in zip(rows, found.values, found.integrals, found.marks, strict=True):
            right, dead, off = self.mending(integrals, row)
            if (change := right - integrals).any():
                values[:], integrals[:] = values + change if as_stored else values * np.exp(-change), right
                marks[:] = np.select([marks != 0, dead, np.broadcast_to(off, dead.shape)], [marks, DEAD, REPLACED])
        return found

    def _binned(self, rows: range, transmission: bool = False) -> Rows:
        """Line integrals are averaged, which keeps the views linear in the object."""
        window, step = self.window, self.window.row_bin
        found = self.detector.read([row * step + at for row in rows for at in range(step)])
        values, integrals, marks = found.values, found.integrals, found.marks

        def binned(part: np.ndarray) -> np.ndarray:
            return window(part.swapaxes(0, 1)).swapaxes(0, 1)

        if window.bin == 1:
            return Rows(*(np.ascontiguousarray(binned(part)) for part in (values, integrals, marks)))
        integrals = np.ascontiguousarray(binned(integrals))
        merged = np.zeros_like(integrals)
        if marks.any():
            excess, dead, replaced = (binned(part) for part in (np.maximum(marks, 0), marks == DEAD, marks == REPLACED))
            merged = np.select([excess > 0, dead > 0.5, replaced > 0.5], [excess, DEAD, REPLACED]).astype(np.float32)
        found = self._rows(integrals, merged)
        return Rows(binned(values), found.integrals, found.marks) if transmission else found

    def _once(self, rows: range) -> list[np.ndarray]:
        small = self._pixels(len(self._sources(rows))) <= _MOST_IN_MEMORY
        with io.BytesIO() if small else tempfile.TemporaryFile() as file:
            return self._processed(range(rows[0], rows[-1] + 1), file).read(rows)

    def _processed(self, rows: range, file: IO[bytes]) -> _Store:
        """Put the source rows into `file`, and then, some frames at a time, these finished rows in their place."""
        sources, views = self._sources(rows), self.detector.frames.shape[0]
        shape, as_stored = (views, len(sources), self.window.shape[1]), self.detector.correction.kind == LINE_INTEGRALS
        pixels = BinaryArray(file, 0, shape, _TYPES[0])
        marks = BinaryArray(file, self._pixels(len(sources)) * _TYPES[0].itemsize, shape, _TYPES[1])
        block = max(4 * _BATCH_PIXELS // (self._pixels(1) * self.window.bin**2), 1)
        look = {"unit": "block", "delay": 2, "leave": False, "disable": None}
        for top in tqdm(range(0, len(sources), block), "Correcting rows", **look):
            found = self._mended(sources[top : top + block], transmission=self.paganin is not None)
            signal = found.integrals if not self.paganin else np.exp(-found.values) if as_stored else found.values
            pixels.write(0, top, signal.swapaxes(0, 1))
            marks.write(0, top, found.marks.swapaxes(0, 1))
        batch = max(_BATCH_PIXELS // (shape[1] * shape[2]), 1)
        for first in tqdm(range(0, views, batch), "Correcting frames", **look):
            some = slice(first, first + batch)
            done = self._frames(pixels[some, :, :], marks[some, :, :], sources.start, rows, some)
            for store, part in zip((pixels, marks), done, strict=True):
                store.write(first, rows.start - sources.start, part)
        return _Store(rows, sources.start, (pixels, marks))

    def _frames(
        self, frames: np.ndarray, marks: np.ndarray, first: int, rows: range, views: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.paganin:  # Its blur lights up the shadows, so they are measurements again.
            frames, marks = -np.log(np.maximum(self.paganin(frames), _LEAST_TRANSMISSION)), np.minimum(marks, 0)
        if not self.motion:
            return frames[:, as_slice(rows, -first)], marks[:, as_slice(rows, -first)]
        return self.motion.resample(frames, first, rows, views), self.motion.nearest(marks, first, rows, views, BESIDE)
