"""Show what was derived for a scenario, what looks wrong, and what each method makes of it."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from benchmark._shell import printable
from benchmark.commands._shared import add_scenario_argument

if TYPE_CHECKING:
    from envs import Scenario

_METHODS = ("ssdre", "sdre", "nmpc", "cbf-qp", "sdre+shield")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_argument(parser)
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument(
        "-c",
        "--controller",
        action="append",
        help=f"a controller to describe; may be repeated (default: {', '.join(_METHODS)})",
    )
    chosen.add_argument(
        "--no-controllers", action="store_true", help="only the scenario, without waiting for any design"
    )
    parser.add_argument(
        "--suite", default="paper", metavar="TEXT", help="the suite in force (default: paper)"
    )


def run(args: argparse.Namespace) -> int:
    import controllers.registry
    from benchmark.scenario_text import load_scenario
    from envs.scenarios import NAMES

    scenarios = [load_scenario(text, args.suite) for text in args.scenario or NAMES]
    texts = [] if args.no_controllers else args.controller or _METHODS
    for text in texts:
        controllers.registry.resolve(text)
    failed = False
    for scenario in scenarios:
        _print_scenario(scenario)
        for text in texts:
            failed |= not _print_controller(text, scenario)
    return int(failed)


def _print_scenario(scenario: Scenario) -> None:
    from benchmark._checking.description import tables
    from benchmark._checking.plausibility import doubts
    from leaderboard.tables.terminal import print_note, print_table

    print_note(
        f"{scenario.name}, in the suite {scenario.suite}. Each figure is in the unit of its row.", indent=0
    )
    print()
    for table in tables(scenario):
        print_table(table, indent=2)
        print()
    for line in [f"warning: {doubt}" for doubt in doubts(scenario)] or ["Nothing looks wrong."]:
        print_note(line, indent=0)
    print(flush=True)


def _print_controller(text: str, scenario: Scenario) -> bool:
    """False if it could not be built. To decline the scenario is no failure."""
    import controllers
    from controllers.user_code import describe_error
    from leaderboard.tables.terminal import print_note

    print(printable(text), flush=True)
    built = True
    try:
        facts: dict[str, str] = getattr(controllers.make(text, scenario.as_told()), "describe", dict)()
        lines = [f"{name}: {value}" for name, value in facts.items()] or ["It does not describe itself."]
    except controllers.Unsupported as reason:
        lines = [f"declines the scenario: {reason}"]
    except Exception as error:
        lines, built = [f"failed: {describe_error(error)}"], False
    for line in lines:
        print_note(printable(line))
    print(flush=True)
    return built
