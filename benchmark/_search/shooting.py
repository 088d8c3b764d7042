"""A whole episode's inputs, optimised by IPOPT with the reference known ahead."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import controllers
from controllers.nmpc.problem import wrapped
from controllers.nmpc.relaxation import Relaxation
from controllers.nmpc.settings import stiffens
from controllers.plant.analysis import Plant
from controllers.plant.prediction import Rate, Stepping, joint_rate, runge_kutta
from envs import Scenario
from envs.symbolic.slopes import guarded
from envs.utils.types import Array, Expression

_POINTS = 4  # per period, for Simpson's rule and for the constraints
_SMOOTHING = 2e-4  # of the outputs' range: ‖e‖ has a kink at zero
_EFFORT = 1e-7  # makes the inputs unique where the error does not
_INSIDE = 1e-6  # of a period
_FEASIBLE = 1e-5  # of each state's size: a gap that the follower's feedback closes
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 500,
    "tol": 1e-6,
    # A large barrier would push the first iterates to another side of an obstacle.
    "mu_init": 1e-5,
    "bound_push": 1e-5,
    "slack_bound_push": 1e-5,
}


class Follower(controllers.Controller):
    """Applies planned inputs, with feedback against the rounding that an unstable plant would amplify."""

    def __init__(
        self, states: Array, inputs: Array, gains: Array, command: Callable[[Array], Array] = np.asarray
    ) -> None:
        """`command` gives the input to send, if the plan's are in other terms."""
        self._plan, self._command = list(zip(states, inputs, gains, strict=True)), command

    def reset(self, seed: int | None = None) -> None:
        self._remaining = iter(self._plan)

    def act(self, obs: Array) -> Array:
        x, u, gain = next(self._remaining)
        return self._command(u - gain @ (obs[: len(x)] - x))


@dataclass(frozen=True)
class Solved:
    followers: list[Follower]  # of the last iterate, and of the best feasible one if that is another
    converged: bool
    status: str


class _Watch(ca.Callback):
    """Sees each of IPOPT's iterates: it keeps the best feasible one, and stops IPOPT at the deadline."""

    def __init__(self, variables: int, gaps: int, constraints: int) -> None:
        super().__init__()
        self._sizes, self._gaps = {"x": variables, "f": 1, "g": constraints}, gaps
        self.restart(np.inf)
        self.construct("watch", {})

    def restart(self, deadline: float) -> None:
        self._deadline, self._cost = deadline, np.inf
        self.best: Array | None = None

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        size = self._sizes.get(ca.nlpsol_out(index))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def eval(self, values: list[Any]) -> list[int]:
        now = dict(zip(ca.nlpsol_out(), values, strict=True))
        if float(now["f"]) < self._cost:
            gaps, margins = np.split(now["g"].full().ravel(), [self._gaps])
            if (np.abs(gaps) < _FEASIBLE).all() and (margins > -_FEASIBLE).all():
                self._cost, self.best = float(now["f"]), now["x"].full()
        return [int(time.monotonic() > self._deadline)]


def _targets(plant: Plant, points: list[Expression]) -> ca.Function:
    """The reference at a period's points, from `v` at its beginning. IPOPT then never looks up a table.

    The ends are moved just inside, so that a jump between two periods counts in neither.
    """
    references = [plant.scenario.split(point)[1] for point in points]
    middle = references[len(points) // 2]
    targets = [plant.model.reference_output(v + _INSIDE * (middle - v)) for v in references]
    return ca.Function("targets", [plant.v], [ca.vertcat(*targets)])


def _along(plant: Plant, value: Expression, points: list[Expression]) -> Expression:
    """A column for each point."""
    value = guarded(value)
    return ca.horzcat(*(ca.substitute(value, plant.obs, point) for point in points))


def _period(plant: Plant, rate: Rate, start: Expression) -> list[Expression]:
    """An even number of evenly spaced points, of which the last is a period after `start`."""
    dt = plant.scenario.dt
    explicit = Stepping(plant.timing.substeps(3 * dt))
    if Stepping.over(plant, dt).implicit or stiffens(plant, dt, explicit):
        return Stepping(_POINTS, implicit=True).states(rate, start, dt)
    return runge_kutta(rate, start, dt, explicit.substeps, _POINTS)


def _mean_error(plant: Plant, points: list[Expression], targets: Expression) -> Expression:
    """The mean of ‖e‖ over evenly spaced points, by Simpson's rule, in units of the outputs' range."""
    outputs = _along(plant, plant.model.output(plant.x, plant.v), points)
    errors = wrapped(plant, outputs - targets)
    for angle in plant.model.angles:
        errors[angle, :] = ca.remainder(errors[angle, :], 2 * np.pi)
    norms = ca.sqrt(ca.sum1(errors**2) / np.sum(plant.scales.output**2) + _SMOOTHING**2)
    weights = np.array([1, *[4, 2] * (len(points) // 2 - 1), 4, 1])
    return norms @ (weights / weights.sum())


class Optimiser:
    """Multiple shooting over every period of the episode, in scaled states and inputs."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._plant = scenario, Plant(scenario)
        plant, nx, steps = self._plant, scenario.nx, scenario.steps
        x, u = ca.SX.sym("x", nx), ca.SX.sym("u", scenario.nu)
        start = ca.vertcat(x * plant.scales.state + plant.nudge, plant.v)
        self._relaxation = relaxation = Relaxation(plant)
        acting = plant.middle_input + plant.scales.input * relaxation.inputs(u)
        dynamics = ca.Function("dynamics", [plant.x, u, plant.v], [relaxation.rate(plant, u)])
        points = _period(plant, joint_rate(plant, u, dynamics), start)
        targets = ca.SX.sym("targets", scenario.ny, len(points) + 1)
        cost = _mean_error(plant, [start, *points], targets) + _EFFORT * ca.sumsqr(u)
        end = points[-1][:nx] / plant.scales.state
        held = plant.model.input_margins(plant.x, acting, plant.v) / plant.scales.input_margin
        # A new input can break those that hold it at once.
        margins = ca.veccat(
            _along(plant, plant.limits(plant.x), points), _along(plant, held, [start, *points])
        )
        period = ca.Function("period", [x, u, plant.v, ca.vec(targets)], [end, cost, margins])
        self._slopes = ca.Function("slopes", [x, u, plant.v], [ca.jacobian(end, ca.vertcat(x, u))])
        reference = ca.Function("reference", [plant.v], [points[-1][nx:]])
        self._references = np.vstack([scenario.v0, reference.mapaccum(steps)(scenario.v0).full().T])[:-1]

        plan, x0 = ca.MX.sym("plan", scenario.nu + nx, steps), ca.MX.sym("x0", nx)
        inputs, states = plan[: scenario.nu, :], plan[scenario.nu :, :]
        known = self._references.T, _targets(plant, [start, *points])(self._references.T)
        ends, costs, limits = period.map(steps)(ca.horzcat(x0, states)[:, :-1], inputs, *known)
        first = ca.MX.sym("first", scenario.nu)
        rated = np.flatnonzero(np.isfinite(scenario.du_max)).tolist()
        allowed = (scenario.du_max * scenario.dt / plant.scales.input)[rated]
        changes = ca.diag(1 / allowed) @ (inputs - ca.horzcat(first, inputs)[:, :-1])[rated, :]
        constraints = ca.veccat(ends - states, limits, 1 - changes, 1 + changes)
        nlp = {"x": ca.vec(plan), "p": ca.vertcat(x0, first), "f": ca.sum2(costs), "g": constraints}
        self._counts = (states.numel(), limits.numel(), 2 * changes.numel())
        self._watch = _Watch(plan.numel(), states.numel(), constraints.numel())
        options = {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False}
        self._solver = ca.nlpsol("optimum", "ipopt", nlp, options | {"iteration_callback": self._watch})

    def solve(self, states: Array, inputs: Array, backoff: float, deadline: float) -> Solved:
        """From a guess with one more row of `states` than of `inputs`, until `time.monotonic()` is late."""
        plant, scenario = self._plant, self._scenario
        inputs = np.vstack([scenario.idle_input(states[0]), inputs])
        scaled = self._relaxation.levels((inputs - plant.middle_input) / plant.scales.input)
        states = states / plant.scales.state
        bound = np.tile(np.repeat([1, np.inf], [scenario.nu, scenario.nx]), scenario.steps)
        self._watch.restart(deadline)
        last = self._solver(
            x0=np.hstack([scaled[1:], states[1:]]).ravel(),
            p=np.concatenate([states[0], scaled[0]]),
            lbx=-bound,
            ubx=bound,
            lbg=np.repeat([0, backoff, 0], self._counts),
            ubg=np.repeat([0, np.inf, np.inf], self._counts),
        )["x"].full()
        report = self._solver.stats()
        status = report["return_status"].replace("User_Requested_Stop", "out of time")
        plans = [last] if report["success"] or self._watch.best is None else [last, self._watch.best]
        followers = [follower for plan in plans if (follower := self._follower(states[0], plan))]
        return Solved(followers, report["success"], status.replace("_", " ").lower())

    def _follower(self, x0: Array, plan: Array) -> Follower | None:
        scales = self._plant.scales
        inputs, states = np.split(plan.reshape(self._scenario.steps, -1), [self._scenario.nu], axis=1)
        states = np.vstack([x0, states[:-1]])
        try:
            with np.errstate(all="ignore"):
                gains = self._feedback(states, inputs) / scales.state
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(gains).all() and np.isfinite(plan).all()):
            return None
        return Follower(states * scales.state, inputs, gains, self._command)

    def _command(self, levels: Array) -> Array:
        return self._plant.middle_input + self._plant.scales.input * self._relaxation.inputs(levels)

    def _feedback(self, states: Array, inputs: Array) -> Array:
        """Time-varying LQR gains along the plan."""
        nx, nu = states.shape[1], inputs.shape[1]
        slopes = self._slopes(states.T, inputs.T, self._references.T).full().reshape(nx, -1, nx + nu)
        P, gains = np.eye(nx), np.zeros((len(inputs), nu, nx))
        for k in reversed(range(len(inputs))):
            A, B = slopes[:, k, :nx], slopes[:, k, nx:]
            gains[k] = np.linalg.solve(np.eye(nu) + B.T @ P @ B, B.T @ P @ A)
            closed = A - B @ gains[k]
            P = np.eye(nx) + gains[k].T @ gains[k] + closed.T @ P @ closed
        return gains
