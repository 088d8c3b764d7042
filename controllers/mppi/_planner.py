"""The receding-horizon loop."""

from __future__ import annotations

import math
import statistics

import casadi as ca
import numpy as np

from controllers.base import Controller
from controllers.mppi.plan import Plan
from controllers.mppi.rollouts import Stage
from controllers.mppi.settings import Settings
from controllers.nmpc.settings import MAX_PERIODS
from controllers.plant.input_limits import Limiter
from controllers.plant.prediction import DelayLine, RecentLateness, Stepping, joint_rate
from envs.symbolic.native import Compiled
from envs.utils import checks
from envs.utils.types import Array

_FIRST_ITERATIONS = 20  # times the usual number: the first step has no plan to begin from


class Planner(Controller):
    def __init__(self, stage: Stage, settings: Settings) -> None:
        plant, scenario = stage.plant, stage.plant.scenario
        super().__init__(scenario)
        self.plan, self._iterations, self._limited = Plan(stage, settings), settings.iterations, stage.limited
        self._middle, self._half = plant.middle_input, plant.scales.input
        after = Stepping.over(plant, scenario.dt).states(joint_rate(plant, plant.u), plant.obs, scenario.dt)
        self._period = Compiled({"obs": plant.obs, "u": plant.u}, {"after": ca.densify(after[-1])})
        self._delay, self._sent = DelayLine(plant), np.zeros(scenario.nu)
        self._limiter = Limiter(plant, settings.backoff) if plant.input_limit_names else None
        Planner.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._rng = np.random.default_rng(seed or 0)
        self._begun = self._planned = False
        self._lateness = RecentLateness()
        self._lead = 0  # periods from the next sample to the plan's beginning
        self._delay.reset()

    def act(self, obs: Array) -> Array:
        scenario, plan, obs = self.scenario, self.plan, self.check_observation(obs)
        if self._begun:
            self._actuator = self._sent
            self._delay.send(self._sent)
        else:
            self._begun, self._actuator = True, scenario.idle_input(obs[: scenario.nx])
        obs = self._when_it_acts(obs)
        z, v, fresh = self._z(obs, self._actuator), obs[scenario.nx :], not self._planned
        if fresh:
            plan.begin(z, v)
        for _ in range(self._iterations * (_FIRST_ITERATIONS if fresh else 1)):
            clearance = plan.improve(z, v, self._rng, thorough=fresh)
        self._planned = not math.isnan(clearance)
        self._sent, kept = self._command(obs)
        self.solver_failures += not (clearance > 0 and kept)
        self._move_on(obs, self._sent)
        return self._sent.copy()

    def applied(self, u: Array) -> None:
        """`u` was sent instead of the last step's input."""
        if self._begun:
            self._sent = self.scenario.limit_input(np.asarray(u, dtype=np.float64), self._actuator)

    def skipped(self, periods: int) -> None:
        """The last step's input was sent this many periods late, and the one before it held meanwhile."""
        if checks.integer("periods", periods, 0, MAX_PERIODS) and self._begun:
            self._lateness.skipped(periods)
            self._lead -= periods
            for _ in range(min(periods, self._delay.periods)):
                self._delay.send(self._actuator)

    def _when_it_acts(self, obs: Array) -> Array:
        """The observation to expect when this step's input arrives, to which the plan is moved on."""
        recent, obs = self._lateness.steps, self._delay.ahead(obs)
        # With a zero, since the first step takes far longer than the others and is no guide.
        late = statistics.median_low([0, *recent]) if self._lateness.met else 0
        recent.append(0)
        for _ in range(late - self._lead):
            self._move_on(self._expected, self._actuator)
        self._lead = max(self._lead, late)
        for _ in range(late):
            obs = self._period(obs, self._actuator)[0].copy()
        return obs

    def _z(self, obs: Array, u: Array) -> Array:
        x = obs[: self.scenario.nx]
        return (
            np.concatenate([x, ((u - self._middle) / self._half)[self._limited]]) if len(self._limited) else x
        )

    def _move_on(self, obs: Array, u: Array) -> None:
        self._expected = self._period(obs, u)[0].copy()
        self.plan.move_on(self._z(self._expected, u))

    def _command(self, obs: Array) -> tuple[Array, bool]:
        """The plan's first input as a command, and whether it keeps the constraints on the input."""
        u = self.scenario.limit_input(self._middle + self._half * self.plan.first, self._actuator)
        if self._limiter is None:
            return u, True
        scaled, last = ((value - self._middle) / self._half for value in (u, self._actuator))
        scaled, kept = self._limiter.limited(obs, scaled, last)
        return self._middle + self._half * scaled, kept
