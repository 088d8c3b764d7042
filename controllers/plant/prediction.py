"""The controllers' own model of what happens while an input is held."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs import Scenario
from envs.definition.conditions import Uncertainty
from envs.simulation.integrator import hermite
from envs.symbolic.native import Compiled
from envs.utils.checks import integer
from envs.utils.types import Array, Expression

Rate = Callable[[Expression], Expression]

# A mode that dies out this many times over within a span is cheaper to step over than to follow.
_STIFF = 8
_LEAST_IMPLICIT_STEPS = 2
_WHOLE = 1e-6  # of a period: a dead time this near to a whole number of them is one
# Steps. A lateness that comes once in five steps is then seldom forgotten, and a single stall soon is.
_REMEMBERED = 32


def runge_kutta(
    rate: Rate, start: Expression, span: Expression, substeps: int, points: int = 1
) -> list[Expression]:
    """The states at `points` even times in each of `substeps` classical RK4 steps; the last is at `span`."""
    states: list[Expression] = []
    for _ in range(substeps):
        states += explicit_step(rate, states[-1] if states else start, span / substeps, points)[0]
    return states


def explicit_step(
    rate: Rate, start: Expression, h: Expression, points: int
) -> tuple[list[Expression], Expression]:
    """The states at `points` even times in one RK4 step, and its distance from a third-order one."""
    k1 = h * rate(start)
    k2 = h * rate(start + k1 / 2)
    k3 = h * rate(start + k2 / 2)
    k4 = h * rate(start + k3)
    end = start + (k1 + 2 * k2 + 2 * k3 + k4) / 6
    last_slope = h * rate(end)
    states = [hermite(start, end, k1, last_slope, (i + 1) / points) for i in range(points)]
    return states, (k4 - last_slope) / 6


def implicit_step(rate: Rate, start: Expression, h: Expression) -> tuple[Expression, Expression]:
    """A step of RODAS3, which is of third order and stable however stiff `rate` is, and its error's estimate.

    Sandu et al., "Benchmarking stiff ODE solvers for atmospheric chemistry problems II", 1997.
    """
    symbols = ca.SX.sym("start", start.numel())
    slopes = ca.substitute(ca.jacobian(rate(symbols), symbols), symbols, start)
    solve, first = factorised(2 * ca.SX.eye(start.numel()) - h * slopes), h * rate(start)
    k1 = solve(first)
    k2 = solve(first + 4 * k1)
    k3 = solve(h * rate(start + 2 * k1) + k1 - k2)
    k4 = solve(h * rate(start + 2 * k1 + k3) + k1 - k2 - 8 / 3 * k3)
    return start + 2 * k1 + k3 + k4, k4


def factorised(matrix: Expression) -> Rate:
    """A solver for `matrix`, by elimination that keeps its zeros. The diagonal must serve as the pivots."""
    size = matrix.size1()
    rows: list[dict[int, Expression]] = [{} for _ in range(size)]
    for i, j, value in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = ca.SX(value)
    for k, pivot in enumerate(rows):
        for row in rows[k + 1 :]:
            if k in row:
                row[k] /= pivot[k]
                row.update({j: row.get(j, 0) - row[k] * value for j, value in pivot.items() if j > k})

    def solve(right: Expression) -> Expression:
        z = ca.vertsplit(right)
        for i, row in enumerate(rows):
            z[i] -= sum(value * z[j] for j, value in row.items() if j < i)
        for i, row in reversed(list(enumerate(rows))):
            z[i] = (z[i] - sum(value * z[j] for j, value in row.items() if j > i)) / row[i]
        return ca.vertcat(*z)

    return solve


@dataclass(frozen=True)
class Stepping:
    """How a span is integrated."""

    substeps: int
    implicit: bool = False

    @classmethod
    def over(cls, plant: Plant, span: float) -> Stepping:
        """Runge–Kutta steps that follow every mode, or implicit ones that follow those that last."""
        poles = span * np.linalg.eigvals(plant.equilibria.linearisation[0])
        gone = poles.real < -_STIFF
        lasting = math.ceil(np.abs(poles[~gone]).max(initial=0.0))
        explicit = plant.timing.substeps(span)
        if not gone.any() or lasting >= explicit:
            return cls(explicit)
        return cls(max(lasting, _LEAST_IMPLICIT_STEPS), implicit=True)

    def states(self, rate: Rate, start: Expression, span: Expression, checks: int = 1) -> list[Expression]:
        """The states at `checks` or more even times; the last is at `span`."""
        if not self.implicit:
            return runge_kutta(rate, start, span, self.substeps, math.ceil(checks / self.substeps))
        # A stiff state's slope says nothing of its course, so there is no interpolating.
        states, steps = [start], max(self.substeps, checks)
        for _ in range(steps):
            states.append(implicit_step(rate, states[-1], span / steps)[0])
        return states[1:]


def with_gain(plant: Plant, gain: Expression, u: Expression) -> Expression:
    origin = plant.scenario.stress.gain_origin
    return origin + gain * (u - origin)


def with_parameters(plant: Plant, values: Expression, x: Expression, u: Expression, v: Expression) -> Any:
    """The dynamics; nominal if there are no `values`."""
    return plant.model.varied_dynamics(x, u, v, values) if values.numel() else plant.model.dynamics(x, u, v)


def joint_rate(plant: Plant, u: Expression, dynamics: Callable[..., Expression] | None = None) -> Rate:
    """The rate of [x; v] under the input `u`. `dynamics(x, u, v)` may stand in for the model's."""

    def rate(obs: Expression) -> Expression:
        x, v = plant.scenario.split(obs)
        return ca.vertcat((dynamics or plant.model.dynamics)(x, u, v), plant.model.reference(v))

    return rate


def spent_share(scenario: Scenario) -> float:
    """How much of its period the oldest input has behind it at a sample, since a dead time was rounded up."""
    share = -scenario.dead_time / scenario.dt % 1
    return share if _WHOLE < share < 1 - _WHOLE else 0.0


def age_chances(bounds: Uncertainty) -> Array:
    """The chance that the acting input was sent 0, 1, 2, … periods ago, if every lateness is as likely."""
    if not bounds.jitter:
        return np.eye(bounds.delay + 1)[-1]
    arrived = (1 - bounds.loss) * np.arange(1, bounds.jitter + 2) / (bounds.jitter + 1)
    none_newer = np.cumprod([1.0, *(1 - arrived)])
    return np.concatenate([np.zeros(bounds.delay), none_newer * [*arrived, 1.0]])


class InputQueue:
    """The latest inputs that were sent, oldest first. The last row is that of the present period."""

    def __init__(self, length: int, nu: int) -> None:
        self.inputs = np.zeros((length, nu))
        self.newest = self.inputs[-1]
        # Flat, since NumPy then needs no temporary copy of the overlap.
        self._older, self._newer = self.inputs.ravel()[:-nu], self.inputs.ravel()[nu:]

    def advance(self) -> None:
        """Begin a period, in which the last input holds until another is written to `newest`."""
        self._older[...] = self._newer

    def write(self, u: Array, scenario: Scenario) -> Array:
        """Make `u` this period's input, as far as the limits allow, and return that."""
        if scenario.rate_limited:
            u = scenario.limit_input(u, self.inputs[-2])
        else:
            u = np.minimum(np.maximum(u, scenario.u_min), scenario.u_max)
        self.newest[...] = u
        return u

    def postponed(self, periods: int) -> Array:
        """The rows, had the last but one held for `periods` more before the newest was sent."""
        return self.inputs.repeat([1] * (len(self.inputs) - 2) + [1 + periods, 1], axis=0)

    def postpone(self, periods: int) -> Array:
        """Make that so, and return all those rows. The queue keeps the latest."""
        rows = self.postponed(periods)
        self.inputs[:] = rows[periods:]
        return rows


class RecentLateness:
    """How many periods late each of the latest steps was. A step is on time unless `skipped` follows it."""

    def __init__(self) -> None:
        self.steps: deque[int] = deque(maxlen=_REMEMBERED)  # append a zero for each
        self.met = False  # whether any step of the episode was late

    def skipped(self, periods: int) -> None:
        self.steps[-1], self.met = periods, True

    @property
    def usual(self) -> int:
        return round(sum(self.steps) / len(self.steps)) if self.met else 0


class DelayLine:
    """Where the inputs that are on their way will take the plant."""

    def __init__(self, plant: Plant) -> None:
        self._scenario = scenario = plant.scenario
        self.periods = scenario.uncertainty.delay
        self.reset()
        if self.periods:
            self._queue = InputQueue(self.periods, scenario.nu)
            queue = ca.SX.sym("queue", self._queue.inputs.size)
            obs, stepping = plant.obs, Stepping.over(plant, scenario.dt)
            spans = [scenario.dt * (1 - spent_share(scenario))] + [scenario.dt] * (self.periods - 1)
            for u, span in zip(ca.vertsplit(queue, scenario.nu), spans, strict=True):
                obs = stepping.states(joint_rate(plant, u), obs, span)[-1]
            self._ahead = Compiled({"obs": plant.obs, "queue": queue}, {"ahead": obs})

    def reset(self) -> None:
        self._held: Array | None = None  # the last command that was sent
        self._coming: Array | None = None

    def ahead(self, obs: Array) -> Array:
        """The observation predicted for the moment when the next input arrives."""
        if not self.periods:
            return obs
        if self._held is None:
            self._queue.inputs[:] = self._held = self._scenario.idle_input(obs[: self._scenario.nx])
        return self._ahead(obs, self._queue.inputs.ravel())[0]

    def across(self, law: Callable[[Array], Array], obs: Array) -> Array:
        """The input that `law` gives for the predicted observation. The next call sends it."""
        if self._coming is not None:
            self.send(self._coming)
        u = law(self.ahead(obs))
        self._coming = np.minimum(np.maximum(u, self._scenario.u_min), self._scenario.u_max)
        return u

    def skipped(self, periods: int) -> None:
        """The input that is yet to be sent is `periods` late, and the last one held meanwhile."""
        if self._held is not None:
            for _ in range(periods):
                self.send(self._held)

    def send(self, u: Array) -> None:
        if self.periods:
            scenario, queue, self._held = self._scenario, self._queue, u
            queue.advance()
            queue.newest[...] = scenario.limit_input(u, queue.newest) if scenario.rate_limited else u


class DelayPredictor:
    """A mixin for a controller with a `DelayLine`, which must hear of late steps. It foresees none."""

    _delay: Any  # a `DelayLine`, or None
    scenario: Scenario

    def skipped(self, periods: int) -> None:
        """The last input was sent `periods` late."""
        integer("periods", periods, 0, self.scenario.steps)
        if self._delay is not None:
            self._delay.skipped(periods)
        if callable(tell := getattr(super(), "skipped", None)):  # a wrapper passes it on
            tell(periods)
