"""A vector register of floats, for numba. Its loop vectoriser cannot turn a resampling into permutations; these can.

Nothing checks bounds, so callers pad their arrays. Where `HAS_BFLOAT16`, an array of int16 holds bfloat16.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..compiled import inline

CACHE_LINE = 64
_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4
SHORT = min(LANES, 8)
HAS_BFLOAT16 = "+avx512bf16" in _FEATURES and LANES == 16

_INDEX = ir.IntType(32)
_FLOATS, _INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INDEX, LANES)
_HALVES, _FEW = ir.VectorType(ir.IntType(16), LANES), ir.VectorType(ir.FloatType(), SHORT)
_FAST = ("contract", "nnan", "ninf", "nsz")


class _Lanes(types.Type):
    pass


_lanes = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A number goes into every lane."""
    if kind == _lanes:
        return value
    first = builder.insert_element(_FLOATS(ir.Undefined), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _lanewise(count: int, emit: Callable[..., Any]) -> Any:
    """A function of `count` vectors or numbers, whose instructions `emit(builder, *vectors)` writes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    typers = {
        0: lambda _: (_lanes(), generate),
        1: lambda _, a: (_lanes(a), generate),
        2: lambda _, a, b: (_lanes(a, b), generate),
        4: lambda _, a, b, c, d: (_lanes(a, b, c, d), generate),
    }
    return intrinsic(typers[count])


def _pick(builder: Any, values: Any, at: Any) -> Any:
    indices, picked = builder.and_(builder.fptosi(at, _INDICES), _INDICES(LANES - 1)), _FLOATS(ir.Undefined)
    for lane in map(_INDEX, range(LANES)):
        value = builder.extract_element(values, builder.extract_element(indices, lane))
        picked = builder.insert_element(picked, value, lane)
    return picked


def _pick_of_two(builder: Any, low: Any, high: Any, at: Any, further: Any) -> Any:
    indices = builder.add(builder.fptosi(at, _INDICES), builder.fptosi(further, _INDICES))
    kind = ir.FunctionType(_FLOATS, [_FLOATS, _INDICES, _FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpermi2var.ps.512")
    return builder.call(function, [low, indices, high])


def _call(builder: Any, name: str, result: Any, vector: Any) -> Any:
    kind = ir.FunctionType(result, [_FLOATS])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [vector], fastmath=_FAST
    )


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    return types.float32(_lanes), lambda _, builder, __, values: _call(
        builder, "vector.reduce.fmax", ir.FloatType(), *values
    )


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for shift in (LANES >> halvings for halvings in range(1, LANES.bit_length())):
            turned = builder.shuffle_vector(sums, sums, _INDICES([(lane + shift) % LANES for lane in range(LANES)]))
            sums = builder.fadd(sums, turned)
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_lanes), generate


counting = _lanewise(0, lambda builder: _FLOATS([float(lane) for lane in range(LANES)]))
filled = _lanewise(1, lambda builder, value: value)
truncated = _lanewise(1, lambda builder, a: builder.sitofp(builder.fptosi(a, _INDICES), _FLOATS))
lesser = _lanewise(2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
greater = _lanewise(2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
same = _lanewise(2, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("==", a, b), _FLOATS))
"""1 in the lanes that are equal, and 0 in the others."""
root = _lanewise(1, lambda builder, a: _call(builder, "sqrt", _FLOATS, a))
pick = _lanewise(2, _pick)
"""`pick(values, at)`: in each lane, the lane of `values` that `at` names, rounded down."""
pick_of_two = _lanewise(4, _pick_of_two)
"""`pick_of_two(low, high, at, further)`: the same, so many lanes `further` on in two vectors. For AVX-512 only."""


def _shuffled(lanes: Iterable[int]) -> Callable[..., Any]:
    order = list(lanes)
    return lambda builder, first, second: builder.shuffle_vector(first, second, _INDICES(order))


_ZIPS = [_shuffled(start + lane // 2 + lane % 2 * LANES for lane in range(LANES)) for start in (0, LANES // 2)]
zipped_low, zipped_high = (_lanewise(2, emit) for emit in _ZIPS)
"""The first or the second half of two vectors' lanes, taken in turn."""
evens, odds = (_lanewise(2, _shuffled(range(start, 2 * LANES, 2))) for start in (0, 1))
"""These undo that."""


def _overload(operation: Any, instruction: str) -> None:
    apply = _lanewise(2, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FAST))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if _lanes in (a, b) else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")


def instruction(builder: Any, text: str, result: Any, registers: str, *vectors: Any) -> Any:
    """One of x86's for bfloat16, whose intrinsics have other types in each version of LLVM."""
    binding.initialize_native_asmparser()
    return builder.asm(ir.FunctionType(result, [one.type for one in vectors]), text, registers, vectors, False)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """`LANES` values of a contiguous array, from its flat index `at` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        if array.dtype != types.int16:
            return builder.load(address, align=4, typ=_FLOATS)
        halves = builder.load(builder.bitcast(address, _HALVES.as_pointer()), align=2, typ=_HALVES)
        return builder.bitcast(builder.shl(builder.zext(halves, _INDICES), _INDICES(16)), _FLOATS)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, value = _address(context, builder, signature, values), values[2]
        if array.dtype == types.int16:
            value = instruction(builder, "vcvtneps2bf16 $1, $0", _HALVES, "=v,v", value)
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=2)

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def load_short(_: Any, array: Any, at: Any) -> Any:
    """`load` of `SHORT` floats, with zeros after them. They straddle two cache lines less often."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), _FEW.as_pointer())
        lanes = _INDICES([min(lane, SHORT) for lane in range(LANES)])
        return builder.shuffle_vector(builder.load(address, align=4, typ=_FEW), _FEW(None), lanes)

    return _lanes(array, types.intp), generate


@intrinsic
def store_short(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        few = builder.shuffle_vector(values[2], values[2], ir.VectorType(_INDEX, SHORT)(list(range(SHORT))))
        builder.store(few, builder.bitcast(_address(context, builder, signature, values), _FEW.as_pointer()), align=4)

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, out: Any, to: Any, stride: Any) -> Any:
    """A square of `LANES` vectors of float32, which lie `step` apart in `source` and `stride` apart in `out`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def rows(first: int) -> list[Any]:
            data = cgutils.create_struct_proxy(signature.args[first])(context, builder, values[first]).data
            start, apart = values[first + 1 : first + 3]
            places = (builder.add(start, builder.mul(apart, apart.type(row))) for row in range(LANES))
            return [builder.bitcast(builder.gep(data, [place]), _FLOATS.as_pointer()) for place in places]

        vectors, half = [builder.load(row, align=4, typ=_FLOATS) for row in rows(0)], LANES // 2
        for _ in range(half.bit_length()):
            vectors = [zipped(builder, vectors[n], vectors[n + half]) for n in range(half) for zipped in _ZIPS]
        for vector, row in zip(vectors, rows(3), strict=True):
            builder.store(vector, row, align=4)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), generate


@inline
def aligned(count: int, kind: Any = np.float32, cleared: bool = True) -> np.ndarray:
    """At least so many values, from the start of a cache line."""
    values = np.zeros(count + CACHE_LINE, kind) if cleared else np.empty(count + CACHE_LINE, kind)
    return values[-np.intp(values.ctypes.data) % CACHE_LINE // values.itemsize :]


@intrinsic
def repeated(_: Any, array: Any, at: Any) -> Any:
    """The value at the flat index `at`, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), ir.FloatType().as_pointer())
        return _as_lanes(context, builder, builder.load(address, typ=ir.FloatType()), types.float32)

    return _lanes(array, types.intp), generate


@intrinsic
def store_whole(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """`store` into an int32 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), _INDICES.as_pointer())
        builder.store(builder.fptosi(values[2], _INDICES), address, align=4)

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def whole(_: Any, array: Any, at: Any) -> Any:
    """The value of an int32 array at the flat index `at`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), _INDEX.as_pointer())
        return builder.load(address, typ=_INDEX)

    return types.int32(array, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Have a flat index brought into the cache. It may lie beyond the array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        address, number = builder.bitcast(address, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(2), number(1)])

    return types.void(array, types.intp), build
