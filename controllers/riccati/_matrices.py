"""Dense algebra on a stack `W` of square matrices, each zero-padded to a multiple of eight.

Operands are indices into the stack, so nothing is allocated, and a row of a small matrix is one SIMD
vector. A 7×7 product then takes less time than the overhead of a BLAS call.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from controllers._jit import jit
from envs.utils.types import Array

STACK = "f8[:, :, ::1]"
_TILE = 8
_BLAS_SIZE = 48  # BLAS is level with the tiles at 32 rows, and nearly twice as fast at 100
_LANES = ir.VectorType(ir.DoubleType(), _TILE)


def new_stack(count: int, size: int) -> Array:
    """Room for `count` matrices of up to `size` rows and columns, aligned to a cache line."""
    width = -(-size // _TILE) * _TILE
    memory = np.zeros(count * width * width + _TILE)
    skip = -memory.ctypes.data // memory.itemsize % _TILE
    return memory[skip : skip + count * width * width].reshape(count, width, width)


def _load_lanes(builder: Any, data: Any, offset: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(data, [offset]), _LANES.as_pointer()), align=8)


def _store_lanes(builder: Any, data: Any, offset: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(builder.gep(data, [offset]), _LANES.as_pointer()), align=8)


def _multiply_add(builder: Any, factor: Any, lanes: Any, total: Any) -> Any:
    factors = builder.insert_element(_LANES(ir.Undefined), factor, ir.IntType(32)(0))
    factors = builder.shuffle_vector(factors, factors, ir.VectorType(ir.IntType(32), _TILE)([0] * _TILE))
    return builder.fadd(total, builder.fmul(factors, lanes, flags=["contract"]), flags=["contract"])


@intrinsic
def _add_lanes(typing_context: Any, W: Any, target: Any, source: Any, factor: Any) -> Any:
    """Add `factor` times eight numbers to eight others. Positions are offsets into the flat stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        target, source, factor = arguments[1:]
        terms = _load_lanes(builder, data, source), _load_lanes(builder, data, target)
        _store_lanes(builder, data, target, _multiply_add(builder, factor, *terms))
        return context.get_dummy_value()

    return numba.void(W, numba.int64, numba.int64, numba.float64), generate


@intrinsic
def _tile_product(
    typing_context: Any, W: Any, out: Any, start: Any, a: Any, a_row: Any, a_step: Any, b: Any, size: Any
) -> Any:
    """One 8×8 tile of start + a·b. `a` has its own two strides, so it can be read transposed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stack = context.make_array(signature.args[0])(context, builder, arguments[0])
        out, start, a, a_row, a_step, b, size = arguments[1:]
        width = builder.extract_value(stack.shape, 2)
        rows = [width.type(i) for i in range(_TILE)]

        def stepped(offset: Any, count: Any, stride: Any = width) -> Any:
            return builder.add(offset, builder.mul(count, stride))

        starts = [_load_lanes(builder, stack.data, stepped(start, i)) for i in rows]
        totals = [cgutils.alloca_once_value(builder, lanes) for lanes in starts]
        with cgutils.for_range(builder, size) as loop:
            b_row = _load_lanes(builder, stack.data, stepped(b, loop.index))
            a_column = stepped(a, loop.index, a_step)
            for i, total in zip(rows, totals, strict=True):
                factor = builder.load(builder.gep(stack.data, [stepped(a_column, i, a_row)]))
                builder.store(_multiply_add(builder, factor, b_row, builder.load(total)), total)
        for i, total in zip(rows, totals, strict=True):
            _store_lanes(builder, stack.data, stepped(out, i), builder.load(total))
        return context.get_dummy_value()

    return numba.void(W, *[numba.int64] * 7), generate


@jit(f"void({STACK}, i8, i8, i8, i8, b1)")
def _blas_product(W: Array, out: int, start: int, a: int, b: int, transposed: bool) -> None:
    term = np.dot(W[a].T, W[b]) if transposed else np.dot(W[a], W[b])
    for i in range(W.shape[1]):
        for j in range(W.shape[1]):
            W[out, i, j] = W[start, i, j] + term[i, j]


@jit(f"void({STACK}, i8, i8, i8, i8, b1, i8)")
def product(W: Array, out: int, start: int, a: int, b: int, transposed: bool, size: int) -> None:
    """out = start + a·b, or start + aᵀ·b, with inner dimension `size`. Only `start` may be `out`."""
    width = W.shape[1]
    if size >= _BLAS_SIZE:
        _blas_product(W, out, start, a, b, transposed)
        return
    area = width * width
    a_row, a_step = (1, width) if transposed else (width, 1)
    for i in range(width // _TILE):
        for j in range(width // _TILE):
            at = _TILE * (i * width + j)
            a_at, b_at = a * area + _TILE * i * a_row, b * area + _TILE * j
            _tile_product(W, out * area + at, start * area + at, a_at, a_row, a_step, b_at, size)


@jit(f"b1({STACK}, i8, i8, f8)")
def is_below(W: Array, a: int, size: int, limit: float) -> bool:
    """Whether every entry is below `limit` in magnitude. NaN is not."""
    for i in range(size):
        for j in range(size):
            if not abs(W[a, i, j]) < limit:
                return False
    return True


@jit(f"void({STACK}, i8, i8, i8, i8, f8, i8)")
def cayley(W: Array, inverse: int, transform: int, a: int, scratch: int, shift: float, size: int) -> None:
    """inverse = √(2·shift)·(shift·I − a)⁻¹ and transform = (shift·I + a)(shift·I − a)⁻¹."""
    width = W.shape[1]
    for i in range(size):
        for j in range(size):
            W[scratch, i, j] = (shift if i == j else 0.0) - W[a, i, j]
            W[inverse, i, j] = 1.0 if i == j else 0.0
    for k in range(size):  # Gauss–Jordan with partial pivoting; rows are divided by their pivots at the end
        pivot = k
        for i in range(k + 1, size):
            if abs(W[scratch, i, k]) > abs(W[scratch, pivot, k]):
                pivot = i
        if pivot != k:
            for j in range(size):
                W[scratch, k, j], W[scratch, pivot, j] = W[scratch, pivot, j], W[scratch, k, j]
                W[inverse, k, j], W[inverse, pivot, j] = W[inverse, pivot, j], W[inverse, k, j]
        reciprocal = 1.0 / W[scratch, k, k]
        for i in range(size):
            factor = W[scratch, i, k] * reciprocal
            if i != k and factor != 0.0:
                for tile in range(width // _TILE):
                    for matrix in (scratch, inverse):
                        row = matrix * width * width + tile * _TILE
                        _add_lanes(W, row + i * width, row + k * width, -factor)
    root = np.sqrt(2 * shift)
    for i in range(size):
        scale = root / W[scratch, i, i]
        for j in range(size):
            W[inverse, i, j] *= scale
            W[transform, i, j] = root * W[inverse, i, j] - (1.0 if i == j else 0.0)
