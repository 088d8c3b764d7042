"""Compare two controllers on the same episodes: the paired difference, the wins and a test on safety."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dir", type=Path, metavar="DIR", help="a results folder, a folder of them, or a CSV file")
    add("a", metavar="A", help="a controller, as the results name it, or a group")
    add("b", metavar="B", help="the one to compare it with")
    add("--group", action="append", metavar="NAME=PATTERN", help="take these controllers as seeds of one")
    add("--csv", type=Path, metavar="FILE", help="write every figure to this file too")


def run(args: argparse.Namespace) -> int:
    from leaderboard import compare
    from leaderboard.format.files import write_atomically
    from leaderboard.results import csv_text
    from leaderboard.statistics.merge import find_files, merge
    from leaderboard.statistics.selection import grouped
    from leaderboard.tables.reports import print_comparison

    files = find_files([args.dir])
    if args.csv and args.csv.resolve() in [file.resolve() for file in files]:
        raise ValueError(f"--csv would overwrite the results in {args.csv}. Give another file")
    rows = merge(files).frame
    groups = grouped(args.group or (), rows.controller)
    table = compare(rows, args.a, args.b, groups=args.group or ())
    print_comparison(table, rows, args.a, args.b, groups)
    if args.csv:
        write_atomically(args.csv, csv_text(table))
        print(f"Wrote {args.csv}")
    return 0
