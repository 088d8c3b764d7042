"""Running stored rows again, for `verify`. Nothing is written to their folder."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmark._checking import verification
from benchmark._checking.logs import log_problem
from benchmark._checking.verification import Precision, Row
from benchmark._running.fingerprints.mentions import Mention, relocated, rewritten
from benchmark._running.job import Machines
from benchmark._running.planning.namesakes import USERS, is_built_in
from benchmark._running.planning.sources import controller_sources, scenario_sources
from benchmark._running.progress import progress_bar
from benchmark._running.workers.pool import Pool
from benchmark._running.workers.tasks import ControllerSource, ScenarioSource, Task
from envs.scenarios import BUILT_IN_NAMES
from leaderboard import results
from leaderboard.format.columns import LOG_SUITE


@dataclass
class Verdict:
    reproduced: int = 0
    # These two are only bracketed: by the spread that rounding causes, and by the few digits in the file.
    sensitive: list[str] = field(default_factory=list)
    coarse: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def rerun(
    rows: list[Row], folder: Path, given: list[str], machines: Machines, precision: Precision
) -> Verdict:
    """`given` are texts of scenarios, which take the place of those that run.json names."""
    verdict = Verdict()
    with Pool(machines.jobs) as pool:
        scenarios = _scenarios(pool, rows, folder, given, machines.timeout, verdict)
        _check_logs([row for row in rows if row["suite"] == LOG_SUITE], scenarios, folder, precision, verdict)
        rows = [row for row in rows if row["suite"] != LOG_SUITE]
        controllers = _controllers(pool, rows, folder, machines.timeout, verdict)
        claims = _claims(rows, scenarios, controllers, verdict)
        sources: list[Any] = [*scenarios.values(), *controllers.values()]
        runs: dict[Any, list[Row]] = defaultdict(list)
        nudges = range(1)
        with machines.runner(pool, sources) as runner:
            while claims:
                tasks = (dataclasses.replace(task, nudge=n) for task, _ in claims for n in nudges)
                with progress_bar(len(claims) * len(nudges)) as advance:
                    for outcome in filter(None, runner.outcomes(tasks, machines.timeout)):
                        runs[tuple(outcome.row[name] for name in results.KEY)].append(outcome.row)
                        advance()
                claims = [
                    claim for claim in claims if not _settle(claim[1], runs[claim[0].key], precision, verdict)
                ]
                nudges = range(nudges.stop, nudges.stop + verification.ROUND)
    return verdict


def _check_logs(
    rows: list[Row],
    scenarios: dict[str, ScenarioSource],
    folder: Path,
    precision: Precision,
    verdict: Verdict,
) -> None:
    for row in rows:
        if (scenario := scenarios.get(row["scenario"])) is None:
            continue  # already reported
        if problem := log_problem(row, scenario, folder, precision):
            verdict.problems.append(f"{results.describe_key(row)}: {problem}")
        else:
            verdict.reproduced += 1


def _settle(stored: Row, runs: list[Row], precision: Precision, verdict: Verdict) -> bool:
    """Enter the row in the verdict, unless it takes more runs to tell."""
    key, missed = results.describe_key(stored), verification.difference(stored, runs[:1])
    if missed is None:
        verdict.reproduced += 1
    elif (problem := verification.difference(stored, runs, precision)) is None:
        (verdict.sensitive if len(runs) > 1 else verdict.coarse).append(f"{key}: {missed}")
    elif verification.rounding_may_explain(stored, runs):
        return False
    else:
        for column, what in (("definition", "scenario"), ("controller_version", "controller")):
            if stored[column] and stored[column].lower() != runs[0].get(column):
                problem += f". The {what} has changed since"
        verdict.problems.append(f"{key}: {problem}")
    return True


def _claims(
    rows: list[Row],
    scenarios: dict[str, ScenarioSource],
    controllers: dict[str, ControllerSource],
    verdict: Verdict,
) -> list[tuple[Task, Row]]:
    claims = []
    for row in sorted(rows, key=lambda row: (row["controller"], row["scenario"], row["suite"])):
        scenario, controller = scenarios.get(row["scenario"]), controllers.get(row["controller"])
        if scenario is None or controller is None:
            continue  # already reported
        if row["env_id"].lower() != scenario.env_id.lower():
            problem = f"it was made on {row['env_id']}, and this is {scenario.env_id}"
            verdict.problems.append(f"{results.describe_key(row)}: {problem}")
        else:
            claims.append((Task(scenario, controller, row["suite"], row["episode"], row["seed"]), row))
    return claims


def _scenarios(
    pool: Pool, rows: list[Row], folder: Path, given: list[str], timeout: float, verdict: Verdict
) -> dict[str, ScenarioSource]:
    # A user's scenario may have the name of a built-in one. Its id tells them apart.
    built_in = {row["scenario"]: is_built_in(row["env_id"]) for row in rows}
    found = {}
    for source in scenario_sources(pool, given, timeout) if given else ():
        renamed = source.name + USERS in built_in and not is_built_in(source.env_id)
        name = source.name + USERS if renamed else source.name
        found[name] = dataclasses.replace(source, name=name)
    recorded = results.read_run(folder).get("scenarios")
    texts = (recorded if isinstance(recorded, dict) else {}) | {
        n: n for n in BUILT_IN_NAMES if built_in.get(n)
    }
    for name in sorted(set(built_in) - set(found)):
        try:
            if not isinstance(text := texts.get(name), str):
                raise ValueError("run.json names no file for it")
            (source,) = scenario_sources(pool, _located(folder, Mention(text)), timeout)
            if source.name not in (name, name.removesuffix(USERS)):
                raise ValueError(f"{text} is now called {source.name!r}")
            found[name] = dataclasses.replace(source, name=name)
        except ValueError as error:
            verdict.problems.append(
                f"cannot run the scenario {name}: {error}. Give it with -s path/file.py:name"
            )
    return found


def _controllers(
    pool: Pool, rows: list[Row], folder: Path, timeout: float, verdict: Verdict
) -> dict[str, ControllerSource]:
    found = {}
    for name in sorted({row["controller"] for row in rows}):
        try:
            text = rewritten(name, functools.partial(_located, folder), folder)
            (source,) = controller_sources(pool, text, [], [], timeout)
            found[name] = dataclasses.replace(source, name=name)
        except ValueError as error:
            verdict.problems.append(f"cannot run the controller {name}: {error}")
    return found


def _located(folder: Path, mention: Mention) -> str:
    """A file to read is looked for in the results folder, and then in the working directory."""
    if mention.is_output and not mention.source:
        return mention.text
    return relocated(mention.text, lambda file: str(folder / file) if os.path.isfile(folder / file) else None)
