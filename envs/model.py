"""A scenario's equations, for numbers and for symbols."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic.graphs import is_comparison, mentions
from envs.symbolic.native import Compiled
from envs.symbolic.tracing import trace_vector
from envs.utils.digests import digest_of
from envs.utils.readonly import Parameters, ReadOnly
from envs.utils.types import Array, Expression


class Equation:
    """A vector function: NumPy in, NumPy out; CasADi symbols in, expressions out.

    Any argument may be a batch of numbers, `(..., size)`. The batches are broadcast as in NumPy, and the
    result has their shape before its own. A column, `(size, 1)`, is one vector, as it is to CasADi.

    With `spare_argument`, it may be given one argument more than it needs, and ignores it.
    """

    def __init__(self, function: ca.Function, spare_argument: bool = False) -> None:
        self.function = function
        self.size: int = function.numel_out(0)
        self._name, self._arguments = function.name(), function.name_in()
        self._sizes = [function.numel_in(i) for i in range(function.n_in())]
        self._spare_argument = spare_argument
        self._per_thread = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Equation, (self.function, self._spare_argument)

    def _needed(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        if not 0 <= len(arguments) - len(self._sizes) <= self._spare_argument:
            raise TypeError(f"{self._name} takes ({', '.join(self._arguments)})")
        return arguments[: len(self._sizes)]

    def __call__(self, *arguments: Any) -> Any:
        values = [_as_vector(argument) for argument in self._needed(arguments)]
        numeric, batched = all(isinstance(value, np.ndarray) for value in values), False
        for name, value, size in zip(self._arguments, values, self._sizes, strict=True):
            if value.shape in ((size,), (size, 1)):
                continue
            if not numeric or value.shape[-1] != size:
                batch = f", or (..., {size}) for a batch" if numeric else ""
                raise ValueError(f"{self._name}: {name} must have shape ({size},), not {value.shape}{batch}")
            batched = True
        if not numeric:
            return self.function(*values)
        if batched:
            sized = zip(values, self._sizes, strict=True)
            return self._batch(
                [value.ravel() if value.shape == (size, 1) else value for value, size in sized]
            )
        return self._compiled()(*(value.ravel() for value in values))[0].copy()

    def _compiled(self) -> Compiled:
        if not hasattr(self._per_thread, "compiled"):
            symbols = self.function.sx_in()
            inputs = dict(zip(self._arguments, symbols, strict=True))
            self._per_thread.compiled = Compiled(inputs, {"value": self.function(*symbols)})
        compiled: Compiled = self._per_thread.compiled
        return compiled

    def _batch(self, values: list[Array]) -> Array:
        """The same code as for one vector, and so the same numbers."""
        try:
            shape = np.broadcast_shapes(*(value.shape[:-1] for value in values))
        except ValueError:
            shapes = ", ".join(f"{n} {v.shape}" for n, v in zip(self._arguments, values, strict=True))
            raise ValueError(f"{self._name}: the batches do not match: {shapes}") from None
        compiled = self._compiled()
        records = np.zeros((*shape, len(compiled.record)))
        for name, value in zip(self._arguments, values, strict=True):
            records[..., compiled.slices[name]] = value
        if records.size:
            compiled.kernel.bind(records.reshape(-1, records.shape[-1]))()
        return records[..., compiled.slices["value"]].copy()

    def at_each(self, *stacks: Any) -> Array:
        """One row of values for each row of the arguments. A single vector serves for every row."""
        rows = [np.atleast_2d(np.asarray(stack, dtype=np.float64)) for stack in stacks]
        count = max(map(len, rows))
        columns = [np.broadcast_to(stack, (count, stack.shape[1])).T for stack in self._needed(tuple(rows))]
        return np.asarray(self.function(*columns).full().T.reshape(count, self.size))


def _as_vector(value: Any) -> Any:
    if isinstance(value, ca.SX | ca.MX):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, ca.SX | ca.MX) for item in value):
        return ca.vertcat(*value)
    return np.atleast_1d(np.asarray(value, dtype=np.float64))


def equation(name: str, value: Expression, **arguments: Expression) -> Equation:
    return Equation(ca.Function(name, list(arguments.values()), [value], list(arguments), ["value"]))


class Model(ReadOnly):
    """ẋ = dynamics(x, u, v), v̇ = reference(v), e = error(x, v); safe while every margins(x, v) > 0.

    The constraints that hold the input are apart, in `input_margins(x, u, v)`. `output(x, v)` and
    `reference_output(v)` are the two sides of the error, and `workspace(x)` is positive inside the region
    that an episode may not leave. `dynamics`, `output` and the margins read only the time from `v`, at index
    `clock`. Where they do not use it, `v` may be left out. `input_constraint_names` names the input margins,
    and `angles` holds the outputs whose error wraps.

    Each gives NumPy arrays for numbers, and expressions for CasADi symbols. Any argument may be a batch of
    numbers, `(..., size)`, and batches broadcast as in NumPy.

    Parameters have their nominal values. Each `varied_` equation takes last `p`, other values of those that
    `varied` names.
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
        parameters: Mapping[str, float] | None = None,
        varied: Sequence[str] = (),
        angles: Sequence[int] = (),
        reference_is_clock: bool = False,
    ) -> None:
        nx, nv, nu = sizes
        x, v, u = ca.SX.sym("x", nx), ca.SX.sym("v", nv), ca.SX.sym("u", nu)
        t, p = v if reference_is_clock else ca.SX.sym("t"), ca.SX.sym("p", len(varied))

        def plant(values: Mapping[str, Any]) -> tuple[Expression, Expression, dict[str, Expression]]:
            offered: dict[str, Any] = {"t": ca.SX(t), "p": Parameters(values)}
            rate = trace_vector("dynamics", dynamics, x, u, size=nx, **offered)
            return rate, trace_output(output, x, offered), _margins(constraints, x, offered | {"u": ca.SX(u)})

        rate, y, named = varied_rate, varied_y, varied_named = plant(parameters or {})
        if varied:
            symbols = dict(zip(varied, p.nonzeros(), strict=True))
            varied_rate, varied_y, varied_named = plant({**(parameters or {}), **symbols})
        self.input_constraint_names = tuple(name for name, s in varied_named.items() if ca.depends_on(s, u))
        self.constraint_names = tuple(name for name in named if name not in self.input_constraint_names)
        margins, varied_margins, input_margins, varied_input_margins = (
            ca.vertcat(ca.SX(0, 1), *(values[name] for name in names))
            for names in (self.constraint_names, self.input_constraint_names)
            for values in (named, varied_named)
        )
        y_d = trace_vector("reference_output", reference_output, v, size=y.numel())
        v_rate = trace_vector("reference_dynamics", reference_dynamics, v, size=nv)

        # A range on a parameter that nothing uses would make a suite look harder than it is.
        everything = ca.vertcat(varied_rate, varied_y, varied_margins, varied_input_margins)
        used = [k for k in range(len(varied)) if mentions(everything, p[k])]
        varied, p = [varied[k] for k in used], ca.vertcat(ca.SX(0, 1), *(p[k] for k in used))
        self.timed_dynamics = mentions(ca.vertcat(rate, varied_rate), t)
        self.timed_output = mentions(ca.vertcat(y, varied_y), t)
        self.timed_margins = mentions(ca.vertcat(margins, varied_margins), t)
        self.timed_input_margins = timed_inputs = mentions(ca.vertcat(input_margins, varied_input_margins), t)
        timed = self.timed_dynamics or self.timed_output or self.timed_margins or timed_inputs
        if timed and not reference_is_clock:
            v, v_rate = ca.vertcat(v, t), ca.vertcat(v_rate, 1)
        self.clock: int | None = v.numel() - 1 if mentions(v, t) else None
        self.varied, self.angles = tuple(varied), tuple(angles)

        self.dynamics = _of_time("dynamics", rate, v, self.timed_dynamics, x=x, u=u)
        self.output = _of_time("output", y, v, self.timed_output, x=x)
        self.reference = equation("reference", v_rate, v=v)
        self.reference_output = equation("reference_output", y_d, v=v)
        self.error = equation("error", _wrapped(y - y_d, angles), x=x, v=v)
        self.margins = _of_time("margins", margins, v, self.timed_margins, x=x)
        self.input_margins = _of_time("input_margins", input_margins, v, timed_inputs, x=x, u=u)
        self.workspace = equation("workspace", trace_vector("workspace", workspace, x), x=x)
        self.varied_dynamics = equation("varied_dynamics", varied_rate, x=x, u=u, v=v, p=p)
        self.varied_error = equation("varied_error", _wrapped(varied_y - y_d, angles), x=x, v=v, p=p)
        self.varied_margins = equation("varied_margins", varied_margins, x=x, v=v, p=p)
        self.varied_input_margins = equation("varied_input_margins", varied_input_margins, x=x, u=u, v=v, p=p)
        self.varied_output = bool(varied) and ca.depends_on(varied_y, p)
        self.sensing: Any = None  # the scenario's, which needs this model first

        parts = (self.dynamics, self.reference, self.error, self.margins, self.input_margins, self.workspace)
        self.digest = digest_of("".join(p.function.serialize() for p in parts))
        self.settle()

    @property
    def measure(self) -> Equation:
        """What the sensors read at `x`, without their noise."""
        return self.sensing.sensors.measure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def trace_output(output: Callable[..., Any], x: Expression, offered: dict[str, Any]) -> Expression:
    y = trace_vector("output", output, x, **offered)
    if y.numel() == 0:
        raise ValueError("output must return at least one value")
    return y


def _margins(
    constraints: Mapping[str, Callable[..., Any]], x: Expression, offered: dict[str, Any]
) -> dict[str, Expression]:
    """Each value of each constraint, under a name of its own."""
    margins: dict[str, Expression] = {}
    for name, constraint in constraints.items():
        values = trace_vector(f"constraint {name!r}", constraint, x, **offered).nonzeros()
        for k, value in enumerate(map(ca.SX, values)):
            label = str(name) if len(values) == 1 else f"{name}[{k}]"
            if is_comparison(value):
                raise ValueError(
                    f"constraint {label!r} is a comparison, which does not say how near the limit is. Return "
                    "a margin that is positive where it is safe: for x[0] <= 0.5, write 0.5 - x[0]"
                )
            if label in margins:
                raise ValueError(f"two constraints are called {label!r}. Give each its own name")
            margins[label] = value
    return margins


def _of_time(name: str, value: Expression, v: Expression, timed: bool, **arguments: Expression) -> Equation:
    if timed:
        return equation(name, value, **arguments, v=v)
    return Equation(equation(name, value, **arguments).function, spare_argument=True)


def _wrapped(error: Expression, angles: Sequence[int]) -> Expression:
    for k in angles:
        error[k] -= math.tau * ca.floor(error[k] / math.tau + 0.5)
    return error
