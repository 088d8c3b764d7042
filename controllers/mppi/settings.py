"""MPPI's parameters, and the candidates that are derived for a plant."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from controllers.nmpc.settings import MAX_PERIODS, time_scale
from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping
from envs.symbolic.lanes import LANES
from envs.utils import checks

_MOST = {"samples": 4096, "horizon": 200, "iterations": 100}
_LOOKAHEAD = 3.0  # time scales: more than NMPC's, since the far end of a sampled plan is still rough
_SUBSTEP = 1.5  # time constants of the fastest mode; RK4 is stable up to 2.8
_MOST_SUBSTEPS = 4  # a longer lookahead that needs more is too slow, and is not tried
_SAMPLES_PER_INPUT, _LEAST_SAMPLES, _MOST_SAMPLES = 32, 64, 256
_DEFAULTS = {
    "horizon": 20,
    "iterations": 1,
    "spread": 1.0,
    "temperature": 1.0,
    "feedback": 30.0,
    "effort": 1e-3,
    "price": 30.0,
    "backoff": 2e-3,  # twice the shield's, which then has no cause to step in
    "reserve": 5e-3,
}


@dataclass(frozen=True)
class Settings:
    """The keywords of `MPPI`, after defaults and checks."""

    samples: int
    horizon: int
    lookahead: float
    iterations: int
    spread: float
    temperature: float
    feedback: float
    effort: float
    terminal: float
    lead: float
    price: float
    backoff: float
    reserve: float

    @classmethod
    def checked(cls, values: Mapping[str, Any], dt: float) -> Settings:
        found: dict[str, Any] = {name: checks.integer(name, values[name], 1, _MOST[name]) for name in _MOST}
        found["samples"] = LANES * math.ceil(found["samples"] / LANES)
        for name in ("lookahead", "spread", "temperature"):
            found[name] = checks.positive(name, values[name])
        for name in ("feedback", "effort", "terminal", "lead", "price", "backoff", "reserve"):
            found[name] = checks.positive(name, values[name], or_zero=True)
        if found["lookahead"] > MAX_PERIODS * dt:
            raise ValueError(f"lookahead must be at most {MAX_PERIODS:,} periods ({MAX_PERIODS * dt:g})")
        return cls(**found)

    def periods(self, dt: float) -> int:
        """How long a stage lasts."""
        return max(1, round(self.lookahead / (self.horizon * dt)))

    def stepping(self, plant: Plant) -> Stepping:
        return Stepping.over(plant, self.periods(plant.scenario.dt) * plant.scenario.dt / _SUBSTEP)


def usual_lookahead(plant: Plant) -> float:
    return min(_LOOKAHEAD * time_scale(plant), _longest(plant))


def _longest(plant: Plant) -> float:
    return min(plant.scenario.duration, MAX_PERIODS * plant.scenario.dt)


def candidates(plant: Plant, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """All the keywords, and then changes to them that are worth a rehearsal. `given` ones stay."""
    scenario, response, usual = plant.scenario, plant.timing.response_time, usual_lookahead(plant)
    samples = min(max(_SAMPLES_PER_INPUT * scenario.nu, _LEAST_SAMPLES), _MOST_SAMPLES)
    derived = {"samples": samples, "lookahead": usual, "terminal": response / 2, "lead": response / 4}
    first = _DEFAULTS | derived | dict(given)
    most = max(_MOST_SUBSTEPS, Settings.checked(first, scenario.dt).stepping(plant).substeps)
    changes: list[dict[str, Any]] = [
        {"lookahead": usual / 2},
        {"lookahead": min(3 * usual, _longest(plant))},
        {"feedback": 3.0},
        {"feedback": 0.0},
    ]
    if plant.limit_names or plant.input_limit_names:
        cautions = [{"price": 300.0, "backoff": 0.01}]
        if scenario.uncertainty.random:
            # Against a disturbance, a plan needs room for later steps to answer in.
            cautions = [{"backoff": 0.03, "reserve": 0.3}, *cautions, {"backoff": 0.1, "reserve": 1.0}]
        changes = cautions + changes
    found = [first]
    for change in changes:
        values = first | change | dict(given)
        if values != first and Settings.checked(values, scenario.dt).stepping(plant).substeps <= most:
            found.append({name: values[name] for name in change})
    return found
