"""MPPI's compiled rollouts, against the same operations in NumPy with an array across the samples."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from benchmark._speed.measure import in_turns
from controllers.mppi import MPPI
from envs import Scenario
from envs.symbolic import arrays
from envs.utils.types import Array

#: A usual size for MPPI. At our default, NumPy's cost for each call would flatter the ratio.
SAMPLES = 1024
_ROUNDS = 5
_NAMES = """ADD:add SUB:subtract MUL:multiply DIV:divide NEG:negative SQ:square INV:reciprocal ASSIGN:positive
    POW:power CONSTPOW:power ASIN:arcsin ACOS:arccos ATAN:arctan ATAN2:arctan2 ASINH:arcsinh ACOSH:arccosh
    ATANH:arctanh exp expm1 log log1p sin cos tan sinh cosh tanh sqrt fabs floor ceil fmin fmax fmod hypot
    copysign sign"""
_TESTS = "LT:less LE:less_equal EQ:equal NE:not_equal NOT:logical_not AND:logical_and OR:logical_or"


def _by_operation(names: str) -> dict[int, Callable[..., Any]]:
    pairs = [(name.split(":")[0].upper(), name.split(":")[-1]) for name in names.split()]
    return {getattr(ca, f"OP_{ours}"): getattr(np, theirs) for ours, theirs in pairs}


def _as_number(test: Callable[..., Any], *operands: Any) -> Any:
    return test(*operands).astype(float)


_OPERATIONS = _by_operation(_NAMES) | {
    **{op: functools.partial(_as_number, test) for op, test in _by_operation(_TESTS).items()},
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_ERF: special.erf,
    ca.OP_REMAINDER: lambda a, b: a - b * np.round(a / b),
    ca.OP_IF_ELSE_ZERO: lambda condition, value: np.where(condition, value, 0.0),
}


def in_numpy(step: ca.Function) -> Callable[[Array, Array, Array], None]:
    """Chains `step` as a `Recurrence` does. Repeated terms are merged, and shared ones stay plain numbers."""
    symbols = step.sx_in()
    step = ca.Function("merged", symbols, ca.cse(step.call(symbols)))
    callees, names, lines = arrays.callees(step), {"operation": _OPERATIONS, "table": {}}, []
    for k in range(step.n_instructions()):
        op, sources, targets = step.instruction_id(k), step.instruction_input(k), step.instruction_output(k)
        if op == ca.OP_CONST:
            names[f"c{k}"] = np.float64(step.instruction_constant(k))  # type: ignore[assignment]
            lines.append(f"w{targets[0]} = c{k}")
        elif op == ca.OP_INPUT:
            lines.append(f"w{targets[0]} = given[{sources[0]}][{sources[1]}]")
        elif op == ca.OP_OUTPUT:
            lines.append(f"results[{targets[0]}][{targets[1]}] = w{sources[0]}")
        elif op == ca.OP_CALL:
            is_array = arrays.is_array(callees[k])
            names["table"][k] = arrays.values_of(callees[k]).T if is_array else None
            lines.append(f"row = table[{k}][:, w{sources[0]}.astype(int)]" if is_array else "pass")
            lines += [
                f"w{to} = {f'row[{at}]' if is_array else 0.0}" for at, to in enumerate(targets) if to >= 0
            ]
        else:
            lines.append(f"w{targets[0]} = operation[{op}]({', '.join(f'w{source}' for source in sources)})")
    exec("\n    ".join(["def stage(given, results):", *lines]), names)  # straight code, as a user would write
    stage: Any = names["stage"]

    def chain(table: Array, noise: Array, states: Array) -> None:
        with np.errstate(all="ignore"):
            for k in range(len(noise)):
                stage((table[k], noise[k], states[k]), (table[k + 1], states[k + 1]))

    return chain


def rollout_times(scenario: Scenario) -> list[float]:
    """The seconds for the rollouts of MPPI's first step, compiled and in NumPy. They must agree."""
    controller = MPPI(scenario.as_told(), samples=SAMPLES, rehearsal=False)
    controller.act(np.concatenate([scenario.x0, scenario.v0]))
    plan, samples = controller.plan, controller.plan.samples
    z, theirs, states = samples["z"][0, :, 0].copy(), in_numpy(plan.stage.run.step), samples.states.copy()

    def timing(function: Callable[..., Any], *arguments: Any) -> float:
        began = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - began

    times = in_turns(
        functools.partial(timing, samples.roll_out, plan.table, z),
        functools.partial(timing, theirs, plan.table.copy(), samples.noise, states),
        rounds=_ROUNDS,
    )
    # Only at first, since a sample that tumbles is chaotic.
    if np.isclose(states[1:3], samples.states[1:3], rtol=1e-6, equal_nan=True).all(axis=1).mean() < 0.95:
        raise ValueError(f"NumPy's rollouts of {scenario.name} differ from the compiled ones")
    return times
