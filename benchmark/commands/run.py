"""Run some controllers on some scenarios, and rank them."""

from __future__ import annotations

import argparse

from benchmark.commands import _shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--controller",
        action="append",
        help="such as ssdre+shield, 'nmpc[horizon=20]' or path/mine.py:Mine; may be repeated "
        "(default: the built-in ones)",
    )
    _shared.add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from controllers.registry import ALL

    return _shared.run_and_rank("run", args.controller or ALL, args)
