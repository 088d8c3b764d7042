"""The safety filter: an input passes if the plant could still be stopped safely after it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from controllers._projection import project
from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.plant.prediction import runge_kutta
from controllers.shield._backup import braking_policy, braking_scale, longest_stop, states_that_matter
from controllers.shield._estimators import BoxEstimator, GainEstimator
from controllers.shield._rollout import assess, linearise
from envs import Scenario
from envs.symbolic.native import Kernel, Layout
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array, Expression

_CORRECTIONS = 6
_BISECTIONS = 6
_UNDEFINED = -1e6


class Verdict(NamedTuple):
    """An input, scaled to ±1, with the least margins while it acts and while braking after it."""

    u: Array
    stops: bool
    first: float
    later: float

    @property
    def least(self) -> float:
        return min(self.first, self.later)


def _period_kernel(plant: Plant, policy: Expression) -> tuple[Layout, Kernel]:
    scenario = plant.scenario
    nu, limits = scenario.nu, len(plant.limit_names)
    layout = Layout(x=scenario.nx, u=nu, braking=1, gain=nu, estimate=nu, spread=nu, motion=1, margins=limits)
    x = layout["x"]
    backup = ca.substitute(policy, plant.x, x) / layout["estimate"]
    backup = ca.fmin(ca.fmax((backup - plant.middle_input) / plant.scales.input, -1), 1)
    u = ca.if_else(layout["braking"], backup, layout["u"])
    applied = layout["gain"] * (plant.middle_input + plant.scales.input * u)
    substeps = max(plant.timing.substeps(2 * scenario.dt), min(math.ceil(scenario.dt / 0.02), 5))
    points = math.ceil(np.clip(round(scenario.dt / 1e-3), 4, 50) / substeps)
    states = runge_kutta(lambda state: plant.model.dynamics(state, applied), x, scenario.dt, substeps, points)
    margins = ca.SX.inf(limits)
    for state in states:
        margins = ca.fmin(margins, ca.fmax(plant.limits(state), _UNDEFINED))
    watched = states_that_matter(plant, policy)
    motion = ca.norm_1(((states[-1] - x) / braking_scale(plant))[watched]) if watched else 0
    stage = layout.stage({"x": states[-1], "u": u, "motion": motion, "margins": margins})
    return layout, Kernel(layout.size, stage)


class SafetyFilter:
    """Call `filter` once per period, and apply what it returns."""

    def __init__(self, scenario: Scenario, backoff: float, backup: Callable[..., Any] | None) -> None:
        plant = Plant(scenario)
        self._scenario = scenario
        # Noise makes the tightening itself vary from step to step, so some of it is kept in hand.
        jitter = (
            np.nan_to_num(plant.evaluate(plant.noise_allowance(plant.x), scenario.x0)).max(initial=0.0) / 10
        )
        self._backoff = checks.positive("backoff", backoff) + float(jitter)
        nx, nu, limits = scenario.nx, scenario.nu, len(plant.limit_names)
        policy = braking_policy(plant) if backup is None else trace_vector("backup", backup, plant.x, size=nu)
        layout, self._kernel = _period_kernel(plant, policy)
        self._record = np.zeros(self._kernel.size)
        self._middle, self._half, self._metric = (
            plant.middle_input,
            plant.scales.input,
            plant.timing.input_metric,
        )
        self._gain, self._spread = (layout.view(self._record, name) for name in ("estimate", "spread"))
        self._gain[:], self._spread[:] = 1.0, scenario.uncertainty.gain
        self._estimator: BoxEstimator | GainEstimator | None = None
        if np.any(scenario.uncertainty.noise):
            self._estimator = BoxEstimator(plant)
        elif scenario.uncertainty.gain:
            self._estimator = GainEstimator(plant)

        periods = longest_stop(plant, policy)
        self._box = np.zeros((2, nx))
        # The inputs that are still on their way, then the candidate.
        self._inputs = np.zeros((scenario.uncertainty.delay + 1, nu))
        self._work = np.zeros((3, periods, limits))
        self._rows, self._lower = np.zeros((periods * limits, nu)), np.zeros(periods * limits)
        self._brake = np.full(nu, np.nan)

        self._box[0] = scenario.x0
        if not self._judge(self._brake).stops:
            raise Unsupported(
                f"the shield's backup policy does not bring the plant to rest within {periods} periods from "
                "the start; pass one that does as backup="
            )
        self.reset()

    def reset(self) -> None:
        self.interventions, self.intervention_effort, self.failures = 0, 0.0, 0
        self._acting: Array | None = None

    def filter(self, obs: Array, proposed: Any) -> Array:
        scenario = self._scenario
        usual = (
            type(proposed) is np.ndarray and proposed.dtype.kind == "f" and proposed.shape == (scenario.nu,)
        )
        if not (usual and math.isfinite(sum(proposed.tolist()))):
            proposed = checks.vector("the action", proposed, scenario.nu)
        u = np.minimum(np.maximum(proposed, scenario.u_min), scenario.u_max)
        self._observe(obs[: scenario.nx])
        wanted = self._judge((u - self._middle) / self._half)
        chosen = wanted
        if not (wanted.stops and wanted.later >= self._backoff and wanted.first >= self._backoff / 2):
            chosen = self._correct(wanted)
            self.failures += not (chosen.stops and chosen.least > 0)
        if chosen is not wanted:
            proposed, u = u, self._middle + self._half * chosen.u
            self.interventions += 1
            self.intervention_effort += math.dist(u.tolist(), proposed.tolist()) * scenario.dt
        self._acting = chosen.u
        if scenario.uncertainty.delay:
            self._inputs[-1] = chosen.u
            self._acting = self._inputs[0].copy()
            self._inputs[:-1] = self._inputs[1:]
        return u

    def _observe(self, x: Array) -> None:
        if self._acting is None:
            self._inputs[:] = (self._scenario.idle_input(x) - self._middle) / self._half
        if self._estimator is None:
            self._box[0] = x
            return
        applied = None if self._acting is None else self._middle + self._half * self._acting
        if isinstance(self._estimator, BoxEstimator):
            self._estimator.update(self._box, applied, x)
        else:
            self._estimator.update(self._gain, self._spread, self._box[0], applied, x)
            self._box[0] = x

    def _judge(self, u: Array) -> Verdict:
        self._inputs[-1] = u
        periods, first, later = assess(
            self._kernel.address, self._record, self._box, self._inputs, self._work
        )
        self._periods = abs(periods)
        return Verdict(self._inputs[-1].copy() if u is self._brake else u, periods > 0, first, later)

    def _correct(self, wanted: Verdict) -> Verdict:
        """The nearest input that is good enough, or else the best that was seen."""
        backoff, tried, brake = self._backoff, [wanted], None
        first_goal = backoff / 2
        for _ in range(_CORRECTIONS):
            if not tried[-1].stops and tried[-1].least < -1:
                break  # the slopes of a runaway say nothing
            count = linearise(
                self._kernel.address, self._record, self._box[0], self._inputs, self._work,
                self._periods, first_goal, 1.1 * backoff, self._rows, self._lower,
            )  # fmt: skip
            u = project(wanted.u, self._metric, self._rows[:count], self._lower[:count])
            if u is None:
                break
            tried.append(latest := self._judge(u))
            if latest.stops and latest.later >= 0.75 * backoff and latest.first >= backoff / 4:
                return latest
            if brake is None and latest.first < backoff / 4:
                # A period's first instants are beyond any input's reach, so ask no more than braking gives.
                brake = self._judge(self._brake)
                first_goal = min(first_goal, brake.first)
                self._judge(u)
            if brake is not None and self._as_good(latest, brake):
                return latest
        brake = brake or self._judge(self._brake)
        if brake.stops and brake.least >= backoff / 4:
            return self._bisect(brake, tried[-1])
        return max([brake, *tried], key=lambda verdict: (verdict.stops and verdict.least > 0, verdict.least))

    def _as_good(self, candidate: Verdict, brake: Verdict) -> bool:
        return (
            candidate.stops and candidate.later >= 0.75 * self._backoff and candidate.first >= brake.first > 0
        )

    def _bisect(self, safe: Verdict, unsafe: Verdict) -> Verdict:
        later = min(safe.later, self._backoff)
        for _ in range(_BISECTIONS):
            middle = self._judge((safe.u + unsafe.u) / 2)
            if middle.stops and middle.later >= later and middle.first >= self._backoff / 4:
                safe = middle
            else:
                unsafe = middle
        return safe
