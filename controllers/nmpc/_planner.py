"""The receding-horizon loop."""

from __future__ import annotations

from typing import Protocol

import casadi as ca
import numpy as np

from controllers.base import Controller
from controllers.nmpc._lateness import PROMPT, Holding, Lateness
from controllers.nmpc.problem import Problem
from controllers.nmpc.settings import MAX_PERIODS, Budget
from controllers.plant.input_limits import Limiter
from controllers.plant.prediction import DelayLine
from envs.symbolic.native import Compiled
from envs.utils import checks
from envs.utils.types import Array

# One linearisation, and a rough interior-point run if the active set has changed. Longer runs were less safe.
_LATE_BUDGET = Budget(sqp=1, qp=9)


class Solver(Protocol):
    def reset(self) -> None: ...

    def retime(self, schedule: Array, elapsed: float, /) -> None:
        """The next plan has this schedule and begins `elapsed` after the last, instead of one period."""

    def solve(self, start: Array, inputs: Array, budget: Budget, /) -> float | None:
        """Improve `inputs` in place, within ±1. Returns their clearance, or None if the solver broke down."""

    def clearances(self) -> Array:
        """That of each stage of the last plan."""


def _solver(name: str, problem: Problem) -> Solver:
    # Imported here, because the first import compiles.
    if name == "ipopt":
        from controllers.nmpc._ipopt import Ipopt

        return Ipopt(problem)
    from controllers.nmpc._stagewise.sqp import StagewiseSQP

    return StagewiseSQP(problem)


def shift_matrix(old: Array, new: Array, elapsed: float) -> Array:
    """Averages a plan whose stages last `old` over stages that last `new` and begin `elapsed` later."""
    edges, later = np.concatenate([[0.0], old.cumsum()]), np.concatenate([[0.0], new.cumsum()]) + elapsed
    edges[0], edges[-1] = -np.inf, np.inf  # its first and last inputs carry on
    overlap = np.minimum(later[1:, None], edges[1:]) - np.maximum(later[:-1, None], edges[:-1])
    return np.maximum(overlap, 0) / new[:, None]


class Planner(Controller):
    def __init__(self, problem: Problem) -> None:
        plant, settings = problem.plant, problem.settings
        super().__init__(plant.scenario)
        self._solver = _solver(settings.solver, problem)
        self._timetable = problem.timetable
        sqp, qp = settings.sqp_iterations or 0, settings.qp_iterations or 0
        self._budget = Budget(sqp, qp, settings.converge)
        self._late_budget = Budget(sqp or _LATE_BUDGET.sqp, qp or _LATE_BUDGET.qp)
        self._relaxation = problem.relaxation
        self._shift = shift_matrix(problem.lengths, problem.lengths, plant.scenario.dt)
        self._first_plan = np.tile(problem.rest_input, (len(problem.lengths), 1))
        self._middle, self._half, self._limited = plant.middle_input, plant.scales.input, problem.limited
        self._start = np.zeros(problem.start.numel())
        self._delay, self._holding = DelayLine(plant), Holding(plant)
        self._limiter = Limiter(plant, settings.backoff) if plant.input_limit_names else None
        # The plan's model has values beyond a root's edge, but a step that starts there is a failure.
        values = ca.vertcat(plant.rate, plant.error, plant.limits(plant.x))
        self._undefined = Compiled(
            {"obs": plant.obs, "u": plant.u}, {"any": ca.logic_not(ca.norm_1(values) >= -1)}
        )
        Planner.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._plan, self._pace, self._lateness, self._skipped = self._first_plan, PROMPT, Lateness(), 0
        self._begun, self._periods = False, 0
        self._solver.reset()
        self._delay.reset()

    def skipped(self, periods: int) -> None:
        """The last step's input was sent this many periods late, and the one before it held meanwhile."""
        self._skipped += checks.integer("periods", periods, 0, MAX_PERIODS)

    def applied(self, u: Array) -> None:
        """`u` was sent instead of the last step's input, so it is what holds while the next is late."""
        self._sent = np.array(u, dtype=np.float64).clip(self.scenario.u_min, self.scenario.u_max)

    def act(self, obs: Array) -> Array:
        obs = self.check_observation(obs)
        if self._begun:
            self._catch_up()
        else:
            self._begun, self._plan = True, self._shift @ self._plan
            self._sent = self._actuator = self.scenario.idle_input(obs[: self.scenario.nx])
        self._held, self._skipped, pace = self._sent, 0, self._pace
        ahead, actuator = self._holding.after(self._delay.ahead(obs), self._held, self._actuator, pace.late)
        self._begin_at(ahead, actuator)
        budget = self._budget if pace == PROMPT else self._late_budget
        clearance = self._solver.solve(self._start, self._plan, budget)
        safe = clearance is not None and (clearance > 0 or self._is_safe_to_the_end())
        u, kept = self._command(ahead, actuator)
        self.solver_failures += not (safe and kept) or bool(self._undefined(ahead, u)[0][0])
        self._sent = self._asked = u
        return u.copy()

    def _catch_up(self) -> None:
        """Account for the periods since the last step, and move the plan to where the next input begins."""
        scenario, skipped, before = self.scenario, self._skipped, self._pace
        if self._delay.periods or len(self._limited):
            for command in [self._held] * skipped + [self._asked]:
                self._delay.send(command)
                if len(self._limited):
                    self._actuator = scenario.limit_input(command, self._actuator)
        self._pace = pace = self._lateness.record(skipped)
        self._periods += 1 + skipped
        if pace == PROMPT and before == PROMPT and not skipped:
            self._plan = self._shift.dot(self._plan)
            return
        elapsed = (1 + skipped + pace.late - before.late) * scenario.dt
        old, new = (self._timetable.schedule(one.hold, one.spread) for one in (before, pace))
        self._plan = shift_matrix(old[:, 0], new[:, 0], elapsed) @ self._plan
        self._solver.retime(new, elapsed)

    def _is_safe_to_the_end(self) -> bool:
        """Whether the plan breaks a constraint only after the episode, as any must whose fuel runs out."""
        scenario, pace = self.scenario, self._pace
        left = (scenario.steps - self._periods - self._delay.periods - pace.late) * scenario.dt
        lengths = self._timetable.schedule(pace.hold, pace.spread)[:, 0]
        within = lengths.cumsum() - lengths < left
        return bool(within.any() and (self._solver.clearances()[within] > 0).all())

    def _begin_at(self, ahead: Array, actuator: Array) -> None:
        if len(self._limited):
            nx, previous = self.scenario.nx, self._relaxation.levels((actuator - self._middle) / self._half)
            np.concatenate([ahead[:nx], previous[self._limited], ahead[nx:]], out=self._start)
        else:
            self._start[...] = ahead

    def _command(self, ahead: Array, actuator: Array) -> tuple[Array, bool]:
        """The plan's first input as a command, and whether it keeps the constraints on the input."""
        u = self._middle + self._half * self._relaxation.inputs(self._plan[0])
        if len(self._limited) and self._pace == PROMPT:  # a command that holds is ramped up to
            u = self.scenario.limit_input(u, actuator)
        if self._limiter is None:
            return u, True
        last = actuator if len(self._limited) else u
        scaled, last = ((value - self._middle) / self._half for value in (u, last))
        scaled, kept = self._limiter.limited(ahead, scaled, last)
        return self._middle + self._half * scaled, kept
