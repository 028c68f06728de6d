"""The CPU's loops for a 3 × 3 convolution and its gradients, on float32 images `(batch, height, width, channels)`.

Tiles go to 36 spectra, each spectrum is multiplied by a matrix, and they go back. Both transforms are linear, so
the gradient takes their transposes. A block of tiles is finished before the next, which keeps it in the cache.
"""

import numpy as np

from ..models.prior_kernels import FAR, NEAR, PIXELS, SPAN, TILE, multiply, transform, transform_back
from ..physics.compiled import compiled, inline
from ..physics.projectors.simd import LANES, aligned, filled, load, store

_BLOCK = 24


@inline
def _spread(source: np.ndarray, at: int, step: int, out: np.ndarray, to: int, stride: int) -> None:
    """The transpose of `transform_back`, from four vectors to six."""
    a, b, c, d = load(source, at), load(source, at + step), load(source, at + 2 * step), load(source, at + 3 * step)
    store(out, to, a)
    store(out, to + stride, (a + 0.5 * c) + NEAR * (b + 0.5 * d))
    store(out, to + 2 * stride, (a + 0.5 * c) - NEAR * (b + 0.5 * d))
    store(out, to + 3 * stride, (a + 2 * c) + FAR * (b + 2 * d))
    store(out, to + 4 * stride, (a + 2 * c) - FAR * (b + 2 * d))
    store(out, to + 5 * stride, d)


@inline
def _collect(source: np.ndarray, at: int, step: int, out: np.ndarray, to: int, stride: int) -> None:
    """The transpose of `transform`."""
    a, b, c = load(source, at), load(source, at + step), load(source, at + 2 * step)
    d, e, f = load(source, at + 3 * step), load(source, at + 4 * step), load(source, at + 5 * step)
    store(out, to, a)
    store(out, to + stride, f - FAR * (b - c) - NEAR * (d - e))
    store(out, to + 2 * stride, -2.5 * a - 2 * (b + c) - 0.5 * (d + e))
    store(out, to + 3 * stride, NEAR * (b - c) + FAR * (d - e) - 2.5 * f)
    store(out, to + 4 * stride, a + (b + c) + (d + e))
    store(out, to + 5 * stride, f)


@inline
def _tiles(images: np.ndarray) -> int:
    return len(images) * -(-images.shape[1] // TILE) * -(-images.shape[2] // TILE)


@inline
def _corner(images: np.ndarray, tile: int, margin: int) -> tuple[int, int, int]:
    """A tile's image, top and left."""
    down, across = -(-images.shape[1] // TILE), -(-images.shape[2] // TILE)
    return tile // (down * across), tile // across % down * TILE - margin, tile % across * TILE - margin


@inline
def _plane(channels: int) -> int:
    """One vector more keeps the 36 planes out of each other's place in the cache."""
    return _BLOCK * channels + LANES


@compiled
def _to_spectra(images: np.ndarray, margin: int, first: int, count: int, spectra: np.ndarray) -> None:
    """Of so many tiles: those of an input with a `margin` of 1, those of an output's gradient with 0."""
    (_, height, width, channels), side = images.shape, TILE + 2 * margin
    flat, plane, half = images.reshape(-1), _plane(channels), aligned(SPAN**2 * LANES)
    patch = aligned(SPAN**2 * channels)
    for tile in range(count):
        image, top, left = _corner(images, first + tile, margin)
        source, at, line = flat, ((image * height + top) * width + left) * channels, width * channels
        if min(top, left) < 0 or top + side > height or left + side > width:
            for y in range(side):
                for x in range(side):
                    inside = 0 <= top + y < height and 0 <= left + x < width
                    for channel in range(0, channels, LANES):
                        value = load(flat, at + y * line + x * channels + channel) if inside else filled(0)
                        store(patch, (y * SPAN + x) * channels + channel, value)
            source, at, line = patch, 0, SPAN * channels
        for channel in range(0, channels, LANES):
            to = tile * channels + channel
            if margin:
                for x in range(SPAN):
                    transform(source, at + x * channels + channel, line, half, x * LANES, SPAN * LANES)
                for y in range(SPAN):
                    transform(half, y * SPAN * LANES, LANES, spectra, to + y * SPAN * plane, plane)
            else:
                for x in range(TILE):
                    _spread(source, at + x * channels + channel, line, half, x * LANES, SPAN * LANES)
                for y in range(SPAN):
                    _spread(half, y * SPAN * LANES, LANES, spectra, to + y * SPAN * plane, plane)


@compiled
def _add_to_images(images: np.ndarray, margin: int, first: int, count: int, spectra: np.ndarray) -> None:
    """The transpose of `_to_spectra`."""
    (_, height, width, channels), side = images.shape, TILE + 2 * margin
    plane, half, patch = _plane(channels), aligned(SPAN**2 * LANES), aligned(SPAN**2 * channels)
    for tile in range(count):
        for channel in range(0, channels, LANES):
            at = tile * channels + channel
            if margin:
                for x in range(SPAN):
                    _collect(spectra, at + x * plane, SPAN * plane, half, x * LANES, SPAN * LANES)
                for y in range(SPAN):
                    _collect(half, y * SPAN * LANES, LANES, patch, y * SPAN * channels + channel, channels)
            else:
                for x in range(SPAN):
                    transform_back(spectra, at + x * plane, SPAN * plane, half, x * LANES, SPAN * LANES)
                for y in range(TILE):
                    transform_back(half, y * SPAN * LANES, LANES, patch, y * SPAN * channels + channel, channels)
        image, top, left = _corner(images, first + tile, margin)
        for y in range(max(top, 0), min(top + side, height)):
            to, at = ((image * height + y) * width + left) * channels, (y - top) * SPAN * channels
            for n in range(max(-left, 0) * channels, min(side, width - left) * channels, LANES):
                store(images, to + n, load(images, to + n) + load(patch, at + n))


@compiled
def _filter(spectra: np.ndarray, count: int, filters: np.ndarray, products: np.ndarray) -> None:
    (_, inputs, outputs), channels = filters.shape, np.arange(filters.shape[1])
    for plane in range(SPAN**2):
        for tile in range(0, count, PIXELS):
            at, to = plane * _plane(inputs) + tile * inputs, plane * _plane(outputs) + tile * outputs
            multiply(spectra, at, inputs, channels, filters, plane * inputs * outputs, products, to)


@compiled
def convolve(features: np.ndarray, filters: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the convolution with `filters`, which are transformed: `(36, inputs, outputs)`."""
    spectra, products = aligned(SPAN**2 * _plane(filters.shape[1])), aligned(SPAN**2 * _plane(filters.shape[2]))
    for first in range(0, _tiles(out), _BLOCK):
        count = min(_BLOCK, _tiles(out) - first)
        _to_spectra(features, 1, first, count, spectra)
        _filter(spectra, count, filters, products)
        _add_to_images(out, 0, first, count, products)


@compiled
def gradients(transposed: np.ndarray, features: np.ndarray, gradient: np.ndarray, out: np.ndarray) -> np.ndarray:
    """From the `gradient` of `convolve`'s result, add that of the features to `out`, and return that of the filters.

    The filters are given `transposed`, as `(36, outputs, inputs)`.
    """
    _, outputs, inputs = transposed.shape
    of_filters = np.zeros((SPAN**2, inputs, outputs), np.float32)
    spectra, back = aligned(SPAN**2 * _plane(inputs)), aligned(SPAN**2 * _plane(outputs))
    rows, sums = back[:outputs].reshape(1, 1, outputs), aligned(PIXELS * outputs)  # `multiply` reads on past a row.
    for first in range(0, _tiles(gradient), _BLOCK):
        count = min(_BLOCK, _tiles(gradient) - first)
        _to_spectra(features, 1, first, count, spectra)
        _to_spectra(gradient, 0, first, count, back)
        tiles = np.arange(count) * inputs
        for plane in range(SPAN**2):
            for channel in range(0, inputs, PIXELS):
                multiply(spectra, plane * _plane(inputs) + channel, 1, tiles, rows, plane * _plane(outputs), sums, 0)
                to = (plane * inputs + channel) * outputs
                for n in range(0, PIXELS * outputs, LANES):
                    store(of_filters, to + n, load(of_filters, to + n) + load(sums, n))
        _filter(back, count, transposed, spectra)
        _add_to_images(out, 1, first, count, spectra)
    return of_filters
