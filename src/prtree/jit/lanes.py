"""SIMD vectors for compiled functions.

LLVM's loop vectoriser gives up on most of our loops, so they state their vectors. A value of
``Lanes`` is an LLVM vector, which LLVM maps to whatever registers the CPU has. It takes ``+ - * /``
and comparisons, with a scalar on either side. Each function's Python body is its specification,
and is what runs when the JIT is off.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

Lanes: TypeAlias = Any
CACHE_LINE = 64  # bytes


class _PlainLanes(np.ndarray):
    """Lanes with the JIT off. As in compiled code, ``+=`` makes a new value and spares aliases."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other


def float64x8() -> Lanes:
    """Return 8 float64 zeros."""
    return np.zeros(8).view(_PlainLanes)


def float64x32() -> Lanes:
    """Return 32 float64 zeros."""
    return np.zeros(32).view(_PlainLanes)


def float64x64() -> Lanes:
    """Return 64 float64 zeros."""
    return np.zeros(64).view(_PlainLanes)


def float32x16() -> Lanes:
    """Return 16 float32 zeros."""
    return np.zeros(16, np.float32).view(_PlainLanes)


def zeros_of(array: Any, like: Lanes) -> Lanes:
    """Return as many zeros as ``like`` has lanes, of an array's type."""
    return np.zeros(len(like), array.dtype).view(_PlainLanes)


def convert(values: Lanes, like: Lanes) -> Lanes:
    """Round or widen the lanes to the type of as many others."""
    with np.errstate(over="ignore"):
        return values.astype(like.dtype)


def is_float32(like: Lanes) -> bool:
    """Tell the lanes' type, which compiled code knows without a test."""
    return bool(like.dtype == np.float32)


def width(like: Lanes) -> int:
    """Return the number of lanes."""
    return len(like)


def load(array: Any, start: int, like: Lanes) -> Lanes:
    """Read as many values as ``like`` has, from a flat position in a contiguous array."""
    return array.reshape(-1)[start : start + len(like)].astype(like.dtype).view(_PlainLanes)


def store(array: Any, start: int, values: Lanes) -> None:
    """Write the lanes at a flat position in a contiguous array of their type."""
    array.reshape(-1)[start : start + len(values)] = values


def prefetch(array: Any, position: Any) -> None:
    """Start to bring an item of a flat array into the cache."""


def where(mask: Lanes, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """Choose lane by lane. One of the two choices may be a scalar."""
    like = chosen if isinstance(chosen, np.ndarray) else otherwise
    return np.asarray(np.where(mask, chosen, otherwise), like.dtype).view(_PlainLanes)


def fma(factor: Lanes, other: Lanes, addend: Lanes) -> Lanes:
    """Return ``factor * other + addend``, in one instruction where the CPU has it."""
    return (factor * other + addend).astype(factor.dtype)


def total(values: Lanes) -> Any:
    """Add the lanes, in one fixed order on every CPU."""
    return np.asarray(values).sum()


def is_nonzero(values: Lanes) -> bool:
    """Tell whether any lane has a bit set, as −0 has too."""
    return bool(values.view(np.uint8).any())


def swap_halves(values: Lanes) -> Lanes:
    """Exchange the first half of the lanes with the second."""
    return np.roll(values, len(values) // 2)


def transpose(array: Any, start: int, like: Lanes) -> None:
    """Transpose in place the square of vectors at a flat position in a contiguous array."""
    square = array.reshape(-1)[start : start + len(like) ** 2].reshape(len(like), -1)
    square[:] = square.T.copy()


class _LanesType(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype} x {count})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


_INDEX = ir.IntType(32)
_ACCESS = types.Array, types.Integer, _LanesType  # the arguments of a load or a store


def _first_lanes(kinds: Any) -> Any:
    numeric = (k for k in kinds if isinstance(k, _LanesType) and k.dtype != types.boolean)
    return next(numeric, None)


def _compiles(function: Any, result: Callable[..., Any], *patterns: tuple) -> Callable:
    """Register how ``function`` is typed, and take the decorated function as its lowering."""

    def register(lowering: Callable) -> Callable:
        type_callable(function)(lambda context: result)
        for pattern in patterns:
            lower_builtin(function, *pattern)(lowering)
        return lowering

    return register


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(picks))(picks))


def _broadcast(context: Any, builder: Any, kinds: Any, values: Any) -> list:
    """Turn the scalars among the operands into vectors like the others."""
    lanes = _first_lanes(kinds)
    empty = context.get_value_type(lanes)(ir.Undefined)

    def spread(kind: Any, value: Any) -> Any:
        scalar = context.cast(builder, value, kind, lanes.dtype)
        first = builder.insert_element(empty, scalar, _INDEX(0))
        return _shuffle(builder, first, empty, [0] * lanes.count)

    pairs = zip(kinds, values, strict=True)
    return [value if isinstance(kind, _LanesType) else spread(kind, value) for kind, value in pairs]


def _call_llvm(builder: Any, name: str, lanes: _LanesType, operands: Any) -> Any:
    signature = ir.FunctionType(operands[0].type, [operands[0].type] * len(operands))
    full_name = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
    function = cgutils.get_or_insert_function(builder.module, signature, full_name)
    return builder.call(function, operands)


def _address(context: Any, builder: Any, signature: Any, values: Any, skipped: int = 0) -> Any:
    """Point to the vector that an array, a start and some lanes name, or to a later one."""
    (kind, start_kind, like), (array, start, _) = signature.args, values
    start, count = context.cast(builder, start, start_kind, types.intp), like.count
    start = builder.add(start, start.type(skipped * count))
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for position in (start, builder.add(start, start.type(count - 1))):
            cgutils.do_boundscheck(context, builder, position, fields.nitems)
            with cgutils.if_unlikely(builder, cgutils.is_neg_int(builder, position)):
                context.call_conv.return_user_exc(builder, IndexError, ("negative position",))
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(fields.data, [start]), vector.as_pointer())


def _holds(array: Any, lanes: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == lanes.dtype


def _define_zeros(function: Any, lanes: _LanesType) -> None:
    _compiles(function, lambda: lanes, ())(lambda context, *_: context.get_value_type(lanes)(None))


def _define_binary(function: Any, instruction: str) -> None:
    """Define an arithmetic operator by its LLVM instruction, or a comparison by its symbol."""
    compares = not instruction.isalpha()

    def result(left: Any, right: Any) -> Any:
        lanes = _first_lanes((left, right))
        return _LanesType(types.boolean, lanes.count) if lanes and compares else lanes

    patterns = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)

    @_compiles(function, result, *patterns)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _broadcast(context, builder, signature.args, values)
        if compares:
            return builder.fcmp_ordered(instruction, left, right)
        return getattr(builder, instruction)(left, right)


_define_zeros(float64x8, _LanesType(types.float64, 8))
_define_zeros(float64x32, _LanesType(types.float64, 32))
_define_zeros(float64x64, _LanesType(types.float64, 64))
_define_zeros(float32x16, _LanesType(types.float32, 16))
for _function, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
    operator.eq: "==",
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
}.items():
    _define_binary(_function, _instruction)


@_compiles(width, lambda like: types.intp, (_LanesType,))
def _lower_width(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].count)


@_compiles(
    zeros_of, lambda array, like: _LanesType(array.dtype, like.count), (types.Array, _LanesType)
)
def _lower_zeros_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_value_type(signature.return_type)(None)


@_compiles(convert, lambda values, like: like, (_LanesType, _LanesType))
def _lower_convert(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source, target = (lanes.dtype.bitwidth for lanes in signature.args)
    if source == target:
        return values[0]
    return (builder.fptrunc if target < source else builder.fpext)(values[0], values[1].type)


@_compiles(is_float32, lambda like: types.boolean, (_LanesType,))
def _lower_is_float32(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.boolean, signature.args[0].dtype == types.float32)


@_compiles(abs, lambda values: _first_lanes([values]), (_LanesType,))
def _lower_abs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call_llvm(builder, "fabs", signature.return_type, values)


@_compiles(load, lambda array, start, like: like if _holds(array, like) else None, _ACCESS)
def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


@_compiles(store, lambda array, start, like: types.none if _holds(array, like) else None, _ACCESS)
def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[-1], _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@_compiles(prefetch, lambda array, position: types.none, (types.Array, types.Integer))
def _lower_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    address = builder.bitcast(builder.gep(array.data, [values[1]]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    is_write, locality, is_data = map(_INDEX, (0, 3, 1))
    builder.call(function, [address, is_write, locality, is_data])
    return context.get_dummy_value()


@_compiles(
    where,
    lambda mask, chosen, otherwise: _first_lanes((chosen, otherwise)),
    (_LanesType, types.Any, types.Any),
)
def _lower_where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(*_broadcast(context, builder, signature.args, values))


@_compiles(fma, lambda factor, other, addend: factor, (_LanesType, types.Any, types.Any))
def _lower_fma(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    operands = _broadcast(context, builder, signature.args, values)
    return _call_llvm(builder, "fmuladd", signature.return_type, operands)


@_compiles(total, lambda values: values.dtype, (_LanesType,))
def _lower_total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (vector,) = values
    while (half := vector.type.count // 2) > 0:
        low = _shuffle(builder, vector, vector, range(half))
        vector = builder.fadd(low, _shuffle(builder, vector, vector, range(half, 2 * half)))
    return builder.extract_element(vector, _INDEX(0))


@_compiles(is_nonzero, lambda values: types.boolean, (_LanesType,))
def _lower_is_nonzero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (lanes,) = signature.args
    bits = builder.bitcast(values[0], ir.IntType(lanes.count * lanes.dtype.bitwidth))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_compiles(swap_halves, lambda values: values, (_LanesType,))
def _lower_swap_halves(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    count = signature.return_type.count
    return _shuffle(builder, values[0], values[0], np.roll(range(count), count // 2).tolist())


@_compiles(transpose, lambda array, start, like: types.none, _ACCESS)
def _lower_transpose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    count = signature.args[-1].count
    addresses = [_address(context, builder, signature, values, row) for row in range(count)]
    rows = [builder.load(address, align=4) for address in addresses]
    # Each pass swaps one bit of the row's index with the same bit of the lane's.
    for bit in (1 << power for power in range(count.bit_length() - 1)):
        low = [lane if not lane & bit else count + lane - bit for lane in range(count)]
        high = [lane + bit if not lane & bit else count + lane for lane in range(count)]
        for row in (row for row in range(count) if not row & bit):
            pair = rows[row], rows[row + bit]
            rows[row], rows[row + bit] = (_shuffle(builder, *pair, picks) for picks in (low, high))
    for row, address in zip(rows, addresses, strict=True):
        builder.store(row, address, align=4)
    return context.get_dummy_value()


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> Any:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = (math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -memory.__array_interface__["data"][0] % CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)
