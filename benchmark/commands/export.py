"""Write a controller as C99, for a microcontroller."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmark._shell import command_line, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    parser.add_argument(
        "-c", "--controller", required=True, help="ssdre, sdre or a .npz policy, with or without +shield"
    )
    parser.add_argument(
        "--suite", default="paper", help="design for this suite's period and delay (default: paper)"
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
    from controllers.export import check_exportable, export, left_out

    check_exportable(args.controller)
    controller = controllers.make(args.controller, load_scenario(args.scenario, args.suite))
    header, source = export(controller, args.out, precision=args.precision, name=args.controller)
    differences = left_out(controller)
    shield = "Its shield does less than the one in Python:" if differences else "No shield is included."
    print(printable(f"Wrote {header} and {source}, in {args.precision} precision. {shield}"))
    for difference in differences:
        print(f"  - {difference}")
    print("Score it before you flash it:")
    suite = [] if args.suite == "paper" else ["--suite", args.suite]
    print(printable(f"  {command_line(['run', '-s', args.scenario, '-c', str(source), *suite])}"))
    return 0
