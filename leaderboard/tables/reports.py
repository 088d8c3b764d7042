"""Rankings and comparisons as the commands print them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd
from rich.console import Console

from leaderboard import best_known
from leaderboard.format.columns import UNSAMPLED, own_metrics
from leaderboard.format.files import PathLike
from leaderboard.format.lateness import slowdown
from leaderboard.format.text import one_line
from leaderboard.results import as_frame
from leaderboard.statistics import consistency, words
from leaderboard.statistics.episodes import Groups
from leaderboard.statistics.ranking import Ranking, Summary, rankings
from leaderboard.statistics.selection import shown_names
from leaderboard.tables.contents import metric_cell
from leaderboard.tables.table import Cell, Column, Row, Table
from leaderboard.tables.terminal import print_note, print_table


def print_ranking(
    frame: pd.DataFrame, folders: Iterable[PathLike] = (), console: Console | None = None
) -> None:
    """Print a table for each scenario and suite. `folders` may hold users' best_known.json files."""
    console = console or Console()
    for ranking in rankings(frame, best_known.load(folders, consistency.definitions(as_frame(frame)))):
        console.print()
        print_table(_table(ranking), console)


def print_comparison(table: pd.DataFrame, rows: pd.DataFrame, a: str, b: str, groups: Groups) -> None:
    """Print what `compare` found in these rows, and what should be known about either controller."""
    console = Console()
    rows = rows[rows.controller.map(shown_names(groups, rows.controller)).isin([a, b])]
    chosen = {(r.scenario, r.suite): _table(r) for r in rankings(rows, {}, groups)}
    print_note(f"A is {a}, B is {b}", console, indent=0)
    for _, row in table.iterrows():
        both = chosen[row.scenario, row.suite]
        console.print()
        print_note(f"{both.title}: {row.verdict}", console, "bold", indent=0)
        for line in (
            *_paired_lines(row),
            *_metric_lines(row, own_metrics(rows)),
            *both.notes,
            *both.warnings,
            *both.caveats,
        ):
            print_note(line, console)


def _metric_lines(row: Any, names: Iterable[str]) -> Iterable[str]:
    for name in names:
        episodes, a, b, low, high = (row[f"{name}.{part}"] for part in ("episodes", "a", "b", "low", "high"))
        fewer = f", over only {words.plural(episodes, 'episode')}" if episodes < row.episodes else ""
        yield f"mean {name}: A {words.number(a)}, B {words.number(b)}{fewer}; {_difference(a - b, low, high)}"


def _difference(mean: float, low: float, high: float) -> str:
    interval = f" (95% interval {words.number(low, 3)} to {words.number(high, 3)})"
    return f"A − B: {words.number(mean, 3)}{interval if math.isfinite(low) else ''}"


def _paired_lines(row: Any) -> list[str]:
    grouped = row.members_a + row.members_b > 2

    def test(p: float) -> str:
        return f" ({'' if grouped else 'exact '}p = {p:.2g})" if math.isfinite(p) else ""

    means = f"mean J_e: A {words.number(row.J_e_a)}, B {words.number(row.J_e_b)}"
    if row.finished < row.episodes:
        means += f", over only the {words.plural(row.finished, 'episode')} that both finished"
    return [
        *[f"members: A {row.members_a}, B {row.members_b}; each figure is their mean"] * grouped,
        f"safe: A {row.safe_a:g}/{row.episodes}, B {row.safe_b:g}/{row.episodes}; "
        f"only A in {row.only_a_safe}, only B in {row.only_b_safe}{test(row.safety_p)}",
        *([means, _difference(row.difference, row.low, row.high)] if row.finished else []),
        f"lower J_e: A wins {row.wins} of {row.episodes}, B {row.losses}, {row.ties} tied{test(row.wins_p)}",
    ]


def _table(ranking: Ranking) -> Table:
    """Shorter than the page's, with a star for every flag."""
    notes: list[str] = []
    starred: list[str] = []
    for row in ranking.rows:
        name = one_line(row.controller)
        failures = words.failures(row) + (f": {one_line(row.message, 400)}" if row.message else "")
        notes += [f"{name}: {note}" for note in (failures, words.shield(row)) if note]
        flagged = [words.late(row), *(f"warning: {warning}" for warning in words.warned(row))]
        starred += [f"* {name}: {note}" for note in flagged if note]
        starred += [f"* {words.edited(name)}"] if row.edited else []
    table = Table.of_rows([_cells(ranking, row) for row in ranking.rows])
    title = f"{ranking.scenario}, suite {ranking.suite}"
    return replace(table, title=title, notes=notes, warnings=starred, caveats=words.caveats(ranking))


def _cells(ranking: Ranking, row: Summary) -> Row:
    paper, sampled = ranking.suite == "paper", ranking.suite not in UNSAMPLED
    star, interval = "*" if words.flags([row]) else "", words.interval(row.J_e_interval)
    fallbacks = Cell(words.count(row.solver_failures), tone="warn" if row.solver_failures > 0 else "")
    return {
        Column("#"): Cell(str(row.rank)),
        Column("controller", words=True): Cell(one_line(row.controller), flags=star),
        Column("safe"): Cell(_safety(row), tone="good" if row.all_safe else "bad"),
        Column("95%", "of safe"): Cell(words.share_interval(row.safe_interval)) if sampled else None,
        Column("J_e"): Cell(words.number(row.J_e)),
        Column("95%", "of J_e"): Cell(interval) if interval else None,
        **{Column(name, "a metric"): metric_cell(row, name) for name in row.metrics},
        Column("×best"): Cell(words.number(row.multiple, 3)) if ranking.has_reference else None,
        Column("viol."): Cell(words.count(row.violations)),
        Column("J"): Cell(words.number(row.J)),
        Column("compute", minor=not paper): Cell(words.duration(1e6 * row.compute_s)),
        Column("step", minor=paper): Cell(words.duration(row.step_us_p50)),
        Column("p99", minor=True): Cell(words.duration(row.step_us_p99)),
        Column("late"): Cell(words.late_share(row)) if slowdown(ranking.suite) else None,
        Column("solver fails"): fallbacks,
    }


def _safety(row: Summary) -> str:
    if row.episodes == 1 or row.failed == row.episodes:
        return words.verdict(row).replace("unsafe", "UNSAFE")
    return f"{'' if row.all_safe else '! '}{row.safe}/{row.episodes}"
