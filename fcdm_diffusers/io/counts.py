"""The flats and darks of an output, and the counts that go with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

from .frames import DamagedError, Frames
from .origin import DARK, FLAT, PROJECTION
from .pixels.values import COUNTS, LINE_INTEGRALS, as_float
from .scan import Scan
from .writing import Volume

LEAST_FLATS = 3  # tomocupy splits them in two and gets NaN from fewer
_COUNT_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")


def check_counts(scan: Scan, output: Path) -> None:
    """Refuse to write counts where there are none, or where no flat could go with them."""
    if scan.values != COUNTS:
        raise ValueError(f"{scan.path} holds {scan.values.replace('-', ' ')}, not counts. Leave out --counts.")
    if not scan.window.is_whole:
        raise ValueError("--counts gives the detector's own counts back, so it does not go with --bin or --columns.")
    if output.suffix.lower() not in _COUNT_SUFFIXES:
        raise ValueError(f"--counts needs a format with a place for flats and darks: end {output.name} in .h5 or .nx.")


@dataclass
class Series:
    """Flats or darks that stand together, before the view `slot`."""

    key: int
    slot: int
    count: int
    frames: Callable[[], Iterator[np.ndarray | float]]


class References:
    """Ones and zeros for transmission, the scan's own for counts, and none for line integrals.

    `times` gives each view's place among the scan's series of flats, for an output that keeps them all.
    """

    def __init__(self, volume: Volume, times: np.ndarray | None = None) -> None:
        self._volume, self._times = volume, times
        self.series: list[Series] = []
        if volume.values == LINE_INTEGRALS:
            return
        slots = [0] if times is None else _slots(times)
        if not volume.counts:
            self.series = [_alike(DARK, 0, 0.0), *(_alike(FLAT, slot, 1.0) for slot in slots)]
            return
        assert volume.scan is not None
        recording, correction = volume.scan.recording, volume.scan.inspection.correction
        rows, size = slice(volume.detector_rows.start, volume.detector_rows.stop), volume.shape[1:]
        dark = np.zeros(size, np.float32) if correction.dark is None else correction.dark[rows]
        gains = np.broadcast_to(correction.gain(rows), (len(correction.gain(slice(0, 1))), *size))
        if times is None:
            gains = gains.mean(0, keepdims=True)
        # A repaired pixel needs a flat above its dark, or the next program would divide by nothing.
        self._dark, self._gains = _patched(dark, 0), np.stack([_patched(gain, 1) for gain in gains])
        self.series = [self._own(DARK, recording.darks, dark, self._dark)]
        if times is None:
            self.series.append(self._own(FLAT, recording.flats, dark + gains[0], self._dark + self._gains[0]))
        else:
            self.series += [_alike(FLAT, at, self._dark + gain) for at, gain in zip(slots, self._gains, strict=True)]

    def count(self, key: int) -> int:
        return sum(series.count for series in self.series if series.key == key)

    def order(self) -> np.ndarray:
        """For each frame of a file that has all in one stack, the index of its series; -1 for a view."""
        counts = [series.count for series in self.series]
        slots = np.repeat([series.slot for series in self.series], counts).astype(int)
        return np.insert(np.full(self._volume.shape[0], -1), slots, np.repeat(range(len(counts)), counts))

    def image_keys(self) -> np.ndarray:
        return np.array([*(series.key for series in self.series), PROJECTION], np.int32)[self.order()]

    def stored(self, view: int, row: int, values: np.ndarray) -> np.ndarray:
        """What is written for these rows of a view, (rows, columns), which come as transmission or line integrals."""
        if not self._volume.counts:
            return values
        rows, gain = slice(row, row + len(values)), self._gains[0, row : row + len(values)]
        if self._times is not None:
            before = min(int(self._times[view]), len(self._gains) - 2)
            first, second = self._gains[before : before + 2, rows]
            gain = first + np.float32(self._times[view] - before) * (second - first)
        counts = values * gain.astype(float) + self._dark[rows]
        whole = np.rint(counts)  # so that measured counts come back exactly, in spite of float32
        return np.where(np.abs(counts - whole) <= 3e-7 * np.abs(counts), whole, counts)

    def _own(self, key: int, stacks: list[Frames], mean: np.ndarray, patched: np.ndarray) -> Series:
        """The scan's frames if `mean` is theirs. Where some were left out of it as unsound, it stands for them."""
        volume, dead = self._volume, np.isnan(mean)
        assert volume.scan is not None
        rows = slice(volume.detector_rows.start, volume.detector_rows.stop)
        wrapped, count = volume.scan.inspection.correction.wrapped, sum(frames.shape[0] for frames in stacks)

        def read(rounds: int = 1) -> Iterator[np.ndarray]:
            for frames in stacks * rounds:
                for _, batch in frames.batches():
                    for frame in as_float(batch.read(rows), wrapped):
                        yield np.where(dead | np.isnan(frame), patched, frame)

        if count and all(frames.shape[1:] == (volume.scan.rows, volume.scan.columns) for frames in stacks):
            try:
                if np.allclose(sum(frame.astype(float) for frame in read()) / count, patched, rtol=1e-5, atol=1e-5):
                    rounds = -(-LEAST_FLATS // count) if key == FLAT else 1
                    return Series(key, 0, count * rounds, lambda: read(rounds))
            except DamagedError:  # noted when the scan was opened
                pass
        return _alike(key, 0, patched)


def _alike(key: int, slot: int, frame: np.ndarray | float) -> Series:
    count = LEAST_FLATS if key == FLAT else 1
    return Series(key, slot, count, lambda: repeat(frame, count))


def _slots(times: np.ndarray) -> list[int]:
    """Where each series lies among views whose times ascend or descend from 0 to the last series."""
    last = int(np.ceil(times.max() - 1e-9))
    slots = [0, *(int(np.count_nonzero(times < index)) for index in range(1, last)), len(times)]
    return slots if times[-1] >= times[0] else [len(times) - slot for slot in slots]


def _patched(image: np.ndarray, otherwise: float) -> np.ndarray:
    """With the nearest pixel's value in each that is NaN."""
    dead = np.isnan(image)
    if dead.all():
        return np.full_like(image, otherwise)
    return image[*distance_transform_edt(dead, return_distances=False, return_indices=True)] if dead.any() else image
