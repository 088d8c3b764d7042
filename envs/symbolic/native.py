"""CasADi expressions compiled to machine code with LLVM, so that no C compiler is needed.

A kernel updates a *record* in place: one flat float64 array with named fields. Calling it costs a
fraction of a microsecond, from Python through ctypes or from Numba through its address.
"""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.utils.types import Array, Expression

_ARITHMETIC = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fadd double {0}, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
    ca.OP_ASSIGN: "fmul double 1.0, {0}",
}
_COMPARISONS = {
    ca.OP_LT: "olt double {0}, {1}",
    ca.OP_LE: "ole double {0}, {1}",
    ca.OP_EQ: "oeq double {0}, {1}",
    ca.OP_NE: "une double {0}, {1}",
    ca.OP_NOT: "oeq double {0}, 0.0",
}
_LOGIC = {ca.OP_AND: "and", ca.OP_OR: "or"}
_C_FUNCTIONS = "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
_C_FUNCTIONS += " pow atan2 hypot fmod remainder"
_CALLS = {getattr(ca, f"OP_{name.upper()}"): name for name in _C_FUNCTIONS.split()} | {
    ca.OP_CONSTPOW: "pow",
    ca.OP_SQRT: "llvm.sqrt.f64",
    ca.OP_FABS: "llvm.fabs.f64",
    ca.OP_FLOOR: "llvm.floor.f64",
    ca.OP_CEIL: "llvm.ceil.f64",
    ca.OP_FMIN: "llvm.minnum.f64",
    ca.OP_FMAX: "llvm.maxnum.f64",
    ca.OP_COPYSIGN: "llvm.copysign.f64",
}
OPERATIONS = frozenset(
    {*_ARITHMETIC, *_COMPARISONS, *_LOGIC, *_CALLS}
    | {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_SIGN, ca.OP_IF_ELSE_ZERO}
)

# LLVM's time grows faster than the length of a function when it optimises, and of a block when it does not.
_OPTIMISED_LINES = 8_000
_BLOCK_LINES = 200

_RUN_MANY = """
define void @run_many(ptr %records, i64 %count) {{
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %record = getelementptr [{size} x double], ptr %records, i64 %i
  call void @run(ptr %record)
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %loop, label %done
done:
  ret void
}}
"""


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
        return ca.Function("stage", [self._symbols], [ca.cse(outputs)]).serialize()

    def kernel(self, inputs: Mapping[str, Expression], outputs: Mapping[str, Expression]) -> Kernel:
        """A kernel that reads each input symbol from the field of that name, and so writes each output."""
        function = ca.Function("outputs", list(inputs.values()), [ca.SX(value) for value in outputs.values()])
        results = function.call([self[name] for name in inputs])
        return Kernel(self.size, self.stage(dict(zip(outputs, results, strict=True))))


class Kernel:
    """Machine code that runs the stages in order on a record of `size` numbers."""

    def __init__(self, size: int, *stages: str) -> None:
        self.size = size
        self._stages = stages
        self._engine = _compile(size, stages)
        self.address: int = self._engine.get_function_address("run")
        # PYFUNCTYPE keeps the GIL: releasing it would cost more than most kernels.
        self._run = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(self.address)
        self._run_many = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            self._engine.get_function_address("run_many")
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.size, *self._stages)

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


def _operation(op: int, name: str, args: list[str], declarations: set[str]) -> str:
    if op in _ARITHMETIC:
        return f"{name} = " + _ARITHMETIC[op].format(*args)
    if op in _CALLS:
        signature = ", ".join(["double"] * len(args))
        declarations.add(f"declare double @{_CALLS[op]}({signature}) nounwind readnone")
        return f"{name} = call double @{_CALLS[op]}({', '.join('double ' + a for a in args)})"
    if op in _COMPARISONS:
        test = f"{name}.c = fcmp " + _COMPARISONS[op].format(*args)
        return f"{test}\n{name} = select i1 {name}.c, double 1.0, double 0.0"
    if op in _LOGIC:
        return (
            f"{name}.a = fcmp une double {args[0]}, 0.0\n{name}.b = fcmp une double {args[1]}, 0.0\n"
            f"{name}.c = {_LOGIC[op]} i1 {name}.a, {name}.b\n"
            f"{name} = select i1 {name}.c, double 1.0, double 0.0"
        )
    if op == ca.OP_IF_ELSE_ZERO:
        test = f"{name}.c = fcmp une double {args[0]}, 0.0"
        return f"{test}\n{name} = select i1 {name}.c, double {args[1]}, double 0.0"
    if op == ca.OP_SIGN:
        return (
            f"{name}.a = fcmp ogt double {args[0]}, 0.0\n{name}.b = fcmp olt double {args[0]}, 0.0\n"
            f"{name}.c = select i1 {name}.a, double 1.0, double {args[0]}\n"
            f"{name} = select i1 {name}.b, double -1.0, double {name}.c"
        )
    raise NotImplementedError(f"CasADi operation {op} cannot be compiled")


def _stage_code(index: int, stage: ca.Function, size: int, declarations: set[str]) -> str:
    rows = stage.sparsity_out(0).row()
    values: dict[int, str] = {}
    body, stores, repeat = [], [], "0.0"
    for k in range(stage.n_instructions()):
        op, name = stage.instruction_id(k), f"%s{index}.{k}"
        sources, targets = stage.instruction_input(k), stage.instruction_output(k)
        if op == ca.OP_CONST:
            values[targets[0]] = "0x" + struct.pack(">d", stage.instruction_constant(k)).hex()
        elif op == ca.OP_OUTPUT and rows[targets[1]] == size:
            repeat = values[sources[0]]
        elif op == ca.OP_OUTPUT:
            stores.append(f"{name} = getelementptr double, ptr %record, i64 {rows[targets[1]]}")
            stores.append(f"store double {values[sources[0]]}, ptr {name}")
        elif op == ca.OP_INPUT:
            body.append(f"{name}.p = getelementptr double, ptr %record, i64 {sources[1]}")
            body.append(f"{name} = load double, ptr {name}.p")
            values[targets[0]] = name
        else:
            body.append(_operation(op, name, [values[source] for source in sources], declarations))
            values[targets[0]] = name
    lines = body + stores  # stores come last because a stage may overwrite the fields that it reads
    for at in reversed(range(_BLOCK_LINES, len(lines), _BLOCK_LINES)):
        lines.insert(at, f"br label %stage{index}.{at}\nstage{index}.{at}:")
    return "\n".join(
        [
            f"stage{index}:",
            *lines,
            f"%again{index} = fcmp one double {repeat}, 0.0",
            f"br i1 %again{index}, label %stage{index}, label %stage{index + 1}",
        ]
    )


@functools.lru_cache(maxsize=64)
def _compile(size: int, stages: tuple[str, ...]) -> Any:
    import llvmlite.binding as llvm

    declarations: set[str] = set()
    code = [_stage_code(i, ca.Function.deserialize(s), size, declarations) for i, s in enumerate(stages)]
    source = "\n".join(
        [
            *sorted(declarations),
            "define void @run(ptr noalias %record) {\nentry:\nbr label %stage0",
            *code,
            f"stage{len(stages)}:\nret void\n}}",
            _RUN_MANY.format(size=size),
        ]
    )
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # No fast-math and no fused multiply-add: results match CasADi's own evaluation.
    level = 1 if source.count("\n") < _OPTIMISED_LINES else 0
    machine = llvm.Target.from_default_triple().create_target_machine(opt=level, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine
