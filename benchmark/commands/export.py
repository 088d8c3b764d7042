"""Write a controller as C99, for a microcontroller."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmark._shell import command_line, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    parser.add_argument(
        "-c", "--controller", required=True, help="ssdre or sdre, with parameters or tuned, or a .npz policy"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for controller.c and controller.h"
    )
    parser.add_argument(
        "--precision",
        choices=("single", "double"),
        default="single",
        help="float or double (default: single)",
    )


def run(args: argparse.Namespace) -> int:
    import controllers
    from benchmark.scenario_text import load_scenario
    from controllers.export import check_exportable, export

    check_exportable(args.controller)
    controller = controllers.make(args.controller, load_scenario(args.scenario, "paper"))
    header, source = export(controller, args.out, precision=args.precision, name=args.controller)
    print(printable(f"Wrote {header} and {source}, in {args.precision} precision. No shield is included."))
    print("Score it before you flash it:")
    print(printable(f"  {command_line(['run', '-s', args.scenario, '-c', str(source)])}"))
    return 0
