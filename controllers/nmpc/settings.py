"""NMPC's parameters: the paper's designs, and the candidates that are derived for any other plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from controllers.plant.analysis import Plant
from envs.scenarios import published_name
from envs.utils import checks
from envs.utils.types import Array

MAX_HORIZON = 500
MAX_PERIODS = 100_000  # of lookahead

_BACKOFF = 2e-3  # twice the shield's, which then has no cause to step in
_DEFAULTS = {"smoothing": 3e-3, "backoff": _BACKOFF}
# A norm is far steeper than a square at small errors, so it bears more weight on the input.
_EFFORT = {"quadratic": 1e-5, "norm": 1e-3}
_PUBLISHED: dict[str, dict[str, Any]] = {
    "mechanical": {"horizon": 6, "lookahead": 0.0},  # the paper's six periods
    "two-robots": {"lookahead": 1.0},  # stages of a longer plan can step over the other robot
}
_PUBLISHED_CHECK_SPACING = 0.005  # seconds, within a period; a stage has 3 to 10 checks

# In order of preference: the lookahead in time scales, the cost, and the back-off.
_LADDER = (
    (2.0, "norm", _BACKOFF),
    (4.0, "norm", _BACKOFF),
    (2.0, "quadratic", _BACKOFF),
    (1.0, "norm", _BACKOFF),
    (8.0, "norm", _BACKOFF),
    (4.0, "quadratic", 10 * _BACKOFF),
)
_HORIZONS = range(12, 41)
_LONGEST_STAGE = 1 / 7  # of the lookahead
_CHECKS = 3
_SUBSTEP = 1.5  # time constants of the fastest mode; RK4 is stable up to 2.8
_STIFF_SUBSTEPS = 4  # beyond this an implicit step is less work
_STIFF_STATES = 24  # beyond this its symbolic factorisation is not
_NUDGE = 1e-11


@dataclass(frozen=True)
class Settings:
    """The keywords of `NMPC` after defaults and checks, and how a stage is integrated."""

    horizon: int
    lookahead: float
    cost: str
    effort: float
    terminal: float
    lead: float
    smoothing: float
    backoff: float
    substeps: int
    checks: int  # the least number of points in a stage at which the constraints hold
    between_checks: bool  # whether they also allow for the dip between those points
    stiff: bool
    nudge: Array  # a stage starts this far from its state, because the slope of ‖x‖ is NaN at exactly zero


def stage_lengths(dt: float, horizon: int, lookahead: float) -> Array:
    """The first stage lasts one period, and the rest grow geometrically to span `lookahead`."""
    powers = np.arange(horizon)
    if horizon == 1 or lookahead <= horizon * dt * (1 + 1e-9):
        return np.full(horizon, dt)
    largest = (lookahead / dt) ** (1 / (horizon - 1))
    return dt * optimize.brentq(lambda ratio: dt * (ratio**powers).sum() - lookahead, 1, largest) ** powers


def time_scale(plant: Plant) -> float:
    """The longer of the times that the plant takes to respond, and to stop short of a constraint."""
    if published_name(plant.scenario):
        return plant.timing.response_time
    return max(plant.timing.response_time, plant.stopping.longest)


def candidates(plant: Plant, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The distinct, checked sets of keywords that agree with `given`. A published design has one."""
    scenario, scale = plant.scenario, time_scale(plant)
    if name := published_name(scenario):
        designs = [{"horizon": 12, "lookahead": 1.5 * scale, "cost": "quadratic"} | _PUBLISHED.get(name, {})]
        designs[0]["effort"] = _EFFORT["quadratic"]
    else:
        longest = min(scenario.duration, MAX_PERIODS * scenario.dt)
        designs = [
            {"lookahead": min(multiple * scale, longest), "cost": cost, "backoff": backoff}
            for multiple, cost, backoff in _LADDER
        ]
    response = plant.timing.response_time
    common = _DEFAULTS | {"terminal": response / 2, "lead": response / 4}
    found = [_checked(common | design | dict(given), scenario.dt) for design in designs]
    return [values for i, values in enumerate(found) if values not in found[:i]]


def _checked(values: dict[str, Any], dt: float) -> dict[str, Any]:
    checked: dict[str, Any] = {"cost": checks.choice("cost", values["cost"], ("quadratic", "norm"))}
    values = {"effort": _EFFORT[checked["cost"]]} | values
    for name in ("effort", "smoothing"):
        checked[name] = checks.positive(name, values[name])
    for name in ("lookahead", "terminal", "lead", "backoff"):
        checked[name] = checks.positive(name, values[name], or_zero=True)
    if checked["lookahead"] > MAX_PERIODS * dt:
        raise ValueError(f"lookahead must be at most {MAX_PERIODS:,} periods ({MAX_PERIODS * dt:g})")
    horizon = values["horizon"] if "horizon" in values else _horizon(dt, checked["lookahead"])
    return checked | {"horizon": checks.integer("horizon", horizon, 1, MAX_HORIZON)}


def _horizon(dt: float, lookahead: float) -> int:
    """The fewest stages of which none is a large part of the plan."""
    fine = (
        n for n in _HORIZONS if stage_lengths(dt, n, lookahead)[-1] <= max(_LONGEST_STAGE * lookahead, dt)
    )
    return next(fine, _HORIZONS[-1])


def settings_for(plant: Plant, values: Mapping[str, Any]) -> Settings:
    """Complete one of `candidates`."""
    scenario = plant.scenario
    longest = stage_lengths(scenario.dt, values["horizon"], values["lookahead"])[-1]
    if published_name(scenario):
        count = int(np.clip(round(scenario.dt / _PUBLISHED_CHECK_SPACING), 3, 10))
        substeps = plant.timing.substeps(longest)
        return Settings(
            **values, substeps=substeps, checks=count, between_checks=False, stiff=False, nudge=plant.nudge
        )
    substeps = plant.timing.substeps(longest / _SUBSTEP)
    stiff = substeps > _STIFF_SUBSTEPS and scenario.nx <= _STIFF_STATES
    # Bounded by the start as well, so that a state's size cannot move the plan however wrong it is.
    most = _NUDGE * np.maximum(np.abs(scenario.x0), 1.0)
    nudge = plant.nudge * np.minimum(1.0, most / np.abs(plant.nudge))
    return Settings(
        **values, substeps=substeps, checks=_CHECKS, between_checks=True, stiff=stiff, nudge=nudge
    )
