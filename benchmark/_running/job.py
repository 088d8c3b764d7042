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

from benchmark._running import resuming
from benchmark._running.defaults import EPISODES, MAX_EPISODES, MAX_JOBS, MAX_TIMEOUT, TIMEOUT, TRAJECTORIES
from benchmark._running.fingerprints import provenance
from benchmark._running.planning.metrics import (
    GivenMetrics,
    metric_sources,
    named_metrics,
    refuse_taken_columns,
)
from benchmark._running.planning.namesakes import told_apart
from benchmark._running.planning.plan import Plan
from benchmark._running.planning.sources import (
    GivenController,
    GivenScenario,
    as_list,
    controller_sources,
    scenario_sources,
)
from benchmark._running.planning.sweeps import Sweeps, refuse_too_many
from benchmark._running.progress import progress_bar
from benchmark._running.repeating import how_to_repeat
from benchmark._running.store import Store
from benchmark._running.workers.cluster import Cluster
from benchmark._running.workers.failures import with_repeat
from benchmark._running.workers.metrics import failed_metrics
from benchmark._running.workers.pool import Pool
from benchmark._running.workers.tasks import (
    Outcome,
    Source,
    Task,
)
from controllers import registry
from envs.scenarios import NAMES
from envs.stresses import slowdown_of
from envs.suites import MAX_SEED
from envs.utils import checks
from envs.utils.digests import file_digest
from leaderboard import results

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
    def runner(self, pool: Pool, sources: Sequence[Source]) -> Iterator[Pool | Cluster]:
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
class Report:
    rows: pd.DataFrame  # of this run, in the order asked for
    reused: int


def execute(
    scenarios: Any,
    controllers: Any,
    machines: Machines,
    out: Path,
    *,
    suite: str | Sequence[str] = "paper",
    metrics: GivenMetrics = None,
    episodes: int = EPISODES,
    seed: int = 0,
    trajectories: str = "published",
    fresh: bool = False,
    progress: bool = True,
    only: Collection[tuple[str, str]] | None = None,
    command: str = "",
    temporary: bool = False,
) -> Report:
    """Run what `out` does not hold yet. The arguments are those of `run`; a `temporary` out is not named."""
    episodes = checks.integer("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    checks.choice("trajectories setting", trajectories, TRAJECTORIES)
    sweeps, named = Sweeps(scenarios, controllers, suite, episodes), named_metrics(metrics)
    suites = sweeps.suites()
    with Pool(machines.jobs) as pool:
        problems = scenario_sources(pool, scenarios, machines.timeout, suites)
        controllers = sweeps.controllers(suites, [problem.starts for problem in problems])
        measures = metric_sources(pool, named, machines.timeout)
        methods = controller_sources(pool, controllers, problems, suites, machines.timeout)
        plan = Plan(problems, methods, suites, measures, episodes, seed, trajectories, only)
        refuse_too_many(total := plan.size())
        store = Store(out)
        # Even a fresh run reads the folder first, so that a damaged one is refused before any work.
        stored = store.fold()
        refuse_taken_columns(named, stored, out)
        plan = dataclasses.replace(plan, scenarios=told_apart(problems, stored, out))
        sources: list[Source] = [*plan.scenarios, *methods, *measures]
        earlier = resuming.Earlier(plan, stored[:0] if fresh else stored, out)
        if len(done := earlier.done()) < total:
            tasks = (task for task in plan.tasks() if task.key not in done)
            with (
                machines.runner(pool, sources) as runner,
                progress_bar(total, len(done), show=progress) as advance,
            ):
                store.describe(command, plan.scenarios, plan.asked())
                outcomes = outcomes_of(runner, tasks, machines.timeout)
                _save(_completed(outcomes, plan, earlier, None if temporary else out), store, advance)
    frame = store.fold(compare=True)
    rows = _own_rows(plan, frame)
    for warning in (*_edits(sources), *resuming.out_of_date(plan, frame, out), *failed_metrics(rows, named)):
        warnings.warn(warning, stacklevel=3)
    store.warn_if_blocked()
    return Report(rows, len(done))


def _completed(
    outcomes: Iterator[Outcome | None], plan: Plan, earlier: resuming.Earlier, folder: Path | None
) -> Iterator[Outcome | None]:
    """With what no worker knows."""
    scenarios = {source.name: source for source in plan.scenarios}
    controllers = {source.name: source for source in plan.controllers}
    for outcome in outcomes:
        if outcome is not None:
            scenario, controller, *rest = (outcome.row[name] for name in results.KEY)
            task = Task(scenarios[scenario], controllers[controller], *rest)
            row = with_repeat(earlier.with_other_metrics(outcome.row), task, folder)
        yield outcome and dataclasses.replace(outcome, row=row)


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


def _edits(sources: Sequence[Source]) -> Iterator[str]:
    for file, digest in {f: d for source in sources for f, d in source.needs.files.items()}.items():
        if not os.path.isfile(file) or file_digest(file) != digest:
            yield f"{file} changed during the run, so its rows are out of date"


def _own_rows(plan: Plan, frame: pd.DataFrame) -> pd.DataFrame:
    position = {key: index for index, key in enumerate(resuming.keys_of(frame))}
    # Only a hand that edits the file during the run can make a row go missing.
    own = frame.iloc[[position[task.key] for task in plan.tasks() if task.key in position]]
    order = {source.name: index for index, source in enumerate(plan.scenarios)}
    return own.sort_values("scenario", key=lambda names: names.map(order), kind="stable", ignore_index=True)


def run(
    scenarios: GivenScenario | Iterable[GivenScenario] | None = None,
    controllers: GivenController | Iterable[GivenController] | None = None,
    suite: str | Sequence[str] = "paper",
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    metrics: GivenMetrics = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    timeout: float = TIMEOUT,
    scheduler: str | None = None,
    trajectories: str = "published",
    fresh: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every controller on every scenario, and return one row per episode.

    - `scenarios`: names, `path/file.py:name` texts or `Scenario` objects; by default the paper's five.
    - `controllers`: texts such as `"ssdre[q_z=1e4]"`, classes, or a dict from names to classes or to
      functions that build a controller from a scenario; by default all built-in ones.
    - `suite`: a text such as `"noise+delay[periods=4]"`, `"all"`, `"hard"`, `"real"`, or several. `episodes`
      applies to every suite but `paper`. Braces in a controller's or suite's text, as in
      `"delay[periods={2|4|8}]"`, run every combination.
    - `metrics`: functions from an episode's `frame` to a number, or `path/file.py:name` texts, or a dict of
      them by name. Each becomes a column.
    - `out`: the results folder, from which a later call resumes unless it is `fresh`. None keeps nothing.
    - `jobs`, `timeout`, `scheduler`: worker processes, seconds per episode, and a Dask scheduler's address.
    - `trajectories`: which to keep in `out`: those from the `"published"` starts, `"all"` or `"none"`.

    A controller that fails gives a row that says so. A mistake in the call raises a ValueError.
    """
    machines = Machines.checked(jobs, timeout, scheduler)
    checks.choice("trajectories setting", trajectories, TRAJECTORIES)
    # Each is read twice, and may be a generator.
    scenarios, controllers = (None if given is None else as_list(given) for given in (scenarios, controllers))
    suites, named = as_list(suite), named_metrics(metrics)
    command = how_to_repeat(
        "run", scenarios or [], controllers or [], suites, named, episodes=episodes, seed=seed
    )
    with contextlib.ExitStack() as stack:
        try:
            return execute(
                NAMES if scenarios is None else scenarios,
                registry.ALL if controllers is None else controllers,
                machines,
                Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out),
                suite=suites,
                metrics=named,
                episodes=episodes,
                seed=seed,
                trajectories="none" if out is None else trajectories,
                fresh=fresh,
                progress=progress,
                command=command,
                temporary=out is None,
            ).rows
        except (KeyboardInterrupt, OSError) as stop:
            if out is None:
                stop.__notes__ = ["Nothing was kept. With out=..., a run resumes where it stopped."]
            raise
