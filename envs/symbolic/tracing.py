"""A user's Python function, called once on symbols to get its CasADi expression."""

from __future__ import annotations

import contextlib
import inspect
import math
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic import arrays
from envs.symbolic.llvm import OPERATIONS
from envs.utils import checks
from envs.utils.readonly import UnknownName
from envs.utils.types import Expression

_USE_CASADI = "Use CasADi's functions (casadi.sin, casadi.sqrt) instead of those in math"
_USE_IF_ELSE = (
    "Use casadi.if_else, casadi.fmin or casadi.fmax instead of if, min or max. "
    "A constraint is a number that is positive where it is safe, not a comparison"
)
_PATCHING = threading.RLock()


def trace(name: str, function: Callable[..., Any], *symbols: Expression, **offered: Any) -> Expression:
    """The value of `function(*symbols)` as a CasADi matrix; a flat list becomes a column.

    The function also gets those of `offered` that it asks for: a symbol, or a mapping of values.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {checks.brief(function)}")
    # Copies, so that a function that assigns to its argument cannot change our symbols.
    positional, named = _arguments(name, function, [ca.SX(symbol) for symbol in symbols], offered)
    try:
        with _no_floats():
            result = function(*positional, **named)
    except Exception as error:
        cause = _explain(error, symbols)
        raise ValueError(f"{name} failed on symbols{_location(error)}: {cause}") from error
    try:
        expression = _as_matrix(result)
        graph = ca.Function("traced", [*symbols, _symbols_in(offered)], [expression])
    except (NotImplementedError, RuntimeError, TypeError):
        raise ValueError(
            f"{name} must return numbers or CasADi expressions of its own arguments, "
            f"not {checks.brief(result)}"
        ) from None
    tables = {k for k, f in arrays.callees(graph).items() if arrays.is_array(f) or arrays.is_derivative(f)}
    for k in range(graph.n_instructions()):
        op = graph.instruction_id(k)
        if op == ca.OP_CONST and math.isnan(graph.instruction_constant(k)):
            raise ValueError(f"{name} gave NaN, as math.sin or float does on a symbol. {_USE_CASADI}.")
        if op not in OPERATIONS and k not in tables:
            raise ValueError(
                f"{name} uses a CasADi operation that is not elementary, such as an interpolant. "
                "For a table, use envs.lookup(grid, values)"
            )
    return expression


def trace_vector(
    name: str, function: Callable[..., Any], *symbols: Expression, size: int | None = None, **offered: Any
) -> Any:
    expression = trace(name, function, *symbols, **offered)
    if min(expression.shape) > 1:
        raise ValueError(f"{name} must return a vector, but returns shape {expression.shape}")
    if size not in (None, expression.numel()):
        raise ValueError(f"{name} must return {size} values, but returns {expression.numel()}")
    return ca.densify(ca.vec(expression))


@contextlib.contextmanager
def _no_floats() -> Iterator[None]:
    """CasADi turns a symbol into NaN when asked for a float, and `min` or an `if` would drop that unseen."""
    with _PATCHING:
        lenient, tracer = ca.SX.__float__, threading.get_ident()

        def strict(value: Expression) -> float:
            if threading.get_ident() == tracer and not value.is_constant():
                raise TypeError("a symbol is no float")
            return float(lenient(value))

        ca.SX.__float__ = strict
        try:
            yield
        finally:
            ca.SX.__float__ = lenient


def _arguments(
    name: str, function: Callable[..., Any], symbols: list[Expression], offered: Mapping[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """An argument asks for something by its name only if it has no default and no symbol is left for it."""
    try:
        required = [a for a in inspect.signature(function).parameters.values() if a.default is a.empty]
    except (TypeError, ValueError):
        return symbols, {}
    named = {a.name: offered[a.name] for a in required if a.kind is a.KEYWORD_ONLY and a.name in offered}
    names = [a.name for a in required if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    surplus = len(names) - len(symbols)
    if surplus <= 0:
        return symbols, named
    # A state may well be called u, so that name is the last to ask for anything.
    asked = sorted((name for name in names if name in offered), key=lambda name: name != "u")[-surplus:]
    if len(asked) < surplus:
        more = f", and may ask for {' and '.join(offered)} by those names" if offered else ""
        raise ValueError(
            f"{name} has the arguments ({', '.join(names)}), but is given {len(symbols)}{more}. "
            "Give any other a default"
        )
    remaining = iter(symbols)
    return [offered[argument] if argument in asked else next(remaining) for argument in names], named


def _symbols_in(values: Mapping[str, Any]) -> Expression:
    found = (_symbols_in(value) if isinstance(value, Mapping) else value for value in values.values())
    return ca.vertcat(ca.SX(0, 1), *(value for value in found if isinstance(value, ca.SX)))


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
    if isinstance(error, UnknownName):
        return str(error.args[0])
    if "truth value" in text or "__nonzero__" in text or "__bool__" in text:
        return f"it branches on a symbol. {_USE_IF_ELSE}."
    if "out of bounds" in text.lower() or isinstance(error, IndexError):
        sizes = " and ".join(str(symbol.numel()) for symbol in symbols)
        return f"an index is out of range; its arguments have {sizes} entries."
    if "not iterable" in text:
        return "a CasADi vector cannot be unpacked. Index it, or use casadi.vertsplit."
    if "float" in f"{text} {error.__cause__}" or "real number" in text or "is_constant" in text:
        return f"it turns a symbol into a number. {_USE_CASADI}."
    return f"{type(error).__name__}: {text.strip().splitlines()[-1] if text.strip() else ''}"
