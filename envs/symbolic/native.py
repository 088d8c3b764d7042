"""CasADi expressions compiled to machine code with LLVM, so that no C compiler is needed.

A kernel updates a *record* in place: one flat float64 array with named fields. Calling it costs a
fraction of a microsecond, from Python through ctypes or from Numba through its address.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic.compiler import compile_stages
from envs.utils.types import Array, Expression

_LONGEST_INLINED = 400  # operations: beyond it, passing the arguments costs little beside them


class Layout:
    """The named fields of a record, in order. A matrix field is stored row by row."""

    def __init__(self, **shapes: int | tuple[int, int]) -> None:
        self.shapes = shapes
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            count = int(np.prod(shape))
            self.slices[name] = slice(self.size, self.size + count)
            self.size += count
        self._symbols = ca.SX.sym("record", self.size)

    def __getitem__(self, name: str) -> Expression:
        """The field's value when a stage begins, as a column of symbols."""
        return self._symbols[self.slices[name], 0]

    def view(self, records: Array, name: str) -> Array:
        """The field of one record, or of each in a stack, without a copy."""
        shape = np.atleast_1d(self.shapes[name])
        return records[..., self.slices[name]].reshape(*records.shape[:-1], *shape)

    def stage(self, updates: Mapping[str, Expression], repeat_while: Expression = 0) -> str:
        """One simultaneous assignment to fields, serialised. Structural zeros are not written."""
        outputs = ca.SX(self.size + 1, 1)
        for name, value in updates.items():
            outputs[self.slices[name]] = ca.vec(ca.SX(value).T)
        outputs[self.size] = repeat_while
        return ca.Function("stage", [self._symbols], [outputs]).serialize()

    def kernel(self, inputs: Mapping[str, Expression], outputs: Mapping[str, Expression]) -> Kernel:
        """A kernel that reads each input symbol from the field of that name, and so writes each output."""
        function = ca.Function("outputs", list(inputs.values()), [ca.SX(value) for value in outputs.values()])
        results = function.call([self[name] for name in inputs])
        return Kernel(self.size, self.stage(dict(zip(outputs, results, strict=True))))


class Kernel:
    """Machine code that runs the stages in order on a record of `size` numbers.

    At the positions `wide`, a symbol or a result stands for `LANES` numbers in a row.
    """

    def __init__(self, size: int, *stages: str, wide: range = range(0)) -> None:
        self.size = size
        self._stages, self._wide = stages, wide
        self._engine, self._kept = compile_stages(size, stages, wide)
        self.address: int = self._engine.get_function_address("run")
        # PYFUNCTYPE keeps the GIL: releasing it would cost more than most kernels.
        self._run = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(self.address)
        self._run_many = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            self._engine.get_function_address("run_many")
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Kernel, wide=self._wide), (self.size, *self._stages)

    def bind(self, records: Array) -> Callable[[], None]:
        """A call that updates one record, or each in a stack. It keeps both code and data alive."""
        if records.dtype != np.float64 or not records.flags.c_contiguous or records.shape[-1] != self.size:
            raise ValueError(f"records must be contiguous float64 rows of {self.size} numbers")
        pointer = ctypes.c_void_p(records.ctypes.data)
        if records.ndim == 1:
            call = functools.partial(self._run, pointer)
        else:
            call = functools.partial(self._run_many, pointer, ctypes.c_int64(len(records)))
        call.__dict__["owners"] = (self, records)
        return call


def subroutine(value: Expression, *symbols: Expression, inline: bool = False) -> Callable[..., Expression]:
    """`value` as a function of the symbols. If it is long, all its uses call one copy of its machine code."""
    stacked = ca.vertcat(*symbols)
    function = ca.Function("inlined", [stacked], [value])
    if function.n_instructions() > _LONGEST_INLINED and not inline:
        function = ca.Function("subroutine", [stacked], [ca.densify(value)], {"never_inline": True})
    return lambda *arguments: function(ca.vertcat(*arguments))


class Compiled:
    """Expressions of named inputs, with a record of their own: write `inputs`, `run()`, read `outputs`."""

    def __init__(self, inputs: Mapping[str, Expression], outputs: Mapping[str, Expression]) -> None:
        values = {name: ca.SX(value) for name, value in outputs.items()}
        shapes = {name: symbol.numel() for name, symbol in inputs.items()}
        shapes |= {name: v.shape if v.shape[1] != 1 else v.numel() for name, v in values.items()}
        layout = Layout(**shapes)
        self.kernel = layout.kernel(inputs, values)
        self.record = np.zeros(layout.size)
        self.run = self.kernel.bind(self.record)
        self.slices = layout.slices
        self.inputs = [layout.view(self.record, name) for name in inputs]
        self.outputs = [layout.view(self.record, name) for name in values]

    def __call__(self, *arguments: Any) -> list[Array]:
        """The outputs, which the next call overwrites."""
        for field, argument in zip(self.inputs, arguments, strict=True):
            field[:] = argument
        self.run()
        return self.outputs
