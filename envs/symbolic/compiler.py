"""Serialised CasADi functions as machine code."""

from __future__ import annotations

import functools
import itertools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from envs.symbolic import arrays, llvm
from envs.symbolic.llvm import COMMUTATIVE, LANES

Code = tuple[Any, list[Any]]  # LLVM's engine, and what its machine code points into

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


class _Module:
    """The code of one kernel. The fields at the positions `wide` hold `LANES` numbers for each symbol."""

    def __init__(self, size: int, wide: range) -> None:
        self._size, self._wide = size, wide
        self._declarations: set[str] = set()
        self._buffers: list[str] = []
        self._stages: list[str] = []
        self._wide_values: set[str] = set()
        self._kept: dict[str, Any] = {}

    def compiled(self) -> Code:
        head = ["define void @run(ptr noalias %record) {\nentry:", *self._buffers, "br label %stage0"]
        tail = [f"stage{len(self._stages)}:\nret void\n}}", _RUN_MANY.format(size=self._size)]
        source = "\n".join([*sorted(self._declarations), *head, *self._stages, *tail])
        return llvm.machine_code(source), list(self._kept.values())

    def add(self, stage: ca.Function, reads: Sequence[Sequence[int]], writes: Sequence[int]) -> None:
        """A stage, with the position of each entry of its arguments and of its result."""
        index, callees = len(self._stages), arrays.callees(stage)
        self._body: list[str] = []
        self._known: dict[tuple[Any, ...], str] = {}
        values: dict[int, str] = {}
        stores, repeat = [], "0.0"
        for k in range(stage.n_instructions()):
            op = stage.instruction_id(k)
            sources, targets = stage.instruction_input(k), stage.instruction_output(k)
            if op == ca.OP_CONST:
                values[targets[0]] = "0x" + struct.pack(">d", stage.instruction_constant(k)).hex()
            elif op == ca.OP_OUTPUT and writes[targets[1]] == self._size:
                repeat = values[sources[0]]
            elif op == ca.OP_OUTPUT:
                position, value = writes[targets[1]], values[sources[0]]
                wide = position in self._wide
                value = self._widened(value) if wide else value
                stores.append(llvm.store(f"%out{index}.{k}", "%record", position, wide, value))
            elif op == ca.OP_INPUT:
                position = reads[sources[0]][sources[1]]
                wide = position in self._wide
                values[targets[0]] = self._once((op, position), wide, llvm.load, "%record", position, wide)
            elif op == ca.OP_CALL:
                result = self._call(callees[k], [values[source] for source in sources])
                values |= {target: result(entry) for entry, target in enumerate(targets) if target >= 0}
            else:
                values[targets[0]] = self._operate(op, [values[source] for source in sources])
        # Stores come last because a stage may overwrite the fields that it reads.
        lines = llvm.in_blocks(self._body + stores, f"stage{index}")
        lines.append(f"%again{index} = fcmp one double {repeat}, 0.0")
        lines.append(f"br i1 %again{index}, label %stage{index}, label %stage{index + 1}")
        self._stages.append("\n".join([f"stage{index}:", *lines]))

    def _once(self, key: tuple[Any, ...], wide: bool, code: Callable[..., str], *details: Any) -> str:
        """A value that has been computed is not computed again."""
        if key not in self._known:
            self._known[key] = name = f"%s{len(self._stages)}.{len(self._known)}"
            self._body.append(code(name, *details))
            if wide:
                self._wide_values.add(name)
        return self._known[key]

    def _widened(self, value: str) -> str:
        if value in self._wide_values:
            return value
        return self._once(("widened", value), True, llvm.in_every_lane, value)

    def _operate(self, op: int, operands: list[str]) -> str:
        key = (op, *(sorted(operands) if op in COMMUTATIVE else operands))
        if self._wide_values.isdisjoint(operands):
            return self._once(key, False, llvm.operation, op, operands, self._declarations)
        return self._once(key, True, llvm.wide_operation, op, [self._widened(value) for value in operands])

    def _call(self, callee: ca.Function, arguments: list[str]) -> Callable[[int], str]:
        """What gives each entry of the result."""
        if arrays.is_derivative(callee):
            return lambda entry: "0.0"
        if arrays.is_array(callee):
            name, row = callee.name(), arguments[0]
            matrix = self._kept[name] = arrays.values_of(callee)
            return lambda entry: self._once((name, row, entry), False, llvm.row_entry, matrix, row, entry)
        wide = tuple(value in self._wide_values for value in arguments)
        code, reads, writes, size = _subroutine(callee.serialize(), wide)
        address = code[0].get_function_address("run")
        self._kept[str(address)] = code

        def call(record: str) -> str:
            self._buffers.append(f"{record} = alloca [{size} x double], align 64")
            places = enumerate(zip(reads, wide, arguments, strict=True))
            stores = (llvm.store(f"{record}.{k}", record, *place) for k, place in places)
            return "\n".join([*stores, f"call void inttoptr (i64 {address} to ptr)(ptr {record})"])

        record, lanes = self._once(("call", address, *arguments), False, call), any(wide)
        return lambda entry: self._once((record, entry), lanes, llvm.load, record, writes[entry], lanes)


@functools.lru_cache(maxsize=64)
def compile_stages(size: int, stages: tuple[str, ...], wide: range) -> Code:
    module = _Module(size, wide)
    for stage in map(ca.Function.deserialize, stages):
        module.add(stage, [range(size)], stage.sparsity_out(0).row())
    return module.compiled()


@functools.lru_cache(maxsize=16)
def _subroutine(text: str, wide: tuple[bool, ...]) -> tuple[Code, list[int], range, int]:
    """A function of one result, with its record's positions for the arguments and the result, and size."""
    function, step = ca.Function.deserialize(text), LANES if any(wide) else 1
    writes = range(0, step * function.nnz_out(0), step)
    plain = writes.stop + LANES * sum(wide)
    places = {True: itertools.count(writes.stop, LANES), False: itertools.count(plain)}
    reads, size = [next(places[lanes]) for lanes in wide], plain + wide.count(False)
    module, remaining = _Module(size, range(plain if any(wide) else 0)), iter(reads)
    by_argument = [list(itertools.islice(remaining, function.nnz_in(i))) for i in range(function.n_in())]
    module.add(function, by_argument, writes)
    return module.compiled(), reads, writes, size
