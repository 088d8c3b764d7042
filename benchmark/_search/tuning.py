"""`benchmark.tune`: a search of the same budget for every controller, and the file of their best values."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from benchmark import _defaults as defaults
from benchmark._given import find_scenarios, is_text, named_controllers
from benchmark._running.progress import progress_bar
from benchmark._search.study import Budget, Outcome, Tunable, search, study_name
from benchmark._shell import command_line, reporter
from controllers import Unsupported
from envs import suites
from envs.stresses import refuse_realtime
from envs.utils import checks
from leaderboard.format.files import PathLike
from leaderboard.results import read_json, write_json

FILE = "tuned.json"
FORMAT_VERSION = 1
_MAX_TRIALS = 100_000
_MAX_EPISODES = 1_000


def tune(
    scenario: Any = None,
    controller: Any = None,
    *,
    suite: str = defaults.RANDOM_STARTS,
    trials: int = defaults.TRIALS,
    episodes: int = defaults.TUNING_EPISODES,
    seed: int = defaults.SEED,
    out: PathLike = defaults.TUNING_FOLDER,
    progress: bool = True,
) -> pd.DataFrame:
    """Search each controller's `search_space` on each scenario, carrying on from the trials in `out`.

    Each pair gets a row, with its `status`, the best `parameters` and its entry of tuned.json.
    """
    budget = Budget(
        trials=checks.integer("--trials", trials, 1, _MAX_TRIALS),
        episodes=checks.integer("--episodes", episodes, 1, _MAX_EPISODES),
        seed=checks.integer("--seed", seed, 0, suites.MAX_SEED),
    )
    scenarios, say, folder, rows = find_scenarios(scenario, suite), reporter(progress), Path(out), []
    for _, task in scenarios:
        refuse_realtime(task, "a search that depends on the clock could not be repeated or resumed")
    named = named_controllers(defaults.TUNED_METHODS if controller is None else controller)
    if not named:
        raise ValueError("there is no controller to tune")
    tunables = [(given, Tunable(name, given)) for name, given in named.items()]
    _read(folder)  # a damaged file is refused before any work
    for (method, tunable), (source, task) in itertools.product(tunables, scenarios):
        pair, name = f"{tunable.text} on {task.name}", study_name(source, task, tunable, budget)
        row: dict[str, Any] = {"scenario": task.name, "controller": str(tunable.text)}
        try:
            with progress_bar(budget.trials * budget.episodes, show=progress) as advance:
                outcomes = search(task, tunable, budget, folder, name, advance)
        except Unsupported as reason:
            say(f"{pair}: unsupported: {reason}")
            rows.append(row | {"status": "unsupported", "message": str(reason)})
            continue
        best = _report(pair, outcomes, say)
        if best.error:
            rows.append(row | {"status": "error", "message": best.error})
            continue
        text = str(tunable.with_values(best.parameters))
        stress = [] if task.suite == defaults.RANDOM_STARTS else ["--suite", task.suite]
        has_command = isinstance(source, str) and is_text(method)
        say(f"  {command_line(['run', '-s', str(source), *stress, '-c', text]) if has_command else text}")
        entry: dict[str, Any] = {"text": text, "J_e": best.J_e, "unsafe": best.unsafe, "suite": task.suite}
        untuned_unsafe = None if outcomes[0].plant_failed else outcomes[0].unsafe
        entry |= {"untuned_J_e": outcomes[0].J_e, "untuned_unsafe": untuned_unsafe, **vars(budget)}
        _record(folder, str(tunable.text), task.name, entry)
        rows.append(row | {"status": "ok", "message": ""} | {"parameters": best.parameters} | entry)
    return pd.DataFrame(rows)


def _report(pair: str, outcomes: list[Outcome], say: Callable[[str], None]) -> Outcome:
    """Say how the search went, and return its best trial."""
    best = min(outcomes, key=lambda outcome: outcome.loss)
    say(f"{pair}: {best}; as given, {outcomes[0]}")
    if lost := [outcome.error for outcome in outcomes if outcome.plant_failed]:
        say(f"  {len(lost)} of {len(outcomes)} trials have no score. In the first, {lost[0]}")
    if errors := [outcome.error for outcome in outcomes if outcome.error and not outcome.plant_failed]:
        say(f"  {len(errors)} of {len(outcomes)} trials failed, the first with {errors[0]}")
    if best.unsafe and not best.error:
        say("  No trial was safe in every episode. This one has the fewest unsafe ones.")
    return best


def _read(folder: Path) -> dict[str, Any]:
    return read_json(folder / FILE, FORMAT_VERSION).get("controllers", {}) if (folder / FILE).exists() else {}


def _record(folder: Path, controller: str, scenario: str, entry: dict[str, Any]) -> None:
    with FileLock(folder / ".lock"):
        tuned = _read(folder)
        tuned.setdefault(controller, {})[scenario] = entry
        write_json(folder / FILE, FORMAT_VERSION, {"controllers": tuned})
