"""Finding the frames that hold no view of the object, from a few rows of each."""

from dataclasses import dataclass

import numpy as np

from ..frames import DamagedError, Frames

_MOST_ROWS = 8
_MOST_PIXELS = 2**24


@dataclass(frozen=True)
class Sample:
    """A few rows of every frame, as stored."""

    pixels: np.ndarray  # (frames, rows, columns)
    rows: slice
    lost: dict[int, str]  # the frames that are absent or cannot be read, with the reasons

    def pick(self, keep: np.ndarray) -> "Sample":
        places = np.cumsum(keep) - 1
        return Sample(self.pixels[keep], self.rows, {int(places[at]): why for at, why in self.lost.items() if keep[at]})


def rows_to_sample(views: int, rows: int, columns: int) -> slice:
    """A few rows spread over the detector."""
    count = min(_MOST_ROWS, rows, max(_MOST_PIXELS // (views * columns), 2))
    step = rows // count
    first = (rows - 1 - step * (count - 1)) // 2
    return slice(first, first + step * (count - 1) + 1, step)


def read_sample(frames: Frames, absent: dict[int, str]) -> Sample:
    count, height, columns = frames.shape
    rows = rows_to_sample(count, height, columns)
    sample = np.zeros((count, len(range(height)[rows]), columns), frames.array.dtype.newbyteorder("="))
    lost = dict(absent)
    present = np.flatnonzero(~np.isin(np.arange(count), list(absent)))
    if frames.axes[0] != "theta" or len(frames.axes) == 2:
        sample[present] = frames.pick(present).read(rows)
    elif len(present):
        for first, batch in frames.pick(present).batches():
            views = present[first : first + batch.shape[0]]
            try:
                sample[views] = batch.read(rows)
            except DamagedError as error:
                lost |= dict.fromkeys(views.tolist(), str(error.__cause__))
    return Sample(sample, rows, lost)


def blank_frames(sample: np.ndarray) -> np.ndarray:
    """Frames of (views, rows, columns) that are all NaN, or that hold one value where other frames hold more."""
    flat = sample.reshape(len(sample), -1)
    lowest, highest = np.fmin.reduce(flat, 1), np.fmax.reduce(flat, 1)
    varied = highest > lowest
    return ~varied if varied.any() else np.isnan(lowest)


def odd_frames(integrals: np.ndarray, of_intensity: bool, may_be_empty: bool = False) -> dict[int, str]:
    """Frames that cannot be views of the same object as the rest, with the reasons.

    `integrals` is (views, rows, columns), NaN where a pixel measured nothing. If they are `of_intensity`, they are in
    natural units and a NaN is most likely a pixel without beam.
    """
    valid = np.isfinite(integrals)
    live = valid.mean(0) > 0.5 * valid.mean(0).max()
    pixels, valid = integrals[:, live], valid[:, live]
    dead = ~valid.any(1)
    if dead.all():
        return dict.fromkeys(range(len(pixels)), "no beam")
    pixels = np.where(valid, pixels, np.nanmax(pixels))
    floor, top = np.percentile(pixels, [5, 95], axis=1)
    mean = pixels.mean(1)

    # A change of the beam moves a view's least attenuation and its mean alike. A turning object does not: where it
    # grows wider than the detector, the least rises but the mean falls.
    usual = ~dead & (floor < np.percentile(floor[~dead], 10) + 2.5 if of_intensity else True)
    least = 0.3 if of_intensity else 0.5 * float(np.median((top - floor)[usual]))
    shifts = [_outliers(level, usual, least) for level in (floor, mean)]
    dim = dead | ((shifts[0] > 0) & (shifts[1] > 0)) | (of_intensity & (floor > np.median(floor[usual]) + 4))
    bright = (shifts[0] < 0) & (shifts[1] < 0)
    odd = {"blocked beam": dim, "too bright": bright}
    if (rest := ~dim & ~bright).any():
        missing = 1 - valid.mean(1)
        odd["partly blank"] = missing > np.median(missing[rest]) + 0.25
        strength = np.sqrt(np.mean(binned(pixels, 32) ** 2, 1))
        odd["no object in the beam"] = (strength < 0.1 * np.median(strength[rest])) & (not may_be_empty)
    return {int(view): reason for reason, flags in reversed(odd.items()) for view in np.flatnonzero(flags)}


def _outliers(level: np.ndarray, usual: np.ndarray, least: float) -> np.ndarray:
    """+1 or −1 for the values that lie far above or below the usual ones, and 0 for the rest."""
    offset = level - np.median(level[usual])
    return np.sign(offset) * (np.abs(offset) > max(10 * np.median(np.abs(offset[usual])), least))


def sinogram_looks_transposed(sinogram: np.ndarray) -> bool:
    """Whether these stored values are (columns, views): the first and last lines are air, and all columns alike."""
    sinogram = np.nan_to_num(sinogram)
    lines, quarter = sinogram.mean(1), len(sinogram) // 4
    ends = (lines[[0, -1]] - np.median(lines[quarter:-quarter])) / max(lines.std(), 1e-30)
    return bool(lines.std() > 5 * sinogram.mean(0).std() and np.abs(ends).min() > 1 and ends.prod() > 0)


def stack_looks_transposed(integrals: np.ndarray) -> bool:
    """Whether these are (rows, views, columns): views of an object differ, yet all have the same sum."""
    if integrals.shape[1] < 4:
        return False
    integrals = np.nan_to_num(integrals)
    sums, shapes = integrals.mean(2), binned(integrals, 8)
    return bool(min(sums.var(0).mean(), shapes.var(1).mean()) > 50 * sums.var(1).mean() + 1e-9 * sums.mean() ** 2)


def binned(values: np.ndarray, bins: int) -> np.ndarray:
    """The means over about equal parts of the last axis."""
    return np.stack([part.mean(-1) for part in np.array_split(values, min(bins, values.shape[-1]), axis=-1)], -1)
