"""One controller's parameter search with Optuna, on tuning draws only."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import json
import math
import numbers
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from benchmark._given import Builder, find_builder, is_text, new_controller
from benchmark._running.fingerprints import provenance
from benchmark._running.fingerprints.pickling import pack
from benchmark._running.planning import sources
from controllers import Range
from controllers.blame import PLANT, PlantFailed
from controllers.registry import factories, resolve
from controllers.rollout import Rollout
from controllers.text import ControllerText, parse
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
    def plant_failed(self) -> bool:
        """Such a trial says nothing of its parameters: it cannot win, and the sampler does not see it."""
        return self.error.startswith(PLANT)

    @property
    def loss(self) -> float:
        """Fewest unsafe episodes first, then J_e. The sampler uses only the order of the losses."""
        if self.plant_failed:
            return math.inf
        return self.unsafe + (0.75 if self.J_e is None else math.atan(self.J_e) / math.pi)

    def __str__(self) -> str:
        if self.plant_failed:
            return f"{PLANT} failed"
        score = "diverged" if self.J_e is None else f"mean J_e {self.J_e:.4g}"
        failures = f", {self.solver_failures} solver failures" if self.solver_failures else ""
        return "failed" if self.error else f"{score}, {self.unsafe} unsafe episodes{failures}"


class Tunable:
    """A controller whose parameters can be set. The text of a class or a factory is its name."""

    def __init__(self, name: str, given: Any) -> None:
        self._given = given
        self._factory: Any
        find_builder(given)  # names a mistake, and lets a user's file import its neighbours
        self._factory, self.text = resolve(str(given)) if is_text(given) else (given, ControllerText(name))
        if not callable(self._factory):
            raise ValueError(f"{name} is already built. Give its class, so that each trial can build one")
        # Among a trial's values, the first wrapper's `gain` is wrapper1__gain.
        self._prefixes = [f"wrapper{k + 1}__" for k in range(len(self.text.stack))]

    def with_values(self, values: Mapping[str, Any]) -> ControllerText:
        own, stack = dict(values), []
        for part, prefix in zip(self.text.stack, self._prefixes, strict=True):
            theirs = {key.removeprefix(prefix): own.pop(key) for key in values if key.startswith(prefix)}
            stack.append(part._replace(parameters=part.parameters | theirs))
        return ControllerText(self.text.target, self.text.parameters | own, stack=stack)

    def builder(self, text: ControllerText) -> Builder:
        if is_text(self._given):
            return find_builder(str(text))
        return functools.partial(self._factory, **text.parameters)

    def digest(self) -> str:
        """Of the user's own code."""
        if is_text(self._given):
            return sources.files_of(str(self.text)).finish().digest()
        _, contents, needs = pack(self._given, f"the controller {self.text}")
        return contents + needs.digest()

    def space(self, scenario: Scenario) -> dict[str, Range | list[Any]]:
        own = space = self._free(self._factory, self.text.parameters, scenario)
        wrappers = factories(str(self.text))[1:] if self.text.stack else []
        for factory, part, prefix in zip(wrappers, self.text.stack, self._prefixes, strict=True):
            free = self._free(factory, part.parameters, scenario)
            space = space | {prefix + name: span for name, span in free.items()}
        if not space:
            raise ValueError(
                f"{self.text} has nothing to tune: its search_space(scenario) leaves no parameter free"
            )
        # A misspelt name would otherwise fail every trial.
        self.builder(self.with_values(dict.fromkeys(space, 0)))
        inspect.signature(self._factory).bind(scenario, **self.text.parameters | own)
        return space

    def _free(self, factory: Any, fixed: dict[str, Any], scenario: Scenario) -> dict[str, Range | list[Any]]:
        if isinstance(factory, functools.partial):
            fixed, factory = fixed | factory.keywords, factory.func
        declare: Any = getattr(factory, "search_space", lambda scenario: {})
        # The ranges lie around the values of the design that the trials will have.
        has_design = "design" in fixed and "design" in inspect.signature(declare).parameters
        declared = declare(scenario.as_told(), **{"design": fixed["design"]} if has_design else {})
        return {name: self._span(name, span) for name, span in declared.items() if name not in fixed}

    def _span(self, name: str, span: Any) -> Range | list[Any]:
        if isinstance(span, tuple) and len(span) == 2 and all(isinstance(end, numbers.Real) for end in span):
            span = Range(*span)
        if isinstance(span, Range):
            if -math.inf < span.low < span.high < math.inf and (span.low > 0 or not span.log):
                return span
        elif isinstance(span, list | tuple) and span:
            return list(span)
        raise ValueError(
            f"search_space of {self.text.target}: {name!r} must be a list of choices or a Range(low, high) "
            f"with low < high, and low > 0 on a log scale, not {span!r}"
        )


def _suggest(trial: Any, name: str, span: Range | list[Any]) -> Any:
    if isinstance(span, list):
        return span[trial.suggest_categorical(name, range(len(span)))]
    if isinstance(span.low, int) and isinstance(span.high, int):
        return trial.suggest_int(name, span.low, span.high, log=span.log)
    value = trial.suggest_float(name, span.low, span.high, log=span.log)
    rounded = float(f"{value:.{_DIGITS}g}")
    return rounded if span.low <= rounded <= span.high else value


def _evaluate(
    scenario: Scenario, tunable: Tunable, values: dict[str, Any], budget: Budget, advance: Callable[[], None]
) -> Outcome:
    scores, failures, text = [], 0, tunable.with_values(values)
    try:
        controller = new_controller(tunable.builder(text), scenario)
        for episode in range(budget.episodes):
            played = Rollout(scenario, budget.seed, episode, "tuning").run(controller)
            scores.append(played.metrics)
            failures += played.solver_failures
            advance()
    except PlantFailed as error:
        return Outcome(values, 0, None, 0, str(error))
    except Exception as error:
        return Outcome(values, budget.episodes + 1, None, 0, describe_error(error))
    return Outcome(
        parameters=values,
        unsafe=sum(score.diverged or score.violations > 0 for score in scores),
        J_e=None if any(s.diverged for s in scores) else sum(s.J_e for s in scores) / len(scores),
        solver_failures=failures,
    )


def study_name(given: str | Scenario, scenario: Scenario, tunable: Tunable, budget: Budget) -> str:
    """Trials are resumed only if everything that their scores depend on is unchanged."""
    if isinstance(given, Scenario):
        origin = sources.scenario_source(given).digest
    else:
        origin = sources.files_of(given).finish().digest() if ":" in given else ""
    code = provenance.installation_digest(), origin, tunable.digest()
    task = sources.numbers_of(scenario), scenario.name, scenario.suite
    return digest_of(repr([code, task, str(tunable.text), budget.episodes, budget.seed]), 20)


def search(
    scenario: Scenario, tunable: Tunable, budget: Budget, folder: Path, name: str, advance: Callable[[], None]
) -> list[Outcome]:
    """Every trial's outcome, the first being that of the controller as given. `advance` counts episodes."""
    optuna = require("optuna", "tune")
    try:
        new_controller(tunable.builder(tunable.text), scenario)
        space = tunable.space(scenario)
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"cannot tune {tunable.text} on {scenario.name}: {describe_error(error)}") from error
    outcomes: list[Outcome] = []
    with _open_study(optuna, folder, name) as study:
        states = optuna.trial.TrialState
        for trial in study.get_trials(states=[states.COMPLETE, states.FAIL])[: budget.trials]:
            stored = json.loads(trial.user_attrs["outcome"])
            outcomes.append(Outcome(**stored | {"parameters": parse(stored["parameters"]).parameters}))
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
            chosen = tunable.text.parameters | chosen
            outcomes.append(_evaluate(scenario, tunable, chosen, budget, advance))
            values = str(ControllerText("values", chosen))  # JSON would make lists of tuples
            trial.set_user_attr("outcome", json.dumps(vars(outcomes[-1]) | {"parameters": values}))
            if outcomes[-1].plant_failed:
                study.tell(trial, state=states.FAIL)
            else:
                study.tell(trial, outcomes[-1].loss)
    return outcomes


@contextmanager
def _open_study(optuna: Any, folder: Path, name: str) -> Iterator[Any]:
    """The study of that name, in a journal file that a kill at any moment leaves fit to resume.

    A second process waits for the first, and gets its trials.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.log"
    # The system frees this lock when its process dies. Optuna's own two are files that stay behind.
    lock = filelock.FileLock(folder / f".{name}.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        print(f"Waiting for another tune that is running the same search in {folder}", file=sys.stderr)
        lock.acquire()
    try:
        _drop_unfinished_record(path)
        journal = optuna.storages.journal.JournalFileBackend(str(path), lock_obj=lock)
        storage = optuna.storages.JournalStorage(journal)
        yield optuna.create_study(storage=storage, study_name=name, load_if_exists=True)
    finally:
        lock.release(force=True)


def _drop_unfinished_record(path: Path) -> None:
    """Optuna would append to half a line, and then fail on every later reading."""
    if not path.exists():
        return
    *lines, unfinished = path.read_bytes().split(b"\n")
    for number, line in enumerate(lines, 1):
        try:
            json.loads(line)
        except ValueError:
            raise ValueError(
                f"{path} is damaged at line {number}. Delete it to begin this search again"
            ) from None
    if unfinished:
        os.truncate(path, path.stat().st_size - len(unfinished))
