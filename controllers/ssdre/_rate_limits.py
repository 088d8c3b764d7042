"""Inputs that can change only slowly. Each becomes a state, and its change in a period takes its place."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.riccati.law import TrackingProblem
from envs import Scenario
from envs.utils.types import Expression


def slow_inputs(scenario: Scenario) -> list[int]:
    """Those that cannot cross half their range in a period."""
    return np.flatnonzero(scenario.du_max * scenario.dt < scenario.scales.input).tolist()


def with_input_states(
    problem: TrackingProblem, scenario: Scenario, slow: list[int], above_trim: Expression, gamma: float
) -> TrackingProblem:
    """The problem with the `slow` inputs appended to ξ. R must be diagonal.

    `above_trim` is the last input less the trim. Changing an input at its greatest rate costs as much as
    holding it at its limit.
    """
    if not slow:
        return problem
    (n, nu), count = problem.B.shape, len(slow)
    B, R = ca.vertcat(problem.B, ca.SX(count, nu)), ca.SX(problem.R)
    for row, i in enumerate(slow):
        B[:, i] = ca.SX(n + count, 1)
        B[n + row, i] = 1 / scenario.dt
        R[i, i] *= (scenario.scales.input[i] / (scenario.du_max[i] * scenario.dt)) ** 2
    no_coupling = ca.SX(count, problem.w.numel())
    return problem._replace(
        A=ca.blockcat(problem.A, problem.B[:, slow], ca.SX(count, n), -gamma * ca.SX.eye(count)),
        B=B,
        Q=ca.diagcat(problem.Q, problem.R[slow, slow]),
        R=R,
        C=ca.vertcat(problem.C, no_coupling),
        Q_cross=ca.vertcat(problem.Q_cross, no_coupling),
        xi=ca.vertcat(problem.xi, above_trim[slow]),
    )
