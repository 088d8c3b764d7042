"""Parameter search with Optuna, on tuning draws only and with the same budget for every method."""

from __future__ import annotations

import dataclasses
import json
import math
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from benchmark._running.fingerprints import provenance
from benchmark._running.planning import sources
from benchmark._search.journal import open_study
from benchmark.episode import play
from controllers import Range, make
from controllers.registry import resolve, wrapper_functions
from controllers.text import ControllerText
from controllers.user_code import describe_error
from envs import Scenario
from envs.utils.digests import digest_of
from envs.utils.extras import require

_RANDOM_TRIALS = 12
_DIGITS = 3  # values are rounded before they are tried, so the printed text is exactly what was scored


@dataclasses.dataclass(frozen=True)
class Budget:
    trials: int
    episodes: int
    seed: int


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One trial. A diverged or failed episode is unsafe, and leaves the trial without a J_e."""

    parameters: dict[str, Any]
    unsafe: int
    J_e: float | None
    solver_failures: int
    error: str = ""

    @property
    def loss(self) -> float:
        """Fewest unsafe episodes first, then J_e. The sampler uses only the order of the losses."""
        return self.unsafe + (0.75 if self.J_e is None else math.atan(self.J_e) / math.pi)


def _space(factory: Any, scenario: Scenario, text: ControllerText) -> dict[str, Range | list[Any]]:
    declared: Mapping[str, Any] = factory.search_space(scenario) if hasattr(factory, "search_space") else {}
    space: dict[str, Range | list[Any]] = {}
    for name, span in declared.items():
        if isinstance(span, tuple) and len(span) == 2 and all(isinstance(end, numbers.Real) for end in span):
            span = Range(*span)
        if isinstance(span, Range):
            valid = -math.inf < span.low < span.high < math.inf and (span.low > 0 or not span.log)
        else:
            valid = isinstance(span, list | tuple) and len(span) > 0
        if not valid:
            raise ValueError(
                f"search_space of {text.target}: {name!r} must be a list of choices or a Range(low, high) "
                f"with low < high, and low > 0 on a log scale, not {span!r}"
            )
        if name not in text.parameters:
            space[name] = span if isinstance(span, Range) else list(span)
    if not space:
        raise ValueError(f"{text} has nothing to tune: its search_space(scenario) leaves no parameter free")
    resolve(str(dataclasses.replace(text, parameters=text.parameters | dict.fromkeys(space, 0))))
    return space


def _suggest(trial: Any, name: str, span: Range | list[Any]) -> Any:
    if isinstance(span, list):
        return span[trial.suggest_categorical(name, range(len(span)))]
    if isinstance(span.low, int) and isinstance(span.high, int):
        return trial.suggest_int(name, span.low, span.high, log=span.log)
    value = trial.suggest_float(name, span.low, span.high, log=span.log)
    rounded = float(f"{value:.{_DIGITS}g}")
    return rounded if span.low <= rounded <= span.high else value


def _evaluate(
    scenario: Scenario, text: ControllerText, budget: Budget, advance: Callable[[], None]
) -> Outcome:
    scores, failures = [], 0
    try:
        controller = make(str(text), scenario)
        for episode in range(budget.episodes):
            played = play(scenario, controller, seed=budget.seed, episode=episode, purpose="tuning")
            scores.append(played.metrics)
            failures += played.solver_failures
            advance()
    except Exception as error:
        return Outcome(text.parameters, budget.episodes + 1, None, 0, describe_error(error))
    return Outcome(
        parameters=text.parameters,
        unsafe=sum(score.diverged or score.violations > 0 for score in scores),
        J_e=None if any(s.diverged for s in scores) else sum(s.J_e for s in scores) / len(scores),
        solver_failures=failures,
    )


def _study_name(scenario_text: str, scenario: Scenario, text: ControllerText, budget: Budget) -> str:
    """Trials are resumed only if everything that their scores depend on is unchanged."""
    targets = (text.target, scenario_text, *wrapper_functions(text).values())
    files = [sources.files_of(target).finish().digest() for target in targets if ":" in target]
    parts = [
        provenance.installation_digest(),
        files,
        sources.numbers_of(scenario),
        scenario.definition,
        scenario.name,
        scenario.suite,
    ]
    return digest_of(repr([*parts, str(text), budget.episodes, budget.seed]), 20)


def tune(
    scenario_text: str,
    scenario: Scenario,
    controller: str,
    budget: Budget,
    folder: Path,
    advance: Callable[[], None],
) -> list[Outcome]:
    """Every trial's outcome, the first being that of the controller as given. `advance` counts episodes."""
    require("optuna", "tune")
    factory, text = resolve(controller)
    try:
        make(controller, scenario)
        space = _space(factory, scenario, text)
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"cannot tune {controller} on {scenario.name}: {describe_error(error)}") from error
    with open_study(folder, _study_name(scenario_text, scenario, text, budget)) as study:
        return _search(study, scenario, text, space, budget, advance)


def _search(
    study: Any,
    scenario: Scenario,
    text: ControllerText,
    space: Mapping[str, Range | list[Any]],
    budget: Budget,
    advance: Callable[[], None],
) -> list[Outcome]:
    optuna = require("optuna", "tune")
    outcomes: list[Outcome] = []
    for trial in study.get_trials(states=[optuna.trial.TrialState.COMPLETE])[: budget.trials]:
        stored = json.loads(trial.user_attrs["outcome"])
        outcomes.append(Outcome(**stored | {"parameters": resolve(stored["parameters"])[1].parameters}))
        for _ in range(budget.episodes):
            advance()
    while len(outcomes) < budget.trials:
        # A seed per trial, so that a resumed search goes on as an unbroken one would.
        seed = (budget.seed * 1_000_003 + len(outcomes)) % 2**32
        study.sampler = optuna.samplers.TPESampler(
            seed=seed, n_startup_trials=_RANDOM_TRIALS, constant_liar=False
        )
        trial = study.ask()
        chosen = {key: _suggest(trial, key, span) for key, span in space.items()} if outcomes else {}
        candidate = dataclasses.replace(text, parameters=text.parameters | chosen)
        outcome = _evaluate(scenario, candidate, budget, advance)
        trial.set_user_attr(
            "outcome", json.dumps(dataclasses.asdict(outcome) | {"parameters": str(candidate)})
        )
        study.tell(trial, outcome.loss)
        outcomes.append(outcome)
    return outcomes
