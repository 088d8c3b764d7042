"""Which backups a scenario gets. Each is checked by simulation, from the start and from around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.shield import _policies
from controllers.shield._backoff import Backoff
from controllers.shield._lookahead import Backup, Lookahead, Verdict
from controllers.shield._model import PeriodModel
from controllers.shield._plan import Planner
from envs.scenarios import published_name
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Array

_GIVEN = "the given backup"
_MOST_BACKUPS = 3  # each costs a simulation at every step at which the earlier ones fail
_RESPONSES, _STOPS = 12, 6  # the look-ahead, in response times and in stopping times
_CREEP_PERIODS = 10  # at rest, the whole look-ahead moves the plant no further than this many periods may
# Further ahead than this many response times, or a stop, later steps will have answered a disturbance.
_DOUBTED_RESPONSES = 1
# Of the present margin. Under a random delay, a loop that may spend all of it overshoots in mixed timings.
_JITTER_RESERVE = 0.3
_SPREADS = (1, 3, 9)  # of the generic points about the start: a gentle manoeuvre, and harder ones
_AS_GOOD = 0.98  # of the best score; between such backups the firmer one wins


@dataclass
class Design:
    ahead: Lookahead
    backups: list[Backup]
    hold: Backup  # keeps the input as it is
    planner: Planner | None
    notes: dict[str, str]


def design(
    plant: Plant, backoff: Backoff, given: Callable[..., Any] | None, plan: bool | None, periods: int | None
) -> Design:
    """One backup alone if it is the user's or the paper's five's, and is safe; else the best of several."""
    own = None
    if given is not None:
        timed = plant.model.timed_dynamics or plant.model.timed_margins
        offered = {"t": plant.v[plant.model.clock]} if timed else {}
        feedback = trace_vector("backup", given, plant.x, size=plant.scenario.nu, **offered)
        own = _policies.Policy(_GIVEN, feedback)
    elif published_name(plant.scenario):
        own = next(_policies.candidates(plant))
    if own is None or plan:
        return _several(plant, backoff, own, plan is not False, periods)
    if alone := _alone(plant, backoff, own, periods):
        return alone
    several = _several(plant, backoff, None, plan is not False, periods)
    several.notes["rejected"] = f"{own.name} is not safe from the start, so the shield uses its own"
    return several


def _alone(plant: Plant, backoff: Backoff, policy: _policies.Policy, periods: int | None) -> Design | None:
    watched = _policies.states_that_matter(plant, policy.feedback)
    model = PeriodModel(plant, watched, _policies.braking_scale(plant), backoff.sizes)
    periods = periods or _policies.longest_stop(plant, policy.feedback)
    ahead = Lookahead(plant, model, periods, backoff.common, must_rest=True)
    backup = Backup(policy.name, model.policy(policy.feedback), ahead.nu)
    verdict = _from(plant, ahead, backup, plant.scenario.x0, plant.scenario.v0)
    if verdict.least <= 0 and policy.name == _GIVEN:
        return None
    # One that stands still at the start may yet be meant to keep moving.
    points = _trial_points(plant)[: 1 if published_name(plant.scenario) else None]
    tried = [_from(plant, ahead, backup, x, v) for x, v in points]
    ahead.must_rest = all(verdict.ends_well for verdict in tried if verdict.least > 0)
    ahead.reserve = _JITTER_RESERVE if ahead.must_rest and plant.scenario.uncertainty.jitter else 0.0
    return Design(ahead, [backup], _holding(plant, model), None, _notes(plant, model, ahead, [backup]))


def _several(
    plant: Plant, backoff: Backoff, own: _policies.Policy | None, plan: bool, periods: int | None
) -> Design:
    scenario = plant.scenario
    policies = list(_policies.candidates(plant))
    # Any state may matter through a feedback, but not one that feeds nothing, such as a rotor's angle.
    rates = ca.jacobian_sparsity(plant.model.dynamics(plant.x, plant.u, plant.v), plant.x)
    watched = sorted({*rates.get_col(), *_policies.states_that_matter(plant, plant.u)})
    span = max(_RESPONSES * plant.timing.response_time, _STOPS * plant.stopping.longest)
    usual = min(round(span / scenario.dt), scenario.steps, _policies.MAX_PERIODS)
    periods = periods or max(usual, _policies.MIN_PERIODS)
    model = PeriodModel(plant, watched, plant.scales.state * _CREEP_PERIODS / periods, backoff.sizes)
    ahead = Lookahead(plant, model, periods, backoff.common, must_rest=False)
    doubted = max(_DOUBTED_RESPONSES * plant.timing.response_time, plant.stopping.longest) / scenario.dt
    ahead.doubted = min(ahead.doubted, math.ceil(doubted))
    backups = [Backup(policy.name, model.policy(policy.feedback), ahead.nu) for policy in policies]
    points = _trial_points(plant)
    scores = {b: sum(_from(plant, ahead, b, x, v).safe_for for x, v in points) for b in backups}
    chosen = _ranked(scores)[:_MOST_BACKUPS]
    if own is not None and own.name == _GIVEN:
        chosen.insert(0, Backup(own.name, model.policy(own.feedback), ahead.nu))
    notes, planner = _notes(plant, model, ahead, chosen), None
    if plan:
        base = _ranked(
            {b: scores[b] for b, policy in zip(backups, policies, strict=True) if policy.steerable}
        )[0]
        planner = Planner(ahead, "an optimised plan", base.policy, plant.scales.state)
        notes["plan"] = f"where these fail, optimised offsets to: {base.name}"
    return Design(ahead, chosen, _holding(plant, model), planner, notes)


def _ranked(scores: dict[Backup, int]) -> list[Backup]:
    left, ranked = dict(scores), []
    while left:
        ranked.append(next(backup for backup in left if left[backup] >= _AS_GOOD * max(left.values())))
        del left[ranked[-1]]
    return ranked


def _holding(plant: Plant, model: PeriodModel) -> Backup:
    return Backup("hold the input", model.policy(plant.u), plant.scenario.nu)


def _trial_points(plant: Plant) -> list[tuple[Array, Array]]:
    scenario = plant.scenario
    points = [(scenario.x0, scenario.v0)]
    for k, (x, v, _) in enumerate(zip(*plant.generic_points, strict=True)):
        points.append((scenario.x0 + _SPREADS[k % len(_SPREADS)] * (x - scenario.x0), v))
    return points


def _from(plant: Plant, ahead: Lookahead, backup: Backup, x: Array, v: Array) -> Verdict:
    idle = np.nan_to_num((plant.scenario.idle_input(x) - plant.middle_input) / plant.scales.input)
    ahead.state[0], ahead.time[:] = x, v[-1]
    ahead.acting[:] = ahead.inputs[:] = idle
    return ahead.judge(ahead.at_once, backup, floor=0.0)


def _notes(plant: Plant, model: PeriodModel, ahead: Lookahead, backups: list[Backup]) -> dict[str, str]:
    kind = "implicit" if model.stepping.implicit else "Runge–Kutta"
    steps = f"{model.steps} or more {kind}" if model.adaptive else f"{model.steps} {kind}"
    kept = ahead.backoff * model.margin_sizes
    amount = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (kept.min(), kept.max())))
    ending = "a backup must reach rest" if ahead.must_rest else "a backup must rest or be safe throughout"
    return {
        "backups": "; ".join(backup.name for backup in backups),
        "look-ahead": f"{ahead.periods} periods ({ahead.periods * plant.scenario.dt:.3g}), in which {ending}",
        "prediction": f"{steps} step(s) a period, each with {model.points} check(s) of the margins",
        "backoff": f"{amount} of each constraint's typical size",
    }
