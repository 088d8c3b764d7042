"""The contract of a controller, tried on one scenario. This runs inside a worker process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmark._running.workers import failures, scoring
from benchmark._running.workers.tasks import Task
from benchmark._warning_signs import warning_signs
from controllers import Controller, Unsupported
from controllers.blame import PLANT, PlantFailed
from controllers.rollout import BadAction, Played, Rollout
from controllers.user_code import describe_error
from envs import Scenario
from leaderboard.format.advice import WHAT_TO_TRY

PLANT_FAILED = "plant"
_KEEP_STATE_IN_SELF = (
    "Keep its state in self, not in the class or module, and draw random numbers from "
    "np.random.default_rng(seed), made in reset(seed)"
)
_CLEAR_IN_RESET = "In reset(self, seed=None), clear all that act changes and seed any random generator"


@dataclass(frozen=True)
class Finding:
    level: str  # ok, note, skip, plant or FAIL
    text: str


def examine(task: Task) -> list[Finding]:
    scenario = scoring.true_scenario(task.scenario, task.suite)
    try:
        controller, setup_seconds = scoring.build(task)
    except Unsupported as error:
        return [Finding("skip", f"it declines the scenario: {error}")]
    except (Exception, SystemExit) as error:
        advice = "To decline a scenario, raise controllers.Unsupported(reason)"
        return [Finding("FAIL", f"building it raised {describe_error(error)}. {advice}")]
    rollout = Rollout(scenario)
    try:
        first = rollout.run(controller)
        warnings = warning_signs(rollout, first, controller)
        findings = [
            Finding("ok", f"built in {1e3 * setup_seconds:.3g} ms"),
            Finding("ok", f"act gave {scenario.nu} finite number(s) in all {len(first.step_seconds)} steps"),
            _repeats(task, scenario, controller, first),
        ]
    except PlantFailed as error:
        return [Finding(PLANT_FAILED, str(error))]
    except BadAction as error:
        return [Finding("FAIL", f"{error}. Return a flat array of {scenario.nu} finite number(s)")]
    except (Exception, SystemExit) as error:
        advice = ". Define it as reset(self, seed=None)" if "reset()" in str(error) else ""
        return [
            Finding("FAIL", f"the episode raised {describe_error(error)}{advice}"),
            Finding("note", f"debug it with: {failures.repeat(task)} --pdb"),
        ]
    notes = [Finding("note", f"{warning}. {WHAT_TO_TRY[warning]}") for warning in warnings]
    return [*findings, _timing(scenario, first), *_behaviour(scenario, first), *notes]


def _repeats(task: Task, scenario: Scenario, controller: Controller, first: Played) -> Finding:
    # The harness seeds the global generators before it builds, so the new controller is tried that way.
    for again, subject, advice in (
        (scoring.build(task)[0], "a second, new controller", _KEEP_STATE_IN_SELF),
        (controller, "after reset it", _CLEAR_IN_RESET),
    ):
        second = Rollout(scenario, lateness=first.lateness).run(again)
        if second.plant_differs(first):
            return Finding(PLANT_FAILED, f"{PLANT} does not repeat itself. Draw from the seed of its reset")
        inputs = second.inputs[: len(first.inputs)]
        if len(differing := np.flatnonzero((inputs != first.inputs[: len(inputs)]).any(axis=1))):
            return Finding("FAIL", f"{subject} acts differently at {_time(scenario, differing[0])}. {advice}")
    return Finding("ok", "the same episode after reset, and from a new controller")


def _time(scenario: Scenario, steps: int) -> str:
    return f"t = {steps * scenario.dt:g} {scenario.time_unit}"


def _timing(scenario: Scenario, played: Played) -> Finding:
    median, p99 = 1e6 * np.percentile(played.step_seconds, [50, 99])
    period = 1e6 * scenario.period_seconds
    text = f"a step takes {median:,.1f} µs (p99 {p99:,.1f} µs) of a period of {period:,.0f} µs"
    if p99 <= period:
        return Finding("ok", text)
    return Finding("note", f"{text}, so it misses deadlines. Move what you can from act to __init__")


def _behaviour(scenario: Scenario, played: Played) -> list[Finding]:
    """How well it did. None of this is a breach of the contract."""
    metrics = played.metrics
    if metrics.diverged:
        result = Finding("note", f"the state left the workspace at {_time(scenario, len(played.inputs))}")
    elif metrics.violations:
        result = Finding("note", f"J_e {metrics.J_e:.4g}, unsafe in {metrics.violations} steps; try +shield")
    else:
        result = Finding("ok", f"J_e {metrics.J_e:.4g}, safe")
    fallbacks = played.solver_failures
    return [result, *([Finding("note", f"{fallbacks} step(s) fell back")] if fallbacks else [])]
