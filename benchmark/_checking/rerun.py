"""Running stored rows again, for `verify`. Nothing is written to their folder."""

from __future__ import annotations

import dataclasses
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmark._checking import timing, verification
from benchmark._checking.logs import log_problem
from benchmark._checking.verification import Precision, Row
from benchmark._running.fingerprints.mentions import Mention, rewritten
from benchmark._running.job import Machines, outcomes_of
from benchmark._running.planning.namesakes import USERS, is_built_in
from benchmark._running.planning.sources import controller_sources, scenario_sources
from benchmark._running.progress import progress_bar
from benchmark._running.workers.pool import Pool, import_seconds
from benchmark._running.workers.scoring import period_of
from benchmark._running.workers.tasks import ControllerSource, ScenarioSource, Task
from envs.scenarios import BUILT_IN_NAMES
from leaderboard import results
from leaderboard.format import lateness
from leaderboard.format.columns import LATENESS, LOG_SUITE


class Verdict:
    """What `check` has found of a folder's rows."""

    def __init__(self, folder: Path, machines: Machines, precision: Precision) -> None:
        self._folder, self._machines, self._precision = folder, machines, precision
        self.reproduced = 0
        # These two are only bracketed: by the spread that rounding causes, and by the few digits in the file.
        self.sensitive: list[str] = []
        self.coarse: list[str] = []
        self.problems: list[str] = []
        self.other_speed: list[str] = []  # of realtime rows, which is no fault

    def check(self, rows: list[Row], given: list[str]) -> None:
        """`given` are texts of scenarios, which take the place of those that run.json names."""
        with Pool(self._machines.jobs) as pool:
            scenarios, controllers = self._scenarios(pool, rows, given), self._controllers(pool, rows)
            claims = []
            for row in sorted(rows, key=lambda row: (row["controller"], row["scenario"], row["suite"])):
                # A scenario or a controller that is missing has been reported.
                scenario, controller = scenarios.get(row["scenario"]), controllers.get(row["controller"])
                if scenario and row["suite"] == LOG_SUITE:
                    self._enter(row, log_problem(row, scenario, self._folder, self._precision))
                elif scenario and controller and row["env_id"].lower() != scenario.env_id.lower():
                    self._enter(row, f"it was made on {row['env_id']}, and this is {scenario.env_id}")
                elif scenario and controller:
                    task = Task(scenario, controller, row["suite"], row["episode"], row["seed"])
                    try:
                        claims.append((self._with_lateness(pool, task, row), row))
                    except ValueError as error:
                        self._enter(row, str(error))
            with self._machines.runner(pool, [*scenarios.values(), *controllers.values()]) as runner:
                self._run_until_settled(runner, claims)

    def _with_lateness(self, pool: Pool, task: Task, row: Row) -> Task:
        if not lateness.slowdown(task.suite) or row["status"] == "unsupported":
            return task
        seconds = import_seconds(False, self._machines.timeout)
        period = pool.submit(lambda worker, task: worker.call(seconds, period_of, task), task).result()
        if problem := timing.contradiction(row, period):
            raise ValueError(problem)
        return dataclasses.replace(task, lateness=lateness.of_row(row))

    def _run_until_settled(self, runner: Any, claims: list[tuple[Task, Row]]) -> None:
        runs: dict[Any, list[Row]] = defaultdict(list)
        nudges = range(1)
        while claims:
            tasks = (dataclasses.replace(task, nudge=n) for task, _ in claims for n in nudges)
            with progress_bar(len(claims) * len(nudges)) as advance:
                for outcome in filter(None, outcomes_of(runner, tasks, self._machines.timeout)):
                    runs[tuple(outcome.row[name] for name in results.KEY)].append(outcome.row)
                    advance()
            claims = [(task, row) for task, row in claims if not self._settle(row, runs[task.key])]
            nudges = range(nudges.stop, nudges.stop + verification.ROUND)

    def _enter(self, row: Row, problem: str | None) -> None:
        if problem:
            self.problems.append(f"{results.describe_key(row)}: {problem}")
        else:
            self.reproduced += 1

    def _settle(self, stored: Row, runs: list[Row]) -> bool:
        """Enter the row, unless it takes more runs to tell."""
        replayed = LATENESS in runs[0]
        if replayed and len(runs) == 1 and (speed := timing.other_speed(stored, runs[0])):
            self.other_speed.append(f"{results.describe_key(stored)}: {speed}")
        if (missed := verification.difference(stored, runs[:1])) is None:
            # Steps beyond the episode's end would dilute the share of late ones.
            whole = replayed and stored["status"] == "ok"
            fits = not whole or lateness.of_row(stored) == lateness.of_row(runs[0])
            self._enter(stored, None if fits else "its lateness does not have this episode's number of steps")
        elif (problem := verification.difference(stored, runs, self._precision)) is None:
            (self.sensitive if len(runs) > 1 else self.coarse).append(
                f"{results.describe_key(stored)}: {missed}"
            )
        elif verification.rounding_may_explain(stored, runs):
            return False
        else:
            for column, what in (("definition", "scenario"), ("controller_version", "controller")):
                if stored[column] and stored[column].lower() != runs[0].get(column):
                    problem += f". The {what} has changed since"
            self._enter(stored, problem)
        return True

    def _scenarios(self, pool: Pool, rows: list[Row], given: list[str]) -> dict[str, ScenarioSource]:
        # A user's scenario may have the name of a built-in one. Its id tells them apart.
        built_in = {row["scenario"]: is_built_in(row["env_id"]) for row in rows}
        found = {}
        for source in scenario_sources(pool, given, self._machines.timeout) if given else ():
            renamed = source.name + USERS in built_in and not is_built_in(source.env_id)
            found[source.name + USERS if renamed else source.name] = source
        recorded = results.read_run(self._folder).get("scenarios")
        texts = recorded if isinstance(recorded, dict) else {}
        texts |= {name: name for name in BUILT_IN_NAMES if built_in.get(name)}
        for name in sorted(set(built_in) - set(found)):
            try:
                if not isinstance(text := texts.get(name), str):
                    raise ValueError("run.json names no file for it")
                (source,) = scenario_sources(pool, self._located(Mention(text)), self._machines.timeout)
                if source.name not in (name, name.removesuffix(USERS)):
                    raise ValueError(f"{text} is now called {source.name!r}")
                found[name] = source
            except ValueError as error:
                self.problems.append(
                    f"cannot run the scenario {name}: {error}. Give it with -s path/file.py:name"
                )
        return {name: dataclasses.replace(source, name=name) for name, source in found.items()}

    def _controllers(self, pool: Pool, rows: list[Row]) -> dict[str, ControllerSource]:
        found = {}
        for name in sorted({row["controller"] for row in rows if row["suite"] != LOG_SUITE}):
            try:
                text = rewritten(name, self._located, self._folder)
                (source,) = controller_sources(pool, text, [], [], self._machines.timeout)
                found[name] = dataclasses.replace(source, name=name)
            except ValueError as error:
                self.problems.append(f"cannot run the controller {name}: {error}")
        return found

    def _located(self, mention: Mention) -> str:
        """A file to read is looked for in the results folder, and then in the working directory."""
        is_read = (mention.source or mention.key) and not mention.is_output
        file = self._folder / mention.file
        return mention.with_file(str(file)) if is_read and os.path.isfile(file) else mention.text
