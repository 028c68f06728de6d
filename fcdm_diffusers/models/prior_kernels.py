"""The CPU's loops for `compiled_prior.py`. An image's channels are whole vectors.

A 3 × 3 convolution is Winograd's F(4 × 4, 3 × 3), which takes a quarter of the multiplications. Its points are 0,
±1/√2, ±√2 and ∞, which magnify rounding less than the usual whole numbers do.

Images are of float32 or bfloat16. The latter are multiplied two channels at a time, with weights that come in pairs.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..physics.compiled import compiled, inline
from ..physics.projectors.simd import (
    CACHE_LINE,
    LANES,
    aligned,
    filled,
    greater,
    instruction,
    lesser,
    load,
    prefetch,
    store,
    transpose,
    zipped_high,
    zipped_low,
)

PIXELS = 8 if LANES == 16 else 4
"""Their sums for three vectors of channels fill the registers."""
TILE, SPAN = 4, 6
NEAR, FAR = 0.5**0.5, 2**0.5
FILTER_TRANSFORM = np.r_[
    np.vander([0, NEAR, -NEAR, FAR, -FAR], 3, increasing=True) / np.c_[[1, -1.5, -1.5, 6, 6]], [[0, 0, 1]]
]
ADD, BIAS, RELU, SILU = range(4)
_TILES = 16


def _product(vectors: int) -> Any:
    """out[to + p · width + c] = Σₖ source[at + p · step + offsets[k]] · weights[first + k · width + c].

    For `PIXELS` values of p, and c over so many vectors.
    """
    floats, index = ir.VectorType(ir.FloatType(), LANES), ir.IntType(64)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, offsets, weights, out = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 3, 4, 6)
        )
        at, step, first, to, width = (values[n] for n in (1, 2, 5, 7, 8))

        def vector(array: Any, start: Any, row: Any, column: int) -> Any:
            place = builder.add(builder.add(start, builder.mul(row, width)), index(column * LANES))
            return builder.bitcast(builder.gep(array.data, [place]), floats.as_pointer())

        def added(value: Any, factor: Any, total: Any) -> Any:
            if signature.args[0].dtype == types.int16:
                return instruction(builder, "vdpbf16ps $3, $2, $0", floats, "=v,0,v,v", total, value, factor)
            return builder.fadd(total, builder.fmul(value, factor, flags=["contract"]), flags=["contract"])

        sums = [[cgutils.alloca_once_value(builder, floats(None)) for _ in range(vectors)] for _ in range(PIXELS)]
        with cgutils.for_range(builder, offsets.nitems) as loop:
            factors = [builder.load(vector(weights, first, loop.index, n), align=4) for n in range(vectors)]
            start = builder.add(at, builder.load(builder.gep(offsets.data, [loop.index])))
            for pixel, totals in enumerate(sums):
                place = builder.gep(source.data, [builder.add(start, builder.mul(step, index(pixel)))])
                value = builder.load(builder.bitcast(place, floats.element.as_pointer()), align=2)
                value = builder.insert_element(floats(None), value, index(0))
                value = builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None))
                for factor, total in zip(factors, totals, strict=True):
                    builder.store(added(value, factor, builder.load(total)), total)
        for pixel, totals in enumerate(sums):
            for n, total in enumerate(totals):
                builder.store(builder.load(total), vector(out, to, index(pixel), n), align=4)

    def typed(
        _: Any, source: Any, at: Any, step: Any, offsets: Any, weights: Any, first: Any, out: Any, to: Any, width: Any
    ) -> Any:
        return types.void(source, at, step, offsets, weights, first, out, to, width), build

    return intrinsic(typed)


_one, _two, _three = map(_product, (1, 2, 3))


@intrinsic
def _quotient(_: Any, above: Any, below: Any) -> Any:
    return above(above, below), lambda context, builder, signature, values: builder.fdiv(*values)


@inline
def _prefetch_tile(image: np.ndarray, tile: int, across: int, first_row: int, rows: int) -> None:
    for y in range(TILE * (tile // across) + first_row, TILE * (tile // across) + first_row + rows):
        start = (y * image.shape[1] + TILE * (tile % across) + 1) * image.shape[2]
        for at in range(start, start + TILE * image.shape[2], CACHE_LINE // image.itemsize):
            prefetch(image, at)


@inline
def multiply(
    source: np.ndarray,
    at: int,
    step: int,
    offsets: np.ndarray,
    weights: np.ndarray,
    first: int,
    out: np.ndarray,
    to: int,
) -> None:
    """`_product` over all the channels, which are the last axis of `weights`."""
    done, width = 0, weights.shape[-1]
    while done < width:
        left = (width - done) // LANES
        if left == 1:
            _one(source, at, step, offsets, weights, first + done, out, to + done, width)
            done += LANES
        elif left == 2 or left == 4:
            _two(source, at, step, offsets, weights, first + done, out, to + done, width)
            done += 2 * LANES
        else:
            _three(source, at, step, offsets, weights, first + done, out, to + done, width)
            done += 3 * LANES


@inline
def transform(source: np.ndarray, at: int, step: int, out: np.ndarray, to: int, stride: int) -> None:
    """Winograd's Bᵀ on six vectors."""
    a, b, c = load(source, at), load(source, at + step), load(source, at + 2 * step)
    d, e, f = load(source, at + 3 * step), load(source, at + 4 * step), load(source, at + 5 * step)
    store(out, to, a + (e - 2.5 * c))
    store(out, to + stride, (e - 2 * c) + NEAR * (d - 2 * b))
    store(out, to + 2 * stride, (e - 2 * c) - NEAR * (d - 2 * b))
    store(out, to + 3 * stride, (e - 0.5 * c) + FAR * (d - 0.5 * b))
    store(out, to + 4 * stride, (e - 0.5 * c) - FAR * (d - 0.5 * b))
    store(out, to + 5 * stride, b + (f - 2.5 * d))


@inline
def transform_back(source: np.ndarray, at: int, step: int, out: np.ndarray, to: int, stride: int) -> None:
    """Winograd's Aᵀ, from six vectors to four."""
    b, c = load(source, at + step), load(source, at + 2 * step)
    d, e = load(source, at + 3 * step), load(source, at + 4 * step)
    store(out, to, load(source, at) + (b + c) + (d + e))
    store(out, to + stride, NEAR * (b - c) + FAR * (d - e))
    store(out, to + 2 * stride, 0.5 * (b + c) + 2 * (d + e))
    store(out, to + 3 * stride, NEAR**3 * (b - c) + (FAR**3 * (d - e) + load(source, at + 5 * step)))


@inline
def _silu(values: Any) -> Any:
    """With exp(−x) as the 64th power of a short series."""
    x = lesser(greater(values, -20), 20) * (-1 / 64)
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(6):
        power = power * power
    return _quotient(values, 1 + power)


@compiled
def convolve(
    first_row: int,
    stop_row: int,
    source: np.ndarray,
    filters: np.ndarray,
    bias: np.ndarray,
    ending: int,
    out: np.ndarray,
    height: int,
    width: int,
) -> None:
    """These rows of tiles of a 3 × 3 convolution, which is added to `out`, or biased and perhaps activated.

    Both images have a border of zeros: one pixel before them, and after them to one beyond the last tile.
    `filters` are transformed, `(36, inputs, outputs)`.
    """
    (_, line, inputs), (_, terms, outputs), across = source.shape, filters.shape, -(-width // TILE)
    # One vector more keeps the 36 planes out of each other's place in the cache.
    in_plane, out_plane = _TILES * inputs + CACHE_LINE // source.itemsize, _TILES * outputs + LANES
    spectra, products = aligned(SPAN**2 * in_plane, source.dtype), aligned(SPAN**2 * out_plane)
    channels = np.arange(0, inputs, inputs // terms)
    half, whole = aligned(SPAN**2 * LANES), aligned(TILE**2 * LANES)
    for first in range(first_row * across, stop_row * across, _TILES):
        count = min(_TILES, stop_row * across - first)
        for tile in range(count):
            top, left = TILE * ((first + tile) // across), TILE * ((first + tile) % across)
            for channel in range(0, inputs, LANES):
                at, to = (top * line + left) * inputs + channel, tile * inputs + channel
                for x in range(SPAN):
                    transform(source, at + x * inputs, line * inputs, half, x * LANES, SPAN * LANES)
                for y in range(SPAN):
                    transform(half, y * SPAN * LANES, LANES, spectra, to + y * SPAN * in_plane, in_plane)
        for plane in range(SPAN**2):
            for tile in range(0, count, PIXELS):
                # The images outgrow the cache, so what the transforms need next is fetched during the products.
                if plane < 2 * _TILES and tile == 0:
                    _prefetch_tile(source, first + _TILES + plane // 2, across, 2 + 2 * (plane % 2), 2)
                elif plane < 2 * _TILES and tile == PIXELS:
                    _prefetch_tile(out, first + plane // 2, across, 1 + 2 * (plane % 2), 2)
                at, to = plane * in_plane + tile * inputs, plane * out_plane + tile * outputs
                multiply(spectra, at, inputs, channels, filters, plane * terms * outputs, products, to)
        for tile in range(count):
            top, left = TILE * ((first + tile) // across), TILE * ((first + tile) % across)
            for channel in range(0, outputs, LANES):
                for x in range(SPAN):
                    at = tile * outputs + channel + x * out_plane
                    transform_back(products, at, SPAN * out_plane, half, x * LANES, SPAN * LANES)
                for y in range(TILE):
                    transform_back(half, y * SPAN * LANES, LANES, whole, y * TILE * LANES, LANES)
                for y in range(min(TILE, height - top)):
                    for x in range(min(TILE, width - left)):
                        to = ((top + y + 1) * line + left + x + 1) * outputs + channel
                        value = load(whole, (y * TILE + x) * LANES)
                        if ending == ADD:
                            store(out, to, value + load(out, to))
                        elif ending == BIAS:
                            store(out, to, value + load(bias, channel))
                        elif ending == RELU:
                            store(out, to, greater(value + load(bias, channel), 0))
                        else:
                            store(out, to, _silu(value + load(bias, channel)))


@compiled
def mix(
    first_row: int,
    stop_row: int,
    width: int,
    source: np.ndarray,
    source_steps: tuple[int, int],
    sources: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    adding: bool,
    out: np.ndarray,
    out_steps: tuple[int, int],
    places: np.ndarray,
) -> None:
    """A linear map at each cell of these rows, of which there are at least `PIXELS` across.

    A cell's inputs lie at `sources` and the vectors of its outputs at `places`, each moved on by the steps of a row
    and of a column.
    """
    outputs, products = weights.shape[1], aligned(PIXELS * weights.shape[1])
    for y in range(first_row, stop_row):
        for next_x in range(0, width, PIXELS):
            left = min(next_x, width - PIXELS)
            at = y * source_steps[0] + left * source_steps[1]
            for term in range(0, len(sources), CACHE_LINE // 4):
                for x in range(4 * PIXELS, 5 * PIXELS):
                    prefetch(source, at + x * source_steps[1] + sources[term])
            multiply(source, at, source_steps[1], sources, weights, 0, products, 0)
            for x in range(next_x, left + PIXELS):
                for vector in range(len(places)):
                    to = y * out_steps[0] + x * out_steps[1] + places[vector]
                    prefetch(out, to + 2 * PIXELS * out_steps[1])
                    value = load(products, (x - left) * outputs + vector * LANES) + load(bias, vector * LANES)
                    store(out, to, value + (load(out, to) if adding else filled(0)))


@compiled
def fold(
    first_row: int, stop_row: int, planes: np.ndarray, weights: np.ndarray, bias: np.ndarray, out: np.ndarray
) -> None:
    """A 2 × 2 convolution of stride 2, from `(planes, height, width)` to a bordered image. `weights` go by plane."""
    (count, height, width), (_, line, outputs) = planes.shape, out.shape
    pixels, products = aligned(2 * count * LANES, out.dtype), aligned(PIXELS * outputs)
    terms = np.arange(0, 4 * count, 4 * count // len(weights))
    sources = terms // 2 * LANES + terms % 2
    for y in range(first_row, stop_row):
        for next_x in range(0, width, LANES):
            x = min(next_x, width - LANES)
            for row in range(2 * count):
                at = (row // 2 * height + 2 * y + row % 2) * width + x
                prefetch(planes, at + 2 * width)
                store(pixels, row * LANES, load(planes, at))
            multiply(pixels, 0, 2, sources, weights, 0, products, 0)
            to = ((y + 1) * line + x // 2 + 1) * outputs
            for channel in range(0, outputs, LANES):
                for at in range(channel, PIXELS * outputs, outputs):
                    store(out, to + at, load(products, at) + load(bias, channel))


@compiled
def answer(
    first_row: int,
    stop_row: int,
    source: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    planes: np.ndarray,
    gated: np.ndarray,
    out: np.ndarray,
) -> None:
    """The head's change and error `(2, height, width)` of a bordered image, with the gated shares of `planes`."""
    (_, height, width), (_, line, inputs), outputs = planes.shape, source.shape, weights.shape[1]
    cells, parts = aligned(LANES * outputs), aligned(LANES * outputs)
    sources = np.arange(0, inputs, inputs // len(weights))
    for y in range(first_row, stop_row):
        for next_x in range(0, width // 2, LANES):
            x = min(next_x, width // 2 - LANES)
            for cell in range(0, LANES, PIXELS):
                at = ((y + 1) * line + x + cell + 1) * inputs
                for ahead in range(2 * LANES * inputs, (2 * LANES + PIXELS) * inputs, LANES):
                    prefetch(source, at + ahead)
                multiply(source, at, inputs, sources, weights, 0, cells, cell * outputs)
            for channel in range(0, outputs, LANES):
                transpose(cells, channel, outputs, parts, channel * LANES, LANES)
            for row in range(2):
                at = (2 * y + row) * width + 2 * x
                low, high = _pixels(parts, bias, 4 + 2 * row)
                store(out, height * width + at, low)
                store(out, height * width + at + LANES, high)
                low, high = _pixels(parts, bias, 2 * row)
                for gate in range(len(gated)):
                    shares, start = _pixels(parts, bias, 8 + 4 * gate + 2 * row), gated[gate] * height * width + at
                    prefetch(planes, start + 2 * width)
                    prefetch(planes, start + 2 * width + LANES)
                    low, high = low + shares[0] * load(planes, start), high + shares[1] * load(planes, start + LANES)
                store(out, at, low)
                store(out, at + LANES, high)


@inline
def _pixels(parts: np.ndarray, bias: np.ndarray, channel: int) -> tuple[Any, Any]:
    """A row of pixels, from the cells' left ones in `channel` and their right ones in the next."""
    left, right = load(parts, channel * LANES) + bias[channel], load(parts, (channel + 1) * LANES) + bias[channel + 1]
    return zipped_low(left, right), zipped_high(left, right)
