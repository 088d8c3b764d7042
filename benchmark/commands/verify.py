"""Run stored episodes again, and fail on a score that does not reproduce. It runs the entry's code."""

from __future__ import annotations

import argparse
import random
from pathlib import Path

from benchmark._shell import printable
from benchmark.commands import _shared

_LINES_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", metavar="DIR", help="a results folder, or a folder of them")
    parser.add_argument(
        "--sample", type=int, metavar="N", help="run only N rows of each, drawn at random (default: all)"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of the sample (default: a new one)")
    parser.add_argument(
        "-c", "--controller", action="append", help="only its rows; may be repeated (default: all)"
    )
    parser.add_argument("--strict", action="store_true", help="fail too on a row that can only be bracketed")
    _shared.add_scenario_argument(parser, "those that run.json names")
    _shared.add_machine_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from benchmark._running.defaults import MAX_EPISODES
    from envs.utils import checks
    from leaderboard.statistics.merge import find_files

    if args.sample is not None:
        checks.integer("sample", args.sample, 1, MAX_EPISODES)
    return max(_verify(file, args) for file in find_files(args.folders))


def _verify(file: Path, args: argparse.Namespace) -> int:
    from benchmark._checking.rerun import Verdict
    from benchmark._checking.verification import RELATIVE, Precision, contradictions
    from benchmark._running.job import Machines
    from benchmark._running.workers.failures import FAILED
    from envs.utils import checks
    from leaderboard.results import read_episodes

    machines = Machines.checked(args.jobs, args.timeout, args.scheduler)
    frame = read_episodes(file)
    if args.controller:
        for name in args.controller:
            checks.choice("controller", name, sorted(set(frame.controller)))
        frame = frame[frame.controller.isin(args.controller)]
    scored = frame[~frame.status.isin(FAILED)]
    if scored.empty:
        raise ValueError(f"{file} has no row with a result to verify")
    chosen = scored
    if args.sample is not None and args.sample < len(scored):
        # An entrant who could foresee the sample would know which rows are safe to alter.
        seed = random.SystemRandom().randrange(10**6) if args.seed is None else args.seed
        chosen = scored.iloc[sorted(random.Random(seed).sample(range(len(scored)), args.sample))]
        print(f"A sample of {len(chosen):,} of {len(scored):,} rows, drawn with --seed {seed}.", flush=True)

    verdict = Verdict(file.parent, machines, Precision.of(scored))
    verdict.check(chosen.to_dict("records"), args.scenario or [])
    problems = [*contradictions(frame), *verdict.problems]
    _show("sensitive", verdict.sensitive)
    _show("too few digits", verdict.coarse)
    _show("timing", verdict.other_speed)
    _show("FAIL", problems)
    summary = f"{verdict.reproduced:,} of {len(chosen):,} rows reproduce within {RELATIVE:.1%}"
    if bracketed := len(verdict.sensitive) + len(verdict.coarse):
        summary += f". {bracketed:,} could only be bracketed, so a small alteration there would not show"
    if verdict.other_speed:
        summary += f". {len(verdict.other_speed):,} were replayed with lateness from far other step times"
    if len(scored) < len(frame):
        summary += f". {len(frame) - len(scored):,} failed row(s) claim no score and were not run"
    finding = "NOT verified" if problems else "NOT fully verified" if bracketed else "verified"
    part = f", for {', '.join(args.controller)}," if args.controller else ""
    print(f"{file}{printable(part)} is {finding}: {summary}.", flush=True)
    return 1 if problems or (bracketed and args.strict) else 0


def _show(mark: str, lines: list[str]) -> None:
    for line in lines[:_LINES_SHOWN]:
        print(printable(f"{mark}: {line}"))
    if len(lines) > _LINES_SHOWN:
        print(f"{mark}: … and {len(lines) - _LINES_SHOWN:,} more")
