"""Derivatives that stay finite at a kink: a guarded root, a norm of zero, a fractional power of zero."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from envs.symbolic import arrays
from envs.utils.types import Expression

_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_KINKED = {ca.OP_SQRT, *_POWERS, ca.OP_HYPOT, ca.OP_ATAN2, ca.OP_ASIN, ca.OP_ACOS}


def jacobian(values: Expression, symbols: Expression) -> Expression:
    """As `casadi.jacobian`, with a slope of zero where that of one operation is undefined."""
    return ca.jacobian(guarded(values), symbols)


def guarded(values: Expression) -> Expression:
    """The same values, in a form whose derivatives of every order are finite at kinks.

    Beyond its edge, a root, a fractional power or an arc sine has the edge's value instead of NaN. The time
    is that of a Python loop over the operations, so guard equations before they are integrated.
    """
    values = ca.SX(values)
    symbols = ca.symvar(values)
    function = ca.Function("values", [ca.vertcat(ca.SX(0, 1), *symbols)], [values])
    ops = [function.instruction_id(k) for k in range(function.n_instructions())]
    if _KINKED.isdisjoint(ops):
        return values
    callees, work, results = arrays.callees(function), {}, ca.SX.zeros(values.nnz())
    for k, op in enumerate(ops):
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_INPUT:
            work[targets[0]] = symbols[sources[1]]
        elif op == ca.OP_CONST:
            work[targets[0]] = ca.SX(function.instruction_constant(k))
        elif op == ca.OP_OUTPUT:
            results[targets[1]] = work[sources[0]]
        elif op == ca.OP_CALL and arrays.is_derivative(callees[k]):
            work |= dict.fromkeys(targets, ca.SX(0))
        elif op == ca.OP_CALL:
            called = callees[k](ca.vertcat(*(work[source] for source in sources)))
            work |= zip(targets, ca.vertsplit(called), strict=True)
        else:
            work[targets[0]] = _operation(op, [work[source] for source in sources])
    return ca.SX(values.sparsity(), results)


def _operation(op: int, operands: list[Expression]) -> Expression:
    def plain(first: Expression) -> Expression:
        return ca.SX.binary(op, first, operands[1]) if len(operands) == 2 else ca.SX.unary(op, first)

    a, b = operands[0], operands[-1]
    if op == ca.OP_SQRT or (op in _POWERS and b.is_constant() and float(b) > 0 and float(b) % 1):
        return _apart(a <= 0, plain, a)
    if op in _POWERS and not b.is_constant():
        return _apart(ca.logic_and(a == 0, b > 0), plain, a)
    if op in (ca.OP_HYPOT, ca.OP_ATAN2):
        return _apart(ca.logic_and(a == 0, b == 0), plain, a)
    if op in (ca.OP_ASIN, ca.OP_ACOS):
        ends = (a >= 1) * plain(ca.SX(1)) + (a <= -1) * plain(ca.SX(-1))
        return _apart(ca.fabs(a) >= 1, plain, a) + ends
    return plain(a)


def _apart(singular: Expression, function: Callable[[Expression], Expression], a: Expression) -> Expression:
    """Zero where `singular`. The function is kept away from there, since zero times its slope is NaN."""
    return ca.if_else(singular, 0, function(ca.if_else(singular, 0.5, a)))
