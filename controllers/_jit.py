"""What the controllers' Numba code shares."""

from __future__ import annotations

import functools
import warnings
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from envs.utils.digests import digest_of


@functools.cache
def _digest(folder: Path) -> str:
    sources = (Path(__file__), *sorted(folder.glob("*.py")))
    return digest_of(b"".join(file.read_bytes() for file in sources), 10)


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "Numba cannot write its cache, so each process compiles the controllers again, which is slow. "
        "Set NUMBA_CACHE_DIR to a folder that can be written.",
        RuntimeWarning,
        stacklevel=1,
    )


def jit(signature: Any, **extra: Any) -> Any:
    """Compile at import, once per installation. With a signature, a constant argument makes no extra copy."""

    def compile_function(function: Any) -> Any:
        # Numba's cache notices changes to the function's own file only, not to those that it calls into.
        # Its files are named after the function, so a digest in the name closes that gap.
        function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
        # Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
        options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}} | extra
        try:
            return numba.njit(signature, cache=True, **options)(function)
        except (RuntimeError, OSError):  # no folder can be written, or the disk is full
            compiled = numba.njit(signature, **options)(function)  # any other error comes again
            _warn_of_no_cache()
            return compiled

    return compile_function


@intrinsic
def run_kernel(typing_context: Any, address: Any, record: Any) -> Any:
    """Call a `Kernel` on a record. An address, unlike a function, lets the caller be cached."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        kernel_type = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], kernel_type.as_pointer()), [data])
        return context.get_dummy_value()

    return numba.void(numba.int64, record), generate
