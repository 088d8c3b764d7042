"""Try a method's candidate settings in simulation, under the declared bounds, and keep the best.

Every method has the same budget, which is counted in steps so that the choice is the same on any machine.
The episodes are tuning draws, never those that a controller is scored on.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers import _cache
from controllers.base import Controller
from envs import Scenario, suites
from envs.simulation.simulator import Simulator

BUDGET = 16  # candidates
STEPS = 32_000  # for all candidates together
_MOST_EPISODES = 3
_SEED = 0
_BETTER_ERROR = 0.97  # a smaller gain could come from rounding, and would make the choice depend on units
_FEWER_VIOLATIONS = 0.5  # between unsafe candidates, less than this does not outweigh tracking
_LOOK_EVERY = 20  # steps between looks at whether a candidate can still win


@dataclass(frozen=True)
class Trial:
    """What one candidate did. One that could no longer win was `stopped`, and has the figures until then."""

    J_e: float = 0.0  # the mean over the episodes
    unsafe: int = 0  # episodes with a violation, or that diverged
    violations: int = 0  # steps; all those after a divergence count
    solver_failures: int = 0
    stopped: bool = False
    error: str = ""  # why it could not be built

    def beats(self, earlier: Trial) -> bool:
        if self.unsafe != earlier.unsafe:
            return self.unsafe < earlier.unsafe
        fewer, more = sorted((self.violations, earlier.violations))
        if fewer < _FEWER_VIOLATIONS * more:
            return self.violations == fewer
        return self.J_e < _BETTER_ERROR * earlier.J_e


@dataclass(frozen=True)
class Choice:
    """The winning settings, which candidate `index` completed, and a trial for each candidate."""

    settings: dict[str, Any]
    index: int
    trials: tuple[Trial, ...]
    episodes: int
    share: float  # of each episode that was played: below 1 for a very long one

    @property
    def safe(self) -> bool:
        return not self.trials[self.index].unsafe

    @property
    def J_e(self) -> float:
        return self.trials[self.index].J_e

    def __str__(self) -> str:
        safe = self.episodes - self.trials[self.index].unsafe
        part = f", over the first {self.share:.0%} of each" if self.share < 1 else ""
        return (
            f"candidate {self.index + 1} of {len(self.trials)}: safe in {safe} of {self.episodes} "
            f"tuning episodes{part}, with J_e {self.J_e:.3g}"
        )


def rehearse(
    method: str,
    scenario: Scenario,
    candidates: Sequence[Mapping[str, Any]],
    build: Callable[[dict[str, Any]], Controller],
    given: Mapping[str, Any],
    *,
    constraints: bool = True,
    most_steps: int = STEPS,
) -> Choice:
    """The candidate that is safe most often and then has the least J_e. An earlier one wins a near-tie.

    Each candidate is laid over the best settings so far, so partial ones search one parameter at a time.
    Without `constraints`, only divergence is unsafe: that suits a method that ignores them. A method
    whose steps are slow may spend fewer of them than it is allowed, with `most_steps`.

    `build(settings)` makes a controller, which is reset before each episode, so it may return the same one
    retuned. A candidate for which it raises a ValueError or an ArithmeticError is passed over; if all are,
    the first error is raised. `given` is everything else that `build` depends on, such as the user's
    parameters. The choice is cached, unless `given` or a candidate holds a Python function.
    """
    if not 1 <= len(candidates) <= BUDGET:
        raise ValueError(f"{method} may rehearse 1 to {BUDGET} candidates, not {len(candidates)}")
    each = max(min(most_steps, STEPS) // len(candidates), 1)
    steps = min(scenario.steps, each)
    episodes = int(np.clip(min(STEPS // BUDGET, each) // steps, 1, _MOST_EPISODES))
    starts = [_draw(scenario, episode).x0 for episode in range(episodes)]
    task = (scenario.name, scenario.definition, scenario.dt, scenario.uncertainty, starts, steps, constraints)
    key = _cache.key(method, task, given, candidates)
    record = _cache.load(key) if key else None
    if record is None:
        index, trials = _compare(_Stage(scenario, episodes, steps, constraints), candidates, build)
        record = {"index": index, "trials": [dataclasses.asdict(trial) for trial in trials]}
        if key:
            _cache.store(key, record)
    played = tuple(Trial(**trial) for trial in record["trials"])
    return Choice(
        settings=_best_settings(candidates, played),
        index=record["index"],
        trials=played,
        episodes=episodes,
        share=steps / scenario.steps,
    )


def _draw(scenario: Scenario, episode: int) -> suites.Draw:
    return suites.numbered_draw(scenario, _SEED, episode, "tuning")


@dataclass(frozen=True)
class _Stage:
    """What every candidate plays."""

    scenario: Scenario
    episodes: int
    steps: int
    constraints: bool


def _best_settings(candidates: Sequence[Mapping[str, Any]], trials: Sequence[Trial]) -> dict[str, Any]:
    """The first candidate under each one that led in its turn."""
    settings = dict(candidates[0])
    for candidate, trial in zip(candidates, trials, strict=False):
        if not trial.stopped:
            settings |= candidate
    return settings


def _compare(
    stage: _Stage, candidates: Sequence[Mapping[str, Any]], build: Callable[[dict[str, Any]], Controller]
) -> tuple[int, list[Trial]]:
    trials: list[Trial] = []
    tried: dict[str, Trial] = {}
    errors, best = [], None
    for index, candidate in enumerate(candidates):
        settings = _best_settings(candidates, trials) | dict(candidate)
        key = _cache.key(settings)
        if key in tried:
            trials.append(dataclasses.replace(tried[key], stopped=True))
            continue
        try:
            controller = build(settings)
        except (ValueError, ArithmeticError) as error:
            errors.append(error)
            trial = Trial(
                np.inf, stage.episodes, stage.episodes * stage.steps, stopped=True, error=str(error)
            )
        else:
            trial = _play(stage, controller, None if best is None else trials[best])
        trials.append(trial)
        if key:
            tried[key] = trial
        if not trial.stopped:
            best = index
    if best is None:
        raise errors[0]
    return best, trials


def _play(stage: _Stage, controller: Controller, best: Trial | None) -> Trial:
    scenario, episodes, steps = stage.scenario, stage.episodes, stage.steps
    simulator, trial = Simulator(scenario, 1), Trial()
    command, left = (simulator.field(name)[0] for name in ("command", "left"))
    for episode in range(episodes):
        draw, before = _draw(scenario, episode), trial
        simulator.restart(0, draw)
        controller.reset(seed=episode)
        for step in range(1, steps + 1):
            command[:] = controller.act(simulator.observed[0].copy())
            lost = not np.isfinite(command).all()
            if not lost:
                simulator.advance()
                lost = bool(left[0])
            if step % _LOOK_EVERY and step < steps and not lost:
                continue
            metrics = simulator.metrics(0)
            violations = metrics.violations if stage.constraints else 0
            trial = Trial(
                J_e=np.inf if lost else before.J_e + metrics.J_e / episodes,
                unsafe=before.unsafe + (lost or violations > 0),
                violations=before.violations + violations + lost * (steps - step + 1),
                solver_failures=before.solver_failures + int(controller.solver_failures),
            )
            # Each figure only grows, so a candidate that is behind stays behind.
            if best is not None and not trial.beats(best):
                return dataclasses.replace(trial, stopped=True)
            if lost:
                break
    return trial
