"""Run the paper's configurations, print its numbers beside ours, and draw its plots."""

from __future__ import annotations

import argparse
import itertools
import sys
from dataclasses import replace
from pathlib import Path

from benchmark.commands import _shared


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
    from leaderboard.tables.markdown import markdown
    from leaderboard.tables.terminal import print_note, print_table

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
    episodes = {
        (row["scenario"], row["controller"], row["episode"]): claims.Episode(
            row, trajectories.load(args.out / trajectories.file_name(row))
        )
        for row in rows
    }
    lines = list(claims.compare(episodes))
    for scenario, group in itertools.groupby(lines, lambda line: line.scenario):
        print_table(replace(claims.table(list(group), scenarios=False), title=scenario))
        print()
    compared = [line.agrees for line in lines if line.agrees is not None]
    print(f"{sum(compared)} of {len(compared)} statements agree (numbers to within {claims.AGREEMENT:.0%}).")
    notes = [f"({mark}) {note}" for mark, note in claims.NOTES.items()]
    for note in notes:
        print_note(note)
    whole = replace(claims.table(lines, scenarios=True), notes=notes)
    write_atomically(args.out / "comparison.md", markdown(whole))
    figures.draw_all(episodes, args.out / "figures")
    print(f"\nTable: {args.out / 'comparison.md'}\nFigures: {args.out / 'figures'}")
    return 0
