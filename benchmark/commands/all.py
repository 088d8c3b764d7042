"""Run every built-in controller on every scenario, then build the leaderboard page."""

from __future__ import annotations

import argparse

from benchmark.commands import _shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--controller", action="append", help="another controller to rank with them; may be repeated"
    )
    _shared.add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from controllers.registry import ALL

    code = _shared.run_and_rank("all", [*ALL, *(args.controller or [])], args)

    from leaderboard.site import build

    print(f"Page: {build([args.out], args.out)}")
    return code
