"""Vector registers for Numba, whose own loops spend longer on starting than on a row of a few numbers.

`load(row, i)` gives `row[i : i + LANES]` as one value, which has arithmetic, also with a plain number.
Nothing checks the bounds, so rows are padded to a multiple of `LANES`.
"""

from __future__ import annotations

import functools
import operator
import typing
from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from controllers import _jit
from envs.symbolic.llvm import LANES
from envs.utils.types import Array

Vector = Annotated[Array, numba.float64[::1]]
Vectors = Annotated[Array, numba.float64[:, ::1]]
Matrices = Annotated[Array, numba.float64[:, :, ::1]]
# Unsigned, since Numba would check every signed index for counting from the end.
Indices = Annotated[np.ndarray, numba.uint32[::1]]
IndexRows = Annotated[np.ndarray, numba.uint32[:, ::1]]

_REGISTER = ir.VectorType(ir.DoubleType(), LANES)
_BYTES = 8 * LANES
_PLAIN = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def _numba_type(annotation: Any) -> Any:
    if annotation in _PLAIN:
        return _PLAIN[annotation]
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    fields = typing.get_type_hints(annotation, include_extras=True).values()
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in fields], annotation)


def _compile(function: Any, **options: bool) -> Any:
    """For the annotated types. It cannot allocate, and so need not count references to arrays."""
    hints = typing.get_type_hints(function, include_extras=True)
    types = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    return _jit.jit(types, _nrt=False, no_cfunc_wrapper=True, **options)(function)


# Python may call only an `entry`: the code that converts arguments takes longest to compile.
entry = _compile
compiled = functools.partial(_compile, no_cpython_wrapper=True)
inlined = functools.partial(compiled, forceinline=True)


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def rows_of(*shape: int) -> Array:
    """Zeros, with the last axis padded and each row beginning a cache line."""
    shape = (*shape[:-1], padded(shape[-1]))
    room = np.zeros(int(np.prod(shape)) + LANES)
    return room[-room.ctypes.data % _BYTES // 8 :][: len(room) - LANES].reshape(shape)


class _Lanes(numba.types.Type):
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _REGISTER))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _REGISTER.as_pointer())


def _in_every_lane(builder: Any, value: Any) -> Any:
    if value.type == _REGISTER:
        return value
    first = builder.insert_element(_REGISTER(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def load(typing_context: Any, row: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _LANES(row, numba.int64), generate


@intrinsic
def store(typing_context: Any, row: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return numba.void(row, numba.int64, _LANES), generate


@intrinsic
def zeros(typing_context: Any) -> Any:
    return _LANES(), lambda *_: _REGISTER(None)


def _elementwise(instruction: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return instruction(builder, *(_in_every_lane(builder, value) for value in arguments))

        return _LANES(*(kind if kind == _LANES else numba.float64 for kind in (a, b))), generate

    return operation


def _reduction(instruction: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(typing_context: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lanes = (builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(LANES))
            return functools.reduce(functools.partial(instruction, builder), lanes)

        return numba.float64(_LANES), generate

    return operation


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _overload(symbol: Any, instruction: Callable[..., Any]) -> None:
    operation = _elementwise(functools.partial(instruction, flags=("contract",)))

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return operation(a, b)

        return apply if _LANES in (a, b) else None


larger, largest, total = _elementwise(_larger), _reduction(_larger), _reduction(ir.IRBuilder.fadd)
_overload(operator.add, ir.IRBuilder.fadd)
_overload(operator.sub, ir.IRBuilder.fsub)
_overload(operator.mul, ir.IRBuilder.fmul)
_overload(operator.truediv, ir.IRBuilder.fdiv)
