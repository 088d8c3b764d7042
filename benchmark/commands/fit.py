"""Fit a scenario's parameters, and bound its model's error, from logs or from its truth."""

import argparse

from benchmark import _defaults as defaults


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "logs",
        nargs="*",
        default=None,
        metavar="LOG",
        help="as for score, with the inputs (default: runs of the truth)",
    )
    add("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    add("--map", action="append", metavar="STATE=COLUMN", help="or an input's or the time's; may be repeated")
    add("--fix", action="append", metavar="PARAMETER", help="keep its value; may be repeated")
    add("-c", "--controller", action="append", help="runs the truth; may be repeated (default: sdre, nmpc)")
    add("--seed", type=int, default=defaults.SEED, help="of the truth's runs (default: %(default)s)")
    add("--out", metavar="FILE.py", help="write the variant there, for -s FILE.py:fitted (default: print it)")


def run(args: argparse.Namespace) -> int:
    from benchmark._fitting.fitting import fit

    fit(**vars(args))
    return 0
