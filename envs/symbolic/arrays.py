"""Rows of constants that an expression picks by number, at a cost that does not grow with their count.

To CasADi, an array is an interpolant that is only ever asked at its knots. Its name holds its length and a
digest of its numbers, which is how the compiler and a scenario's definition know it.
"""

from __future__ import annotations

import re
import weakref

import casadi as ca
import numpy as np

from envs.utils.digests import digest_of
from envs.utils.types import Array, Expression

_NAME = re.compile(r"rows_(\d+)_[0-9a-f]{32}")
_in_use: weakref.WeakValueDictionary[str, Array] = weakref.WeakValueDictionary()


class Rows:
    """`rows[k]` is row `floor(k)` of a matrix, as a column of expressions whose derivative is zero."""

    def __init__(self, matrix: Array) -> None:
        # An interpolant needs two knots.
        values = np.array(matrix if len(matrix) > 1 else [matrix[0]] * 2, dtype="<f8")
        name = f"rows_{len(values)}_{digest_of(values.tobytes(), 32)}"
        self._values = _in_use.setdefault(name, values)
        knots = np.arange(float(len(values))).tolist()
        options = {"lookup_mode": ["exact"]}
        self._function = ca.interpolant(name, "linear", [knots], values.ravel().tolist(), options)

    def __getitem__(self, k: Expression) -> Expression:
        return self._function(ca.floor(ca.fmin(ca.fmax(k, 0), len(self._values) - 1)))


def callees(function: ca.Function) -> dict[int, ca.Function]:
    """The function that each call instruction calls, by the instruction's number."""
    calls = [k for k in range(function.n_instructions()) if function.instruction_id(k) == ca.OP_CALL]
    nodes = function.instructions_sx() if calls else None
    return {k: nodes[k].which_function() for k in calls}  # type: ignore[index]


def is_array(callee: ca.Function) -> bool:
    return _NAME.fullmatch(callee.name()) is not None


def is_derivative(callee: ca.Function) -> bool:
    """Whether CasADi made this from an array. Its value is zero, since a row's number is a floor."""
    return not is_array(callee) and _NAME.search(callee.name()) is not None


def values_of(array: ca.Function) -> Array:
    """The matrix behind a call, even if it was made in another process."""
    values = _in_use.get(name := array.name())
    if values is None:
        count = int(name.split("_")[1])
        values = _in_use[name] = np.ascontiguousarray(array.map(count)(np.arange(float(count))).full().T)
    return values
