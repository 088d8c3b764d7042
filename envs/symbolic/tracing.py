"""A user's Python function, called once on symbols to get its CasADi expression."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic.native import OPERATIONS
from envs.utils.types import Expression

_USE_CASADI = "Use CasADi's functions (casadi.sin, casadi.sqrt) instead of those in math"
_USE_IF_ELSE = "Use casadi.if_else, casadi.fmin or casadi.fmax instead of if, min or max"


def trace(name: str, function: Callable[..., Any], *symbols: Expression) -> Expression:
    """The value of `function(*symbols)` as a CasADi matrix; a flat list becomes a column."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")
    try:
        # A copy, so that a function that assigns to its argument cannot change our symbols.
        result = function(*map(ca.SX, symbols))
    except Exception as error:
        raise ValueError(f"{name} failed on symbols{_location(error)}: {_explain(error, symbols)}") from error
    try:
        expression = _as_matrix(result)
        graph = ca.Function("traced", list(symbols), [expression])
    except (NotImplementedError, RuntimeError, TypeError):
        raise ValueError(
            f"{name} must return numbers or CasADi expressions of its own arguments, not {result!r}"
        ) from None
    for k in range(graph.n_instructions()):
        op = graph.instruction_id(k)
        if op == ca.OP_CONST and math.isnan(graph.instruction_constant(k)):
            raise ValueError(f"{name} gave NaN, as math.sin or float does on a symbol. {_USE_CASADI}.")
        if op not in OPERATIONS:
            raise ValueError(f"{name} uses a CasADi operation that is not elementary, such as an interpolant")
    return expression


def trace_vector(
    name: str, function: Callable[..., Any], *symbols: Expression, size: int | None = None
) -> Any:
    expression = trace(name, function, *symbols)
    if min(expression.shape) > 1:
        raise ValueError(f"{name} must return a vector, but returns shape {expression.shape}")
    if size not in (None, expression.numel()):
        raise ValueError(f"{name} must return {size} values, but returns {expression.numel()}")
    return ca.densify(ca.vec(expression))


def _as_matrix(value: Any) -> Expression:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return ca.SX(value)
    rows = [_as_matrix(row).T if isinstance(row, list | tuple) else _as_matrix(row) for row in value]
    return ca.vertcat(*rows) if rows else ca.SX(0, 1)


def _location(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    return f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""


def _explain(error: Exception, symbols: tuple[Expression, ...]) -> str:
    text = str(error)
    if "truth value" in text or "__nonzero__" in text or "__bool__" in text:
        return f"it branches on a symbol. {_USE_IF_ELSE}."
    if "out of bounds" in text.lower() or isinstance(error, IndexError):
        sizes = " and ".join(str(symbol.numel()) for symbol in symbols)
        return f"an index is out of range; its arguments have {sizes} entries."
    if "not iterable" in text:
        return "a CasADi vector cannot be unpacked. Index it, or use casadi.vertsplit."
    if "float" in text or "real number" in text or "is_constant" in text:
        return f"it turns a symbol into a number. {_USE_CASADI}."
    return f"{type(error).__name__}: {text.strip().splitlines()[-1] if text.strip() else ''}"
