"""From a scenario and the designer's choices to the matrices of the safe SDRE problem.

An input that can change only slowly, or that enters the dynamics nonlinearly or a guarded constraint at all,
becomes a state, and its change in a period takes its place.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.slopes import slope
from controllers.riccati.law import Law, TrackingProblem
from controllers.ssdre._barriers import Barriers
from controllers.ssdre._frozen import Analyses, FrozenModel
from controllers.ssdre.choices import Choices
from envs import Scenario
from envs.symbolic.tracing import trace
from envs.utils import checks
from envs.utils.types import Array, Expression

_COAST = 0.5  # of the response time
_HOLD_COST = 0.1  # of full input's, for a state that no output sees when it is off by its typical size
_RAMP_PERIODS = 2  # to cross half its range, for an input that the design makes a state: faster would ring


def has_weights(analyses: Analyses, choices: Choices) -> bool:
    """Whether the user or the scenario chose Q or R. Both are then used as they are."""
    chosen = (choices.Q, choices.R, *map(analyses.plant.scenario.keywords.get, "QR"))
    return any(weight is not None for weight in chosen)


def _coasting(plant: Plant) -> Expression:
    """How far each error is about to move, where no input can stop it at once."""
    slope_x = slope(plant.error, plant.x)
    rate = slope_x @ plant.rate + slope(plant.error, plant.v) @ plant.model.reference(plant.v)
    direct = np.nan_to_num(plant.sample(ca.sum2(ca.fabs(slope_x @ plant.affine.g)))).any(axis=0)
    rate = ca.substitute(rate, plant.u, ca.SX(plant.middle_input))
    return _COAST * plant.timing.response_time * rate * ca.sparsify(ca.DM(1.0 - direct))


class Weights:
    """Q and R of the cost (5), as expressions of the observation."""

    def __init__(self, analyses: Analyses, choices: Choices) -> None:
        self._plant = plant = analyses.plant
        scenario, scales = plant.scenario, plant.scales
        self.R = self._weight("R", scenario.R if choices.R is None else choices.R, plant.x, scenario.nu)
        full_input = scales.input @ plant.evaluate(self.R, scenario.x0) @ scales.input / scenario.nu
        if has_weights(analyses, choices):
            Q = self._weight("Q", scenario.Q if choices.Q is None else choices.Q, plant.error, scenario.ny)
            self.Q = Q * choices.q_scale
            full_error = choices.q_scale * (scales.output @ plant.evaluate(Q, scenario.x0) @ scales.output)
        else:
            # The paper's form. Any large error then asks for the same input, √q_scale of the half range.
            size = ca.sumsqr(plant.error) + ca.sumsqr(_coasting(plant)) + choices.q_scale / choices.q_max
            self.Q = choices.q_scale / size * ca.SX.eye(scenario.ny)
            full_error = choices.q_scale
        self.full_cost = ca.fmax(full_input, full_error)

    def _weight(self, name: str, given: Any, argument: Expression, size: int) -> Expression:
        if not callable(given):
            return ca.sparsify(ca.SX(checks.weight(name, given, size, definite=name == "R")))
        symbol = ca.SX.sym(name, argument.numel())
        weight = ca.substitute(trace(name, given, symbol, x=self._plant.x), symbol, argument)
        weight = weight * ca.SX.eye(size) if weight.is_scalar() else weight
        weight = ca.diag(weight) if weight.is_vector() else weight
        checks.weight(name, self._plant.evaluate(weight, self._plant.scenario.x0), size, definite=name == "R")
        return weight


class Design:
    """The pieces of the method, for choices in which every number is settled."""

    def __init__(self, analyses: Analyses, choices: Choices) -> None:
        self.analyses, self.plant, self.choices = analyses, analyses.plant, choices
        self.frozen = FrozenModel(analyses, choices)
        weights = Weights(analyses, choices)
        self.Q, self.R, self.H_d = weights.Q, weights.R, self.frozen.H_d
        self.barriers = Barriers(self.frozen, choices, weights.full_cost)
        # A heading is unseen only at rest, and must stay free to turn.
        self.held_states = [] if has_weights(analyses, choices) or analyses.speeds else analyses.target.unseen
        self.ramps = input_ramps(analyses, choices, guarded=bool(self.barriers.active))
        self.slow_inputs: list[int] = np.flatnonzero(self.ramps < np.inf).tolist()
        self.last_input = self.frozen.last_input

    def problem(self, *, with_barriers: bool) -> TrackingProblem:
        """The discounted problem (20 to 25, 34 to 38) in [ξ; z] and w."""
        frozen, barriers, gamma = self.frozen, self.barriers, self.choices.gamma
        kept = barriers.active if with_barriers else []
        nx, nz, nw = self.plant.scenario.nx, len(kept), frozen.reference.w.numel()
        A, B, C = frozen.A, frozen.g, frozen.C
        if kept:
            A, B, C = (
                ca.vertcat(m, rate[kept, :]) for m, rate in zip((A, B, C), barriers.rates(), strict=True)
            )
        H = ca.horzcat(frozen.H, ca.SX(self.plant.scenario.ny, nz))
        problem = TrackingProblem(
            A=ca.horzcat(A, ca.SX(nx + nz, nz)) - gamma * ca.SX.eye(nx + nz),
            B=B,
            Q=H.T @ self.Q @ H + ca.diag(ca.vertcat(ca.SX(nx, 1), *(barriers.q_z[i] for i in kept))),
            R=self.R,
            C=C,
            Q_cross=H.T @ self.Q @ frozen.E,
            A_w=frozen.reference.A_w - gamma * ca.SX.eye(nw),
            defined=barriers.defined if with_barriers else ca.SX(1),
            xi=ca.vertcat(frozen.xi, *(barriers.z[i] for i in kept)),
            w=frozen.reference.w,
        )
        for i in self.held_states:
            weight = _HOLD_COST / self.plant.scales.state[i] ** 2
            away = self.plant.x[i] - self.analyses.target.state[i] - frozen.xi[i]
            problem.Q[i, i] += weight
            problem.Q_cross[i, :] += weight * frozen.reference.coefficients(ca.SX(1, 1), away)
        above_trim = self.last_input - frozen.trim
        problem = with_input_states(problem, self.plant.scenario, self.ramps, above_trim, gamma)
        if kept and self.plant.input_limit_names:
            problem.B[nx : nx + nz, :] += barriers.input_slope[kept, :] / self.plant.scenario.dt
        return problem

    def _without_barrier_states(self) -> TrackingProblem:
        """The same input from an equation in ξ alone, however many constraints there are.

        By the chain rule, the frozen z is a fixed combination of ξ and w, so its cost is a cost on them.
        """
        barriers, plain = self.barriers, self.problem(with_barriers=False)
        slope, ahead = barriers.slope[barriers.active, :], barriers.ahead()[barriers.active, :]
        if self.slow_inputs:
            by_input = barriers.input_slope[barriers.active, self.slow_inputs]
            slope = ca.horzcat(slope, by_input)
            offset = by_input @ plain.xi[-len(self.slow_inputs) :]
            ahead -= self.frozen.reference.coefficients(ca.SX(offset.shape[0], 1), offset)
        weighted = slope.T @ ca.diag(barriers.q_z[barriers.active])
        return plain._replace(
            Q=plain.Q + ca.tril2symm(ca.tril(weighted @ slope)),
            Q_cross=plain.Q_cross + weighted @ ahead,
            defined=barriers.defined,
        )

    def law(self) -> Law:
        """A whole step. Where the barrier states give no answer, SDRE is tried."""
        scenario, problems = self.plant.scenario, [self.problem(with_barriers=False)]
        if self.barriers.active:
            keep = self.choices.keeps_barrier_states
            problems.insert(0, self.problem(with_barriers=True) if keep else self._without_barrier_states())
        high = ca.SX(np.full(scenario.nu, np.inf))
        low, trim = -high, ca.SX(self.frozen.trim)
        if scenario.rate_limited or self.slow_inputs:
            low, high = (scenario.limit_input(u, self.last_input) for u in (scenario.u_min, scenario.u_max))
        for i in self.slow_inputs:
            trim[i] = self.last_input[i]
        return Law(self.plant.obs, self.analyses.memory, tuple(problems), trim, low, high, self.last_input)


def input_ramps(analyses: Analyses, choices: Choices, *, guarded: bool) -> Array:
    """The rate that counts as full effort for each input that becomes a state; infinite for the others."""
    affine, scenario = analyses.plant.affine, analyses.plant.scenario
    slow = (scenario.du_max * scenario.dt < scenario.scales.input) & (not has_weights(analyses, choices))
    ramps = np.where(slow, scenario.du_max, np.inf)
    for i in affine.nonlinear + (affine.constrained if guarded else []):
        ramps[i] = min(scenario.du_max[i], scenario.scales.input[i] / (_RAMP_PERIODS * scenario.dt))
    return ramps


def with_input_states(
    problem: TrackingProblem, scenario: Scenario, ramps: Array, above_trim: Expression, gamma: float
) -> TrackingProblem:
    """The problem with the inputs that have finite `ramps` appended to ξ.

    `above_trim` is the last input less the trim. Changing an input at that rate costs as much as
    holding it at its limit.
    """
    if not (slow := np.flatnonzero(ramps < np.inf).tolist()):
        return problem
    (n, nu), count = problem.B.shape, len(slow)
    B, R = ca.vertcat(problem.B, ca.SX(count, nu)), ca.SX(problem.R)
    for row, i in enumerate(slow):
        B[:, i] = ca.SX(n + count, 1)
        B[n + row, i] = 1 / scenario.dt
        R[i, i] *= (scenario.scales.input[i] / (ramps[i] * scenario.dt)) ** 2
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
