"""Which backups a scenario gets, and how much of each margin the shield keeps in hand.

Each backup is checked by simulation, from the start and from around it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.presets import preset
from controllers.shield import _policies
from controllers.shield._lookahead import Backup, Lookahead, Verdict
from controllers.shield._model import PeriodModel, is_timed
from controllers.shield._plan import Planner
from envs import Scenario
from envs.scenarios import NAMES
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array

_PAPER = {name: {"backups": "first", "plan": False, "integrator": "fixed"} for name in NAMES}
_MAX_LOOKAHEAD = 20_000  # periods
_GIVEN = "the given backup"
_MOST_BACKUPS = 3  # each costs a simulation at every step at which the earlier ones fail
_RESPONSES, _STOPS = 12, 6  # the look-ahead, in response times and in stopping times
_CREEP_PERIODS = 10  # at rest, the whole look-ahead moves the plant no further than this many periods may
# Further ahead than this many response times, or a stop, later steps will have answered a disturbance.
_DOUBTED_RESPONSES = 1
_SPREADS = (1, 3, 9)  # of the generic points about the start: a gentle manoeuvre, and harder ones
_AS_GOOD = 0.98  # of the best score; between such backups the firmer one wins
# Of what noise can do to a margin. The box around a noisy state smooths its jumps, while a filter's estimate
# is taken as it comes.
_NOISE_SHARE, _ESTIMATE_SHARE = 0.1, 1 / 3
_OUTLIER = 0.1  # of a margin's size: more noise than this says nothing of the other margins
_MOST_SPREAD = _OUTLIER / 4  # of a state's size, a quarter of which gives a margin its size
_NEWTON_STEPS = 20
_ON_THE_BOUNDARY = 1e-4  # of a margin's size


@dataclass
class Settings:
    """The keywords of `Shielded`, with the defaults of the derived design."""

    backoff: float = 1e-3
    backup: Callable[..., Any] | None = None
    plan: bool | None = None  # true, unless `backup` is safe alone
    lookahead: int | None = None  # in periods
    backups: str = "best"
    integrator: str = "adaptive"

    @classmethod
    def checked(cls, scenario: Scenario, design: str | None = None, **given: Any) -> Settings:
        stated = {name: value for name, value in given.items() if value is not None}
        settings = cls(**preset(design, scenario, _PAPER) | stated)
        settings.backoff = checks.positive("backoff", settings.backoff)
        checks.choice("backups", settings.backups, ("first", "best"))
        checks.choice("integrator", settings.integrator, ("fixed", "adaptive"))
        if settings.plan not in (None, True, False):
            raise ValueError(f"plan must be true or false, not {settings.plan!r}")
        if (span := settings.lookahead) is not None:
            settings.lookahead = round(checks.positive("lookahead", span) / (dt := scenario.dt))
            if not 2 <= settings.lookahead <= _MAX_LOOKAHEAD:
                raise ValueError(f"lookahead must be 2 to {_MAX_LOOKAHEAD:,} periods of {dt:g}, not {span:g}")
        return settings


@dataclass
class Design:
    ahead: Lookahead
    backups: list[Backup]
    hold: Backup  # keeps the input as it is
    planner: Planner | None
    notes: dict[str, str]


def design(plant: Plant, settings: Settings) -> Design:
    """The given backup alone, if it is safe and no plan is asked for; else the derived ones."""
    given, rejected = [], {}
    if settings.backup is not None:
        offered = {"t": plant.v[plant.model.clock]} if is_timed(plant) else {}
        feedback = trace_vector("backup", settings.backup, plant.x, size=plant.scenario.nu, **offered)
        given = [_policies.Policy(_GIVEN, feedback)]
    if given and not settings.plan:
        if alone := _alone(plant, settings, given.pop()):
            return alone
        rejected = {"rejected": f"{_GIVEN} is not safe from the start, so the shield uses its own"}
    made = None
    if settings.backups == "first" and settings.plan is False:
        made = _alone(plant, settings, next(_policies.candidates(plant)))
    made = made or _several(plant, settings, given)
    made.notes |= rejected
    return made


def _alone(plant: Plant, settings: Settings, policy: _policies.Policy) -> Design | None:
    watched = _policies.states_that_matter(plant, policy.feedback)
    sizes, (backoff, margin_sizes) = _policies.braking_scale(plant), _backoff(plant, settings.backoff)
    model = PeriodModel(plant, watched, sizes, margin_sizes, backoff, settings.integrator == "adaptive")
    periods = settings.lookahead or _policies.longest_stop(plant, policy.feedback)
    ahead = Lookahead(plant, model, periods, backoff, must_rest=True)
    backup = Backup(policy.name, model.policy(policy.feedback), ahead.nu)
    # One that stands still at the start may yet be meant to keep moving.
    tried = [_from(plant, ahead, backup, x, v) for x, v in _trial_points(plant)]
    if tried[0].least <= 0 and policy.name == _GIVEN:
        return None
    ahead.must_rest = all(verdict.ends_well for verdict in tried if verdict.least > 0)
    return _described(plant, model, ahead, [backup])


def _several(plant: Plant, settings: Settings, given: list[_policies.Policy]) -> Design:
    scenario, (backoff, margin_sizes) = plant.scenario, _backoff(plant, settings.backoff)
    policies = list(_policies.candidates(plant))
    # Any state may matter through a feedback, but not one that feeds nothing, such as a rotor's angle.
    rates = ca.jacobian_sparsity(plant.model.dynamics(plant.x, plant.u, plant.v), plant.x)
    watched = sorted({*rates.get_col(), *_policies.states_that_matter(plant, plant.u)})
    span = max(_RESPONSES * plant.timing.response_time, _STOPS * plant.stopping.longest)
    usual = min(round(span / scenario.dt), scenario.steps, _policies.MAX_PERIODS)
    periods = settings.lookahead or max(usual, _policies.MIN_PERIODS)
    sizes = plant.scales.state * _CREEP_PERIODS / periods
    model = PeriodModel(plant, watched, sizes, margin_sizes, backoff, settings.integrator == "adaptive")
    ahead = Lookahead(plant, model, periods, backoff, must_rest=False)
    doubted = max(_DOUBTED_RESPONSES * plant.timing.response_time, plant.stopping.longest) / scenario.dt
    ahead.doubted = min(ahead.doubted, math.ceil(doubted))
    backups = [Backup(policy.name, model.policy(policy.feedback), ahead.nu) for policy in policies]
    points = _trial_points(plant)
    scores = {b: sum(_from(plant, ahead, b, x, v).safe_for for x, v in points) for b in backups}
    chosen = [Backup(own.name, model.policy(own.feedback), ahead.nu) for own in given]
    chosen += backups[:1] if settings.backups == "first" else _ranked(scores)[:_MOST_BACKUPS]
    made = _described(plant, model, ahead, chosen)
    if settings.plan is not False:
        steerable = {b: scores[b] for b, policy in zip(backups, policies, strict=True) if policy.steerable}
        base = _ranked(steerable)[0]
        made.planner = Planner(ahead, "an optimised plan", base.policy, plant.scales.state)
        made.notes["plan"] = f"where these fail, optimised offsets to: {base.name}"
    return made


def _ranked(scores: dict[Backup, int]) -> list[Backup]:
    left, ranked = dict(scores), []
    while left:
        ranked.append(next(backup for backup in left if left[backup] >= _AS_GOOD * max(left.values())))
        del left[ranked[-1]]
    return ranked


def _trial_points(plant: Plant) -> list[tuple[Array, Array]]:
    scenario = plant.scenario
    points = [(scenario.x0, scenario.v0)]
    for k, (x, v, _) in enumerate(zip(*plant.generic_points, strict=True)):
        points.append((scenario.x0 + _SPREADS[k % len(_SPREADS)] * (x - scenario.x0), v))
    return points


def _from(plant: Plant, ahead: Lookahead, backup: Backup, x: Array, v: Array) -> Verdict:
    idle = np.nan_to_num((plant.scenario.idle_input(x) - plant.middle_input) / plant.scales.input)
    ahead.state[0], ahead.time[:] = x, v[-1]
    ahead.acting[:] = ahead.queue.inputs[:] = idle
    return ahead.judge(ahead.at_once, backup, floor=0.0)


def _described(plant: Plant, model: PeriodModel, ahead: Lookahead, backups: list[Backup]) -> Design:
    kind = "implicit" if model.stepping.implicit else "Runge–Kutta"
    steps = f"{model.steps} or more {kind}" if model.adaptive else f"{model.steps} {kind}"
    kept = ahead.backoff * model.margin_sizes
    amount = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (kept.min(), kept.max())))
    ending = "a backup must reach rest" if ahead.must_rest else "a backup must rest or be safe throughout"
    notes = {
        "backups": "; ".join(backup.name for backup in backups),
        "look-ahead": f"{ahead.periods} periods ({ahead.periods * plant.scenario.dt:.3g}), in which {ending}",
        "prediction": f"{steps} step(s) a period, each with {model.points} check(s) of the margins",
        "backoff": f"{amount} of each constraint's typical size",
    }
    return Design(ahead, backups, Backup("hold the input", model.policy(plant.u), ahead.nu), None, notes)


def _backoff(plant: Plant, least: float) -> tuple[float, Array]:
    """`(common, sizes)`: the shield divides each margin by its entry of `sizes`, and keeps `common` of all.

    Noise moves the margins from one step to the next, so more than `least` is kept in hand.
    """
    allowance = plant.noise_allowance(plant.x)
    if plant.input_limit_names:
        allowance = ca.vertcat(allowance, plant.input_noise_allowance(plant.x, plant.u, plant.v))
    at_start = plant.evaluate(allowance, plant.scenario.x0)
    noise = np.nan_to_num(at_start, posinf=0.0).ravel()
    if np.any(plant.scenario.uncertainty.estimate):
        share, noise = _ESTIMATE_SHARE, _noise_at_the_boundaries(plant, noise)
    else:
        # A margin such as 1 − x² may be flat at the start.
        share, noise = _NOISE_SHARE, np.maximum(noise, min(noise.max(), _OUTLIER))
    common = least + share * min(float(noise.max()), _OUTLIER)
    return common, (least + share * noise) / common


def _noise_at_the_boundaries(plant: Plant, otherwise: Array) -> Array:
    """At a point where each margin is zero, since a squared distance is far steeper from afar."""
    scenario, size, found = plant.scenario, plant.scales.state, otherwise.copy()
    # An error in a speed is soon one in a position, so no state counts as much better known than the worst.
    error = scenario.uncertainty.estimate
    error = np.maximum(error, size * min(np.max(error / size), _MOST_SPREAD))
    for i, limit in enumerate(ca.vertsplit(plant.limits(plant.x))):
        linearised = ca.Function("linearised", [plant.x, plant.v], [limit, ca.gradient(limit, plant.x)])
        x = scenario.x0 + size * np.cos(np.arange(scenario.nx)) / 100  # off any ridge
        for _ in range(_NEWTON_STEPS):
            value, slope = (part.full().ravel() for part in linearised(x, scenario.v0))
            if not 0 < (steepness := np.sum((slope * size) ** 2)) < np.inf:
                break
            if abs(value[0]) < _ON_THE_BOUNDARY:
                found[i] = np.sum(np.abs(slope) * error)
                break
            x = x - value * slope * size**2 / steepness
    return found
