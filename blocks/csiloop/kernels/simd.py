"""Sixteen real or complex float32 values that a kernel treats as one number.

Lanes add, subtract and multiply with each other and with scalars; real lanes also divide. They
live in SIMD registers with real and imaginary parts apart, and LLVM maps them to whatever the
processor has. Left to itself, its vectoriser keeps no sums in registers across nested loops.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from csiloop.arrays import Array, aligned_empty
from csiloop.kernels.compiler import inlined

LANES = 16
#: Kernels copy so many vectors of a row to a `tile` before they turn to the next row. Rows that are
#: a power of two apart share their places in the cache, so short visits to each are slow.
RUN = 4

_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
# Fused multiply-add, and no other liberty: results must not depend on code layout.
_FUSE = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_REAL = _Lanes("real lanes")
_COMPLEX = _Lanes("complex lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _REAL else _PAIR)


def _is_complex(kind: Any) -> bool:
    return bool(kind == _COMPLEX) or isinstance(kind, types.Complex)


def _constants(values: list[Any], element: Any = _INT) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), values)


def _repeat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(blank, scalar, _INT(0))
    return builder.shuffle_vector(first, blank, _constants([0] * count))


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return [real] or [real, imaginary] vectors for lanes or a scalar."""
    if kind == _REAL:
        return [value]
    if kind == _COMPLEX:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if isinstance(kind, types.Complex):
        value = context.cast(builder, value, kind, types.complex64)
        return [_repeat(builder, builder.extract_value(value, part)) for part in (0, 1)]
    return [_repeat(builder, context.cast(builder, value, kind, types.float32))]


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _call(builder: Any, name: str, returns: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _combine(builder: Any, instruction: str, left: list[Any], right: list[Any]) -> list[Any]:
    def apply(name: str, a: Any, b: Any) -> Any:
        return getattr(builder, name)(a, b, flags=_FUSE)

    if instruction in ("fadd", "fsub"):
        zero = ir.Constant(_VECTOR, None)
        pairs = zip([*left, zero], [*right, zero], strict=False)
        return [apply(instruction, a, b) for a, b in pairs][: max(len(left), len(right))]
    if len(left) == 1 or len(right) == 1:
        return [apply(instruction, a, b) for a in left for b in right]
    (a, b), (c, d) = left, right
    return [
        apply("fsub", apply("fmul", a, c), apply("fmul", b, d)),
        apply("fadd", apply("fmul", a, d), apply("fmul", b, c)),
    ]


def _define_operator(function: Any, instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        numeric = all(isinstance(kind, _Lanes | types.Number) for kind in (left, right))
        if not numeric or not (isinstance(left, _Lanes) or isinstance(right, _Lanes)):
            return None
        if instruction == "fdiv" and _is_complex(right):
            return None
        return _COMPLEX if _is_complex(left) or _is_complex(right) else _REAL

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (
            _parts(context, builder, kind, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        return _join(builder, _combine(builder, instruction, left, right))

    type_callable(function)(lambda _: result_type)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():  # noqa: C408
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


def _on_parts(returns: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Build an intrinsic from `emit(builder, *vectors)`, given all its arguments' parts."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(kinds, values, strict=True)
        return emit(builder, *(p for k, v in pairs for p in _parts(context, builder, k, v)))

    return returns(*kinds), lower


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
    items = _constants([position // floats_per_item for position in range(count)])
    return builder.icmp_signed("<", items, _repeat(builder, builder.trunc(items_left, _INT), count))


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read lanes from a float32 or complex64 array, from `index` on along its last axis.

    That axis must be contiguous. Lanes past its end are zero.
    """
    floats = 2 if _is_complex(array.dtype) else 1
    vector = ir.VectorType(_FLOAT, LANES * floats)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _, left = _locate(context, builder, signature, values)
        pointer = builder.bitcast(pointer, vector.as_pointer())
        slot = cgutils.alloca_once(builder, vector)
        whole = builder.icmp_signed(">=", left, left.type(LANES))
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(builder.load(pointer, align=4), slot)
            with at_end:
                arguments = [pointer, _INT(4), _mask(builder, left, floats), vector(None)]
                name = f"llvm.masked.load.v{vector.count}f32.p0"
                builder.store(_call(builder, name, vector, arguments), slot)
        raw = builder.load(slot)
        picks = (_constants(list(range(part, vector.count, floats))) for part in range(floats))
        return _join(builder, [builder.shuffle_vector(raw, raw, pick) for pick in picks])

    return (_COMPLEX if floats == 2 else _REAL)(array, index), lower


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`. Lanes past the end of the last axis are dropped."""
    floats = 2 if _is_complex(array.dtype) else 1

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _, left = _locate(context, builder, signature, values)
        parts = _parts(context, builder, lanes, values[2])
        order = [lane + part * LANES for lane in range(LANES) for part in range(floats)]
        raw = builder.shuffle_vector(parts[0], parts[-1], _constants(order))
        pointer = builder.bitcast(pointer, raw.type.as_pointer())
        whole = builder.icmp_signed(">=", left, left.type(LANES))
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(raw, pointer, align=4)
            with at_end:
                arguments = [raw, pointer, _INT(4), _mask(builder, left, floats)]
                _call(
                    builder, f"llvm.masked.store.v{raw.type.count}f32.p0", ir.VoidType(), arguments
                )

    return (types.void(array, index, lanes), lower) if _is_complex(lanes) == (floats == 2) else None


def _planes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    real, array, _ = _locate(context, builder, signature, values)
    imaginary = builder.gep(real, [cgutils.unpack_tuple(builder, array.shape)[-1]])
    return [builder.bitcast(plane, _VECTOR.as_pointer()) for plane in (real, imaginary)]


@_intrinsic
def load_split(_: Any, scratch: Any, index: Any) -> Any:
    """Read complex lanes from float32 scratch [..., 2, n] that keeps the two parts apart.

    `index` is (..., 0, position), and all the lanes must lie inside.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = _planes(context, builder, signature, values)
        return _join(builder, [builder.load(plane, align=4) for plane in planes])

    return _COMPLEX(scratch, index), lower


@_intrinsic
def store_split(_: Any, scratch: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load_split`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = _planes(context, builder, signature, values)
        for plane, part in zip(planes, _parts(context, builder, lanes, values[2]), strict=True):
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
    first = builder.gep(builder.bitcast(array.data, _PAIR.as_pointer()), [index], inbounds=True)
    return [builder.gep(first, [_INT(0), _INT(part)], inbounds=True) for part in (0, 1)]


@_intrinsic
def get(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read a cell of a `tile`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _cell(context, builder, signature, values)
        return _join(builder, [builder.load(part, align=4) for part in parts])

    return _COMPLEX(matrix, row, column), lower


@_intrinsic
def put(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Write a cell of a `tile`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = _cell(context, builder, signature, values)
        for place, part in zip(cell, _parts(context, builder, lanes, values[3]), strict=True):
            builder.store(part, place, align=4)

    return types.void(matrix, row, column, lanes), lower


@_intrinsic
def use_widest_registers(_: Any) -> Any:
    """Let the calling kernel's plain loops fill 512 bits. For Intel, LLVM stops at 256."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), lower


@_intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """Return lanes that all hold `scalar`."""
    returns = _COMPLEX if _is_complex(scalar) else _REAL
    return _on_parts(returns, (scalar,), lambda builder, *parts: _join(builder, list(parts)))


@_intrinsic
def make_complex(_: Any, real: Any, imaginary: Any) -> Any:
    return _on_parts(_COMPLEX, (real, imaginary), lambda builder, a, b: _join(builder, [a, b]))


@_intrinsic
def real(_: Any, lanes: Any) -> Any:
    return _on_parts(_REAL, (lanes,), lambda builder, a, b: a)


@_intrinsic
def imag(_: Any, lanes: Any) -> Any:
    return _on_parts(_REAL, (lanes,), lambda builder, a, b: b)


@_intrinsic
def conj(_: Any, lanes: Any) -> Any:
    return _on_parts(_COMPLEX, (lanes,), lambda builder, a, b: _join(builder, [a, builder.fneg(b)]))


@_intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f32"
    return _on_parts(_REAL, (lanes,), lambda builder, a: _call(builder, name, _VECTOR, [a]))


@_intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _on_parts(_REAL, (left, right), emit)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while vector.type.count > 1:
        half = vector.type.count // 2
        picks = (_constants(list(range(start, start + half))) for start in (0, half))
        vector = combine(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, _INT(0))


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Return the sum of real lanes."""
    return _on_parts(types.float32, (lanes,), lambda builder, a: _fold(builder, a, builder.fadd))


@_intrinsic
def largest(_: Any, lanes: Any) -> Any:
    """Return the greatest of real lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        return _fold(
            builder, vector, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
        )

    return _on_parts(types.float32, (lanes,), emit)


@_intrinsic
def _mantissa_and_exponent(_: Any, lanes: Any) -> Any:
    """Write x as m 2^e with m in [sqrt(1/2), sqrt(2)), and return m + j e."""

    def emit(builder: Any, vector: Any) -> Any:
        bits = builder.bitcast(vector, ir.VectorType(_INT, LANES))
        root_half, mantissa_bits = _constants([0x3F3504F3] * LANES), _constants([23] * LANES)
        exponent = builder.ashr(builder.sub(bits, root_half), mantissa_bits)
        mantissa = builder.sub(bits, builder.shl(exponent, mantissa_bits))
        return _join(
            builder, [builder.bitcast(mantissa, _VECTOR), builder.sitofp(exponent, _VECTOR)]
        )

    return _on_parts(_COMPLEX, (lanes,), emit)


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
