"""A detector's rows, each corrected and repaired on its own, so that blocks of rows do not matter."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..frames import BinaryArray, Frames
from ..limits import MIN_VIEWS
from .correction import Correction
from .gaps import dead_columns, is_flagged_row
from .repair import interpolate_gaps, saturated_pixels
from .values import LINE_INTEGRALS, as_float

_WIDEST_ROW_GAP = 48  # the gaps between a photon counter's modules are up to 38 rows high
_MOST_DECODED = 2**26  # pixels at once
DEAD, REPLACED = -1.0, -2.0
"""The marks of a pixel that measured nothing, and of one that is set right: from the rows beside it, or in its gain."""


@dataclass
class Rows:
    """Finite arrays (rows, views, columns)."""

    values: np.ndarray  # as measured: transmission, or line integrals if the scan holds those
    integrals: np.ndarray  # with straight lines across dead pixels and opaque shadows
    marks: np.ndarray  # 0, DEAD or REPLACED; in an opaque shadow, how far it stands above `integrals` at least

    def shadowed(self) -> np.ndarray:
        """For each row, whether it has an opaque shadow."""
        return np.asarray((self.marks > 0).any((1, 2)))


@dataclass(eq=False)
class DetectorRows:
    frames: Frames
    correction: Correction
    order: np.ndarray  # of the views by angle
    _spool: tuple[range, Frames] | None = None
    _live: dict[int, Rows | None] = field(default_factory=dict)

    def read(self, rows: Sequence[int]) -> Rows:
        """Ascending rows, in one pass over the frames."""
        found, dead = self._corrected(rows)
        for index in np.flatnonzero(dead).tolist():
            found.values[index], found.integrals[index] = self._between_live_rows(rows[index])
            found.marks[index] = REPLACED
        return found

    def _corrected(self, rows: Sequence[int]) -> tuple[Rows, np.ndarray]:
        """The rows, and which of them are dead and left unset."""
        correction, place = self.correction, np.array(rows)
        raw = self._raw(place)
        values = correction(raw, place).swapaxes(0, 1)
        found, dead = Rows(values, np.empty_like(values), np.zeros(values.shape, np.float32)), np.zeros(len(rows), bool)
        for index, beam in enumerate(correction.photons(place, values.shape[::2])):
            stored, sinogram = raw[:, index], values[index]
            if correction.kind != LINE_INTEGRALS and (hits := saturated_pixels(stored, sinogram)).any():
                sinogram[hits] = np.nan
            plain = stored if stored.dtype.kind == "u" and stored.itemsize < 4 else as_float(stored, correction.wrapped)
            integrals, shadow = correction.integrals(sinogram, beam, dead_columns(plain) | is_flagged_row(stored))
            if (bad := np.isnan(integrals)).any() or shadow.any():
                dead[index] = np.count_nonzero(bad.mean(1) <= 0.9) < MIN_VIEWS
                if not dead[index]:
                    self._repair(sinogram, integrals, bad, shadow, found.marks[index])
            found.integrals[index] = integrals
        return found, dead

    def _raw(self, rows: np.ndarray) -> np.ndarray:
        frames = self.frames
        if self._spool is not None and int(rows[0]) in self._spool[0] and int(rows[-1]) in self._spool[0]:
            frames, rows = self._spool[1], rows - self._spool[0].start
        first, stop, steps = int(rows[0]), int(rows[-1]) + 1, np.unique(np.diff(rows))
        if len(steps) < 2:
            return frames.read(slice(first, stop, int(steps[0]) if len(steps) else 1))
        if frames.tile[1] > steps[-1] and frames.tile[0] * (stop - first) * frames.shape[2] <= _MOST_DECODED:
            return np.concatenate([batch.read(slice(first, stop))[:, rows - first] for _, batch in frames.batches()])
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        return np.concatenate([frames.read(slice(int(run[0]), int(run[-1]) + 1)) for run in runs], 1)

    def _repair(
        self, values: np.ndarray, integrals: np.ndarray, bad: np.ndarray, shadow: np.ndarray, marks: np.ndarray
    ) -> None:
        """All in place."""
        if bad.any():
            values[bad], marks[bad] = np.nan, DEAD
            interpolate_gaps(values, self.order)
            of_intensity = self.correction.kind != LINE_INTEGRALS
            with np.errstate(divide="ignore", invalid="ignore"):
                filled = -np.log(values[bad]) if of_intensity else values[bad]
            integrals[bad] = np.where(np.isfinite(filled), filled, np.nan)
        bounds = integrals[shadow]
        integrals[shadow] = np.nan
        interpolate_gaps(integrals, self.order)
        marks[shadow] = np.maximum(bounds - integrals[shadow], 1e-3)

    def _between_live_rows(self, row: int) -> tuple[np.ndarray | float, np.ndarray | float]:
        """A dead row's values and integrals from the nearest live ones. Far from any, it shows no object."""
        neighbours, weights = [], []
        for direction in (-1, 1):
            for distance in range(1, _WIDEST_ROW_GAP):
                if (live := self._live_row(row + direction * distance)) is not None:
                    neighbours.append([live.values[0], live.integrals[0]])
                    weights.append(1 / distance)
                    break
        if not neighbours:
            return self.correction.kind != LINE_INTEGRALS, 0
        values, integrals = np.average(neighbours, axis=0, weights=weights)
        return values, integrals

    def _live_row(self, row: int) -> Rows | None:
        if not 0 <= row < self.frames.shape[1]:
            return None
        if row not in self._live:
            found, dead = self._corrected(range(row, row + 1))
            for old in [key for key, kept in self._live.items() if kept is not None][: 0 if dead[0] else -1]:
                del self._live[old]
            self._live[row] = None if dead[0] else found
        return self._live[row]

    def spool_bytes(self, rows: int, block: int) -> int:
        """The size of the copy that `spooled` makes: 0 where blocks of rows can be read as they are stored."""
        views, _, columns = self.frames.shape
        if self.frames.tile[1] <= block or rows <= block:
            return 0
        return views * rows * columns * self.frames.array.dtype.itemsize

    @contextmanager
    def spooled(self, rows: range, block: int, folder: Path | None) -> Iterator[None]:
        """Decode each frame once, into a nameless file in `folder` from which these rows are then read."""
        if not self.spool_bytes(len(rows), block):
            yield
            return
        frames, before = self.frames, self._spool
        with tempfile.TemporaryFile(dir=folder) as file:
            copy = BinaryArray(file, 0, (frames.shape[0], len(rows), frames.shape[2]), frames.array.dtype)
            height = frames.tile[1]
            for first, batch in frames.batches():
                for top in range(rows.start // height * height, rows.stop, height):
                    band = slice(max(top, rows.start), min(top + height, rows.stop))
                    copy.write(first, band.start - rows.start, batch.read(band))
            self._spool = rows, Frames(frames.name, copy)
            try:
                yield
            finally:
                self._spool = before


def as_slice(rows: range, offset: int = 0) -> slice:
    return slice(rows[0] + offset, rows[-1] + 1 + offset, rows.step)
