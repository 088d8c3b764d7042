"""Compare two controllers on the same episodes: the paired difference, the wins and a test on safety."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dir", type=Path, metavar="DIR", help="a results folder, a folder of them, or a CSV file")
    add("a", metavar="A", help="a controller, as the results name it")
    add("b", metavar="B", help="the one to compare it with")
    add("--csv", type=Path, metavar="FILE", help="write every figure to this file too")


def run(args: argparse.Namespace) -> int:
    from envs.sheets.reader import text_cell
    from leaderboard import compare
    from leaderboard.format.files import write_atomically
    from leaderboard.statistics.merge import find_files, merge
    from leaderboard.tables.reports import print_comparison

    files = find_files([args.dir])
    if args.csv and args.csv.resolve() in [file.resolve() for file in files]:
        raise ValueError(f"--csv would overwrite the results in {args.csv}. Give another file")
    rows = merge(files).frame
    table = compare(rows, args.a, args.b)
    print_comparison(table, rows, args.a, args.b)
    if args.csv:
        cells = table.astype(object).where(table.notna(), "").to_numpy().tolist()
        lines = [
            ",".join(text_cell(cell) if isinstance(cell, str) else repr(cell) for cell in line) + "\n"
            for line in (table.columns, *cells)
        ]
        write_atomically(args.csv, "".join(lines))
        print(f"Wrote {args.csv}")
    return 0
