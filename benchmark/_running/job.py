"""A run: every controller on every scenario in some suites, resumed from what its folder already holds."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from benchmark._running.defaults import EPISODES, MAX_EPISODES, MAX_JOBS, MAX_TIMEOUT, TIMEOUT, TRAJECTORIES
from benchmark._running.fingerprints import provenance
from benchmark._running.planning.namesakes import told_apart
from benchmark._running.planning.sources import (
    GivenController,
    GivenScenario,
    controller_sources,
    scenario_sources,
)
from benchmark._running.progress import progress_bar
from benchmark._running.store import JOURNAL, Store
from benchmark._running.workers.cluster import Cluster
from benchmark._running.workers.failures import FAILED
from benchmark._running.workers.pool import Pool
from benchmark._running.workers.tasks import ControllerSource, Outcome, ScenarioSource, Task, fingerprint
from controllers import registry
from envs.scenarios import NAMES
from envs.stresses import slowdown_of
from envs.suites import EVERY_SUITE, MAX_SEED, spelled
from envs.utils import checks
from envs.utils.digests import file_digest
from leaderboard import results
from leaderboard.format.columns import LOG_SUITE
from leaderboard.trajectories import file_name

_SAVED = "Finished episodes are saved in {}, and the same command resumes from them."


@dataclass(frozen=True)
class Machines:
    """Where episodes run, and for how long each may."""

    jobs: int
    timeout: float
    scheduler: str | None

    @classmethod
    def checked(cls, jobs: int | None, timeout: float, scheduler: str | None) -> Machines:
        if checks.positive("timeout", timeout) > MAX_TIMEOUT:
            raise ValueError(f"timeout must be at most {MAX_TIMEOUT:,.0f} seconds, not {timeout:g}")
        jobs = min(provenance.usable_cores(), MAX_JOBS) if jobs is None else jobs
        return cls(checks.integer("jobs", jobs, 1, MAX_JOBS), float(timeout), scheduler)

    @contextlib.contextmanager
    def runner(
        self, pool: Pool, sources: Sequence[ScenarioSource | ControllerSource]
    ) -> Iterator[Pool | Cluster]:
        """What gives the outcomes of tasks on these sources: the pool that loaded them, or the cluster."""
        if self.scheduler is None:
            yield pool
            return
        pool.close()
        with Cluster(self.scheduler, [source.needs for source in sources]) as cluster:
            yield cluster


def outcomes_of(runner: Pool | Cluster, tasks: Iterable[Task], timeout: float) -> Iterator[Outcome | None]:
    """A realtime episode runs alone, so that no work of ours slows its steps."""
    for timed, group in itertools.groupby(tasks, key=lambda task: bool(slowdown_of(task.suite))):
        for batch in ([task] for task in group) if timed else [group]:
            yield from runner.outcomes(batch, timeout)


@dataclass(frozen=True)
class Plan:
    scenarios: list[ScenarioSource]
    controllers: list[ControllerSource]
    suites: list[str]
    episodes: int
    seed: int
    trajectories: str
    only: Collection[tuple[str, str]] | None  # the pairs of scenario and controller, if not all

    def pairs(self) -> Iterator[tuple[ScenarioSource, ControllerSource]]:
        # By controller, because a worker is replaced when it moves on from a user's code.
        for controller, scenario in itertools.product(self.controllers, self.scenarios):
            if self.only is None or (scenario.name, controller.name) in self.only:
                yield scenario, controller

    def size(self) -> int:
        return sum(self._episodes(scenario, suite) for scenario, _ in self.pairs() for suite in self.suites)

    def _episodes(self, scenario: ScenarioSource, suite: str) -> int:
        return scenario.starts if suite == "paper" else self.episodes

    def tasks(self) -> Iterator[Task]:
        for (scenario, controller), suite in itertools.product(self.pairs(), self.suites):
            kept = {"all": MAX_EPISODES, "published": scenario.starts, "none": 0}[self.trajectories]
            for episode in range(self._episodes(scenario, suite)):
                yield Task(scenario, controller, suite, episode, self.seed, episode < kept)

    def is_current(self, frame: pd.DataFrame) -> pd.Series:
        """For each row, whether today's code made it; NA for a pairing that is not in the plan."""
        expected = {(s.name, c.name): fingerprint(s, c) for s, c in self.pairs()}
        rows = zip(frame.scenario, frame.controller, frame.fingerprint, strict=True)
        current = [expected[s, c] == made.lower() if (s, c) in expected else None for s, c, made in rows]
        return pd.Series(current, frame.index, dtype="boolean")


@dataclass(frozen=True)
class Report:
    rows: pd.DataFrame  # of this run, in the order asked for
    reused: int


def _keys(frame: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    return zip(*(frame[name].tolist() for name in results.KEY), strict=True)


def execute(
    scenarios: Any,
    controllers: Any,
    machines: Machines,
    out: Path,
    *,
    suite: str | Sequence[str] = "paper",
    episodes: int = EPISODES,
    seed: int = 0,
    trajectories: str = "published",
    fresh: bool = False,
    progress: bool = True,
    only: Collection[tuple[str, str]] | None = None,
    command: str | None = None,
) -> Report:
    """Run what `out` does not hold yet. The arguments are those of `run`."""
    suites = spelled([suite] if isinstance(suite, str) else suite)
    if not suites:
        raise ValueError(checks.unknown("suite", suite, EVERY_SUITE))
    episodes = checks.integer("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    checks.choice("trajectories setting", trajectories, TRAJECTORIES)
    with Pool(machines.jobs) as pool:
        problems = scenario_sources(pool, scenarios, machines.timeout, suites)
        methods = controller_sources(pool, controllers, problems, suites, machines.timeout)
        plan = Plan(problems, methods, suites, episodes, seed, trajectories, only)
        if (total := plan.size()) > MAX_EPISODES:
            raise ValueError(f"this run has {total:,} episodes, and one run may have {MAX_EPISODES:,}")
        store = Store(out)
        # Even a fresh run reads the folder first, so that a damaged one is refused before any work.
        stored = store.fold()
        problems = told_apart(problems, stored, out)
        plan = dataclasses.replace(plan, scenarios=problems)
        done = set() if fresh else _already_done(plan, stored, store)
        if len(done) < total:
            tasks = (task for task in plan.tasks() if task.key not in done)
            with (
                machines.runner(pool, [*problems, *methods]) as runner,
                progress_bar(total, len(done), show=progress) as advance,
            ):
                store.describe(command, {s.name: s.text for s in problems if s.name not in NAMES})
                _save(outcomes_of(runner, tasks, machines.timeout), store, advance)
        _warn_of_edits([*problems, *methods])
    return Report(_own_rows(plan, store), len(done))


def _already_done(plan: Plan, frame: pd.DataFrame, store: Store) -> set[tuple[Any, ...]]:
    usable = set(_keys(frame[plan.is_current(frame).fillna(False) & ~frame.status.isin(FAILED)]))
    declined = set(_keys(frame[frame.status == "unsupported"]))

    def is_complete(task: Task) -> bool:
        if not task.keep_trajectory or task.key in declined:
            return True
        return (store.folder / file_name(task.row("ok"))).exists()

    return {task.key for task in plan.tasks() if task.key in usable and is_complete(task)}


def _save(outcomes: Iterator[Outcome | None], store: Store, advance: Callable[[], None]) -> None:
    try:
        for outcome in outcomes:
            if outcome is not None:
                store.add(outcome)
                advance()
            store.fold_if_due()
        store.fold()
    except (KeyboardInterrupt, OSError) as stop:
        # If this fails too, the rows stay in the journal, where the next run finds them.
        with contextlib.suppress(OSError):
            store.fold()
        stop.add_note(_SAVED.format(store.folder))
        raise


def _warn_of_edits(sources: Sequence[ScenarioSource | ControllerSource]) -> None:
    for file, digest in {f: d for source in sources for f, d in source.needs.files.items()}.items():
        if not os.path.isfile(file) or file_digest(file) != digest:
            warnings.warn(f"{file} changed during the run, so its rows are out of date", stacklevel=4)


def _warn_of_other_definitions(plan: Plan, frame: pd.DataFrame, folder: Path) -> None:
    for scenario in plan.scenarios:
        rows = frame[frame.scenario == scenario.name]
        other = rows[~rows.definition.str.lower().isin(["", scenario.definition])]
        if len(other):
            warnings.warn(
                f"{folder} holds {len(other):,} row(s) of {', '.join(other.controller.unique())} on another "
                f"definition of {scenario.name}, which cannot be ranked with these. Run them again, or give "
                "the edited scenario a name of its own",
                stacklevel=5,
            )


def _own_rows(plan: Plan, store: Store) -> pd.DataFrame:
    frame = store.fold()
    if store.blocked is not None:
        warnings.warn(
            f"{store.blocked.strerror}. The new rows wait in {store.folder / JOURNAL}", stacklevel=4
        )
    position = {key: index for index, key in enumerate(_keys(frame))}
    # Only a hand that edits the file during the run can make a row go missing.
    own = frame.iloc[[position[task.key] for task in plan.tasks() if task.key in position]]
    stale = frame[~plan.is_current(frame).fillna(True) & (frame.suite != LOG_SUITE)]
    if len(stale):
        names = ", ".join(stale.controller.unique())
        warnings.warn(
            f"{store.folder} holds {len(stale):,} row(s) of {names} that other code made, in suites, seeds "
            "or episodes beside this run's. Run those again before you rank them",
            stacklevel=4,
        )
    _warn_of_other_definitions(plan, frame, store.folder)
    order = {source.name: index for index, source in enumerate(plan.scenarios)}
    return own.sort_values("scenario", key=lambda names: names.map(order), kind="stable", ignore_index=True)


def run(
    scenarios: GivenScenario | Iterable[GivenScenario] | None = None,
    controllers: GivenController | Iterable[GivenController] | None = None,
    suite: str | Sequence[str] = "paper",
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    timeout: float = TIMEOUT,
    scheduler: str | None = None,
    trajectories: str = "published",
    fresh: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every controller on every scenario, and return one row per episode.

    scenarios: names, `path/file.py:name` texts or `Scenario` objects; by default the paper's five.
    controllers: texts such as `"ssdre[q_z=1e4]"`, classes, or a dict from names to classes or to functions
        that build a controller from a scenario; by default all built-in ones.
    suite: a text such as `"noise+delay[periods=4]"`, `"all"`, `"hard"`, `"real"`, or several. `episodes`
        applies to every suite but `paper`.
    out: the results folder, from which a later call resumes unless it is `fresh`. None keeps nothing.
    jobs, timeout, scheduler: worker processes, seconds per episode, and a Dask scheduler's address.
    trajectories: which to keep in `out`: those from the `"published"` starts, `"all"` or `"none"`.

    A controller that fails gives a row that says so. A mistake in the call raises a ValueError.
    """
    machines = Machines.checked(jobs, timeout, scheduler)
    checks.choice("trajectories setting", trajectories, TRAJECTORIES)
    with contextlib.ExitStack() as stack:
        try:
            return execute(
                NAMES if scenarios is None else scenarios,
                registry.ALL if controllers is None else controllers,
                machines,
                Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out),
                suite=suite,
                episodes=episodes,
                seed=seed,
                trajectories="none" if out is None else trajectories,
                fresh=fresh,
                progress=progress,
            ).rows
        except (KeyboardInterrupt, OSError) as stop:
            if out is None:
                stop.__notes__ = ["Nothing was kept. With out=..., a run resumes where it stopped."]
            raise
