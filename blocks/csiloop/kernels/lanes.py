"""Lanes as a Numba type with its arithmetic, and the LLVM pieces that `simd.py` builds on."""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

FLOAT = ir.FloatType()
INT = ir.IntType(32)
VECTOR = ir.VectorType(FLOAT, LANES)
PAIR = ir.LiteralStructType([VECTOR, VECTOR])
# Fused multiply-add, and no other liberty: results must not depend on code layout.
_FUSE = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


REAL = _Lanes("real lanes")
COMPLEX = _Lanes("complex lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR if kind == REAL else PAIR)


def is_complex(kind: Any) -> bool:
    return bool(kind == COMPLEX) or isinstance(kind, types.Complex)


def constants(values: list[Any], element: Any = INT) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), values)


def repeat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(blank, scalar, INT(0))
    return builder.shuffle_vector(first, blank, constants([0] * count))


def parts_of(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return [real] or [real, imaginary] vectors for lanes or a scalar."""
    if kind == REAL:
        return [value]
    if kind == COMPLEX:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if isinstance(kind, types.Complex):
        value = context.cast(builder, value, kind, types.complex64)
        return [repeat(builder, builder.extract_value(value, part)) for part in (0, 1)]
    return [repeat(builder, context.cast(builder, value, kind, types.float32))]


def join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def call(builder: Any, name: str, returns: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _combine(builder: Any, instruction: str, left: list[Any], right: list[Any]) -> list[Any]:
    def apply(name: str, a: Any, b: Any) -> Any:
        return getattr(builder, name)(a, b, flags=_FUSE)

    if instruction in ("fadd", "fsub"):
        zero = ir.Constant(VECTOR, None)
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
        if instruction == "fdiv" and is_complex(right):
            return None
        return COMPLEX if is_complex(left) or is_complex(right) else REAL

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (
            parts_of(context, builder, kind, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        return join(builder, _combine(builder, instruction, left, right))

    type_callable(function)(lambda _: result_type)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():  # noqa: C408
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def operation(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


def on_parts(returns: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Build an intrinsic from `emit(builder, *vectors)`, given all its arguments' parts."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(kinds, values, strict=True)
        return emit(builder, *(p for k, v in pairs for p in parts_of(context, builder, k, v)))

    return returns(*kinds), lower
