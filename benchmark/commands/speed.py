"""Measure each method and the simulator against baselines that run in the same process."""

from __future__ import annotations

import argparse

from benchmark.commands._shared import add_scenario_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_argument(parser)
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


def run(args: argparse.Namespace) -> int:
    from threadpoolctl import threadpool_limits

    from benchmark._speed.report import report
    from benchmark.scenario_text import load_scenario
    from envs.scenarios import NAMES
    from envs.utils import checks

    scenarios = [load_scenario(text, "paper") for text in args.scenario or NAMES]
    if args.duration is not None:
        scenarios = [scenario.replace(duration=args.duration) for scenario in scenarios]
    robots = [checks.integer("--robots", count, 2, 24) for count in args.robots]
    with threadpool_limits(1):
        for line in report(scenarios, robots):
            print(line, flush=True)
    return 0
