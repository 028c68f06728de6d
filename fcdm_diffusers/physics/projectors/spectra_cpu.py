"""The CPU's loops for `spectra.py`: Stockham's FFT on a strip of `LANES` transforms side by side.

torch's FFT takes one transform at a time, and on AMD's processors leaves the wide registers unused.
A strip is `(length, 2, LANES)`, the real parts and then the imaginary ones.
"""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..compiled import compiled, inline
from .simd import LANES, aligned, evens, filled, load, odds, store, transpose, zipped_high, zipped_low

_CELL, _FLOATS, _FUSED = 2 * LANES, ir.VectorType(ir.FloatType(), LANES), ["contract"]


@dataclass(frozen=True)
class _Complex:
    """Two vectors, whose arithmetic writes the instructions for it."""

    builder: Any
    real: Any
    imag: Any

    def _paired(self, operation: Any, real: Any, imag: Any) -> "_Complex":
        return _Complex(
            self.builder, operation(self.real, real, flags=_FUSED), operation(self.imag, imag, flags=_FUSED)
        )

    def __add__(self, other: "_Complex") -> "_Complex":
        return self._paired(self.builder.fadd, other.real, other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return self._paired(self.builder.fsub, other.real, other.imag)

    def __mul__(self, factor: Any) -> "_Complex":
        """By a real number, or a vector of them."""
        factor = _FLOATS(float(np.float32(factor))) if isinstance(factor, float) else factor
        return self._paired(self.builder.fmul, factor, factor)

    def times_i(self) -> "_Complex":
        return _Complex(self.builder, self.builder.fneg(self.imag), self.real)

    def turned(self, turns: float) -> "_Complex":
        if turns % 0.25:
            factor = cmath.exp(2j * cmath.pi * turns)
            return self * factor.real + self.times_i() * factor.imag
        return self.times_i().turned(turns % 1 - 0.25) if turns % 1 else self


def _dft(values: list[_Complex]) -> list[_Complex]:
    count = len(values)
    factor = next(factor for factor in range(2, count + 1) if count % factor == 0)
    if count == 2:
        return [values[0] + values[1], values[0] - values[1]]
    if factor < count:
        parts, rest = [_dft(values[first::factor]) for first in range(factor)], count // factor
        groups = [_dft([part[k].turned(-j * k / count) for j, part in enumerate(parts)]) for k in range(rest)]
        return [groups[k % rest][k // rest] for k in range(count)]
    half = range(1, (count + 1) // 2)
    sums, differences = [values[j] + values[-j] for j in half], [(values[j] - values[-j]).times_i() for j in half]
    out = [sum(sums, values[0])] * count
    for k in half:
        factors = [cmath.exp(2j * cmath.pi * j * k / count) for j in half]
        even = sum((one * by.real for one, by in zip(sums, factors, strict=True)), values[0])
        first, *others = (one * by.imag for one, by in zip(differences, factors, strict=True))
        odd = sum(others, first)
        out[k], out[-k] = even - odd, even + odd
    return out


def _pass(radix: int) -> Any:
    """From `source` to `out`, after passes whose radices have the product `done`. `roots` are `(length, 2)`."""
    index = ir.IntType(64)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, out, roots = (context.make_array(signature.args[n])(context, builder, values[n]) for n in range(3))
        done, add, mul = values[3], builder.add, builder.mul
        apart = builder.sdiv(roots.nitems, index(2 * radix))

        def parts(strip: Any, at: Any) -> list[Any]:
            vectors = builder.bitcast(strip.data, _FLOATS.as_pointer())
            return [builder.gep(vectors, [add(add(at, at), index(n))]) for n in (0, 1)]

        def root(at: Any, n: int) -> Any:
            value = builder.load(builder.gep(roots.data, [add(add(at, at), index(n))]))
            vector = builder.insert_element(_FLOATS(None), value, index(0))
            return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(None))

        with (
            cgutils.for_range_slice(builder, index(0), apart, done) as (first, _),
            cgutils.for_range(builder, done) as loop,
        ):
            places = [parts(source, add(add(first, loop.index), mul(apart, index(j)))) for j in range(radix)]
            given = [_Complex(builder, *(builder.load(part, align=4) for part in pair)) for pair in places]
            for k, value in enumerate(_dft(given)):
                if k:
                    value = value * root(mul(first, index(k)), 0) + value.times_i() * root(mul(first, index(k)), 1)
                real, imag = parts(out, add(add(mul(first, index(radix)), mul(done, index(k))), loop.index))
                builder.store(value.real, real, align=4)
                builder.store(value.imag, imag, align=4)

    return intrinsic(lambda _, source, out, roots, done: (types.void(source, out, roots, types.intp), build))


_by2, _by3, _by4, _by5, _by6, _by8, _by9 = map(_pass, (2, 3, 4, 5, 6, 8, 9))


@compiled
def _fft(strip: np.ndarray, spare: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Returns the one of the two strips that holds the result. The length has no prime factor above 5."""
    done = 1
    while done < len(roots):
        left = len(roots) // done
        if left % 9 == 0:
            _by9(strip, spare, roots, done)
            done *= 9
        elif left % 8 == 0:
            _by8(strip, spare, roots, done)
            done *= 8
        elif left % 6 == 0:
            _by6(strip, spare, roots, done)
            done *= 6
        elif left % 5 == 0:
            _by5(strip, spare, roots, done)
            done *= 5
        elif left % 4 == 0:
            _by4(strip, spare, roots, done)
            done *= 4
        elif left % 3 == 0:
            _by3(strip, spare, roots, done)
            done *= 3
        else:
            _by2(strip, spare, roots, done)
            done *= 2
        strip, spare = spare, strip
    return strip


@inline
def _scratch(size: int, length: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Two strips, four square tiles, and the image once it is transformed down its columns, with its width."""
    width = size + -size % _CELL
    strips = aligned(2 * length * _CELL + 4 * LANES**2 + 2 * count * width, np.float32, False)
    first, second, third = length * _CELL, 2 * length * _CELL, 2 * length * _CELL + 4 * LANES**2
    return strips[:first], strips[first:second], strips[second:third], strips[third:], width


@inline
def _put(strip: np.ndarray, at: int, real: Any, imag: Any) -> None:
    store(strip, at * _CELL, real)
    store(strip, at * _CELL + LANES, imag)


@inline
def _get(strip: np.ndarray, at: int) -> tuple[Any, Any]:
    return load(strip, at * _CELL), load(strip, at * _CELL + LANES)


@inline
def _add(strip: np.ndarray, at: int, real: Any, imag: Any) -> None:
    _put(strip, at, load(strip, at * _CELL) + real, load(strip, at * _CELL + LANES) + imag)


@inline
def _times(real: Any, imag: Any, factor: complex) -> tuple[Any, Any]:
    return real * factor.real - imag * factor.imag, imag * factor.real + real * factor.imag


@inline
def _clear(strip: np.ndarray, first: int, stop: int) -> None:
    for at in range(first, stop):
        _put(strip, at, filled(0), filled(0))


@compiled
def forward(
    images: np.ndarray,
    taper: np.ndarray,
    roots: np.ndarray,
    along_x: np.ndarray,
    x_factors: np.ndarray,
    along_y: np.ndarray,
    y_factors: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """`Spectrum.of`, into `(images, x, 2y)`. Two real columns make a complex one. `taper` ends in zeros."""
    size, length, count = images.shape[1], len(roots), len(along_y)
    strip, spare, tiles, middle, width = _scratch(size, length, count)
    for n in range(len(images)):
        image, spectrum = images[n], spectra[n]
        for left in range(0, size, _CELL):
            for y in range(size):
                if y * size + left + _CELL <= size * size:
                    a, b = load(image, y * size + left), load(image, y * size + left + LANES)
                else:
                    for x in range(_CELL):
                        tiles[x] = image[y, min(left + x, size - 1)]
                    a, b = _get(tiles, 0)
                _put(strip, y, a * load(taper, left) * taper[y], b * load(taper, left + LANES) * taper[y])
            _clear(strip, size, length)
            both = _fft(strip, spare, roots)
            for first in range(0, count, LANES):
                for j in range(LANES):
                    k, factor = along_y[first + j], y_factors[first + j] * np.float32(0.5)
                    (a, b), (c, d) = _get(both, k), _get(both, length - k if k else 0)
                    real, imag = _times(a + c, b - d, factor)
                    _put(tiles, 2 * j, real, imag)
                    real, imag = _times(b + d, c - a, factor)
                    _put(tiles, 2 * j + 1, real, imag)
                for part in range(4):
                    to = 2 * first * width + (left + part // 2 * LANES) * _CELL + part % 2 * LANES
                    transpose(tiles, part * LANES, 2 * _CELL, middle, to, _CELL)
        for first in range(0, count, LANES):
            for x in range(size):
                real, imag = _get(middle, first // LANES * width + x)
                _put(strip, x, real, imag)
            _clear(strip, size, length)
            whole = _fft(strip, spare, roots)
            for i in range(len(along_x)):
                real, imag = _get(whole, along_x[i])
                real, imag = _times(real, imag, x_factors[i])
                store(spectrum, 2 * (i * count + first), zipped_low(real, imag))
                store(spectrum, 2 * (i * count + first) + LANES, zipped_high(real, imag))


@compiled
def adjoint(
    images: np.ndarray,
    taper: np.ndarray,
    roots: np.ndarray,
    along_x: np.ndarray,
    x_factors: np.ndarray,
    along_y: np.ndarray,
    y_factors: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Fill `images`. They are the real part of a sum, which is also that of its conjugate, a forward transform."""
    size, length, count = images.shape[1], len(roots), len(along_y)
    strip, spare, tiles, middle, width = _scratch(size, length, count)
    for n in range(len(images)):
        image, spectrum = images[n], spectra[n]
        for first in range(0, count, LANES):
            _clear(strip, 0, length)
            for i in range(len(along_x)):
                low, high = load(spectrum, 2 * (i * count + first)), load(spectrum, 2 * (i * count + first) + LANES)
                real, imag = _times(evens(low, high), 0 - odds(low, high), x_factors[i])
                _add(strip, along_x[i], real, imag)
            _clear(middle, first // LANES * width + size, (first // LANES + 1) * width)
            whole = _fft(strip, spare, roots)
            for x in range(size):
                real, imag = _get(whole, x)
                _put(middle, first // LANES * width + x, real, imag)
        for left in range(0, size, _CELL):
            _clear(strip, 0, length)
            for first in range(0, count, LANES):
                for part in range(4):
                    at = 2 * first * width + (left + part // 2 * LANES) * _CELL + part % 2 * LANES
                    transpose(middle, at, _CELL, tiles, part * LANES, 2 * _CELL)
                for j in range(LANES):
                    k, factor = along_y[first + j], y_factors[first + j] * np.float32(0.5)
                    (a, b), (c, d) = _get(tiles, 2 * j), _get(tiles, 2 * j + 1)
                    (a, b), (c, d) = _times(a, b, factor), _times(c, d, factor)
                    _add(strip, k, a - d, b + c)
                    _add(strip, length - k if k else 0, a + d, c - b)
            both = _fft(strip, spare, roots)
            for y in range(size):
                a, b = _get(both, y)
                a, b = a * load(taper, left) * taper[y], b * load(taper, left + LANES) * taper[y]
                if left + _CELL <= size:
                    store(image, y * size + left, a)
                    store(image, y * size + left + LANES, b)
                else:
                    _put(tiles, 0, a, b)
                    for x in range(size - left):
                        image[y, left + x] = tiles[x]
