"""Chosen columns of a table that may have millions of rows.

The reader proper takes the file's first part, and so decides on the header, separator and decimal mark. NumPy
parses the rest, if it is nothing but plain rows. Any other file is left to the reader whole.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from envs.sheets import numbers
from envs.sheets.reader import Sheet, decode
from envs.sheets.series import columns_of
from envs.utils.types import Array

FIRST_PART = 2**18  # characters

Chooser = Callable[[Sheet], Sequence[str]]


def read_numbers(
    path: Path, wanted: Sequence[str], choose: Chooser, max_rows: int
) -> tuple[Sheet, dict[str, Array]]:
    """The columns whose headings `choose` picks, with NaN for an empty cell.

    The sheet has every row's line, but perhaps only the first rows' cells.
    """
    text, legacy = decode(path)
    if (count := max(text.count("\n"), text.count("\r")) - 1) > max_rows:
        raise ValueError(f"{path} has {count:,} rows, and the limit is {max_rows:,}. Keep every n-th one")
    if (cut := text.find("\n", FIRST_PART)) > 0:
        first = columns_of(path, text[: cut + 1], legacy, wanted)
        headings = choose(first)
        with contextlib.suppress(ValueError):
            return _plain_rows(first, headings, text)
    sheet = columns_of(path, text, legacy, wanted)
    headings = choose(sheet)
    mark = _mark(sheet, headings)
    return sheet, {name: numbers.floats(sheet, name, mark) for name in headings}


def _mark(sheet: Sheet, headings: Sequence[str]) -> str:
    others = [name for name, cells in sheet.columns.items() if cells and numbers.is_number(cells[0])]
    return numbers.decimal_mark(sheet, [*headings, *others])


def _plain_rows(first: Sheet, headings: Sequence[str], text: str) -> tuple[Sheet, dict[str, Array]]:
    """Raises a ValueError, which nobody sees, unless the result is sure to be the reader's own."""
    mark, start, order = _mark(first, headings), first.lines[0], list(first.columns)
    rows = text.rstrip().splitlines()[start - 1 :]
    if mark == ",":
        if first.separator == "," or any("." in row for row in rows):
            raise ValueError("both marks")
        rows = [row.replace(",", ".") for row in rows]
    table = np.loadtxt(
        rows,
        delimiter=None if first.separator == " " else first.separator,
        comments=None,
        quotechar='"',
        converters={place: len for place, name in enumerate(order) if name not in headings} or None,
        ndmin=2,
    )
    if table.shape != (len(rows), len(order)):
        raise ValueError("empty lines, or other columns")
    columns = {name: table[:, order.index(name)] for name in headings}
    for name, values in columns.items():
        if not np.array_equal(values[: len(first.lines)], numbers.floats(first, name, mark), equal_nan=True):
            raise ValueError("other numbers")
    return dataclasses.replace(first, lines=list(range(start, start + len(rows)))), columns
