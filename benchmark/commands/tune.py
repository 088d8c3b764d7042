"""Search a controller's parameters for the smallest J_e without a violation (extra `tune`)."""

from __future__ import annotations

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from benchmark._shell import command_line
from benchmark.commands._shared import add_scenario_argument

FILE = "tuned.json"
FORMAT_VERSION = 1
_MAX_TRIALS = 100_000
_MAX_EPISODES = 1_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--controller", action="append", help="may be repeated (default: ssdre, sdre, nmpc and cbf-qp)")
    add_scenario_argument(parser)
    add(
        "--suite",
        default="starts",
        help="the suite to tune under, always from random starts (default: starts)",
    )
    add("--trials", type=int, default=60, help="parameter sets per controller and scenario (default: 60)")
    add("--episodes", type=int, default=10, help="episodes per trial (default: 10)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add(
        "--out", type=Path, default=Path("runs/tune"), help="keeps the trials, to resume (default: runs/tune)"
    )


def run(args: argparse.Namespace) -> int:
    from benchmark._running.progress import progress_bar
    from benchmark._search.tuning import Budget, tune
    from benchmark.scenario_text import load_scenario
    from controllers import Unsupported
    from controllers.registry import resolve
    from envs import suites
    from envs.scenarios import NAMES
    from envs.utils import checks

    budget = Budget(
        trials=checks.integer("--trials", args.trials, 1, _MAX_TRIALS),
        episodes=checks.integer("--episodes", args.episodes, 1, _MAX_EPISODES),
        seed=checks.integer("--seed", args.seed, 0, suites.MAX_SEED),
    )
    scenarios = {text: load_scenario(text, args.suite) for text in args.scenario or NAMES}
    texts = [resolve(text)[1] for text in args.controller or ("ssdre", "sdre", "nmpc", "cbf-qp")]
    _read(args.out)
    failed = False
    for text in texts:
        for source, scenario in scenarios.items():
            try:
                with progress_bar(budget.trials * budget.episodes) as bar:
                    outcomes = tune(source, scenario, str(text), budget, args.out, bar)
            except Unsupported as reason:
                print(f"{text} on {scenario.name}: unsupported: {reason}")
                continue
            best = min(outcomes, key=lambda outcome: outcome.loss)
            errors = [outcome.error for outcome in outcomes if outcome.error]
            print(f"{text} on {scenario.name}: {_describe(best)}; as given, {_describe(outcomes[0])}")
            if errors:
                print(f"  {len(errors)} of {len(outcomes)} trials failed, the first with {errors[0]}")
            if best.error:
                failed = True
                continue
            if best.unsafe:
                print("  No trial was safe in every episode. This one has the fewest unsafe ones.")
            tuned = str(dataclasses.replace(text, parameters=best.parameters))
            print(f"  {command_line(['run', '-s', source, '-c', tuned])}", flush=True)
            entry = {"text": tuned, "J_e": best.J_e, "unsafe": best.unsafe, "suite": args.suite}
            entry |= {"untuned_J_e": outcomes[0].J_e, "untuned_unsafe": outcomes[0].unsafe}
            _record(args.out, str(text), scenario.name, entry | dataclasses.asdict(budget))
    return int(failed)


def _describe(outcome: Any) -> str:
    if outcome.error:
        return "failed"
    score = "diverged" if outcome.J_e is None else f"mean J_e {outcome.J_e:.4g}"
    failures = f", {outcome.solver_failures} solver failures" if outcome.solver_failures else ""
    return f"{score}, {outcome.unsafe} unsafe episodes{failures}"


def _read(folder: Path) -> dict[str, Any]:
    from leaderboard.results import read_json

    return read_json(folder / FILE, FORMAT_VERSION).get("controllers", {}) if (folder / FILE).exists() else {}


def _record(folder: Path, controller: str, scenario: str, entry: dict[str, Any]) -> None:
    from filelock import FileLock

    from leaderboard.format.files import write_atomically

    with FileLock(folder / ".lock"):
        tuned = _read(folder)
        tuned.setdefault(controller, {})[scenario] = entry
        write_atomically(
            folder / FILE, json.dumps({"format": FORMAT_VERSION, "controllers": tuned}, indent=2) + "\n"
        )
