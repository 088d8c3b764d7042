"""Try a method's candidate settings in simulation, under the declared bounds, and keep the best.

Every method has the same budget, which is counted in steps so that the choice is the same on any machine.
The episodes are tuning draws, never those that a controller is scored on.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers import _cache
from controllers.base import Controller
from controllers.observing import with_filter
from controllers.rollout import BadAction, Rollout
from controllers.wrapper import Wrapper
from envs import Scenario, suites
from envs.scenarios import built_in_name
from envs.simulation.simulator import Metrics

BUDGET = 16  # candidates
STEPS = 32_000  # for all candidates together
_MOST_EPISODES = 3
_SEED = 0
_BETTER_ERROR = 0.97  # a smaller gain could come from rounding, and would make the choice depend on units
_FEWER_VIOLATIONS = 0.5  # between unsafe candidates, less than this does not outweigh tracking
_NONE_SAFE = "; no candidate was safe in all"
_LOOK_EVERY = 20  # steps between looks at whether a candidate can still win


@dataclass(frozen=True)
class Outcome:
    """What one candidate did. One that could no longer win was `stopped`, and has the figures until then."""

    J_e: float = 0.0  # the mean over the episodes
    unsafe: int = 0  # episodes with a violation, or that diverged
    violations: int = 0  # steps; all those after a divergence count
    solver_failures: int = 0
    stopped: bool = False
    error: str = ""  # why it could not be built

    def beats(self, earlier: Outcome) -> bool:
        if self.unsafe != earlier.unsafe:
            return self.unsafe < earlier.unsafe
        fewer, more = sorted((self.violations, earlier.violations))
        if fewer < _FEWER_VIOLATIONS * more:
            return self.violations == fewer
        return self.J_e < _BETTER_ERROR * earlier.J_e


@dataclass(frozen=True)
class Choice:
    """The winning settings, which candidate `index` completed, and an outcome for each candidate."""

    settings: dict[str, Any]
    index: int
    outcomes: tuple[Outcome, ...]
    episodes: int
    share: float  # of each episode that was played: below 1 for a very long one
    constraints: bool = True  # whether they counted, or only divergence

    @property
    def J_e(self) -> float:
        return self.outcomes[self.index].J_e

    def __str__(self) -> str:
        safe = self.episodes - self.outcomes[self.index].unsafe
        part = f", over the first {self.share:.0%} of each" if self.share < 1 else ""
        kept = "safe" if self.constraints else "did not diverge"
        return (
            f"candidate {self.index + 1} of {len(self.outcomes)}: {kept} in {safe} of {self.episodes} "
            f"tuning episodes{part}, with J_e {self.J_e:.3g}{_NONE_SAFE * (safe < self.episodes)}"
        )


def found_no_safe_design(controller: object) -> bool:
    """Whether a rehearsal of this controller, or of one inside it, had no candidate that was always safe.

    Each method keeps its `Choice`'s words as `_origin`. To ask `describe` may cost a whole episode.
    """
    if _NONE_SAFE in str(getattr(controller, "_origin", "")):
        return True
    return isinstance(controller, Wrapper) and found_no_safe_design(controller.controller)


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
    scenario = with_filter(scenario.as_told())
    each = max(min(most_steps, STEPS) // len(candidates), 1)
    steps = min(scenario.steps, each)
    episodes = int(np.clip(min(STEPS // BUDGET, each) // steps, 1, _MOST_EPISODES))
    stage = _Stage(scenario, _draws(scenario, episodes), steps, constraints)
    labels = [draw.label for draw in stage.draws]
    task = (scenario.definition, scenario.dt, scenario.uncertainty, labels, steps, constraints)
    key = _cache.key(method, task, given, candidates)
    record = _cache.load(key) if key else None
    if record is None:
        record = [dataclasses.asdict(outcome) for outcome in _compare(stage, candidates, build)]
        if key:
            _cache.store(key, record)
    outcomes = tuple(Outcome(**outcome) for outcome in record)
    index = max(i for i, outcome in enumerate(outcomes) if not outcome.stopped)
    settings = _best_settings(candidates, outcomes)
    return Choice(settings, index, outcomes, episodes, steps / scenario.steps, constraints)


def _draws(scenario: Scenario, count: int) -> list[suites.Draw]:
    """Numbered episodes, which the name seeds. A built-in plant keeps its own, and so its designs."""
    plant = built_in_name(scenario)
    return [suites.numbered_draw(scenario, _SEED, episode, "tuning", plant) for episode in range(count)]


@dataclass(frozen=True)
class _Stage:
    """What every candidate plays."""

    scenario: Scenario
    draws: list[suites.Draw]
    steps: int
    constraints: bool


def _best_settings(candidates: Sequence[Mapping[str, Any]], outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The first candidate under each one that led in its turn."""
    settings = dict(candidates[0])
    for candidate, outcome in zip(candidates, outcomes, strict=False):
        if not outcome.stopped:
            settings |= candidate
    return settings


def _compare(
    stage: _Stage, candidates: Sequence[Mapping[str, Any]], build: Callable[[dict[str, Any]], Controller]
) -> list[Outcome]:
    outcomes: list[Outcome] = []
    tried: dict[str, Outcome] = {}
    errors, best = [], None
    for candidate in candidates:
        settings = _best_settings(candidates, outcomes) | dict(candidate)
        key = _cache.key(settings)
        if key in tried:
            outcomes.append(dataclasses.replace(tried[key], stopped=True))
            continue
        try:
            controller = build(settings)
        except (ValueError, ArithmeticError) as error:
            errors.append(error)
            episodes = len(stage.draws)
            outcome = Outcome(np.inf, episodes, episodes * stage.steps, stopped=True, error=str(error))
        else:
            outcome = _try(stage, controller, best)
        outcomes.append(outcome)
        if key:
            tried[key] = outcome
        if not outcome.stopped:
            best = outcome
    if best is None:
        raise errors[0]
    return outcomes


def _try(stage: _Stage, controller: Controller, best: Outcome | None) -> Outcome:
    outcome, episodes = Outcome(), len(stage.draws)
    for draw in stage.draws:
        rollout, before = Rollout(stage.scenario, draw=draw), outcome
        for metrics in _scores(rollout, controller, stage.steps):
            lost, violations = metrics.diverged, metrics.violations if stage.constraints else 0
            outcome = Outcome(
                J_e=np.inf if lost else before.J_e + metrics.J_e / episodes,
                unsafe=before.unsafe + (lost or violations > 0),
                violations=before.violations + violations + lost * (stage.steps - rollout.steps + 1),
                solver_failures=before.solver_failures + rollout.solver_failures,
            )
            # Each figure only grows, so a candidate that is behind stays behind.
            if best is not None and not outcome.beats(best):
                return dataclasses.replace(outcome, stopped=True)
    return outcome


def _scores(rollout: Rollout, controller: Controller, steps: int) -> Iterator[Metrics]:
    try:
        yield from rollout.stretches(controller, _LOOK_EVERY, steps)
    except BadAction:
        yield dataclasses.replace(rollout.played().metrics, diverged=True)
