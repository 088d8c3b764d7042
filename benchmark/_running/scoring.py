"""From one task to one row. This runs inside a worker process."""

from __future__ import annotations

import functools
import importlib
import os
import pickle
import random
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmark._running.dependencies import Dependencies, file_digest
from benchmark._running.tasks import ControllerSource, Outcome, ScenarioSource, Task
from benchmark.episode import BadAction, Played, controller_seed, count, play
from controllers import Controller, Unsupported, registry
from controllers.text import parse
from controllers.user_code import describe_error
from envs import Scenario
from envs.scenarios import in_force
from envs.utils.types import Array
from leaderboard import trajectories

_MAX_MESSAGE = 1000
# What a method would otherwise import, and perhaps compile, while it is first built.
_DEFAULT_SOLVERS = {"nmpc": "controllers.nmpc._sqp", "cbf-qp": "osqp"}


def prefer_neighbours(target: str) -> None:
    """A user's file imports from its own folder, then from the working directory, however we were started."""
    file, here = target.rpartition(":")[0], os.getcwd()
    if file.endswith(".py"):
        sys.path += [] if here in sys.path else [here]
        sys.path.insert(sys.path.index(here), str(Path(file).resolve().parent))


@functools.cache
def _factory(text: str) -> Callable[..., Controller]:
    """Found once, so that a file that is edited during the run cannot change the code under it."""
    return registry.resolve(text)[0]


def _from_text(text: str, scenario: Scenario) -> Controller:
    parsed = parse(text)  # anew, because a controller may change a list that it is given
    controller = _factory(text)(scenario, **parsed.parameters)
    return sys.modules["controllers.shield"].Shielded(controller, scenario) if parsed.shielded else controller


def import_controller(text: str) -> None:
    """Import and compile whatever the controller is made of, so that no timing or timeout counts it."""
    parsed = parse(text)
    prefer_neighbours(parsed.target)
    _factory(text)
    if parsed.target in registry.BUILT_IN:
        method = parsed.target.removesuffix("-tuned")
        registry.resolve(method)
        if method in _DEFAULT_SOLVERS:
            importlib.import_module(_DEFAULT_SOLVERS[method])
    if parsed.shielded:
        importlib.import_module("controllers.shield")


def load(controller: ControllerSource) -> None:
    """Make this process ready for a controller's episodes."""
    for file, digest in controller.needs.files.items():
        if file_digest(file) != digest:
            raise ValueError(f"{file} changed during the run. Run the same command again")
    _import_from(controller.needs)
    if controller.pickled is None:
        import_controller(controller.text)
        return
    try:
        pickle.loads(controller.pickled)
    except Exception as error:
        raise ValueError(f"cannot load it in a worker process: {describe_error(error)}") from error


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


def build(task: Task) -> tuple[Controller, float]:
    """A new controller with a copy of the scenario to itself, and the seconds that its setup took."""
    scenario = in_force(pickle.loads(task.scenario.pickled), task.suite)
    source = task.controller
    make = (
        functools.partial(_from_text, source.text) if source.pickled is None else pickle.loads(source.pickled)
    )
    seed_global_generators(controller_seed(task.seed, task.episode))
    began = time.perf_counter()
    controller = make(scenario)
    seconds = time.perf_counter() - began
    if not callable(getattr(controller, "act", None)):
        raise TypeError(f"{source.name} gave {controller!r:.80}, which has no act(obs) method")
    return controller, seconds


def seed_global_generators(seed: int) -> None:
    """A controller that draws from them must not depend on the episodes that ran before it."""
    random.seed(seed)
    np.random.seed(seed)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


def score(task: Task) -> Outcome:
    """The task's row, whatever the controller raises."""
    scenario = true_scenario(task.scenario, task.suite)
    controller = None
    try:
        controller, setup_seconds = build(task)
        actor: Any = _Nudged(controller, task.nudge) if task.nudge else controller
        played = play(scenario, actor, seed=task.seed, episode=task.episode)
        row = _measured(task, scenario, played) | _shield_columns(controller) | {"setup_s": setup_seconds}
    except SystemExit as stop:
        return Outcome(task.row("crashed", _short(f"it called exit: {describe_error(stop)}")))
    except BaseException as error:
        if isinstance(error, Unsupported) and controller is None:
            return Outcome(task.row("unsupported", _short(str(error))))
        refused = isinstance(error, ValueError) and controller is None and task.controller.built_in
        plain = refused or isinstance(error, BadAction)
        return Outcome(task.row("error", _short(str(error) if plain else describe_error(error))))
    if not task.keep_trajectory:
        return Outcome(row)
    return Outcome(row, trajectories.build(scenario, played.states, played.inputs).to_bytes())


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
    median, p99 = np.percentile(seconds, [50, 99])
    shared = {
        "violations": metrics.violations,
        "violation_time": metrics.violation_time,
        "min_margin": metrics.min_margin,
        "solver_failures": played.solver_failures,
        "compute_s": float(seconds.sum()),
        "step_us_p50": round(1e6 * float(median), 3),
        "step_us_p99": round(1e6 * float(p99), 3),
        "deadline_misses": int((seconds > scenario.dt).sum()),
    }
    if metrics.diverged:
        # The integrals of a shortened episode would look better than those of a whole one.
        message = f"the state left the workspace at t = {len(seconds) * scenario.dt:g} s"
        return task.row("diverged", message) | shared
    if not np.isfinite(metrics.J_e):
        return task.row("diverged", "the tracking error is not finite") | shared
    scores = {
        "J_e": metrics.J_e,
        "J": metrics.J,
        "effort": metrics.effort,
        "settle_time": metrics.settle_time,
    }
    return task.row("ok") | scores | shared


def _shield_columns(controller: Any) -> dict[str, Any]:
    shield = sys.modules.get("controllers.shield")
    if shield is None or not isinstance(controller, shield.Shielded):
        return {}
    return {
        "shield_interventions": count(controller, "interventions"),
        "shield_effort": float(controller.intervention_effort),
        "shield_failures": count(controller, "shield_failures"),
    }


def _short(message: str) -> str:
    """One line, which keeps the end, where the user's own line is named."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    half = _MAX_MESSAGE // 2
    return line if len(line) <= _MAX_MESSAGE else f"{line[:half]} … {line[-half:]}"
