"""Score logs from an experiment or another simulator, as rows of the suite log."""

import argparse

from benchmark import _defaults as defaults
from benchmark.commands import _shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, formats = parser.add_argument, defaults.FIGURE_FORMATS
    add("logs", nargs="+", metavar="LOG", help="a CSV, .mat or .npz file with the time and the states")
    add("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    add("--name", help="the controller's name in the tables, for all these logs (default: each file's name)")
    add(
        "--map",
        action="append",
        metavar="STATE=COLUMN",
        help="or an input's or the time's, with any unit, as in 'time=stamp [us]'; may be repeated",
    )
    add("-c", "--controller", action="append", help="simulate it too, beside the log; may be repeated")
    _shared.add_metric_argument(parser)
    add("--out", default=defaults.RESULTS, metavar="DIR", help="the results folder (default: %(default)s)")
    add("--format", choices=formats, default=formats[0], help="of the figures (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    from benchmark._logs.filing import score

    score(**vars(args))
    return 0
