"""Search a suite's starts and disturbances for an episode that breaks a constraint."""

import argparse

from benchmark import _defaults as defaults


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, budget = parser.add_argument, defaults.FALSIFYING_BUDGET
    add("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    add("-c", "--controller", required=True, help="such as nmpc+shield or path/mine.py:Mine")
    add("--suite", default=defaults.RANDOM_STARTS, help="whose bounds it keeps (default: %(default)s)")
    add("--budget", type=int, default=budget, metavar="N", help="the most episodes (default: %(default)s)")
    add("--seed", type=int, default=defaults.SEED, metavar="N", help="of the search (default: %(default)s)")
    add("--out", default=defaults.CASE_FILE, metavar="FILE", help="for play --case (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    from benchmark._falsifying.finding import falsify

    return int(falsify(**vars(args)).found)
