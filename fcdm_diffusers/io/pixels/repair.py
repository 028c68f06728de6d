"""Filling in dead pixels from their neighbours. A slice is repaired alone, so that blocks of rows do not matter."""

import numpy as np
from scipy.ndimage import median_filter


def saturated_pixels(raw: np.ndarray, transmission: np.ndarray) -> np.ndarray:
    """The lone pixels of one slice that hold their integer type's largest value, as a direct hit leaves them."""
    full = raw == np.iinfo(raw.dtype).max if raw.dtype.kind == "u" else np.zeros(raw.shape, bool)
    if not (views := full.any(1)).any():
        return full
    nearby = median_filter(np.nan_to_num(transmission[views]), size=(1, 5), mode="mirror")
    full[views] &= transmission[views] > 1.25 * nearby
    return full


def interpolate_gaps(sinogram: np.ndarray, order: np.ndarray) -> None:
    """Replace each NaN of (views, columns) in place; `order` sorts the views by angle. One value must be finite.

    Neighbouring columns are much closer than neighbouring views of a sparse scan, so the views serve only for a gap
    that is far wider than it is long.
    """
    if not (gaps := np.isnan(sinogram)).any():
        return
    views, columns = np.nonzero(gaps)
    across, width = _bridge(sinogram, views, columns)
    wide = np.flatnonzero(width > 8)
    if len(wide):
        along, length = _bridge(sinogram[order].T, columns[wide], np.argsort(order)[views[wide]])
        better = (4 * length < width[wide]) | np.isinf(width[wide])
        across[wide[better]] = along[better]
    sinogram[views, columns] = across
    if np.isnan(across).any():  # where a dead view crosses a dead column
        interpolate_gaps(sinogram, order)


def _bridge(image: np.ndarray, lines: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at these places by linear interpolation along their lines, and the sizes of the gaps they lie in."""
    values, sizes = np.full(len(lines), np.nan, image.dtype), np.full(len(lines), np.inf)
    by_line = np.argsort(lines, kind="stable")
    for group in np.split(by_line, np.flatnonzero(np.diff(lines[by_line])) + 1):
        line = image[lines[group[0]]]
        known = np.flatnonzero(~np.isnan(line))
        if len(known):
            values[group] = np.interp(cells[group], known, line[known])
            sizes[group] = np.diff(np.r_[-1, known, len(line)])[np.searchsorted(known, cells[group])] - 1
    return values, sizes
