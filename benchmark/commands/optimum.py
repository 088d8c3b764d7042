"""Find the best known J_e of each published start, by offline optimisation with full preview."""

import argparse

from benchmark import _defaults as defaults
from benchmark.commands._shared import add_scenario_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, seconds = parser.add_argument, defaults.OPTIMUM_SECONDS
    add_scenario_argument(parser)
    add("--out", default=defaults.RESULTS, help="where the tables will find it (default: %(default)s)")
    add("--time", type=float, default=seconds, metavar="SECONDS", help="for a start (default: %(default)g)")


def run(args: argparse.Namespace) -> int:
    from benchmark._search.optimum import optimum

    return int(optimum(**vars(args)).J_e.isna().any())
