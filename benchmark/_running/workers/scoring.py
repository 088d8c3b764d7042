"""From one task to one row. This runs inside a worker process."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import importlib
import os
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmark._recording import record_played
from benchmark._running.fingerprints.dependencies import Dependencies
from benchmark._running.workers import failures
from benchmark._running.workers.tasks import ControllerSource, Outcome, ScenarioSource, Task, users_targets
from benchmark._warning_signs import warning_signs, wrapper_columns
from controllers import Controller, Unsupported, registry
from controllers.blame import PlantFailed
from controllers.catalogue import CONTROLLER, POLICY_SUFFIXES, WRAPPER
from controllers.observing import refuse_if_blind
from controllers.rollout import BadAction, Played, Rollout, controller_seed, seed_global_generators
from controllers.text import ControllerText, parse
from controllers.user_code import describe_error
from envs import Scenario, suites
from envs.scenarios import in_force
from envs.utils.digests import file_digest
from envs.utils.types import Array
from leaderboard import trajectories
from leaderboard.format import advice, lateness
from leaderboard.format.columns import LATENESS, start_cell

# Found once, so that a file that is edited during the run cannot change the code under it.
_builder = functools.cache(registry.builder)
# The built-in controller that last ran here, and the seconds that its setup took, by `Task.setup`.
_kept: dict[tuple[str, str, str], tuple[Controller, float]] = {}
# What a method would otherwise import, and perhaps compile, while it is first built.
_DEFAULT_SOLVERS = {"nmpc": ("controllers.nmpc._stagewise.sqp",), "cbf-qp": ("osqp",)}


def prefer_neighbours(target: str) -> None:
    """A user's file imports from its own folder, then from the working directory, however we were started."""
    file, here = target.rpartition(":")[0], os.getcwd()
    if file.endswith(".py"):
        sys.path += [] if here in sys.path else [here]
        folder = str(Path(file).resolve().parent)
        if folder not in sys.path[: sys.path.index(here) + 1]:
            sys.path.insert(sys.path.index(here), folder)


def import_controller(text: str) -> None:
    """Import and compile whatever the controller is made of, so that no timing or timeout counts it."""
    parsed = parse(text)
    for target in users_targets(text):
        prefer_neighbours(target)
    _builder(text)
    if parsed.target in CONTROLLER.built_in:
        method = parsed.target.removesuffix("-tuned")
        registry.resolve(method)
        for module in _DEFAULT_SOLVERS.get(method, ()):
            importlib.import_module(module)


def load(controller: ControllerSource) -> None:
    """Make this process ready for a controller's episodes."""
    reach(controller.needs)
    if controller.pickled is None:
        import_controller(controller.text)
        return
    try:
        pickle.loads(controller.pickled)
    except Exception as error:
        raise ValueError(f"cannot load it in a worker process: {describe_error(error)}") from error


def reach(needs: Dependencies) -> None:
    """Let imports find the user's code, if it is still what was fingerprinted."""
    for file, digest in needs.files.items():
        if file not in needs.unknown and file_digest(file) != digest:
            raise ValueError(f"{file} changed during the run. Run the same command again")
    _import_from(needs)


def _import_from(needs: Dependencies) -> None:
    """Let imports find the modules that the fingerprint covers. Libraries keep their precedence."""
    sys.path += [folder for folder in needs.folders if folder not in sys.path]


@functools.lru_cache(maxsize=8)
def _for_the_simulator(pickled: bytes) -> Scenario:
    return pickle.loads(pickled)


def true_scenario(source: ScenarioSource, suite: str) -> Scenario:
    """The copy that is simulated and scored. No controller ever sees it."""
    _import_from(source.needs)
    return in_force(_for_the_simulator(source.pickled), suite)


def _for_a_controller(task: Task) -> Scenario:
    """A copy to itself, without what it is not told."""
    return in_force(pickle.loads(task.scenario.pickled), task.suite).as_told()


def build(task: Task) -> tuple[Controller, float]:
    """A new controller, and the seconds that its setup took."""
    scenario, source = _for_a_controller(task), task.controller
    make = _builder(source.text) if source.pickled is None else pickle.loads(source.pickled)
    seed_global_generators(controller_seed(task.seed, task.episode))
    began = time.perf_counter()
    controller = make(scenario)
    seconds = time.perf_counter() - began
    if not callable(getattr(controller, "act", None)):
        raise TypeError(f"{source.name} gave {controller!r:.80}, which has no act(obs) method")
    refuse_if_blind(controller, scenario)
    return controller, seconds


def prepare(task: Task) -> None:
    """Do our own derivations for this scenario and suite, so that an episode's timeout does not count them.

    Whatever goes wrong here goes wrong again in the episode, whose row then tells of it.
    """
    source = task.controller
    with contextlib.suppress(Exception):
        true_scenario(task.scenario, task.suite)
        if source.built_in:
            _kept[task.setup] = _controller_for(task)
        elif source.pickled is None:
            # A first setup rehearses, and leaves its choice in the cache.
            _builder(our_parts(source.text))(_for_a_controller(task))


def our_parts(text: str) -> str:
    """The text without the user's wrappers, and with a blank controller in place of a user's."""
    parsed = parse(text)
    stack = [part for part in parsed.stack if part.name in WRAPPER.built_in]
    if parsed.target in CONTROLLER.built_in or parsed.target.endswith(POLICY_SUFFIXES):
        return str(dataclasses.replace(parsed, stack=tuple(stack)))
    return str(ControllerText("controllers:Controller", stack=stack))


def _controller_for(task: Task) -> tuple[Controller, float]:
    """A built-in controller is as good as new after `reset`, which tests hold it to. A user's is new."""
    kept = _kept.get(task.setup)
    _kept.clear()
    return kept or build(task)


def score(task: Task) -> Outcome:
    """The task's row, whatever the controller raises."""
    scenario, controller = true_scenario(task.scenario, task.suite), None
    rollout = Rollout(scenario, task.seed, task.episode, lateness=task.lateness)
    seed_global_generators(rollout.controller_seed)  # for a truth, even if no controller is built
    try:
        controller, setup_seconds = _controller_for(task)
        actor: Any = _Nudged(controller, task.nudge) if task.nudge else controller
        played = rollout.run(actor, signals=bool(task.metrics))
        row = _measured(task, scenario, played) | wrapper_columns(controller) | _to_repeat(rollout)
        row |= {"setup_s": setup_seconds, "warnings": advice.join(warning_signs(rollout, played, controller))}
    except BaseException as error:
        return Outcome(_failed(task, error, rollout, built=controller is not None) | _to_repeat(rollout))
    if task.controller.built_in:
        _kept[task.setup] = controller, setup_seconds
    trajectory = frame = None
    if task.keep_trajectory:
        trajectory = trajectories.build(scenario, played.states, played.inputs, rollout.draw).to_bytes()
    if task.metrics and row["status"] == "ok":
        frame = pickle.dumps(record_played(scenario, played, rollout.draw).frame())
    return Outcome(row, trajectory, frame=frame)


def _to_repeat(rollout: Rollout) -> dict[str, str]:
    late = rollout.lateness
    return _drawn(rollout.draw) | ({} if late is None else {LATENESS: lateness.to_cell(late)})


def _drawn(draw: suites.Draw) -> dict[str, str]:
    return {"draw": draw.label, "x0": start_cell(draw.x0)}


def _failed(task: Task, error: BaseException, rollout: Rollout, *, built: bool) -> dict[str, Any]:
    if isinstance(error, PlantFailed):
        return task.row("error", failures.explain(str(error), error.__cause__ or error, rollout))
    if isinstance(error, SystemExit):
        return task.row(
            "crashed", failures.explain(f"it called exit: {describe_error(error)}", error, rollout)
        )
    if isinstance(error, Unsupported) and not built:
        return task.row("unsupported", failures.short(str(error)))
    refused = isinstance(error, ValueError) and not built and task.controller.built_in
    cause = error.cause if isinstance(error, BadAction) else str(error) if refused else describe_error(error)
    return task.row("error", failures.explain(cause, error, rollout))


def draw_of(task: Task) -> dict[str, str]:
    """The `draw` and `x0` of a row whose process was lost."""
    scenario = true_scenario(task.scenario, task.suite)
    return _drawn(suites.numbered_draw(scenario, task.seed, task.episode))


def period_of(task: Task) -> float:
    return true_scenario(task.scenario, task.suite).period_seconds


class _Nudged:
    """A controller whose observations are off by about as much as rounding, in double or single precision."""

    def __init__(self, controller: Controller, number: int) -> None:
        self._controller = controller
        self._size = (1e-13, 1e-10, 1e-7)[number % 3]
        self._rng = np.random.default_rng(number)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._controller, name)

    def act(self, obs: Array) -> Array:
        return self._controller.act(obs * (1 + self._size * self._rng.uniform(-1, 1, len(obs))))


def _measured(task: Task, scenario: Scenario, played: Played) -> dict[str, Any]:
    metrics, seconds = played.metrics, played.step_seconds
    # As np.percentile has them, at a fifth of its cost.
    median, p99 = np.interp([0.5, 0.99], np.linspace(0, 1, len(seconds)), np.sort(seconds))
    shared = {
        "violations": metrics.violations,
        "violation_time": metrics.violation_time,
        "min_margin": metrics.min_margin,
        "solver_failures": played.solver_failures,
        "reset_s": played.reset_seconds,
        "compute_s": float(seconds.sum()),
        "step_us_p50": round(1e6 * float(median), 3),
        "step_us_p99": round(1e6 * float(p99), 3),
        "deadline_misses": int(np.count_nonzero(played.lateness or seconds > scenario.period_seconds)),
    }
    if metrics.diverged:
        # The integrals of a shortened episode would look better than those of a whole one.
        when = f"t = {len(played.inputs) * scenario.dt:g} {scenario.time_unit}"
        return task.row("diverged", f"the state left the workspace at {when}") | shared
    if not np.isfinite(metrics.J_e):
        return task.row("diverged", "the tracking error is not finite") | shared
    scores = {
        "J_e": metrics.J_e,
        "J": metrics.J,
        "effort": metrics.effort,
        "settle_time": metrics.settle_time,
    }
    return task.row("ok") | scores | shared
