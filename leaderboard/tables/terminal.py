"""Rankings and comparisons in a terminal of 80 columns or more."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from rich.console import Console
from rich.text import Text

from leaderboard.statistics import words
from leaderboard import best_known
from leaderboard.statistics import consistency
from leaderboard.format.columns import UNSAMPLED
from leaderboard.format.files import PathLike
from leaderboard.statistics.ranking import Ranking, Summary, rankings
from leaderboard.results import as_frame

_ASCII = str.maketrans({"–": "-", "−": "-", "×": "x", "µ": "u", "∞": "inf", "…": "...", "─": "-"})

_Column = tuple[str, Callable[[Summary], str]]


def print_ranking(
    frame: pd.DataFrame, folders: Iterable[PathLike] = (), console: Console | None = None
) -> None:
    """Print a table for each scenario and suite. `folders` may hold users' best_known.json files."""
    console = console or Console(highlight=False)
    for ranking in rankings(frame, best_known.load(folders, consistency.definitions(as_frame(frame)))):
        console.print()
        console.print(_text(console, f"{ranking.scenario}, suite {ranking.suite}", "bold"))
        console.print(Text("\n").join(_lines(console, ranking)), soft_wrap=True)
        for note, style in _notes(ranking):
            _print_note(console, note, style)


def print_comparison(
    table: pd.DataFrame, rows: pd.DataFrame, a: str, b: str, console: Console | None = None
) -> None:
    """Print what `compare` found in these rows, and what should be known about either controller."""
    console = console or Console(highlight=False)
    chosen = rankings(rows[rows.controller.isin([a, b])], {})
    by_key = {(ranking.scenario, ranking.suite): ranking for ranking in chosen}
    console.print(_text(console, f"A is {a}, B is {b}"))
    for row in table.itertuples():
        console.print()
        console.print(_text(console, f"{row.scenario}, suite {row.suite}: {row.verdict}", "bold"))
        for line in _paired_lines(row):
            _print_note(console, line)
        for note, style in _notes(by_key[row.scenario, row.suite]):
            _print_note(console, note, style)


def _paired_lines(row: Any) -> list[str]:
    def test(p: float) -> str:
        return f" (exact p = {p:.2g})" if math.isfinite(p) else ""

    means = f"mean J_e: A {words.number(row.J_e_a)}, B {words.number(row.J_e_b)}"
    if row.finished < row.episodes:
        means += f", over only the {words.plural(row.finished, 'episode')} that both finished"
    difference = f"A − B: {words.number(row.difference, 3)}"
    if math.isfinite(row.low):
        difference += f" (95% interval {words.number(row.low, 3)} to {words.number(row.high, 3)})"
    return [
        f"safe: A {row.safe_a}/{row.episodes}, B {row.safe_b}/{row.episodes}; "
        f"only A in {row.only_a_safe}, only B in {row.only_b_safe}{test(row.safety_p)}",
        *([means, difference] if row.finished else []),
        f"lower J_e: A wins {row.wins} of {row.episodes}, B {row.losses}, {row.ties} tied{test(row.wins_p)}",
    ]


def _print_note(console: Console, note: str, style: str = "") -> None:
    lines = textwrap.wrap(
        _text(console, note).plain, console.width, initial_indent="  ", subsequent_indent="    "
    )
    console.print(Text("\n".join(lines), style))


def _text(console: Console, text: str, style: str = "") -> Text:
    """Never markup, and only characters that the terminal can show."""
    text = words.one_line(text, 600)
    if not console.encoding.startswith("utf"):
        text = text.translate(_ASCII).encode(console.encoding, "replace").decode(console.encoding)
    return Text(text, style)


def _safety(row: Summary) -> str:
    if row.episodes == 1 or row.failed == row.episodes:
        return {"safe": "safe", "unsafe": "UNSAFE"}.get(words.verdict(row), words.verdict(row))
    return f"{'' if row.all_safe else '! '}{row.safe}/{row.episodes}"


def _columns(ranking: Ranking) -> tuple[list[_Column], list[tuple[str, int]]]:
    """The columns after the name, and those that give way if the names have less than so much room."""
    paper = ranking.suite == "paper"
    bootstrapped = any(words.interval(row.J_e_interval) for row in ranking.rows)
    columns: list[_Column | None] = [
        ("safe", _safety),
        None if ranking.suite in UNSAMPLED else ("95%", lambda row: words.share_interval(row.safe_interval)),
        ("J_e", lambda row: words.number(row.J_e)),
        ("95% ", lambda row: words.interval(row.J_e_interval) or words.NONE) if bootstrapped else None,
        ("×best", lambda row: words.number(row.multiple, 3)) if paper and ranking.has_reference else None,
        ("viol.", lambda row: words.count(row.violations)),
        ("J", lambda row: words.number(row.J)),
        ("compute", lambda row: words.duration(1e6 * row.compute_s)),
        ("step", lambda row: words.duration(row.step_us_p50)),
        ("p99", lambda row: words.duration(row.step_us_p99)),
        ("solver fails", lambda row: words.count(row.solver_failures)),
    ]
    optional = [("p99", 40), ("step" if paper else "compute", 20), ("J", 10), ("viol.", 10)]
    return [column for column in columns if column], optional


def _lines(console: Console, ranking: Ranking) -> list[Text]:
    """The table. No number is ever cut: a name that is too long for its column gets a line of its own."""
    columns, optional = _columns(ranking)
    cells = {header: [_text(console, cell(row)) for row in ranking.rows] for header, cell in columns}
    widths = {header: max(*map(len, header.split()), *map(len, texts)) for header, texts in cells.items()}
    names = [
        _text(console, row.controller) + Text(" *" if words.flags([row]) else "", "bold yellow")
        for row in ranking.rows
    ]
    rank_width = len(str(len(names)))
    longest = max(len("controller"), *(name.cell_len for name in names))

    def room(gap: int = 1) -> int:
        return console.width - rank_width - 1 - sum(widths[header] + gap for header in cells)

    for header, wanted in optional:
        if room() < min(longest, wanted):
            del cells[header]
    gap, name_width = 2 if room(2) >= longest else 1, max(min(longest, room()), len("controller"))

    def line(rank: str, name: Text, texts: Iterable[Text]) -> Text:
        result = Text.assemble(rank.rjust(rank_width), " ", name, " " * (name_width - name.cell_len))
        for header, text in zip(cells, texts, strict=True):
            result += Text.assemble(" " * (gap + widths[header] - len(text)), text)
        return result

    titles = [header.strip().rpartition(" ") for header in cells]
    lines = [line("", Text(), (_text(console, upper) for upper, _, _ in titles))]
    lines.append(line("#", Text("controller"), (_text(console, lower) for _, _, lower in titles)))
    lines.append(_text(console, "─" * len(lines[-1]), "dim"))
    for index, (row, name) in enumerate(zip(ranking.rows, names, strict=True)):
        cells["safe"][index].stylize("green" if row.all_safe else "bold red")
        if row.solver_failures > 0:
            cells["solver fails"][index].stylize("bold yellow")
        texts, rank = [column[index] for column in cells.values()], str(row.rank)
        if name.cell_len > name_width:
            lines += [Text.assemble(rank.rjust(rank_width), " ", name), line("", Text(), texts)]
        else:
            lines.append(line(rank, name, texts))
    return lines


def _notes(ranking: Ranking) -> list[tuple[str, str]]:
    """Each line under a table, and its style. Those with a star explain the star beside a name."""
    notes = []
    for row in ranking.rows:
        name = words.one_line(row.controller)
        if failures := words.failures(row):
            cause = f"{': ' if row.message else ''}{words.one_line(row.message, 400)}"
            notes.append((f"{name}: {failures}{cause}", "dim"))
        if shield := words.shield(row):
            notes.append((f"{name}: {shield}", "dim"))
        flagged = [words.late(row), *(f"warning: {warning}" for warning in words.warned(row))]
        notes += [(f"* {name}: {note}", "yellow") for note in flagged if note]
        if row.edited:
            notes.append((f"* {words.edited(name)}", "yellow"))
    return notes + [(caveat, "dim") for caveat in words.caveats(ranking)]
