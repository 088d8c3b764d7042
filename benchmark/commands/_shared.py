"""What the commands that run episodes share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark._running import defaults
from benchmark._running.fingerprints.shadowing import find_shadow
from benchmark._shell import printable

if TYPE_CHECKING:
    import pandas as pd

_FAILURES_SHOWN = 10


def add_machine_arguments(parser: argparse.ArgumentParser, *, cluster: bool = True) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="worker processes (default: one per core)")
    parser.add_argument(
        "--timeout",
        type=float,
        default=defaults.TIMEOUT,
        metavar="SECONDS",
        help=f"the time allowed for one episode (default: {defaults.TIMEOUT:g})",
    )
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run the episodes on this Dask cluster")


def _members(text: str) -> Sequence[str]:
    if find_shadow():
        return [text]  # the command stops before it runs, and says why
    from benchmark.scenario_text import members

    return members(text)


def add_scenario_argument(parser: argparse.ArgumentParser, default: str = "the paper's five") -> None:
    parser.add_argument(
        "-s",
        "--scenario",
        action="extend",
        type=_members,
        help=f"a scenario's name, field or path/file.py:name; may be repeated (default: {default})",
    )


def add_metric_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metric",
        dest="metrics",
        action="append",
        metavar="FILE:NAME",
        help="a function from an episode's frame to a number, which becomes a column; may be repeated",
    )


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_argument(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="the results folder (default: results)",
    )
    parser.add_argument(
        "--suite",
        action="append",
        metavar="TEXT",
        help="paper, starts, noise, delay, slow, mismatch, or all for these six; parameters, gusts, jitter, "
        "sensors, rough, or hard for these five; unmodelled, realtime, or real for these two; or such as "
        "'noise+delay[periods={2|4}]'; may be repeated (default: paper)",
    )
    parser.add_argument(
        "--episodes",
        type=int,
        default=defaults.EPISODES,
        metavar="N",
        help="episodes in each suite but paper, which has the published starts "
        f"(default: {defaults.EPISODES})",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of all draws (default: 0)")
    add_metric_argument(parser)
    add_machine_arguments(parser)
    parser.add_argument(
        "--trajectories",
        default="published",
        metavar="WHICH",
        help="keep those from the published starts, all or none (default: published)",
    )
    parser.add_argument("--fresh", action="store_true", help="run again even what the folder already holds")


def run_and_rank(name: str, controllers: Sequence[str], args: argparse.Namespace) -> int:
    """Run the episodes, print the ranking and the failures, and return the exit code."""
    from benchmark._running import job
    from benchmark._running.planning.metrics import named_metrics
    from benchmark._running.repeating import how_to_repeat
    from benchmark._running.workers.failures import FAILED
    from envs.scenarios import NAMES
    from leaderboard.tables.reports import print_ranking

    given, metrics = (
        (args.scenario or [], args.controller or [], args.suite or []),
        named_metrics(args.metrics),
    )
    report = job.execute(
        args.scenario or NAMES,
        controllers,
        job.Machines.checked(args.jobs, args.timeout, args.scheduler),
        args.out,
        suite=args.suite or "paper",
        episodes=args.episodes,
        seed=args.seed,
        trajectories=args.trajectories,
        fresh=args.fresh,
        metrics=metrics,
        command=how_to_repeat(name, *given, metrics, episodes=args.episodes, seed=args.seed),
    )
    rows = report.rows
    print_ranking(rows, [args.out])
    failed = rows[rows.status.isin(FAILED)]
    sys.stdout.flush()
    _print_failures(failed)
    statuses = ", ".join(f"{count:,} {status}" for status, count in rows.status.value_counts().items())
    reused = f"; {report.reused:,} of them from an earlier run" if report.reused else ""
    print(f"Episodes: {args.out / 'episodes.csv'} ({statuses}{reused})")
    return 1 if len(failed) else 0


def _print_failures(failed: pd.DataFrame) -> None:
    """Each cause once, with the details of its first episode."""
    from benchmark._running.workers.failures import SEPARATOR

    causes = [message.partition(SEPARATOR)[0] for message in failed.message]
    groups = list(failed.assign(cause=causes).groupby(["controller", "status", "cause"], sort=False))
    for (controller, status, _), rows in groups[:_FAILURES_SHOWN]:
        cause, *details = rows.message.iloc[0].split(SEPARATOR)
        for line in (f"{controller}: {len(rows)} × {status}: {cause}", *(f"  {part}" for part in details)):
            print(printable(line), file=sys.stderr)
    if len(groups) > _FAILURES_SHOWN:
        print(f"… and {len(groups) - _FAILURES_SHOWN} other causes, in the message column", file=sys.stderr)
