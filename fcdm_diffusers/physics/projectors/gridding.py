"""Interpolation from a grid of complex numbers to evenly spaced points on lines, and its adjoint."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .. import compiled
from . import gridding_cpu
from .gridding_cpu import BITS, TAPS

_PHASES = {torch.float32: 256, torch.float64: 4096}  # In the kernel's table, for each cell.
_POINTS_AT_ONCE = 2**18


def kernel_spectrum(cycles: np.ndarray, beta: float) -> np.ndarray:
    """The Fourier transform of the Kaiser-Bessel kernel of shape `beta`, at so many cycles a cell."""
    root = np.sqrt(beta**2 - (np.pi * TAPS * cycles) ** 2)
    return TAPS * np.sinh(root) / root / np.i0(beta)


@lru_cache(maxsize=32)
def _table(beta: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(phases, 2, TAPS, 2)`: the weights at each phase and their step to the next, for real and imaginary parts."""
    lags = np.linspace(0, 1, _PHASES[dtype] + 1)[:, None] + (TAPS / 2 - 1 - np.arange(TAPS))
    weights = np.i0(beta * np.sqrt(1 - (2 * lags / TAPS) ** 2)) / np.i0(beta)
    table = np.stack([weights[:-1], np.diff(weights, axis=0)], 1)[..., None].repeat(2, -1)
    return torch.as_tensor(table, dtype=dtype, device=device).contiguous()


class Lines:
    """`count` points on each of some lines through a grid of `shape`, with a Kaiser-Bessel kernel of shape `beta`.

    Args:
        start: the row and column where all lines begin. A point's taps reach from 3 cells before it to 4 after it.
        steps: `(lines, 2)`, from one point to the next.
        conjugated: `(lines,)`, true where the values are to be conjugated.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        start: tuple[float, float],
        steps: np.ndarray,
        conjugated: np.ndarray,
        count: int,
        beta: float,
    ) -> None:
        self.shape, self._count, self._beta = shape, count, beta
        first_taps = np.broadcast_to(np.subtract(start, TAPS // 2 - 1), steps.shape)
        ends = np.stack([first_taps, first_taps + (count - 1) * steps])
        if not (ends.min() >= 0 and (ends.max((0, 1)) < np.subtract(shape, TAPS - 1)).all()):  # The loops do not check.
            raise ValueError(f"The lines leave the grid of {shape}.")
        fixed = np.round(np.column_stack([first_taps, steps]) * 2.0**BITS).astype(np.int64)
        self._lines = np.column_stack([fixed, np.where(conjugated, -1, 1)])
        self._order = np.argsort(steps[:, 1], kind="stable")  # Neighbouring lines share what is in the cache.
        self._uploaded: dict[torch.device, Tensor] = {}

    def sample(self, grids: Tensor) -> Tensor:
        """`(batch, *shape)` to `(batch, lines, count)`, both complex."""
        cells = torch.view_as_real(grids.contiguous())
        points = cells.new_empty(len(grids), len(self._lines), self._count, 2)
        self._run(cells, points, False)
        return torch.view_as_complex(points)

    def spread(self, points: Tensor) -> Tensor:
        """The adjoint of `sample`."""
        points = torch.view_as_real(points.contiguous())
        self._run(cells := points.new_zeros(len(points), *self.shape, 2), points, True)
        return torch.view_as_complex(cells)

    def _run(self, cells: Tensor, points: Tensor, adjoint: bool) -> None:
        table = _table(self._beta, cells.dtype, cells.device)
        if compiled.runs_fused(cells):
            from ..fused.gridding import interpolate

            interpolate(cells, table, self._lines_on(cells.device), points, adjoint)
        elif compiled.runs_compiled(cells):
            loop = gridding_cpu.spread if adjoint else gridding_cpu.sample
            for grid, values in zip(cells, points, strict=True):
                loop(grid.numpy(), table.numpy(), self._lines, self._order, values.numpy())
        else:
            for lines, at, down, across in self._patches(table):
                for grid, values in zip(cells.flatten(1, 2), points, strict=True):
                    if adjoint:
                        shares = (values[lines, :, None] * across)[:, :, None] * down
                        grid.index_add_(0, at.flatten(), shares.view(-1, 2))
                    else:
                        values[lines] = ((grid[at] * down).sum(2) * across).sum(2)

    def _lines_on(self, device: torch.device) -> Tensor:
        if device not in self._uploaded:
            self._uploaded[device] = torch.as_tensor(self._lines, device=device).contiguous()
        return self._uploaded[device]

    def _patches(self, table: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """For some lines at a time: each point's cells `(lines, count, TAPS, TAPS)`, and their weights by axis."""
        top, left, down, right, sign = self._lines_on(table.device).T[..., None]
        indices, taps = (torch.arange(count, device=table.device) for count in (self._count, TAPS))
        square, step = taps[:, None] * self.shape[1] + taps, max(1, _POINTS_AT_ONCE // self._count)
        for lines in (slice(first, first + step) for first in range(0, len(top), step)):
            rows, along_column = _taps(table, top[lines] + indices * down[lines])
            columns, along_row = _taps(table, left[lines] + indices * right[lines])
            along_row[..., 1] *= sign[lines, None]
            yield (
                lines,
                (rows * self.shape[1] + columns)[..., None, None] + square,
                along_column[..., None, :],
                along_row,
            )


def _taps(table: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The cells that `places` lie in, and the kernel's weights there, `(..., TAPS, 2)`."""
    fine = places % 2**BITS * len(table)
    weights, slopes = table[fine >> BITS].unbind(-3)
    return places >> BITS, torch.addcmul(
        weights, slopes, (fine % 2**BITS).to(table.dtype)[..., None, None], value=0.5**BITS
    )
