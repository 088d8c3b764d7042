"""Search a suite's starts and disturbances for an episode that breaks a constraint."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark._shell import command_line
from benchmark.commands._shared import printable

if TYPE_CHECKING:
    from benchmark._falsifying.trials import Trial, Trials

MAX_BUDGET = 1_000_000
_PROGRESS_LINES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    add("-c", "--controller", required=True, help="such as nmpc+shield or path/mine.py:Mine")
    add("--suite", default="starts", metavar="NAME", help="whose bounds the search keeps (default: starts)")
    add("--budget", type=int, default=2000, metavar="N", help="the most episodes to play (default: 2000)")
    add("--seed", type=int, default=0, metavar="N", help="the seed of the search (default: 0)")
    add(
        "--out",
        type=Path,
        default=Path("case.json"),
        metavar="FILE",
        help="where to save the worst episode, for play --case (default: case.json)",
    )


def run(args: argparse.Namespace) -> int:
    from benchmark._falsifying import cases
    from benchmark._falsifying.replay import unnamed_code
    from benchmark._falsifying.search import search
    from benchmark._falsifying.trials import SAFE, Trials
    from benchmark._playing.player import find_builder, find_scenario
    from benchmark._running.progress import progress_bar
    from benchmark._running.workers.tasks import users_targets
    from envs import suites
    from envs.utils import checks
    from envs.utils.interrupts import watching_for_ctrl_c

    checks.integer("--budget", args.budget, 1, MAX_BUDGET)
    checks.integer("--seed", args.seed, 0, suites.MAX_SEED)
    if args.out.is_dir():
        raise ValueError(f"--out must name a file, and {args.out} is a folder")
    texts = args.scenario, args.controller.strip()
    scenario, build = find_scenario(texts[0], args.suite), find_builder(texts[1])
    saved = None

    def after_each(trials: Trials) -> None:
        nonlocal saved
        advance()
        if trials.worst is None:
            return
        if trials.worst is not saved:  # at once, so that not even a crash loses it
            saved = trials.worst
            cases.save(args.out, trials, saved, texts, finished=False)
        if trials.worst.outcome == SAFE and not trials.episodes % max(1, args.budget // _PROGRESS_LINES):
            progress = f"{trials.episodes:,} of {args.budget:,} episodes{_nearest(trials, trials.worst)}"
            print(printable(progress), file=sys.stderr, flush=True)

    built_in = not users_targets(texts[1])
    trials = Trials(scenario, build, args.seed, args.budget, trust_reset=built_in, after_each=after_each)
    try:
        with progress_bar(args.budget) as advance, watching_for_ctrl_c():
            search(trials)
    except KeyboardInterrupt as stop:
        if trials.worst is not None:
            cases.save(args.out, trials, trials.worst, texts, finished=False)
            stop.add_note(f"The worst of {trials.episodes:,} episode(s) is saved in {args.out}.")
        raise
    if (worst := trials.worst) is None:
        raise ValueError(f"the {args.suite} suite of {scenario.name} gave no episode")
    cases.save(args.out, trials, worst, texts, finished=True)
    replay = command_line(["play", "--case", str(args.out), *unnamed_code(*texts)])
    for line in (*_report(trials, worst), f"Saved in {args.out}. Repeat it with: {replay}"):
        print(printable(line))
    return int(worst.outcome != SAFE)


def _nearest(trials: Trials, trial: Trial) -> str:
    names = trials.scenario.constraint_names
    if not names:
        return ""
    index = int(trial.nearness.argmin())
    return f"; the nearest miss left a margin of {trial.dips[index]:.4g} on {names[index]!r}"


def _report(trials: Trials, worst: Trial) -> list[str]:
    from benchmark._falsifying.trials import DIVERGED, ERROR, SAFE, VIOLATION
    from benchmark._running.workers.failures import SEPARATOR

    scenario, used = trials.scenario, f"{trials.episodes:,} episode(s)"
    headline = {
        SAFE: f"Found no violation in {used}{_nearest(trials, worst)}.",
        VIOLATION: f"Found a violation after {used}: the least margin is {worst.min_margin:.4g}.",
        DIVERGED: f"Found a divergence after {used}, with no constraint broken until then.",
        ERROR: f"The controller raised an exception after {used}, with no constraint broken until then.",
    }
    start = zip(scenario.state_labels, worst.values, strict=False)
    lines = [headline[worst.outcome], *(f"  {part}" for part in worst.message.split(SEPARATOR) if part)]
    if worst.outcome == VIOLATION:
        broken = [
            name for name, dip in zip(scenario.constraint_names, worst.dips, strict=True) if not dip > 0
        ]
        lines.append(f"  broken: {', '.join(broken) or 'only between the samples'}")
    lines.append(f"  start: {', '.join(f'{label.name} = {value:.6g}' for label, value in start)}")
    if trials.fell_back:
        lines.append(f"The controller's solver fell back in {trials.fell_back:,} of the episodes.")
    if worst.outcome == SAFE:
        if trials.episodes < trials.budget:
            lines.append(f"The search stopped early, because the {scenario.suite} suite gave nothing new.")
        if not scenario.constraint_names:
            lines.append(f"{scenario.name} has no constraints, so only a divergence or an exception counts.")
        lines.append("Finding nothing proves nothing: a fault may lie where the search did not look.")
    return lines
