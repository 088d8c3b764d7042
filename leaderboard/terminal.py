"""The rankings in a terminal of 80 columns or more."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from leaderboard import _best_known
from leaderboard import _words as words
from leaderboard._files import PathLike
from leaderboard.ranking import Ranking, Summary, rankings

_ASCII = str.maketrans({"–": "-", "×": "x", "µ": "u", "∞": "inf", "…": "..."})
_NARROWEST_NAME = 12

_Column = tuple[str, Callable[[Summary], str]]


def print_ranking(
    frame: pd.DataFrame, folders: Iterable[PathLike] = (), console: Console | None = None
) -> None:
    """Print a table for each scenario and suite. `folders` may hold users' best_known.json files."""
    console = console or Console(highlight=False)
    for ranking in rankings(frame, _best_known.load(folders)):
        console.print()
        console.print(_text(console, f"{ranking.scenario}, suite {ranking.suite}", "bold"))
        console.print(_table(console, ranking))
        for note in _notes(ranking):
            lines = textwrap.wrap(
                _text(console, note).plain, console.width, initial_indent="  ", subsequent_indent="    "
            )
            console.print(Text("\n".join(lines), "dim"))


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


def _columns(ranking: Ranking) -> tuple[list[_Column], list[str]]:
    """The columns after the name, and those to leave out in turn while the terminal is too narrow."""
    paper = ranking.suite == "paper"
    columns: list[_Column | None] = [
        ("safe", _safety),
        None if paper else ("95%", lambda row: words.share_interval(row.safe_interval)),
        ("J_e", lambda row: words.number(row.J_e)),
        None if paper else ("95% ", lambda row: words.interval(row.J_e_interval) or words.NONE),
        ("×best", lambda row: words.number(row.multiple, 3)) if paper and ranking.has_reference else None,
        ("viol.", lambda row: words.count(row.violations)),
        ("J", lambda row: words.number(row.J)),
        ("compute", lambda row: words.duration(1e6 * row.compute_s)),
        ("step", lambda row: words.duration(row.step_us_p50)),
        ("p99", lambda row: words.duration(row.step_us_p99)),
        ("solver fails", lambda row: words.count(row.solver_failures)),
    ]
    optional = ["p99", "step", "J"] if paper else ["p99", "compute", "J", "viol."]
    return [column for column in columns if column], optional


def _table(console: Console, ranking: Ranking) -> Table:
    columns, optional = _columns(ranking)
    cells = {header: [_text(console, cell(row)) for row in ranking.rows] for header, cell in columns}
    widths = {header: max(*map(len, header.split()), *map(len, texts)) for header, texts in cells.items()}
    names = [_text(console, row.controller) for row in ranking.rows]
    rank_width, name_width = len(str(len(names))), max(len("controller"), *(name.cell_len for name in names))

    def room_for_names() -> int:
        return console.width - rank_width - 1 - sum(widths[header] + 1 for header in cells)

    # A long name folds; a number is never cut.
    while optional and room_for_names() < min(name_width, _NARROWEST_NAME):
        del cells[optional.pop(0)]
    roomy = room_for_names() - name_width > len(cells)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, int(roomy), 0, 0))
    table.add_column("#", justify="right", no_wrap=True)
    table.add_column("controller", overflow="fold", max_width=max(room_for_names(), 4))
    for header in cells:
        label = Text("\n").join(_text(console, word) for word in header.split())
        table.add_column(label, justify="right", no_wrap=True)
    for index, row in enumerate(ranking.rows):
        cells["safe"][index].stylize("green" if row.all_safe else "bold red")
        if row.solver_failures > 0:
            cells["solver fails"][index].stylize("bold yellow")
        table.add_row(str(row.rank), names[index], *(texts[index] for texts in cells.values()))
    return table


def _notes(ranking: Ranking) -> list[str]:
    notes = []
    for row in ranking.rows:
        name = words.one_line(row.controller)
        if failures := words.failures(row):
            notes.append(f"{name}: {failures}{': ' if row.message else ''}{words.one_line(row.message, 400)}")
        if shield := words.shield(row):
            notes.append(f"{name}: {shield}")
    return notes + words.caveats(ranking)
