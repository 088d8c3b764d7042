"""NMPC's parameters: the paper's designs, and the candidates that are derived for any other plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from controllers.nmpc.relaxation import flat_inputs
from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping
from envs.scenarios import NAMES
from envs.symbolic.slopes import jacobian
from envs.utils import checks
from envs.utils.types import Array

MAX_HORIZON = 500
MAX_PERIODS = 100_000  # of lookahead

_BACKOFF = 2e-3  # twice the shield's, which then has no cause to step in
_DEFAULTS = {
    "cost": "norm",
    "smoothing": 3e-3,
    "backoff": _BACKOFF,
    "reserve": 0.0,
    "checks": 3,
    "dips": True,
    "substep": 1.5,  # time constants of the fastest mode
    "implicit": False,
    "relax": True,
    "converge": False,
    "nudge": 1e-11,  # so that a state's typical size cannot move the plan, however wrong it is
}
# A norm is far steeper than a square at small errors, so it bears more weight on the input.
_EFFORT = {"quadratic": 1e-5, "norm": 1e-3}

_SHORT_PLAN = {
    "horizon": 12,
    "lookahead": lambda plant: 1.5 * plant.timing.response_time,
    "cost": "quadratic",
    "effort": _EFFORT["quadratic"],
    "checks": lambda plant: int(np.clip(round(plant.scenario.dt / 0.005), 3, 10)),  # 5 ms apart
    "dips": False,
    "substep": 1.0,
    "nudge": 1.0,
    "rehearsal": False,
}
PAPER = dict.fromkeys(NAMES, _SHORT_PLAN)
PAPER["mechanical"] = _SHORT_PLAN | {"horizon": 6, "lookahead": 0.0}  # the paper's six periods
PAPER["two-robots"] = _SHORT_PLAN | {"lookahead": 1.0}  # a longer plan's stages can step over the other robot

_LOOKAHEAD = 2.0  # time scales
_LONGER = 3  # further lookaheads up to the whole episode, for internal dynamics that no time scale shows
_CAUTIOUS_BACKOFF = 10 * _BACKOFF
# Against a disturbance, a plan needs room for later steps to answer in, and gentler inputs.
_RESERVES = (0.2, 1.0)
_EFFORT_FACTORS = (1, 30, 1000)
_HORIZONS = range(12, 41)
_LONGEST_STAGE = 1 / 7  # of the lookahead
_MAX_CHECKS = 100
_MAX_ITERATIONS = 10_000
_MOST_SUBSTEPS = 8  # a longer lookahead that needs more takes too long to compile, and is not tried
_MAX_SUBSTEPS = 32
_WIDE_BACKOFFS = (_CAUTIOUS_BACKOFF, 3 * _CAUTIOUS_BACKOFF, 10 * _CAUTIOUS_BACKOFF)
_STABLE_STEP = 2.8  # of RK4, in time constants
_OFTEN = 0.25  # of the generic points


@dataclass(frozen=True)
class Settings:
    """The keywords of `NMPC` that state the problem, after defaults and checks."""

    horizon: int
    lookahead: float
    cost: str
    effort: float
    terminal: float
    lead: float
    smoothing: float
    backoff: float
    reserve: float
    checks: int  # the least number of points in a stage at which the constraints hold
    dips: bool  # whether they also allow for the dip between those points
    substep: float
    nudge: float
    implicit: bool
    relax: bool
    converge: bool
    sqp_iterations: int | None = None
    qp_iterations: int | None = None
    solver: str = "riccati"


class Budget(NamedTuple):
    """The most iterations in a step, of the SQP and of all its QPs. 0 leaves it to the solver."""

    sqp: int
    qp: int
    converge: bool = False  # whether to iterate as in the first step


def stage_lengths(dt: float, horizon: int, lookahead: float) -> Array:
    """The first stage lasts one period, and the rest grow geometrically to span `lookahead`."""
    powers = np.arange(horizon)
    if horizon == 1 or lookahead <= horizon * dt * (1 + 1e-9):
        return np.full(horizon, dt)
    largest = (lookahead / dt) ** (1 / (horizon - 1))
    return dt * optimize.brentq(lambda ratio: dt * (ratio**powers).sum() - lookahead, 1, largest) ** powers


def time_scale(plant: Plant) -> float:
    """The longer of the times that the plant takes to respond, and to stop short of a constraint."""
    return max(plant.timing.response_time, plant.stopping.longest)


def candidates(plant: Plant, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """All the keywords, checked, and then changes to them that are worth a rehearsal. `given` ones stay."""
    scenario, scale, response = plant.scenario, time_scale(plant), plant.timing.response_time
    first: dict[str, Any] = _DEFAULTS | {"terminal": response / 2, "lead": response / 4}
    longest = min(scenario.duration, MAX_PERIODS * scenario.dt)
    usual = min(_LOOKAHEAD * scale, longest)
    first |= {"lookahead": usual}
    growth = max(2.0, (longest / usual) ** (1 / _LONGER))
    found = [_checked(first | dict(given), scenario.dt)]
    changes = [{"lookahead": min(usual * growth**power, longest)} for power in (*range(1, _LONGER + 1), -0.5)]
    if scenario.uncertainty.random:
        changes = _cautions(plant, found[0]["effort"]) + changes
    else:
        changes.append({"backoff": _CAUTIOUS_BACKOFF})
    if stiffens(plant, _longest_stage(plant, found[0]), stepping(plant, found[0])):
        changes.insert(0, {"implicit": True})
    if flat_inputs(plant):
        changes.append({"relax": False})
    for change in changes:
        values = _checked(first | change | dict(given), scenario.dt)
        names = ("lookahead", "horizon") if "lookahead" in change else change
        candidate = {name: values[name] for name in names}
        costly = stepping(plant, values).substeps > max(_MOST_SUBSTEPS, stepping(plant, found[0]).substeps)
        if values != found[0] and candidate not in found and not costly:
            found.append(candidate)
    return found


def remedies(
    derived: Mapping[str, Any], chosen: Mapping[str, Any], given: Mapping[str, Any], unsafe: bool
) -> list[dict[str, Any]]:
    """Changes to the `chosen` keywords that cost time or tracking, and so must show a clear gain."""
    # Another lookahead may have won only because its plans converge sooner.
    changes = [{"converge": True}, {name: derived[name] for name in ("lookahead", "horizon")}]
    if unsafe:
        changes.append({"horizon": max(chosen["horizon"], _HORIZONS[-1])})
        changes += [{"backoff": backoff} for backoff in _WIDE_BACKOFFS]
    return [one for one in changes if one.keys().isdisjoint(given) and not one.items() <= chosen.items()]


def stiffens(plant: Plant, span: float, steps: Stepping) -> bool:
    """Whether steps that suit the plant at rest often blow up when it moves, as on a slow car's tyres."""
    if steps.implicit:
        return False
    slopes = plant.sample(jacobian(plant.rate, plant.x)).reshape(-1, plant.scenario.nx, plant.scenario.nx)
    decays = -np.linalg.eigvals(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)).real.min(axis=1)
    return bool(np.quantile(decays, 1 - _OFTEN) * span / steps.substeps > _STABLE_STEP)


def _cautions(plant: Plant, effort: float) -> list[dict[str, float]]:
    """Every pair, since neither a reserve nor gentler inputs may be of any use alone."""
    if not (plant.scenario.constraint_names or plant.input_limit_names):
        return [{"effort": factor * effort} for factor in _EFFORT_FACTORS]
    return [
        {"backoff": _CAUTIOUS_BACKOFF, "reserve": reserve, "effort": factor * effort}
        for reserve in _RESERVES
        for factor in _EFFORT_FACTORS
    ]


def _checked(values: dict[str, Any], dt: float) -> dict[str, Any]:
    checked: dict[str, Any] = {"cost": checks.choice("cost", values["cost"], ("quadratic", "norm"))}
    values = {"effort": _EFFORT[checked["cost"]]} | values
    for name in ("effort", "smoothing", "substep"):
        checked[name] = checks.positive(name, values[name])
    for name in ("lookahead", "terminal", "lead", "backoff", "reserve", "nudge"):
        checked[name] = checks.positive(name, values[name], or_zero=True)
    checked |= {name: bool(values[name]) for name in ("dips", "implicit", "relax", "converge")}
    checked["checks"] = checks.integer("checks", values["checks"], 3, _MAX_CHECKS)
    for name in ("sqp_iterations", "qp_iterations"):
        if name in values:
            checked[name] = checks.integer(name, values[name], 1, _MAX_ITERATIONS)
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


def _longest_stage(plant: Plant, values: Mapping[str, Any]) -> float:
    return float(stage_lengths(plant.scenario.dt, values["horizon"], values["lookahead"])[-1])


def stepping(plant: Plant, values: Mapping[str, Any]) -> Stepping:
    """How every stage is integrated, which the longest decides."""
    steps = Stepping.over(plant, _longest_stage(plant, values) / values["substep"])
    return Stepping(min(steps.substeps, _MAX_SUBSTEPS), steps.implicit or values["implicit"])
