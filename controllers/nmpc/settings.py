"""NMPC's parameters: the paper's designs, and the candidates that are derived for any other plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping
from envs.scenarios import published_name
from envs.utils import checks
from envs.utils.types import Array

MAX_HORIZON = 500
MAX_PERIODS = 100_000  # of lookahead

_BACKOFF = 2e-3  # twice the shield's, which then has no cause to step in
_DEFAULTS = {"smoothing": 3e-3, "backoff": _BACKOFF, "reserve": 0.0}
# A norm is far steeper than a square at small errors, so it bears more weight on the input.
_EFFORT = {"quadratic": 1e-5, "norm": 1e-3}
_PUBLISHED: dict[str, dict[str, Any]] = {
    "mechanical": {"horizon": 6, "lookahead": 0.0},  # the paper's six periods
    "two-robots": {"lookahead": 1.0},  # stages of a longer plan can step over the other robot
}
_PUBLISHED_CHECK_SPACING = 0.005  # seconds, within a period; a stage has 3 to 10 checks

_LOOKAHEAD = 2.0  # time scales
_LONGER = 3  # further lookaheads up to the whole episode, for internal dynamics that no time scale shows
_CAUTIOUS_BACKOFF = 10 * _BACKOFF
# Against a disturbance, a plan needs room for later steps to answer in, and gentler inputs.
_RESERVES = (0.2, 1.0)
_EFFORT_FACTORS = (1, 30, 1000)
_HORIZONS = range(12, 41)
_LONGEST_STAGE = 1 / 7  # of the lookahead
_CHECKS = 3
_SUBSTEP = 1.5  # time constants of the fastest mode; RK4 is stable up to 2.8
_MOST_SUBSTEPS = 8  # a longer lookahead that needs more takes too long to compile, and is not tried
_MAX_SUBSTEPS = 32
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
    reserve: float
    stepping: Stepping
    checks: int  # the least number of points in a stage at which the constraints hold
    between_checks: bool  # whether they also allow for the dip between those points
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
    """All the keywords, checked, and then changes to them that are worth a rehearsal. `given` ones stay."""
    scenario, scale, response = plant.scenario, time_scale(plant), plant.timing.response_time
    first: dict[str, Any] = _DEFAULTS | {"terminal": response / 2, "lead": response / 4}
    if name := published_name(scenario):
        first |= {
            "horizon": 12,
            "lookahead": 1.5 * scale,
            "cost": "quadratic",
            "effort": _EFFORT["quadratic"],
        }
        return [_checked(first | _PUBLISHED.get(name, {}) | dict(given), scenario.dt)]
    longest = min(scenario.duration, MAX_PERIODS * scenario.dt)
    usual = min(_LOOKAHEAD * scale, longest)
    first |= {"lookahead": usual, "cost": "norm"}
    growth = max(2.0, (longest / usual) ** (1 / _LONGER))
    found = [_checked(first | dict(given), scenario.dt)]
    changes = [{"lookahead": min(usual * growth**power, longest)} for power in (*range(1, _LONGER + 1), -0.5)]
    if scenario.uncertainty.random:
        changes = _cautions(plant, found[0]["effort"]) + changes
    else:
        changes.append({"backoff": _CAUTIOUS_BACKOFF})
    for change in changes:
        values = _checked(first | change | dict(given), scenario.dt)
        names = ("lookahead", "horizon") if "lookahead" in change else change
        candidate = {name: values[name] for name in names}
        costly = _stepping(plant, values).substeps > max(_MOST_SUBSTEPS, _stepping(plant, found[0]).substeps)
        if values != found[0] and candidate not in found and not costly:
            found.append(candidate)
    return found


def _cautions(plant: Plant, effort: float) -> list[dict[str, float]]:
    """Every pair, since neither a reserve nor gentler inputs may be of any use alone."""
    if not plant.scenario.constraint_names:
        return [{"effort": factor * effort} for factor in _EFFORT_FACTORS]
    return [
        {"backoff": _CAUTIOUS_BACKOFF, "reserve": reserve, "effort": factor * effort}
        for reserve in _RESERVES
        for factor in _EFFORT_FACTORS
    ]


def _checked(values: dict[str, Any], dt: float) -> dict[str, Any]:
    checked: dict[str, Any] = {"cost": checks.choice("cost", values["cost"], ("quadratic", "norm"))}
    values = {"effort": _EFFORT[checked["cost"]]} | values
    for name in ("effort", "smoothing"):
        checked[name] = checks.positive(name, values[name])
    for name in ("lookahead", "terminal", "lead", "backoff", "reserve"):
        checked[name] = checks.positive(name, values[name], or_zero=True)
    if checked["lookahead"] > MAX_PERIODS * dt:
        raise ValueError(f"lookahead must be at most {MAX_PERIODS:,} periods ({MAX_PERIODS * dt:g})")
    horizon = values["horizon"] if "horizon" in values else _horizon(dt, checked["lookahead"])
    checked["horizon"] = checks.integer("horizon", horizon, 1, MAX_HORIZON)
    checked["lookahead"] = max(checked["lookahead"], checked["horizon"] * dt)
    return checked


def _horizon(dt: float, lookahead: float) -> int:
    """The fewest stages of which none is a large part of the plan."""
    fine = (
        n for n in _HORIZONS if stage_lengths(dt, n, lookahead)[-1] <= max(_LONGEST_STAGE * lookahead, dt)
    )
    return next(fine, _HORIZONS[-1])


def _stepping(plant: Plant, values: Mapping[str, Any]) -> Stepping:
    longest = stage_lengths(plant.scenario.dt, values["horizon"], values["lookahead"])[-1]
    if published_name(plant.scenario):
        return Stepping(plant.timing.substeps(longest))
    stepping = Stepping.over(plant, longest / _SUBSTEP)
    return Stepping(min(stepping.substeps, _MAX_SUBSTEPS), stepping.implicit)


def settings_for(plant: Plant, values: Mapping[str, Any]) -> Settings:
    """Complete a full set of keywords."""
    scenario, stepping = plant.scenario, _stepping(plant, values)
    if published_name(scenario):
        count = int(np.clip(round(scenario.dt / _PUBLISHED_CHECK_SPACING), 3, 10))
        return Settings(**values, stepping=stepping, checks=count, between_checks=False, nudge=plant.nudge)
    # Bounded by the start as well, so that a state's size cannot move the plan however wrong it is.
    most = _NUDGE * np.maximum(np.abs(scenario.x0), 1.0)
    nudge = plant.nudge * np.minimum(1.0, most / np.abs(plant.nudge))
    return Settings(**values, stepping=stepping, checks=_CHECKS, between_checks=True, nudge=nudge)
