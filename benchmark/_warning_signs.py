"""Signs that an episode's score should not be trusted at a glance: its row's `warnings`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from benchmark._lingering import lingering
from controllers import Controller, Wrapper
from controllers.rehearsal import found_no_safe_design
from controllers.rollout import Played, Rollout
from envs import Scenario, suites
from envs.physics.truths import PlantError
from envs.rendering.signals import outputs_at
from envs.stresses import untimed
from envs.utils.types import Array
from leaderboard.format import advice

# Shares of an episode's steps. Sound solvers fall back on up to 1% of them under the stress suites.
_MANY_STEPS = 0.05
_NEARLY_ALL_STEPS = 0.9

_NO_GAIN = 0.95  # of the idle input's J_e
_SHIELD_KEEPS = 0.5  # of its J_e: if a safe run without it has less, the shield costs most of the tracking
_STILL = 0.05  # how far the outputs may move, as a share of the mean error, and still count as standing
_FAR = 5.0  # times the span of the task's starts and targets
_LOOKS = 20  # at an episode's samples, evenly spaced


def warning_signs(rollout: Rollout, played: Played, controller: object) -> list[str]:
    """The warnings of a finished episode, in the words of `leaderboard.format.advice`."""
    scenario, steps = rollout.scenario, len(played.step_seconds)
    away = played.metrics.diverged or _ends_far_away(scenario, played)
    idle = not away and _achieves_nothing(scenario, rollout.draw, played)
    shield = wrapper_columns(controller)
    # A shield that kept the episode safe has made up for the design inside it.
    saved = "shield_interventions" in shield and not played.metrics.violations and not played.metrics.diverged
    signs = {
        advice.RUNS_AWAY: away,
        advice.NO_BETTER_THAN_IDLE: idle,
        **({} if away or idle else _lingering_error(scenario, rollout.draw, played)),
        advice.NO_SAFE_DESIGN: not saved and found_no_safe_design(controller),
        advice.FALLS_BACK: played.solver_failures > _MANY_STEPS * steps,
        advice.BUSY: played.busy,
    }
    if "shield_interventions" in shield:
        signs[advice.OVERRULED] = shield["shield_interventions"] >= _NEARLY_ALL_STEPS * steps
        harmless = 0 if played.metrics.violations else _MANY_STEPS * steps
        signs[advice.NO_BACKUP] = shield["shield_failures"] > harmless
        signs[advice.LEFT_THE_MODEL] = _left_the_model(controller)
        signs[advice.SHIELD_COSTS] = bool(shield["shield_interventions"]) and _does_better_unshielded(
            rollout, played, controller
        )
    if played.solver_failures and isinstance(cause := getattr(controller, "first_failure", None), str):
        signs[f"{advice.SOLVE_FAILED}: {cause}"] = bool(cause)
    return [warning for warning, found in signs.items() if found]


def wrapper_columns(controller: object) -> dict[str, Any]:
    return controller.columns() if isinstance(controller, Wrapper) else {}


def _left_the_model(controller: object) -> bool:
    inner = controller.controller if isinstance(controller, Wrapper) else None
    return getattr(controller, "left_the_model", None) is True or (
        inner is not None and _left_the_model(inner)
    )


def _does_better_unshielded(rollout: Rollout, played: Played, shielded: object) -> bool:
    """Whether a copy of what the shield wraps is safe in this episode, with far less error."""
    scenario, bound = rollout.scenario, played.metrics.J_e * _SHIELD_KEEPS
    outermost = isinstance(shielded, Wrapper) and hasattr(shielded, "left_the_model")
    if not outermost or played.lateness is not None or bound <= scenario.tolerance * scenario.duration / 2:
        return False
    again = Rollout(scenario, draw=rollout.draw)
    again.controller_seed = rollout.controller_seed
    try:
        scores = again.stretches(copy.deepcopy(vars(shielded)["controller"]), -(-scenario.steps // _LOOKS))
        return all(so_far.J_e <= bound and not (so_far.violations or so_far.diverged) for so_far in scores)
    except Exception:  # it cannot be copied, or fails where the shield did not let it go
        return False


def _lingering_error(scenario: Scenario, draw: suites.Draw, played: Played) -> dict[str, bool]:
    if played.metrics.J_e <= scenario.tolerance * scenario.duration / 2:
        return {}
    model, (x, v) = scenario.model, scenario.split(played.states)
    parameters = draw.hidden.get("parameters") if model.varied_output else None
    errors = model.error.at_each(x, v) if parameters is None else model.varied_error.at_each(x, v, parameters)
    kind = lingering(scenario, played.states, played.inputs, errors)
    return {kind: True} if kind else {}


def _ends_far_away(scenario: Scenario, played: Played) -> bool:
    first, last = (np.linalg.norm(scenario.model.error(*scenario.split(played.states[k]))) for k in (0, -1))
    span = max(float(np.linalg.norm(scenario.scales.output)), float(first))
    if max(float(last), played.metrics.J_e / scenario.duration) <= _FAR * span:
        return False
    # A wide swerve that comes back is no flight, however small the task's span.
    errors = np.linalg.norm(scenario.model.error.at_each(*scenario.split(played.states)), axis=1)
    return not errors[-len(errors) // 4 :].max() < errors.max() / 2


def _achieves_nothing(scenario: Scenario, draw: suites.Draw, played: Played) -> bool:
    mean_error = played.metrics.J_e / scenario.duration
    if mean_error <= scenario.tolerance:
        return False
    # An idle input that drops the plant is easily beaten, as by hovering on the spot.
    try:
        return _stands_still(scenario, draw, played, mean_error) or _idling_does_as_well(
            scenario, draw, played
        )
    except PlantError:  # under the idle input, which is no fault of this episode
        return False


def _stands_still(scenario: Scenario, draw: suites.Draw, played: Played, mean_error: float) -> bool:
    """An output of time moves by itself, so it is compared with that of a plant that stays at its start."""
    x, v = scenario.split(played.states[:: -max(1, len(played.states) // _LOOKS)])
    moved = outputs_at(scenario, x, v, draw) - outputs_at(scenario, draw.x0, v, draw)
    return bool((np.linalg.norm(moved, axis=1) < _STILL * mean_error).all())


def _idling_does_as_well(scenario: Scenario, draw: suites.Draw, played: Played) -> bool:
    """In safety too: a controller that gives up tracking to keep clear of harm is doing its job."""
    idle, rollout = _Idle(scenario), Rollout(untimed(scenario), draw=draw)
    idle.u = scenario.idle_input(draw.x0)
    bound, is_safe = played.metrics.J_e / _NO_GAIN, not played.metrics.violations
    # Each figure only grows, so beside a good controller this ends early.
    return not any(
        not so_far.J_e <= bound or so_far.diverged or (is_safe and so_far.violations)
        for so_far in rollout.stretches(idle, -(-scenario.steps // _LOOKS))
    )


class _Idle(Controller):
    u: Array

    def act(self, obs: Array) -> Array:
        return self.u
