"""Sixteen real or complex float32 values that a kernel treats as one number.

Lanes add, subtract and multiply with each other and with scalars; real lanes also divide. They
live in SIMD registers with real and imaginary parts apart, and LLVM maps them to whatever the
processor has. Left to itself, its vectoriser keeps no sums in registers across nested loops.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from csiloop.arrays import Array, aligned_empty
from csiloop.kernels.compiler import inlined
from csiloop.kernels.lanes import (
    COMPLEX,
    FLOAT,
    INT,
    PAIR,
    REAL,
    VECTOR,
    call,
    constants,
    is_complex,
    join,
    on_parts,
    operation,
    parts_of,
    repeat,
)
from csiloop.kernels.lanes import LANES as LANES

#: Kernels copy so many vectors of a row to a `tile` before they turn to the next row. Rows that are
#: a power of two apart share their places in the cache, so short visits to each are slow.
RUN = 4


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return a pointer to array[index], the array, and the items left on its last axis."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return pointer, array, builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])


def _mask(builder: Any, items_left: Any, floats_per_item: int) -> Any:
    count = LANES * floats_per_item
    items = constants([position // floats_per_item for position in range(count)])
    return builder.icmp_signed("<", items, repeat(builder, builder.trunc(items_left, INT), count))


@operation
def load(_: Any, array: Any, index: Any) -> Any:
    """Read lanes from a float32 or complex64 array, from `index` on along its last axis.

    That axis must be contiguous. Lanes past its end are zero.
    """
    floats = 2 if is_complex(array.dtype) else 1
    vector = ir.VectorType(FLOAT, LANES * floats)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _, left = _locate(context, builder, signature, values)
        pointer = builder.bitcast(pointer, vector.as_pointer())
        slot = cgutils.alloca_once(builder, vector)
        whole = builder.icmp_signed(">=", left, left.type(LANES))
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(builder.load(pointer, align=4), slot)
            with at_end:
                arguments = [pointer, INT(4), _mask(builder, left, floats), vector(None)]
                name = f"llvm.masked.load.v{vector.count}f32.p0"
                builder.store(call(builder, name, vector, arguments), slot)
        raw = builder.load(slot)
        picks = (constants(list(range(part, vector.count, floats))) for part in range(floats))
        return join(builder, [builder.shuffle_vector(raw, raw, pick) for pick in picks])

    return (COMPLEX if floats == 2 else REAL)(array, index), lower


@operation
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`. Lanes past the end of the last axis are dropped."""
    floats = 2 if is_complex(array.dtype) else 1

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _, left = _locate(context, builder, signature, values)
        parts = parts_of(context, builder, lanes, values[2])
        order = [lane + part * LANES for lane in range(LANES) for part in range(floats)]
        raw = builder.shuffle_vector(parts[0], parts[-1], constants(order))
        pointer = builder.bitcast(pointer, raw.type.as_pointer())
        whole = builder.icmp_signed(">=", left, left.type(LANES))
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(raw, pointer, align=4)
            with at_end:
                arguments = [raw, pointer, INT(4), _mask(builder, left, floats)]
                call(
                    builder, f"llvm.masked.store.v{raw.type.count}f32.p0", ir.VoidType(), arguments
                )

    return (types.void(array, index, lanes), lower) if is_complex(lanes) == (floats == 2) else None


def _planes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    real, array, _ = _locate(context, builder, signature, values)
    imaginary = builder.gep(real, [cgutils.unpack_tuple(builder, array.shape)[-1]])
    return [builder.bitcast(plane, VECTOR.as_pointer()) for plane in (real, imaginary)]


@operation
def load_split(_: Any, scratch: Any, index: Any) -> Any:
    """Read complex lanes from float32 scratch [..., 2, n] that keeps the two parts apart.

    `index` is (..., 0, position), and all the lanes must lie inside.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = _planes(context, builder, signature, values)
        return join(builder, [builder.load(plane, align=4) for plane in planes])

    return COMPLEX(scratch, index), lower


@operation
def store_split(_: Any, scratch: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load_split`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = _planes(context, builder, signature, values)
        for plane, part in zip(planes, parts_of(context, builder, lanes, values[2]), strict=True):
            builder.store(part, plane, align=4)

    return types.void(scratch, index, lanes), lower


def tile(rows: int, columns: int) -> Array:
    """Return scratch space for a matrix of complex lanes: float32 with four axes, to a kernel.

    It may have a spare column, so that its rows do not share their places in the cache.
    """
    return aligned_empty((rows, columns | 1, 2, LANES), np.float32)


def run_length(num_tones: int) -> int:
    """Return the vectors in a `RUN`, which a narrow band does not fill."""
    return min(-(-num_tones // LANES), RUN)


#: The same for kernels, of the tones that are left.
steps_in_run = inlined(run_length)


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # With the cell's size a constant, a loop over columns needs one register for its addresses.
    array = context.make_array(signature.args[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    index = builder.add(builder.mul(row, cgutils.unpack_tuple(builder, array.shape)[1]), column)
    first = builder.gep(builder.bitcast(array.data, PAIR.as_pointer()), [index], inbounds=True)
    return [builder.gep(first, [INT(0), INT(part)], inbounds=True) for part in (0, 1)]


@operation
def get(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read a cell of a `tile`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _cell(context, builder, signature, values)
        return join(builder, [builder.load(part, align=4) for part in parts])

    return COMPLEX(matrix, row, column), lower


@operation
def put(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Write a cell of a `tile`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = _cell(context, builder, signature, values)
        for place, part in zip(cell, parts_of(context, builder, lanes, values[3]), strict=True):
            builder.store(part, place, align=4)

    return types.void(matrix, row, column, lanes), lower


@operation
def use_widest_registers(_: Any) -> Any:
    """Let the calling kernel's plain loops fill 512 bits. For Intel, LLVM stops at 256."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), lower


@operation
def splat(_: Any, scalar: Any) -> Any:
    """Return lanes that all hold `scalar`."""
    returns = COMPLEX if is_complex(scalar) else REAL
    return on_parts(returns, (scalar,), lambda builder, *parts: join(builder, list(parts)))


@operation
def make_complex(_: Any, real: Any, imaginary: Any) -> Any:
    return on_parts(COMPLEX, (real, imaginary), lambda builder, a, b: join(builder, [a, b]))


@operation
def real(_: Any, lanes: Any) -> Any:
    return on_parts(REAL, (lanes,), lambda builder, a, b: a)


@operation
def imag(_: Any, lanes: Any) -> Any:
    return on_parts(REAL, (lanes,), lambda builder, a, b: b)


@operation
def conj(_: Any, lanes: Any) -> Any:
    return on_parts(COMPLEX, (lanes,), lambda builder, a, b: join(builder, [a, builder.fneg(b)]))


@operation
def sqrt(_: Any, lanes: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f32"
    return on_parts(REAL, (lanes,), lambda builder, a: call(builder, name, VECTOR, [a]))


@operation
def maximum(_: Any, left: Any, right: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return on_parts(REAL, (left, right), emit)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while vector.type.count > 1:
        half = vector.type.count // 2
        picks = (constants(list(range(start, start + half))) for start in (0, half))
        vector = combine(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, INT(0))


@operation
def total(_: Any, lanes: Any) -> Any:
    """Return the sum of real lanes."""
    return on_parts(types.float32, (lanes,), lambda builder, a: _fold(builder, a, builder.fadd))


@operation
def largest(_: Any, lanes: Any) -> Any:
    """Return the greatest of real lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        return _fold(
            builder, vector, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
        )

    return on_parts(types.float32, (lanes,), emit)


@operation
def _mantissa_and_exponent(_: Any, lanes: Any) -> Any:
    """Write x as m 2^e with m in [sqrt(1/2), sqrt(2)), and return m + j e."""

    def emit(builder: Any, vector: Any) -> Any:
        bits = builder.bitcast(vector, ir.VectorType(INT, LANES))
        root_half, mantissa_bits = constants([0x3F3504F3] * LANES), constants([23] * LANES)
        exponent = builder.ashr(builder.sub(bits, root_half), mantissa_bits)
        mantissa = builder.sub(bits, builder.shl(exponent, mantissa_bits))
        return join(builder, [builder.bitcast(mantissa, VECTOR), builder.sitofp(exponent, VECTOR)])

    return on_parts(COMPLEX, (lanes,), emit)


@inlined
def abs2(lanes: Any) -> Any:
    """Return the squared magnitude of complex lanes."""
    return real(lanes) * real(lanes) + imag(lanes) * imag(lanes)


@inlined
def add_product(summed: Any, a: Any, b: Any) -> Any:
    """Return summed + a b of complex values, in four fused steps where the operators take six."""
    return make_complex(
        real(summed) + real(a) * real(b) - imag(a) * imag(b),
        imag(summed) + real(a) * imag(b) + imag(a) * real(b),
    )


@inlined
def log(lanes: Any) -> Any:
    """Return the natural logarithm of positive, finite lanes, by the series of atanh."""
    split = _mantissa_and_exponent(lanes)
    ratio = (real(split) - 1.0) / (real(split) + 1.0)
    square = ratio * ratio
    series = 2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return ratio * series + imag(split) * math.log(2.0)


@inlined
def log1p(lanes: Any) -> Any:
    """Return log(1 + x), with what the addition rounds away put back."""
    rounded = lanes + 1.0
    return log(rounded) + (lanes - (rounded - 1.0)) / rounded
