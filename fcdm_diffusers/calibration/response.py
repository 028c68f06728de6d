"""The corrections of a scan's values. They act on each row alone, so that blocks of rows do not matter."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.fft import dct, idct

from .surroundings import Surroundings

_LEAST_PRIMARY = 0.2  # Of a pixel's signal, that is never put down to scatter.


@dataclass(frozen=True, eq=False)
class Response:
    """From measured line integrals to those of an even, steady beam of one energy. The steps go in this order.

    Attributes:
        flux: `(views,)`, what the beam's weakness adds to each view.
        levels: `(rows, 3)`, what it adds to all views of a row: a polynomial in the column, which runs from −1 to 1.
        scatter: the share of the signal that is spread along the row, and the Gaussian's width over the detector's.
        hardening: the factors of p² and p³, and the greatest p that they were fitted to. Beyond it the curve is a line.
        surroundings: are taken out last.
    """

    flux: np.ndarray | None = None
    levels: np.ndarray | None = None
    scatter: tuple[float, float] | None = None
    hardening: tuple[float, float, float] | None = None
    surroundings: Surroundings | None = None

    def __bool__(self) -> bool:
        return any(part is not None for part in vars(self).values())

    def __call__(self, views: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`views` are these `rows` of the detector, `(rows, views, columns)`."""
        views = self.straightened(self.levelled(views, rows)).astype(views.dtype, copy=False)
        return self.surroundings(views) if self.surroundings else views

    def levelled(self, views: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self.flux is not None:
            views = views - self.flux[:, None].astype(views.dtype)
        if self.levels is not None:
            views = views - polyval(across(views.shape[-1]), self.levels[rows].T)[:, None].astype(views.dtype)
        return views

    def straightened(self, views: np.ndarray) -> np.ndarray:
        if self.scatter:
            views = _without_scatter(views, *self.scatter)
        if self.hardening:
            square, cube, top = self.hardening
            inside = np.clip(views, 0, top)
            beyond = np.maximum(views - top, 0) * (2 * square * top + 3 * cube * top**2)
            views = views + inside**2 * (square + cube * inside) + beyond
        return views


def across(columns: int) -> np.ndarray:
    """Each column's place, with the detector's edges at −1 and 1."""
    return (2 * np.arange(columns) + 1) / columns - 1


def _without_scatter(views: np.ndarray, share: float, width: float) -> np.ndarray:
    """Beyond its edges, the detector is taken to go on as lit as it is there."""
    columns, measured = views.shape[-1], np.exp(-views)
    wide = np.pad(measured, [(0, 0)] * (views.ndim - 1) + [(columns // 2, columns // 2)], "edge")
    blur = np.exp(-0.5 * (np.pi * np.arange(wide.shape[-1]) * width * columns / wide.shape[-1]) ** 2)
    primary = idct(dct(wide) / (1 - share + share * blur).astype(views.dtype))[..., columns // 2 :][..., :columns]
    return -np.log(np.maximum(primary, _LEAST_PRIMARY * measured))
