"""The GPU's forms of total variation's proximal step: `tv.py`'s for slices, and `volume/descent.py`'s for a slab.

A launch never writes what its other programs read, so each step takes more than one.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import launching

_BLOCK = tl.constexpr(1024)


@triton.jit
def _pixels(size: tl.tensor) -> tl.tensor:
    """This program's slice, and its pixels there: their flat indices, rows and columns, and which exist."""
    at = tl.program_id(0) * _BLOCK + tl.arange(0, _BLOCK)
    return tl.program_id(1).to(tl.int64), at, at // size, at % size, at < size * size


def _launch(function: Any, images: Tensor, *arguments: Any, **constants: Any) -> None:
    area = images.shape[-1] ** 2
    grid = triton.cdiv(area, _BLOCK.value), images.numel() // area
    launching.launch(function, grid, images, *arguments, images.shape[-1], **constants)


@triton.jit
def _trial(
    descent: tl.tensor, divergence: tl.tensor, disc: tl.tensor, least: tl.tensor, at: tl.tensor, there: tl.tensor
) -> tl.tensor:
    total = tl.load(descent + at, there, 0.0) + tl.load(divergence + at, there, 0.0)
    return tl.maximum(total, least) * tl.load(disc + at, there, 0.0)


@launching.kernel
def _move_dual(
    descent: tl.tensor,
    down: tl.tensor,
    right: tl.tensor,
    divergence: tl.tensor,
    inverse_radius: tl.tensor,
    disc: tl.tensor,
    least: float,
    size: int,
) -> None:
    level, at, row, column, there = _pixels(size)
    origin = level * size * size
    here = _trial(descent + origin, divergence + origin, disc, least, at, there)
    below = _trial(descent + origin, divergence + origin, disc, least, tl.where(row < size - 1, at + size, at), there)
    beside = _trial(descent + origin, divergence + origin, disc, least, tl.where(column < size - 1, at + 1, at), there)
    first = tl.load(down + origin + at, there, 0.0) + (below - here) / 8
    second = tl.load(right + origin + at, there, 0.0) + (beside - here) / 8
    length = (first * first + second * second) * tl.load(inverse_radius + origin + at, there, 0.0)
    shrink = tl.rsqrt(tl.maximum(length, 1.0))
    tl.store(down + origin + at, first * shrink, there)
    tl.store(right + origin + at, second * shrink, there)


@launching.kernel
def _move_image(
    descent: tl.tensor,
    image: tl.tensor,
    down: tl.tensor,
    right: tl.tensor,
    divergence: tl.tensor,
    disc: tl.tensor,
    least: float,
    back: float,
    size: int,
) -> None:
    level, pixel, row, column, there = _pixels(size)
    at = level * size * size + pixel
    total = tl.load(down + at, there, 0.0) - tl.load(down + at - size, there & (row > 0), 0.0)
    total += tl.load(right + at, there, 0.0) - tl.load(right + at - 1, there & (column > 0), 0.0)
    new = tl.maximum(tl.load(descent + at, there, 0.0) + total, least) * tl.load(disc + pixel, there, 0.0)
    tl.store(descent + at, new + back * (tl.load(image + at, there, 0.0) - new), there)
    tl.store(divergence + at, total, there)
    tl.store(image + at, new, there)


def step_slices(
    descent: Tensor, image: Tensor, dual: Tensor, inverse_radius: Tensor, disc: Tensor, least: float, back: float
) -> None:
    _launch(_move_dual, descent, *dual, inverse_radius, disc.contiguous(), float(least))
    _launch(_move_image, descent, image, *dual, disc.contiguous(), float(least), float(back))


@launching.kernel
def _slab_trial(
    descent: tl.tensor, out: tl.tensor, dual: tl.tensor, disc: tl.tensor, least: float, scale: float, size: int
) -> None:
    level, at, row, column, there = _pixels(size)
    area = tl.cast(size, tl.int64) * size
    up = dual + 3 * level * area + at
    total = tl.load(up, there, 0).to(tl.float32) - tl.load(up - 3 * area, there & (level > 0), 0)
    total += tl.load(up + area, there, 0).to(tl.float32) - tl.load(up + area - size, there & (row > 0), 0)
    total += tl.load(up + 2 * area, there, 0).to(tl.float32) - tl.load(up + 2 * area - 1, there & (column > 0), 0)
    trial = tl.maximum(total * scale + tl.load(descent + level * area + at, there, 0.0), least)
    tl.store(out + level * area + at, trial * tl.load(disc + at, there, 0.0), there)


@launching.kernel
def _slab_dual(
    guess: tl.tensor, dual: tl.tensor, limits: tl.tensor, rate: float, unit: float, size: int, limited: tl.constexpr
) -> None:
    level, at, row, column, there = _pixels(size)
    area = tl.cast(size, tl.int64) * size
    own, field = guess + level * area + at, dual + 3 * level * area + at
    here = tl.load(own, there, 0.0)
    up = tl.load(own + area, there & (level < tl.num_programs(1) - 1), here) - here
    down = tl.load(own + size, there & (row < size - 1), here) - here
    right = tl.load(own + 1, there & (column < size - 1), here) - here
    up = rate * up + tl.load(field, there, 0)
    down = rate * down + tl.load(field + area, there, 0)
    right = rate * right + tl.load(field + 2 * area, there, 0)
    longest = tl.load(limits + level * area + at, there, 1).to(tl.float32) * (unit / 255) if limited else unit
    shrink = longest / tl.maximum(tl.sqrt(up * up + down * down + right * right), longest)
    tl.store(field, tl.floor(up * shrink + 0.5).to(tl.int16), there)
    tl.store(field + area, tl.floor(down * shrink + 0.5).to(tl.int16), there)
    tl.store(field + 2 * area, tl.floor(right * shrink + 0.5).to(tl.int16), there)


def update_slab(
    descent: Tensor, dual: Tensor, limits: Tensor, disc: Tensor, least: float, radius: float, unit: float
) -> None:
    """`dual` counts in steps of 1 / `unit`. One value of `limits` stands for none."""
    guess, numbers = torch.empty_like(descent), (disc.contiguous(), float(least), float(radius / unit))
    _launch(_slab_trial, descent, guess, dual, *numbers)
    rate = float(unit / 12 / radius)
    _launch(_slab_dual, guess, dual, limits.contiguous(), rate, float(unit), limited=limits.numel() > 1)
    _launch(_slab_trial, descent, descent, dual, *numbers)
