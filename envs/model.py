"""A scenario's equations, for numbers and for symbols."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic.native import Compiled
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Expression


class Equation:
    """A vector function: NumPy in, NumPy out; CasADi symbols in, expressions out."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.size: int = function.numel_out(0)
        self._name, self._arguments = function.name(), function.name_in()
        self._sizes = [function.numel_in(i) for i in range(function.n_in())]
        self._per_thread = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Equation, (self.function,)

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != len(self._sizes):
            raise TypeError(f"{self._name} takes ({', '.join(self._arguments)})")
        values = [_as_vector(argument) for argument in arguments]
        for name, value, size in zip(self._arguments, values, self._sizes, strict=True):
            if value.shape not in ((size,), (size, 1)):
                raise ValueError(f"{self._name}: {name} must have shape ({size},), not {value.shape}")
        if not all(isinstance(value, np.ndarray) for value in values):
            return self.function(*values)
        if not hasattr(self._per_thread, "compiled"):
            symbols = self.function.sx_in()
            inputs = dict(zip(self._arguments, symbols, strict=True))
            self._per_thread.compiled = Compiled(inputs, {"value": self.function(*symbols)})
        return self._per_thread.compiled(*(value.ravel() for value in values))[0].copy()


def _as_vector(value: Any) -> Any:
    if isinstance(value, ca.SX | ca.MX):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, ca.SX | ca.MX) for item in value):
        return ca.vertcat(*value)
    return np.atleast_1d(np.asarray(value, dtype=np.float64))


def equation(name: str, value: Expression, **arguments: Expression) -> Equation:
    return Equation(ca.Function(name, list(arguments.values()), [value], list(arguments), ["value"]))


class Model:
    """ẋ = dynamics(x, u), v̇ = reference(v), e = error(x, v); safe while every margins(x) > 0.

    `output(x)` and `reference_output(v)` are the two sides of the error, and `workspace(x)` is
    positive inside the region that an episode may not leave.
    """

    def __init__(
        self,
        sizes: tuple[int, int, int],
        *,
        dynamics: Callable[..., Any],
        output: Callable[..., Any],
        reference_dynamics: Callable[..., Any],
        reference_output: Callable[..., Any],
        constraints: Mapping[str, Callable[..., Any]],
        workspace: Callable[..., Any],
    ) -> None:
        nx, nv, nu = sizes
        x, v, u = ca.SX.sym("x", nx), ca.SX.sym("v", nv), ca.SX.sym("u", nu)
        rate = trace_vector("dynamics", dynamics, x, u, size=nx)
        y = trace_vector("output", output, x)
        if y.numel() == 0:
            raise ValueError("output must return at least one value")
        y_d = trace_vector("reference_output", reference_output, v, size=y.numel())
        v_rate = trace_vector("reference_dynamics", reference_dynamics, v, size=nv)
        margins = [trace_vector(f"constraint {name!r}", s, x, size=1) for name, s in constraints.items()]

        self.dynamics = equation("dynamics", rate, x=x, u=u)
        self.output = equation("output", y, x=x)
        self.reference = equation("reference", v_rate, v=v)
        self.reference_output = equation("reference_output", y_d, v=v)
        self.error = equation("error", y - y_d, x=x, v=v)
        self.margins = equation("margins", ca.vertcat(ca.SX(0, 1), *margins), x=x)
        self.workspace = equation("workspace", trace_vector("workspace", workspace, x), x=x)

        parts = (self.dynamics, self.reference, self.error, self.margins, self.workspace)
        self.digest = hashlib.sha256("".join(p.function.serialize() for p in parts).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)
