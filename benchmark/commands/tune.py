"""Search a controller's parameters for the smallest J_e without a violation (extra `tune`)."""

import argparse

from benchmark import _defaults as defaults
from benchmark.commands._shared import add_scenario_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, methods = parser.add_argument, ", ".join(defaults.TUNED_METHODS)
    add("-c", "--controller", action="append", help=f"may be repeated (default: {methods})")
    add_scenario_argument(parser)
    add("--suite", default=defaults.RANDOM_STARTS, help="always from random starts (default: %(default)s)")
    add("--trials", type=int, default=defaults.TRIALS, help="parameter sets to try (default: %(default)s)")
    add("--episodes", type=int, default=defaults.TUNING_EPISODES, help="per trial (default: %(default)s)")
    add("--seed", type=int, default=defaults.SEED, help="default: %(default)s")
    add("--out", default=defaults.TUNING_FOLDER, help="keeps the trials, to resume (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    from benchmark._search.tuning import tune

    return int((tune(**vars(args)).status == "error").any())
