"""Find the best known J_e of each published start, by offline optimisation with full preview."""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark.commands._shared import add_scenario_argument, printable

if TYPE_CHECKING:
    from benchmark._running.workers.worker import Worker
    from envs import Scenario

_SECONDS = 120.0
_MOST_SECONDS = 1e6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_argument(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="where the tables will find it (default: results)"
    )
    parser.add_argument(
        "--time",
        type=float,
        default=_SECONDS,
        metavar="SECONDS",
        help="the time allowed for each start (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    from benchmark._running.workers.worker import Worker
    from benchmark.scenario_text import load_scenario
    from envs.scenarios import NAMES
    from leaderboard import best_known

    if not 0 < args.time <= _MOST_SECONDS:
        raise ValueError(
            f"--time must be above 0 and at most {_MOST_SECONDS:,.0f} seconds, not {args.time:g}"
        )
    scenarios = {text: load_scenario(text, "paper") for text in args.scenario or NAMES}
    best_known.read(args.out)
    args.out.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(Worker()) as worker:
        found = [_search(worker, text, scenario, args) for text, scenario in scenarios.items()]
    print(f"These are the best known values, not proven bounds. Saved in {args.out / best_known.FILE}")
    return int(not all(found))


def _search(worker: Worker, text: str, scenario: Scenario, args: argparse.Namespace) -> bool:
    """Search from each start, and save the result. Did each have a safe run?"""
    from benchmark._running.planning.sources import row_name
    from benchmark._search.optimum import Search
    from envs.registration import env_id
    from leaderboard.best_known import Best, Entry

    entry = Entry(args.out, row_name(scenario), env_id(scenario), scenario.definition, len(scenario.starts))
    found = True
    for episode in range(len(scenario.starts)):
        print(f"{scenario.name}, start {episode}, for at most {args.time:g} s", flush=True)
        search = Search(worker, text, episode, args.time, lambda note: print(printable(note), flush=True))
        try:
            search.run(scenario, entry.inputs(episode, (scenario.steps, scenario.nu)))
        except KeyboardInterrupt as stop:
            if search.best:
                stop.add_note(
                    f"The best run so far is saved in {args.out}, and the command carries on from it."
                )
            raise
        finally:
            best = entry.keep(episode, Best(search.best.J_e, search.best.inputs) if search.best else None)
        print(f"  best known J_e: {best:.4g}" if best is not None else "  no safe run was found")
        if search.cut_short:
            print(
                "  The time cut the search short. A larger --time, or the same command again, may find less."
            )
        found &= best is not None
    return found
