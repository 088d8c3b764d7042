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


def run(args: argparse.Namespace) -> int:
    from leaderboard import site
    from leaderboard.statistics.merge import find_files

    if args.out is None:
        files = find_files(args.dirs)
        if len(files) > 1:
            raise ValueError("say with --out DIR where the merged leaderboard goes")
        args.out = files[0].parent
    shown = {"only": args.only or (), "labels": args.label or ()}
    index = site.build(args.dirs, args.out, pdf=args.pdf, prefer_first=args.prefer_first, **shown)
    print(f"Wrote {index}, with leaderboard.md, tables/ and figures/ beside it")
    return 0
