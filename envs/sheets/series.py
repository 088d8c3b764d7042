"""Tables of numbers against time, with any headings or none."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from envs.sheets import numbers, stamps
from envs.sheets.headings import Stated, bare, find_heading, stated_unit, without_unit
from envs.sheets.layout import columns_of
from envs.sheets.reader import Sheet, decode
from envs.sheets.units import is_length
from envs.symbolic.piecewise import MAX_KNOTS
from envs.utils import checks
from envs.utils.types import Array

_DISTANCES = ("distance", "dist", "arclength")


class Column(NamedTuple):
    heading: str
    unit: Stated
    values: Array


def read_series(path: Path, time: int | str, columns: Sequence[int | str] | None) -> list[Column]:
    """Increasing times, and then the finite values of each of the `columns`."""
    chosen = [columns] if isinstance(columns, str | int) else columns
    wanted = [time, *(() if chosen is None else chosen)]
    text, legacy = decode(path)
    _check_length(path, text)
    sheet = columns_of(path, text, legacy, [name for name in wanted if isinstance(name, str)])
    headings = list(sheet.columns)
    if _is_row_counter(sheet, headings[0]):
        if time == 0 and any(not isinstance(name, str) for name in wanted[1:]):
            raise ValueError(
                f"{path}: the first column only counts the rows. Say which is the time with `time`"
            )
        time, unasked = (1 if time == 0 else time), headings[1:]
    else:
        unasked = headings
    clock = _heading(sheet, time)
    if time == 0:
        _check_is_time(sheet, clock)
    if chosen is None:
        names = [name for name in unasked if name != clock and any(map(str.strip, sheet.columns[name]))]
    else:
        names = [_heading(sheet, name) for name in chosen]
    if not names:
        raise ValueError(f"{path} has no column besides the time")
    found = read_columns(sheet, [clock, *names], [time, *([""] * len(names) if chosen is None else chosen)])
    for name, _, values in found:
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            cell = sheet.columns[name][row]
            raise sheet.error(
                row, f"{name} must be a finite number, not {cell!r}. Fill it in, or remove the row"
            )
    times, changes = found[0].values, np.diff([column.values for column in found])
    repeats = ~changes.any(axis=0)
    for row in np.flatnonzero((changes[0] <= 0) & ~repeats)[:1] + 1:
        raise sheet.error(
            row,
            f"the times in {clock!r} must increase, but {times[row]:.12g} comes after {times[row - 1]:.12g}. "
            "Sort the rows, and keep one of any that repeat; for a jump, use references.steps",
        )
    return [column._replace(values=column.values[np.append(~repeats, True)]) for column in found]


def read_columns(sheet: Sheet, headings: Sequence[str], asked: Sequence[int | str]) -> list[Column]:
    """The time and then others, with NaN for an empty cell. `asked` is what the user has called each."""
    mark, dated = decimal_mark(sheet, headings), stamps.holds_stamps(sheet, headings[0])
    found = [Column(headings[0], Stated("s"), stamps.seconds(sheet, headings[0]))] if dated else []
    for k in range(len(found), len(headings)):
        unit = stated_unit(name := headings[k], asked[k], sheet.units.get(headings[k], ""), time=k == 0)
        found.append(Column(name, unit, numbers.floats(sheet, name, mark)))
    return found


def decimal_mark(sheet: Sheet, headings: Sequence[str]) -> str:
    """By these columns, or else by the others that hold numbers."""
    others = [name for name, cells in sheet.columns.items() if cells and numbers.is_number(cells[0])]
    return numbers.decimal_mark(
        sheet, [name for name in (*headings, *others) if not stamps.holds_stamps(sheet, name)]
    )


def _check_is_time(sheet: Sheet, first: str) -> None:
    """The first column is the time unless the user says otherwise, or its heading does."""
    start, name = f"{sheet.path}: the first column is {first!r}", without_unit(first)
    if bare(first) in ("t", "time") or stamps.holds_stamps(sheet, first):
        return
    for other in sheet.columns:
        if bare(other) in ("t", "time"):
            raise ValueError(
                f"{start}, but {other!r} looks like the time. Say which it is, as in time={other!r}"
            )
    if bare(first) in _DISTANCES or is_length(stated_unit(first, below=sheet.units.get(first, "")).text):
        raise ValueError(
            f"{start}, which is a distance and no time. Add a column of times, such as the sum of each "
            "step's length over its speed, and name it with `time`. To read this one as the time, give "
            f"time={first!r}"
        )
    if bare(first) == "frame":
        raise ValueError(f"{start}, which is no time. Give the frames' rate, as in time='{name} [120 Hz]'")


def _check_length(path: Path, text: str) -> None:
    """Before any cell is parsed. Only a line that begins with a number is surely a row."""
    many_lines = max(text.count("\n"), text.count("\r")) >= MAX_KNOTS
    if many_lines and (count := len(re.findall(r'[\r\n][ \t"+.-]*(?=\d)', "\n" + text))) > MAX_KNOTS:
        raise ValueError(f"{path} has {count:,} rows, and the limit is {MAX_KNOTS:,}. Keep every n-th one")


def _heading(sheet: Sheet, key: int | str) -> str:
    headings = list(sheet.columns)
    if not isinstance(key, str):
        return headings[
            checks.integer(f"the position of a column of {sheet.path}", key, 0, len(headings) - 1)
        ]
    if (heading := find_heading(sheet.path, headings, key)) is None:
        raise ValueError(f"{sheet.path}: {checks.unknown('column', key, headings)}")
    return heading


def _is_row_counter(sheet: Sheet, heading: str) -> bool:
    """pandas and R write the rows' numbers first, under no heading, or one of their own making."""
    unnamed = heading in ("column 0", "Unnamed: 0", "index") and "column 1" not in sheet.columns
    return unnamed and all(cell.strip().isdigit() for cell in sheet.columns[heading])
