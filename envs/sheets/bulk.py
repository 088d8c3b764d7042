"""Chosen columns of a table that may have millions of rows.

The reader proper takes the file's first part, and so decides on the header, separator and decimal mark. NumPy
parses the rest, if it is nothing but plain rows. Any other file is left to the reader whole.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from envs.sheets.layout import columns_of
from envs.sheets.reader import Sheet, decode
from envs.sheets.series import Column, decimal_mark, read_columns

FIRST_PART = 2**18  # characters

#: Gives the headings of the time and of other columns, each with what the user has called it.
Chooser = Callable[[Sheet], Mapping[str, str]]


def read_numbers(
    path: Path, wanted: Sequence[str], choose: Chooser, max_rows: int
) -> tuple[Sheet, list[Column]]:
    """The columns that `choose` picks. The sheet has every row's line, but perhaps not its cells."""
    text, legacy = decode(path)
    if (count := max(text.count("\n"), text.count("\r")) - 1) > max_rows:
        raise ValueError(f"{path} has {count:,} rows, and the limit is {max_rows:,}. Keep every n-th one")
    if (cut := text.find("\n", FIRST_PART)) > 0:
        first = columns_of(path, text[: cut + 1], legacy, wanted)
        chosen = choose(first)
        with contextlib.suppress(ValueError):
            return _plain_rows(first, read_columns(first, list(chosen), list(chosen.values())), text)
    sheet = columns_of(path, text, legacy, wanted)
    chosen = choose(sheet)
    return sheet, read_columns(sheet, list(chosen), list(chosen.values()))


def _plain_rows(first: Sheet, columns: list[Column], text: str) -> tuple[Sheet, list[Column]]:
    """Raises a ValueError, which nobody sees, unless the result is sure to be the reader's own."""
    headings = [column.heading for column in columns]
    mark, start, order = decimal_mark(first, headings), first.lines[0], list(first.columns)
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
    whole = [column._replace(values=table[:, order.index(column.heading)]) for column in columns]
    for part, column in zip(columns, whole, strict=True):
        if not np.array_equal(column.values[: len(first.lines)], part.values, equal_nan=True):
            raise ValueError("other numbers")
    return dataclasses.replace(first, lines=list(range(start, start + len(rows)))), whole
