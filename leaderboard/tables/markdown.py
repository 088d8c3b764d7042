"""A table as Markdown."""

from __future__ import annotations

import re

from leaderboard.format.text import around
from leaderboard.tables.table import Cell, Table

_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
# Markup anywhere, an underscore at a word's edge, what starts a link, and what starts a list or a quote.
_MARKUP = re.compile(r"[\\`*\[\]|~$#@&<>]|(?<![^\W_])_|_(?![^\W_])|:(?=[/\w])|(?<=www)\.|^[-+=](?!\d)")
_RAISED = str.maketrans("dwv", "ᵈʷᵛ")


def markdown_text(text: str) -> str:
    escaped = _MARKUP.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), text)
    return re.sub(r"^(\d+)([.)] )", r"\1\\\2", escaped)


def markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        # A bar in a formula would end its cell.
        return re.sub(r"(?<!\\)\|", r"\\|", around(text, table.formulas, markdown_text))

    def cell(cell: Cell) -> str:
        text = escaped(cell.in_one_line) + (f" {cell.flags.translate(_RAISED)}" if cell.flags else "")
        return f"**{text}**" if cell.tone == "best" else text

    header = ["#" if column.title == "#" else escaped(column.title) for column in table.columns]
    rule = [":--" if column.words else "--:" for column in table.columns]
    lines = ["| " + " | ".join(row) + " |" for row in (header, rule, *(map(cell, row) for row in table.rows))]
    legend = [f"{letter.translate(_RAISED)} {meaning}" for letter, meaning in table.legend.items()]
    remarks = (*table.caveats, *legend, *table.warnings, *table.notes)
    return "\n\n".join(["\n".join(lines), *map(escaped, remarks)]) + "\n"
