"""Merge results, and write the page with its tables and figures."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dirs", nargs="+", type=Path, metavar="DIR", help="a results folder, a folder of them, or a CSV file")
    add(
        "--out", type=Path, metavar="DIR", help="where to write; with one results folder, that one by default"
    )
    add("--pdf", action="store_true", help="write the figures as PDF as well as SVG")
    add("--prefer-first", action="store_true", help="where two rows for one episode differ, keep the first")
    add("--only", action="append", metavar="CONTROLLER", help="show just this controller; may be repeated")
    add("--label", action="append", metavar="CONTROLLER=LABEL", help="what to call one; may be repeated")
    add(
        "--group",
        action="append",
        metavar="NAME=PATTERN",
        help="show these controllers, such as seeds, as one",
    )
    add("--columns", action="append", metavar="KEY,KEY=TITLE", help="the tables' columns, in this order")
    add("--keep-order", action="store_true", help="put the rows in the order of --only, not of rank")
    add("--math", action="store_true", help="set $...$ in labels, groups' names and titles as mathematics")
    add("--plane", metavar="I,J", help="the two states in the map of starts, counted from 0")
    add("--score-suite", action="append", metavar="SUITE", help="count just this one in the overall score")
    add("--compress", action="store_true", help="write the merged rows as episodes.csv.gz")
    add("--store-best", type=Path, metavar="DIR", help="first lower DIR's best known J_e to what was reached")


def run(args: argparse.Namespace) -> int:
    from leaderboard import site
    from leaderboard.statistics.merge import find_files

    if args.out is None:
        files = find_files(args.dirs)
        if len(files) > 1:
            raise ValueError("say with --out DIR where the merged leaderboard goes")
        args.out = files[0].parent
    index = site.build(
        args.dirs,
        args.out,
        pdf=args.pdf,
        prefer_first=args.prefer_first,
        only=args.only or (),
        labels=args.label or (),
        groups=args.group or (),
        columns=args.columns or (),
        keep_order=args.keep_order,
        math=args.math,
        plane=args.plane or (),
        score_suites=args.score_suite or (),
        compress=args.compress,
        store_best=args.store_best,
    )
    print(f"Wrote {index}, with leaderboard.md, tables/ and figures/ beside it")
    return 0
