"""Questions about the form of an expression."""

from __future__ import annotations

import math

import casadi as ca

from envs.symbolic import arrays
from envs.symbolic.llvm import COMMUTATIVE, TRUTH_VALUED
from envs.utils.digests import digest_of
from envs.utils.types import Expression

_JUMPING = TRUTH_VALUED | {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FMOD}
_JUMPING |= {ca.OP_REMAINDER, ca.OP_ATAN2, ca.OP_IF_ELSE_ZERO}
# Names, since the numbers of operations may differ between versions of CasADi.
_NAMES = {getattr(ca, name): name for name in sorted(dir(ca)) if name.startswith("OP_")}


def is_comparison(value: Expression) -> bool:
    """Whether a scalar is a truth value, or a product, least or greatest of such."""
    if value.op() in (ca.OP_MUL, ca.OP_FMIN, ca.OP_FMAX):
        return is_comparison(value.dep(0)) and is_comparison(value.dep(1))
    return value.op() in TRUTH_VALUED


def mentions(value: Expression, symbol: Expression) -> bool:
    return any(ca.is_equal(symbol, found) for found in ca.symvar(value))


def operands(node: Expression) -> list[Expression]:
    return [node.dep(k) for k in range(node.n_dep())]


def nodes(values: Expression) -> list[Expression]:
    """Each scalar that `values` are made of, once, and after its operands."""
    found, seen = [], set()
    waiting = [(ca.SX(value), False) for value in values.nonzeros()]
    while waiting:
        node, expanded = waiting.pop()
        if expanded:
            found.append(node)
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            waiting += [(node, True), *((operand, False) for operand in operands(node))]
    return found


def turn_of(value: Expression, depth: int = 6) -> float:
    """By how much a scalar jumps where it wraps, as a bearing does by 2π; zero if it is not seen to wrap."""
    op, given = value.op(), operands(value)
    if op == ca.OP_ATAN2:
        return math.tau
    if op in (ca.OP_FMOD, ca.OP_REMAINDER) and given[1].is_constant():
        return abs(float(given[1]))
    if depth and op in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG):
        return max(turn_of(operand, depth - 1) for operand in given)
    if depth and op in (ca.OP_MUL, ca.OP_DIV) and given[1].is_constant():
        return turn_of(given[0], depth - 1) * abs(float(given[1])) ** (1 if op == ca.OP_MUL else -1)
    if depth and op == ca.OP_MUL and given[0].is_constant():
        return turn_of(given[1], depth - 1) * abs(float(given[0]))
    return 0.0


def may_jump(function: ca.Function) -> bool:
    return any(function.instruction_id(k) in _JUMPING for k in range(function.n_instructions()))


def rounded(number: float) -> str:
    """Without the last digits, in which two machines' sine or square root may differ."""
    return f"{number + 0.0:.11g}"


def form_digest(function: ca.Function) -> str:
    """A digest of what a function computes, whatever the machine and the order of its instructions."""
    callees, rows = arrays.callees(function), function.sparsity_out(0).find()
    values: dict[int, str] = {}
    outputs: dict[int, str] = {}
    contents: dict[str, str] = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            outputs[rows[targets[1]]] = values[sources[0]]
        elif op == ca.OP_CALL:
            if (name := callees[k].name()) not in contents:
                contents[name] = _contents(callees[k])
            row = values[sources[0]]
            values |= {target: _digest(contents[name], row, column) for column, target in enumerate(targets)}
        elif op == ca.OP_CONST:
            values[targets[0]] = rounded(function.instruction_constant(k))
        elif op == ca.OP_INPUT:
            values[targets[0]] = _digest("input", *sources)
        else:
            values[targets[0]] = _operation(op, [values[source] for source in sources])
    return _digest(function.size_out(0), sorted(outputs.items()))


def _contents(callee: ca.Function) -> str:
    if not arrays.is_array(callee):
        return "0"
    return _digest(*map(rounded, arrays.values_of(callee).ravel().tolist()))


def _operation(op: int, operands: list[str]) -> str:
    # Versions of CasADi differ in when they use these short forms.
    if op == ca.OP_TWICE:
        op, operands = ca.OP_MUL, ["2", *operands]
    elif op == ca.OP_SQ:
        op, operands = ca.OP_MUL, operands * 2
    return _digest(_NAMES[op], *(sorted(operands) if op in COMMUTATIVE else operands))


def _digest(*parts: object) -> str:
    return digest_of(repr(parts), 32)
