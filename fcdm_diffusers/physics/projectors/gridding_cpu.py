"""The CPU's loops for `gridding.py`, with a row of the kernel's eight complex taps as one vector.

numba does not vectorise so short a loop, so the vector is spelled out. LLVM splits it to suit the processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from ..compiled import compiled

TAPS = 8
BITS = 40
"""Places on the grid are whole numbers with so many bits after the point, since not every device has float64."""
_LANES, _FRACTION = 2 * TAPS, 2**BITS - 1


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Taps({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), _LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [start])
    return builder.bitcast(first, context.get_value_type(_Vector(array_type.dtype)).as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


@intrinsic
def _load(_: Any, array: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _Vector(array.dtype)(array, types.intp), build


@intrinsic
def _store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, vector), build


@intrinsic
def _repeat(_: Any, like: Any, even: Any, odd: Any) -> Any:
    """Two numbers in turn, in the type of `like`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = ir.Constant(context.get_value_type(signature.return_type), None)
        for lane, value in enumerate(values[1:]):
            pair = builder.insert_element(pair, value, ir.IntType(32)(lane))
        return _shuffle(builder, pair, [0, 1] * TAPS)

    return _Vector(like.dtype)(like, like.dtype, like.dtype), build


@intrinsic
def _multiply_add(_: Any, first: Any, second: Any, addend: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(*values[:2], flags=["contract"]), values[2], flags=["contract"])

    return first(first, second, addend), build


@intrinsic
def _sums(_: Any, vector: Any) -> Any:
    """Of the even lanes and of the odd ones."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while (half := total.type.count // 2) > 1:
            total = builder.fadd(_shuffle(builder, total, range(half)), _shuffle(builder, total, range(half, 2 * half)))
        sums = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(vector.dtype, 2)(vector), build


@compiled
def _taps(table: np.ndarray, place: int) -> Any:
    """The cell that `place` lies in, and the kernel's weights there, each twice."""
    fine = (place & _FRACTION) * len(table)
    start, rest = 2 * _LANES * (fine >> BITS), table.dtype.type(fine & _FRACTION) * table.dtype.type(0.5**BITS)
    return place >> BITS, _multiply_add(_repeat(table, rest, rest), _load(table, start + _LANES), _load(table, start))


@compiled
def sample(grid: np.ndarray, table: np.ndarray, lines: np.ndarray, order: np.ndarray, points: np.ndarray) -> None:
    """Fill `points` `(views, count, 2)` from `grid` `(height, width, 2)`. The other arguments are `Lines`'."""
    stride, weights, zero = 2 * grid.shape[1], np.empty(_LANES, grid.dtype), _repeat(grid, 0, 0)
    for view in order:
        (top, left, down, right), sign = lines[view, :4], grid.dtype.type(lines[view, 4])
        for index in range(points.shape[1]):
            row, along_column = _taps(table, top + index * down)
            column, along_row = _taps(table, left + index * right)
            _store(weights, 0, along_column)
            start, total = row * stride + 2 * column, zero
            for tap in range(TAPS):
                weight = weights[2 * tap]
                total = _multiply_add(_repeat(grid, weight, weight), _load(grid, start + tap * stride), total)
            real, imaginary = _sums(_multiply_add(total, along_row, zero))
            points[view, index, 0], points[view, index, 1] = real, sign * imaginary


@compiled
def spread(grid: np.ndarray, table: np.ndarray, lines: np.ndarray, order: np.ndarray, points: np.ndarray) -> None:
    """The adjoint of `sample`, added to `grid`."""
    stride, weights, zero = 2 * grid.shape[1], np.empty(_LANES, grid.dtype), _repeat(grid, 0, 0)
    for view in order:
        (top, left, down, right), sign = lines[view, :4], grid.dtype.type(lines[view, 4])
        for first in range(TAPS):  # Neighbouring points overlap, and would wait for each other's sums.
            for index in range(first, points.shape[1], TAPS):
                row, along_column = _taps(table, top + index * down)
                column, along_row = _taps(table, left + index * right)
                _store(weights, 0, along_column)
                value = _repeat(grid, points[view, index, 0], sign * points[view, index, 1])
                start, share = row * stride + 2 * column, _multiply_add(value, along_row, zero)
                for tap in range(TAPS):
                    weight, at = weights[2 * tap], start + tap * stride
                    _store(grid, at, _multiply_add(_repeat(grid, weight, weight), share, _load(grid, at)))
