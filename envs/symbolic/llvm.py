"""CasADi's operations as LLVM's intermediate code, and that as machine code."""

from __future__ import annotations

from typing import Any

import casadi as ca

from envs.utils.types import Array

LANES = 8  # of the widest vector registers; LLVM splits them on other processors
_WIDE = f"<{LANES} x double>"
_KINDS = {False: "double", True: _WIDE}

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
LIBRARY_CALLS = frozenset(op for op, name in _CALLS.items() if not name.startswith("llvm."))
OPERATIONS = frozenset(
    {*_ARITHMETIC, *_COMPARISONS, *_LOGIC, *_CALLS}
    | {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_SIGN, ca.OP_IF_ELSE_ZERO}
)
COMMUTATIVE = frozenset({ca.OP_ADD, ca.OP_MUL, ca.OP_EQ, ca.OP_NE, *_LOGIC})
TRUTH_VALUED = frozenset({*_COMPARISONS, *_LOGIC})

# LLVM's time grows faster than the length of a function when it optimises, and of a block when it does not.
_OPTIMISED_LINES = 8_000
_BLOCK_LINES = 200


def _address(name: str, record: str, position: int) -> str:
    return f"{name}.p = getelementptr double, ptr {record}, i64 {position}\n"


def load(name: str, record: str, position: int, wide: bool) -> str:
    return _address(name, record, position) + f"{name} = load {_KINDS[wide]}, ptr {name}.p, align 8"


def store(name: str, record: str, position: int, wide: bool, value: str) -> str:
    return _address(name, record, position) + f"store {_KINDS[wide]} {value}, ptr {name}.p, align 8"


def in_every_lane(name: str, value: str) -> str:
    return (
        f"{name}.a = insertelement {_WIDE} poison, double {value}, i32 0\n"
        f"{name} = shufflevector {_WIDE} {name}.a, {_WIDE} poison, <{LANES} x i32> zeroinitializer"
    )


def wide_operation(name: str, op: int, args: list[str]) -> str:
    """Lanes hold derivatives, which only enter linearly."""
    if op == ca.OP_IF_ELSE_ZERO:
        test = f"{name}.c = fcmp une {_WIDE} {args[0]}, zeroinitializer"
        return f"{test}\n{name} = select <{LANES} x i1> {name}.c, {_WIDE} {args[1]}, {_WIDE} zeroinitializer"
    return f"{name} = " + _ARITHMETIC[op].replace("double", _WIDE).format(*args)


def operation(name: str, op: int, args: list[str], declarations: set[str]) -> str:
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


def row_entry(name: str, matrix: Array, row: str, column: int) -> str:
    return (
        f"{name}.i = fptosi double {row} to i64\n"
        f"{name}.p = getelementptr [{matrix.shape[1]} x double], "
        f"ptr inttoptr (i64 {matrix.ctypes.data} to ptr), i64 {name}.i, i64 {column}\n"
        f"{name} = load double, ptr {name}.p"
    )


def in_blocks(lines: list[str], label: str) -> list[str]:
    lines = list(lines)
    for at in reversed(range(_BLOCK_LINES, len(lines), _BLOCK_LINES)):
        lines.insert(at, f"br label %{label}.{at}\n{label}.{at}:")
    return lines


def machine_code(source: str) -> Any:
    """An engine that holds the functions of `source`, compiled for this processor."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # No fast-math and no fused multiply-add: results match CasADi's own evaluation.
    level = 1 if source.count("\n") < _OPTIMISED_LINES else 0
    try:
        processor = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    except RuntimeError:  # LLVM cannot read them on every platform
        processor = {}
    machine = llvm.Target.from_default_triple().create_target_machine(opt=level, jit=True, **processor)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine
