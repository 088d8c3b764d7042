"""A table in a terminal, through Rich. No text is read as markup, and no number is ever cut."""

from __future__ import annotations

import textwrap

import rich.table
from rich.box import Box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.padding import Padding
from rich.text import Text

from leaderboard.format.text import one_line, wrapped
from leaderboard.tables.table import Cell, Column, Table

_ASCII = str.maketrans({"–": "-", "−": "-", "×": "x", "µ": "u", "∞": "inf", "…": "...", "─": "-"})
_TONES = {"good": "green", "bad": "bold red", "warn": "bold yellow", "best": "bold"}
# The room of a column of words, below which minor columns are left out, and below which the table is split.
_ENOUGH, _LEAST = 24, 12


def print_table(table: Table, console: Console | None = None, indent: int = 0) -> None:
    """A table that is too wide loses its minor columns, then wraps its words, and then goes on below."""
    console = console or Console()
    if table.title:
        print_note(table.title, console, "bold", indent=0)
    widths = [
        max(_heading_width(column), *(cell_len(_cell_text(console, row[place])) for row in table.rows))
        for place, column in enumerate(table.columns)
    ]

    def narrowed(room: int) -> list[int]:
        return [1 + (min(w, room) if c.words else w) for w, c in zip(widths, table.columns, strict=True)]

    places, limit = list(range(len(widths))), console.width - indent + 1
    for place in reversed(range(len(widths))):
        if table.columns[place].minor and sum(narrowed(_ENOUGH)[other] for other in places) > limit:
            places.remove(place)
    for number, block in enumerate(table.blocks(places, narrowed(_LEAST), limit)):
        if number:
            console.print()
        _print_block(console, table, {place: widths[place] for place in block}, indent)
    for notes, style in ((table.notes, "dim"), (table.warnings, "yellow"), (table.caveats, "dim")):
        for note in notes:
            print_note(note, console, style)


def _heading_width(column: Column) -> int:
    """On two lines, so that it seldom widens the column."""
    words = column.title.split()
    return min(
        max(cell_len(" ".join(words[:at])), cell_len(" ".join(words[at:]))) for at in range(len(words) + 1)
    )


def _print_block(console: Console, table: Table, widths: dict[int, int], indent: int) -> None:
    def spare() -> int:
        return console.width - indent - sum(widths.values()) - (len(widths) - 1)

    wrapping = [place for place in widths if table.columns[place].words]
    while spare() < 0 and widths[widest := max(wrapping, key=widths.__getitem__)] > _LEAST:
        widths[widest] -= 1
    padding = int(spare() >= len(widths) - 1)
    rule = Box(f"    \n    \n {_shown(console, '──')} \n" + "    \n" * 5, ascii=True)
    grid = rich.table.Table(box=rule, show_edge=False, pad_edge=False, padding=(0, padding, 0, 0))
    grid.show_header = any(column.title for column in table.columns)
    for place, width in widths.items():
        column = table.columns[place]
        side: JustifyMethod = "left" if column.words else "right"
        heading = _cell(console, Cell(column.title), width)
        grid.add_column(heading, justify=side, overflow="fold", max_width=width)
    for row in table.rows:
        grid.add_row(*(_cell(console, row[place], width) for place, width in widths.items()))
    console.print(Padding(grid, (0, 0, 0, indent), expand=False))


def _cell_text(console: Console, cell: Cell) -> str:
    return _shown(console, f"{cell.in_one_line} {cell.flags}")


def _cell(console: Console, cell: Cell, width: int) -> Text:
    result = Text("\n".join(wrapped(_cell_text(console, cell), width)), _TONES.get(cell.tone, ""))
    result.stylize(_TONES["warn"], len(result) - len(cell.flags))
    return result


def print_note(note: str, console: Console | None = None, style: str = "", indent: int = 2) -> None:
    console = console or Console()
    margin = " " * indent
    lines = textwrap.wrap(
        _shown(console, note), console.width, initial_indent=margin, subsequent_indent=margin + "  "
    )
    console.print(Text("\n".join(lines), style), soft_wrap=True)


def _shown(console: Console, given: str) -> str:
    """Only characters that the terminal can show."""
    line = one_line(given, 2000)
    if console.encoding.startswith("utf"):
        return line
    return line.translate(_ASCII).encode(console.encoding, "replace").decode(console.encoding)
