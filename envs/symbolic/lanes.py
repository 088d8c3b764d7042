"""A recurrence compiled for many samples at once, one in each lane of the processor's vector registers."""

from __future__ import annotations

import ctypes
import functools
import re
import struct
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic import arrays, llvm
from envs.symbolic.elementary import IN_ARITHMETIC
from envs.utils.types import Array

#: Samples come in multiples of this: two of the widest registers, so that one works while the other waits.
LANES = 16
_VECTOR = f"<{LANES} x double>"
_SHARED, _DRIVE, _STATE = range(3)

_LOOPS = """
define void @run(ptr %table, ptr %drives, ptr %starts, ptr %ends, i64 %stages, i64 %samples) {{
entry:
  br label %stage
stage:
  %k = phi i64 [0, %entry], [%k.next, %stage.end]
  %row = getelementptr [{shared} x double], ptr %table, i64 %k
  %first = mul i64 %k, %samples
  %drive.all = getelementptr [{drive} x double], ptr %drives, i64 %first
  %start.all = getelementptr [{state} x double], ptr %starts, i64 %first
  %end.all = getelementptr [{state} x double], ptr %ends, i64 %first
  {for_all}
  br label %lanes
lanes:
  %j = phi i64 [0, %stage], [%j.next, %lanes.end]
  %drive = getelementptr double, ptr %drive.all, i64 %j
  %start = getelementptr double, ptr %start.all, i64 %j
  %end = getelementptr double, ptr %end.all, i64 %j
  {for_each}
  br label %lanes.end
lanes.end:
  %j.next = add i64 %j, {lanes}
  %j.more = icmp slt i64 %j.next, %samples
  br i1 %j.more, label %lanes, label %stage.end
stage.end:
  %k.next = add i64 %k, 1
  %k.more = icmp slt i64 %k.next, %stages
  br i1 %k.more, label %stage, label %done
done:
  ret void
}}
"""


class Recurrence:
    """`state` becomes `after`, stage by stage, for each sample under its own `drive`.

    `shared` is a stage's row of a table, the same for all samples. `handed_on` depends on it alone, and is
    written to the head of the next row. What depends on it alone is worked out once for each stage.
    """

    def __init__(self, step: ca.Function) -> None:
        """`step(shared, drive, state)` gives `(handed_on, after)`."""
        self.step = step
        self._engine, self._arrays, self._sizes = _compiled(step.serialize())
        signature = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)
        self._run = signature(self._engine.get_function_address("run"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Recurrence, (self.step,)

    def __call__(self, table: Array, drives: Array, starts: Array, ends: Array) -> None:
        """Fill `ends`. The table has a row more than there are stages; the rest are [stage, entry, sample].

        `states[:-1]` and `states[1:]` chain the stages. With separate arrays, each has its own start.
        """
        (stages, _, samples), (shared, drive, state) = drives.shape, self._sizes
        shapes = [(stages + 1, shared), (stages, drive, samples), *[(stages, state, samples)] * 2]
        given = (table, drives, starts, ends)
        if samples % LANES or not stages * samples or [array.shape for array in given] != shapes:
            raise ValueError(f"the arrays must have shapes {shapes}, with a multiple of {LANES} samples")
        if not all(array.dtype == np.float64 and array.flags.c_contiguous for array in given):
            raise ValueError("the arrays must be contiguous, and of float64")
        self._run(*(array.ctypes.data for array in given), stages, samples)


def _widened(code: str) -> str:
    """Code for one number, as code for a vector of them."""
    code = re.sub(r"\b(double|i1)\b", rf"<{LANES} x \1>", code).replace(".f64", f".v{LANES}f64")
    return re.sub(r"(?<= )-?[01]\.0\b", r"splat (double \g<0>)", code)


@functools.cache
def _in_arithmetic(op: int, count: int) -> ca.Function:
    symbols = [ca.SX.sym("argument") for _ in range(count)]
    return ca.Function("elementary", symbols, [IN_ARITHMETIC[op](*symbols)])


class _Writer:
    """The code of a stage. A value's name begins with %v if it differs between the samples."""

    def __init__(self) -> None:
        self.for_all: list[str] = []
        self.for_each: list[str] = []
        self.declarations: set[str] = set()
        self.matrices: dict[str, Array] = {}
        self._known: dict[tuple[Any, ...], str] = {}

    def values_of(self, function: ca.Function, read: Callable[[int, int], str]) -> dict[tuple[int, int], str]:
        """Each entry of each output. `read(argument, entry)` gives those of the inputs."""
        callees, values, outputs = arrays.callees(function), {}, {}
        for k in range(function.n_instructions()):
            op = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if op == ca.OP_CONST:
                values[targets[0]] = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
            elif op == ca.OP_INPUT:
                values[targets[0]] = read(*sources)
            elif op == ca.OP_OUTPUT:
                outputs[targets[0], targets[1]] = values[sources[0]]
            elif op == ca.OP_CALL:
                row = values[sources[0]]
                values |= {to: self._entry(callees[k], row, at) for at, to in enumerate(targets) if to >= 0}
            else:
                values[targets[0]] = self._operation(op, [values[source] for source in sources])
        return outputs

    def load(self, argument: int, entry: int) -> str:
        def code(name: str) -> str:
            if argument == _SHARED:
                place = f"{name}.p = getelementptr double, ptr %row, i64 {entry}"
                return f"{place}\n{name} = load double, ptr {name}.p"
            place = _place(name, "%drive" if argument == _DRIVE else "%start", entry)
            return f"{place}\n{name} = load {_VECTOR}, ptr {name}.p, align 8"

        return self._once((argument, entry, "load"), argument != _SHARED, code)

    def store(self, outputs: dict[tuple[int, int], str], row_size: int) -> None:
        for (output, entry), value in outputs.items():
            name = f"%out{output}.{entry}"
            if output:
                vector = self._vector(value)
                self.for_each.append(
                    f"{_place(name, '%end', entry)}\nstore {_VECTOR} {vector}, ptr {name}.p, align 8"
                )
            else:
                place = f"{name} = getelementptr double, ptr %row, i64 {row_size + entry}"
                self.for_all.append(f"{place}\nstore double {value}, ptr {name}")

    def _once(self, key: tuple[Any, ...], differs: bool, code: Callable[[str], str]) -> str:
        if key not in self._known:
            name = self._known[key] = f"%{'v' if differs else 's'}{len(self._known)}"
            (self.for_each if differs else self.for_all).append(code(name))
        return self._known[key]

    def _vector(self, value: str) -> str:
        if not value.startswith("%s"):
            return value if _differs(value) else f"splat (double {value})"

        def code(name: str) -> str:
            return (
                f"{name}.1 = insertelement {_VECTOR} poison, double {value}, i64 0\n"
                f"{name} = shufflevector {_VECTOR} {name}.1, {_VECTOR} poison, "
                f"<{LANES} x i32> zeroinitializer"
            )

        return self._once((value, "spread"), True, code)

    def _operation(self, op: int, operands: list[str]) -> str:
        key = (op, *(sorted(operands) if op in llvm.COMMUTATIVE else operands))
        differs = any(map(_differs, operands))
        if differs and op in IN_ARITHMETIC:
            return self.values_of(_in_arithmetic(op, len(operands)), lambda at, _: operands[at])[0, 0]
        if not differs or op in llvm.LIBRARY_CALLS:
            return self._by_lane(
                key, operands, lambda name, own: llvm.operation(name, op, own, self.declarations)
            )
        needed: set[str] = set()
        places = [f"{{{at}}}" for at in range(len(operands))]
        template = _widened(llvm.operation("{name}", op, places, needed))
        self.declarations.update(map(_widened, needed))
        vectors = [self._vector(operand) for operand in operands]
        return self._once(key, True, lambda name: template.format(*vectors, name=name))

    def _entry(self, array: ca.Function, row: str, column: int) -> str:
        if arrays.is_derivative(array):
            return "0.0"
        matrix = self.matrices[array.name()] = arrays.values_of(array)
        key = (array.name(), row, column)
        return self._by_lane(key, [row], lambda name, own: llvm.row_entry(name, matrix, own[0], column))

    def _by_lane(
        self, key: tuple[Any, ...], operands: Sequence[str], code: Callable[[str, list[str]], str]
    ) -> str:
        """`code(name, operands)` takes plain numbers, so it is run for each lane if they differ."""

        def repeated(name: str) -> str:
            lines, so_far = [], "poison"
            for lane in range(LANES):
                own = [
                    f"{name}.{lane}.{at}" if _differs(value) else value for at, value in enumerate(operands)
                ]
                pairs = [(one, value) for one, value in zip(own, operands, strict=True) if one != value]
                lines += [f"{one} = extractelement {_VECTOR} {value}, i64 {lane}" for one, value in pairs]
                result, filled = f"{name}.{lane}", name if lane == LANES - 1 else f"{name}.to{lane}"
                lines.append(code(result, own))
                lines.append(f"{filled} = insertelement {_VECTOR} {so_far}, double {result}, i64 {lane}")
                so_far = filled
            return "\n".join(lines)

        differs = any(map(_differs, operands))
        return self._once(key, differs, repeated if differs else lambda name: code(name, list(operands)))


def _differs(value: str) -> bool:
    return value.startswith("%v")


def _place(name: str, array: str, entry: int) -> str:
    return f"{name}.i = mul i64 %samples, {entry}\n{name}.p = getelementptr double, ptr {array}, i64 {name}.i"


@functools.lru_cache(maxsize=16)
def _compiled(text: str) -> tuple[Any, list[Array], tuple[int, int, int]]:
    """The machine code, the arrays that it points into, and the sizes of the step's arguments."""
    step, writer = ca.Function.deserialize(text), _Writer()
    shared, drive, state = (step.numel_in(argument) for argument in (_SHARED, _DRIVE, _STATE))
    outputs = writer.values_of(step, writer.load)
    if step.nnz_out(1) != state or step.nnz_out(0) != step.numel_out(0) or step.numel_out(0) > shared:
        raise ValueError("a step must give the head of a row and a whole state, with no structural zeros")
    writer.store(outputs, shared)
    code = {
        "for_all": "\n".join(writer.for_all),
        "for_each": "\n".join(llvm.in_blocks(writer.for_each, "lanes")),
    }
    loops = _LOOPS.format(shared=shared, drive=drive, state=state, lanes=LANES, **code)
    engine = llvm.machine_code("\n".join([*sorted(writer.declarations), loops]))
    return engine, list(writer.matrices.values()), (shared, drive, state)
