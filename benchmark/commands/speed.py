"""Measure each method and the simulator against baselines that run in the same process."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from benchmark.commands._shared import add_scenario_argument

_PARTS = ("methods", "nmpc", "swarm", "memory", "harness")
_HORIZONS = ["mechanical=6", "two-robots=12,40,100", "cable-robot=12,100"]
_ORBIT = Path(__file__).parents[2] / "examples" / "plants" / "orbit.py"  # only a clone has it


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_argument(parser)
    parser.add_argument(
        "--only", nargs="+", choices=_PARTS, default=_PARTS, help="the parts to measure (default: all)"
    )
    parser.add_argument(
        "--duration", type=float, help="shorten the episodes to this many seconds, for a quick look"
    )
    parser.add_argument(
        "--robots",
        type=int,
        nargs="*",
        default=[2, 4, 8, 16],
        help="the swarm sizes for SSDRE (default: 2 4 8 16)",
    )
    parser.add_argument(
        "--horizons",
        nargs="*",
        metavar="SCENARIO=N,N",
        help=f"NMPC's horizons (default, without -s: {' '.join(_HORIZONS)}, and a quadrotor at 20 and 40)",
    )
    parser.add_argument(
        "--masses", type=int, help="the length of the chain for memory (default, without -s: 50; 0 for none)"
    )
    parser.add_argument(
        "--episodes", type=int, help="the run that times the harness (default, without -s: 1000; 0 for none)"
    )


def _plan(text: str) -> tuple[str, list[int]]:
    scenario, _, numbers = text.rpartition("=")
    if not scenario or not all(number.isdecimal() for number in numbers.split(",")):
        raise ValueError(
            f"--horizons takes a scenario and its horizons, as in two-robots=12,40, not {text!r}"
        )
    return scenario, [int(number) for number in numbers.split(",")]


def run(args: argparse.Namespace) -> int:
    from threadpoolctl import threadpool_limits

    from benchmark._speed.report import report
    from benchmark.scenario_text import load_scenario
    from controllers.nmpc.settings import MAX_HORIZON
    from envs import Scenario
    from envs.scenarios import NAMES
    from envs.utils import checks
    from leaderboard.tables.markdown import markdown
    from leaderboard.tables.terminal import print_table

    def load(text: str) -> Scenario:
        scenario = load_scenario(text, "paper")
        return scenario if args.duration is None else scenario.replace(duration=args.duration)

    def chosen(given: Any, usual: Any, nothing: Any) -> Any:
        return given if given is not None else nothing if args.scenario else usual

    scenarios = [load(text) for text in args.scenario or NAMES]
    horizons = chosen(args.horizons, _HORIZONS + [f"{_ORBIT}:orbit=20,40"] * _ORBIT.is_file(), [])
    plans = [
        (load(text), [checks.integer("--horizons", n, 1, MAX_HORIZON) for n in lengths])
        for text, lengths in map(_plan, horizons)
    ]
    masses = chosen(args.masses, 50, 0) and checks.integer("--masses", args.masses or 50, 2, 128)
    episodes = checks.integer("--episodes", chosen(args.episodes, 1000, 0), 0, 1_000_000)
    robots = [checks.integer("--robots", count, 2, 24) for count in args.robots]
    with threadpool_limits(1):
        for part in report(
            scenarios, robots, plans, masses, episodes, arm=not args.scenario, parts=args.only
        ):
            if isinstance(part, str):
                print(part)
            elif sys.stdout.isatty():
                print_table(part)
            else:
                print(markdown(part), end="")
            print(flush=True)
    return 0
