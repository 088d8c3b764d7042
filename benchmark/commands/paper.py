"""Run the paper's configurations, print its numbers beside ours, and draw its plots."""

from __future__ import annotations

import argparse
import itertools
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark.commands import _shared

if TYPE_CHECKING:
    from benchmark._paper.claims import Line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results", "paper"),
        metavar="DIR",
        help="the folder for the table, the figures and the episodes (default: results/paper)",
    )
    _shared.add_machine_arguments(parser, cluster=False)


def run(args: argparse.Namespace) -> int:
    from benchmark._paper import claims, figures
    from benchmark._running import job
    from leaderboard import trajectories
    from leaderboard.format.files import write_atomically

    pairs = [(scenario, text) for scenario, texts in claims.CONFIGURATIONS.items() for text in texts]
    rows = job.execute(
        list(claims.CONFIGURATIONS),
        [text for _, text in pairs],
        job.Machines.checked(args.jobs, args.timeout, None),
        args.out,
        only=pairs,
        command="python -m benchmark paper",
    ).rows.to_dict("records")
    if unfinished := [row for row in rows if row["status"] != "ok"]:
        for row in unfinished:
            print("{controller} on {scenario}: {status}: {message}".format(**row), file=sys.stderr)
        return 1
    runs = {
        (row["scenario"], row["controller"], row["episode"]): claims.Run(
            row, trajectories.load(args.out / trajectories.file_name(row))
        )
        for row in rows
    }
    lines = list(claims.compare(runs))
    _print_table(lines)
    compared = [line.agrees for line in lines if line.agrees is not None]
    print(f"{sum(compared)} of {len(compared)} statements agree (numbers to within {claims.AGREEMENT:.0%}).")
    for mark, note in claims.NOTES.items():
        print(textwrap.fill(f"({mark}) {note}", 80, subsequent_indent="    "))
    write_atomically(args.out / "comparison.md", claims.markdown(lines))
    figures.draw_all(runs, args.out / "figures")
    print(f"\nTable: {args.out / 'comparison.md'}\nFigures: {args.out / 'figures'}")
    return 0


def _print_table(lines: list[Line]) -> None:
    for scenario, group in itertools.groupby(lines, lambda line: line.scenario):
        rows = [(scenario, "", "paper", "ours", "diff.", "agrees")]
        rows += [(x.controller, x.measure, x.paper, x.ours, x.difference, x.verdict) for x in group]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for above, row in zip([("",), *rows], rows, strict=False):
            cells = ("" if row[0] == above[0] else row[0], *row[1:])
            print(
                "  ".join(
                    f"{c:{side}{w}}" for c, side, w in zip(cells, "<<>>><", widths, strict=True)
                ).rstrip()
            )
        print()
