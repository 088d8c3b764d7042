"""What the controllers' Numba code shares."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def jit(signature: str) -> Any:
    """Compile at import, once per installation. With a signature, a constant argument makes no extra copy."""
    # Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    return numba.njit(signature, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


@intrinsic
def run_kernel(typing_context: Any, address: Any, record: Any) -> Any:
    """Call an `envs._native.Kernel` on a record. An address, unlike a function, lets the caller be cached."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        kernel_type = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], kernel_type.as_pointer()), [data])
        return context.get_dummy_value()

    return numba.void(numba.int64, record), generate
