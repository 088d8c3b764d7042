"""What the C of SSDRE and SDRE needs to know of one `Law`."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers.export._equations import Printer
from controllers.riccati.law import Law, TrackingProblem
from envs import Scenario
from envs.utils.types import Array

_MATRICES = ("A", "B", "G", "Q", "R", "C", "Q_cross", "A_w")


def describe(law: Law, scenario: Scenario, printer: Printer) -> dict[str, Any]:
    """The variables of templates/riccati.*.j2."""
    inputs = {"obs": law.obs, "memory": law.memory}
    input_unit = _power_of_two(scenario.scales.input)
    n = max(problem.xi.numel() for problem in law.problems)
    nw = max(problem.w.numel() for problem in law.problems)
    typical_rate = 1 / np.sqrt(scenario.dt * scenario.duration)
    problems = []
    for problem in law.problems:
        scaled = _padded(_in_typical_sizes(law, problem, scenario, input_unit), n, nw, typical_rate)
        parts = dict(zip(_MATRICES, scaled.matrices, strict=True))
        parts |= {"xi": scaled.xi, "w": scaled.w, "defined": scaled.defined}
        targets = {f"p->{name}": part for name, part in parts.items()}
        problems.append(printer.body(inputs, targets, zeros=False))
    frame = {"trim": law.trim, "low": law.low, "high": law.high, "held": law.held}
    return {
        "problems": problems,
        "n": n,
        "nw": nw,
        "input_unit": input_unit,
        "frame": printer.body(inputs, frame),
    }


def _padded(problem: TrackingProblem, n: int, nw: int, rate: float) -> TrackingProblem:
    """With more states, which decay at `rate` and touch nothing, so that a solver of one size serves."""
    more, more_w = n - problem.xi.numel(), nw - problem.w.numel()
    return problem._replace(
        A=ca.diagcat(problem.A, -rate * ca.SX.eye(more)),
        B=ca.diagcat(problem.B, ca.SX(more, 0)),
        Q=ca.diagcat(problem.Q, ca.SX(more, more)),
        C=ca.diagcat(problem.C, ca.SX(more, more_w)),
        Q_cross=ca.diagcat(problem.Q_cross, ca.SX(more, more_w)),
        A_w=ca.diagcat(problem.A_w, -rate * ca.SX.eye(more_w)),
        xi=ca.vertcat(problem.xi, ca.SX(more, 1)),
        w=ca.vertcat(problem.w, ca.SX(more_w, 1)),
    )


def _power_of_two(sizes: Any) -> Array:
    """Scaling by these rounds nothing."""
    return np.exp2(np.round(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0))))


def _in_typical_sizes(
    law: Law, problem: TrackingProblem, scenario: Scenario, input_unit: Array
) -> TrackingProblem:
    """The same problem with numbers near 1, so that the user's units decide neither pivots nor overflow."""
    at_start = ca.Function("at_start", [law.obs, law.memory], [problem.A, problem.R, problem.xi])
    A, R, xi = (np.abs(m.full()) for m in at_start(np.concatenate([scenario.x0, scenario.v0]), 0))
    nx, sizes = scenario.nx, xi.ravel()
    sizes[:nx] = scenario.scales.state
    # A state that the design added is as large as at the start, unless it acts on the plant as an input does.
    for added in range(nx, len(sizes)):
        if push := (A[:nx, added] / sizes[:nx]).max():
            sizes[added] = 1 / (push * np.sqrt(scenario.dt * scenario.duration))
    state_unit = _power_of_two(sizes)
    cost_unit = float(_power_of_two(input_unit**2 @ np.diag(R) / scenario.nu))
    w_unit = np.ones(problem.w.numel())
    return problem._replace(
        A=problem.A * np.outer(1 / state_unit, state_unit),
        B=problem.B * np.outer(1 / state_unit, input_unit),
        Q=problem.Q * np.outer(state_unit / cost_unit, state_unit),
        R=problem.R * np.outer(input_unit / cost_unit, input_unit),
        C=problem.C * np.outer(1 / state_unit, w_unit),
        Q_cross=problem.Q_cross * np.outer(state_unit / cost_unit, w_unit),
        xi=problem.xi * (1 / state_unit),
    )
