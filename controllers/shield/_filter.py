"""The safety filter: an input passes if the plant could still carry on safely after it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from controllers._jit import jit
from controllers.plant.analysis import Plant
from controllers.shield._backoff import backoff_for
from controllers.shield._choice import Chooser
from controllers.shield._design import design
from controllers.shield._estimators import estimator_for
from envs import Scenario
from envs.copying import Copyable
from envs.utils import checks
from envs.utils.types import Array

MAX_LOOKAHEAD = 20_000  # periods


def _periods(lookahead: float | None, dt: float) -> int | None:
    if lookahead is None:
        return None
    periods = round(checks.positive("lookahead", lookahead) / dt)
    if not 2 <= periods <= MAX_LOOKAHEAD:
        raise ValueError(f"lookahead must be 2 to {MAX_LOOKAHEAD:,} periods of {dt:g}, not {lookahead:g}")
    return periods


@jit("void(f8[::1], f8[:, ::1], f8[::1])")
def _clip_and_scale(u: Array, ranges: Array, scaled: Array) -> None:
    """Clips `u` in place. NumPy's calls for this take as long as a look-ahead."""
    for i in range(len(u)):
        least, most, middle, half = ranges[i]
        u[i] = min(max(u[i], least), most)
        scaled[i] = (u[i] - middle) / half


class SafetyFilter(Copyable):
    """Call `filter` once per period, and apply what it returns."""

    def __init__(
        self,
        scenario: Scenario,
        backoff: float,
        backup: Callable[..., Any] | None,
        plan: bool | None,
        lookahead: float | None,
    ) -> None:
        backoff, periods = checks.positive("backoff", backoff), _periods(lookahead, scenario.dt)
        if plan not in (None, True, False):
            raise ValueError(f"plan must be true or false, not {plan!r}")
        plant = Plant(scenario)
        self._scenario, self._middle, self._half = scenario, plant.middle_input, plant.scales.input
        self._ranges = np.column_stack([scenario.u_min, scenario.u_max, self._middle, self._half]).copy()
        self._wanted = np.zeros(scenario.nu)  # the input to be judged, scaled to ±1
        self._chooser: Chooser | None = None
        self._notes = {"backups": "none: there is no constraint to keep"}
        if plant.limit_names:
            made = design(plant, backoff_for(plant, backoff), backup, plan, periods)
            self._ahead, self._chooser, self._notes = made.ahead, Chooser(made), made.notes
            if "rejected" in made.notes:
                warnings.warn(f"on {scenario.name}, {made.notes['rejected']}", RuntimeWarning, stacklevel=3)
            self._estimator = estimator_for(plant, made.ahead)
        self.reset()

    def reset(self) -> None:
        self.interventions, self.intervention_effort, self.failures = 0, 0.0, 0
        self.last_input: Array | None = None
        if self._chooser is not None:
            self._chooser.reset()

    def describe(self) -> dict[str, str]:
        scenario, trial = self._scenario, copy.deepcopy(self)
        trial.reset()
        trial.filter(np.concatenate([scenario.x0, scenario.v0]), scenario.idle_input(scenario.x0))
        verdict = (
            "NO SAFE BACKUP was found; pass one as backup=" if trial.failures else "a safe backup exists"
        )
        return self._notes | {"at the start": verdict}

    def filter(self, obs: Array, proposed: Any) -> Array:
        scenario, wanted = self._scenario, self._wanted
        usual = type(proposed) is np.ndarray and proposed.dtype.kind == "f" and proposed.shape == wanted.shape
        if not (usual and math.isfinite(sum(proposed.tolist()))):
            proposed = checks.vector("the action", proposed, scenario.nu)
        if not math.isfinite(sum(obs.tolist())):
            raise ValueError(f"the shield needs a finite observation, not {obs.tolist()}")
        previous = scenario.idle_input(obs[: scenario.nx]) if self.last_input is None else self.last_input
        if scenario.rate_limited:
            proposed = scenario.limit_input(proposed, previous)
        u = proposed.astype(np.float64)
        _clip_and_scale(u, self._ranges, wanted)
        if self._chooser is not None:
            u = self._made_safe(self._chooser, obs, u, previous)
        self.last_input = u.copy()
        return u

    def _made_safe(self, chooser: Chooser, obs: Array, u: Array, previous: Array) -> Array:
        ahead, wanted = self._ahead, self._wanted
        if self.last_input is None:
            ahead.begin((previous - self._middle) / self._half)
        self._observe(obs)
        chosen = chooser.choose(wanted)
        self.failures += not chosen.safe
        if chosen.u is not wanted:
            proposed, u = u, self._middle + self._half * chosen.u
            self.interventions += 1
            self.intervention_effort += math.dist(u.tolist(), proposed.tolist()) * self._scenario.dt
        if len(ahead.inputs) == 1:
            ahead.acting[:] = chosen.u
        else:
            ahead.inputs[-1] = chosen.u
            ahead.acting[:] = ahead.inputs[0]
            ahead.inputs[:-1] = ahead.inputs[1:]
        return u

    def _observe(self, obs: Array) -> None:
        ahead, x = self._ahead, obs[: self._scenario.nx]
        if self._estimator is None:
            ahead.state[0] = x
        else:
            applied = None if self.last_input is None else self._middle + self._half * ahead.acting
            self._estimator.update(ahead, applied, obs)
        ahead.time[0] = obs[-1]  # the clock, if there is one
