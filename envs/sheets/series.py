"""Tables of numbers against time, with any headings or none."""

from __future__ import annotations

import collections
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from envs.sheets import numbers
from envs.sheets.reader import (
    HEADER_SEARCH_LINES,
    SEPARATORS,
    Record,
    Sheet,
    decode,
    plain,
    split_records,
    tabulate,
    unguard,
)
from envs.symbolic.piecewise import MAX_KNOTS
from envs.utils import checks
from envs.utils.types import Array

# A space tells a unit from an index, as in q[0] or q(1).
_UNIT = re.compile(r"(?:\s+|(?![\[(]\d+[\])]))(\[[^\[\]]*\]|\([^()]*\))$")
_UNNUMBERED = re.compile(r" \(again, in column \d+\)$")
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|#+(?=$|[,;\t|]))|Err:\d+")
_TIME_NAMES = ("t", "time")


def read_series(
    path: Path, time: int | str, columns: Sequence[int | str] | None
) -> tuple[Array, Array, tuple[str, ...]]:
    """Increasing times, a row of finite values for each, and the values' headings."""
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
    timelike = [name for name in headings if bare(name) in _TIME_NAMES]
    if time == 0 and timelike and clock not in timelike:
        raise ValueError(
            f"{path}: the first column is {clock!r}, but {timelike[0]!r} looks like the time. "
            f"Say which it is, as in time={timelike[0]!r}"
        )
    if chosen is None:
        names = [name for name in unasked if name != clock and any(map(str.strip, sheet.columns[name]))]
    else:
        names = [_heading(sheet, name) for name in chosen]
    if not names:
        raise ValueError(f"{path} has no column besides the time")
    mark = numbers.decimal_mark(
        sheet, [clock, *names, *(name for name in headings if _is_numeric(sheet, name))]
    )
    times, *values = (_finite(sheet, name, mark) for name in (clock, *names))
    if (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        row = int(wrong[0]) + 1
        raise sheet.error(
            row,
            f"the times in {clock!r} must increase, but {times[row]:.12g} comes after {times[row - 1]:.12g}. "
            "Sort the rows, and keep one of any that repeat; for a jump, use references.steps",
        )
    return times, np.column_stack(values), tuple(names)


def _check_length(path: Path, text: str) -> None:
    """Before any cell is parsed. Only a line that begins with a number is surely a row."""
    many_lines = max(text.count("\n"), text.count("\r")) >= MAX_KNOTS
    if many_lines and (count := len(re.findall(r'[\r\n][ \t"+.-]*(?=\d)', "\n" + text))) > MAX_KNOTS:
        raise ValueError(f"{path} has {count:,} rows, and the limit is {MAX_KNOTS:,}. Keep every n-th one")


def columns_of(path: Path, text: str, legacy: bool, wanted: Sequence[str]) -> Sheet:
    """Every column of a file's text, or of its first lines. The `wanted` names help to find the header."""
    separator = _separator(path, text)
    if separator == " ":
        text = re.sub(r"(?m)^[# \t]+|[ \t]+(?=\r|$)", "", text).replace("\t", " ")
    stream = io.StringIO(text, newline="")
    above = _lines_above_the_numbers(stream, separator)
    body = split_records(path, stream, separator, len(above))
    header = _header(above, separator, wanted)
    if header:
        repeated = {tuple(_cells(line, separator)) for line in above}
        body = [(line, cells) for line, cells in body if cells not in repeated]
    names = _names(header or [""] * len(body[0][1]))
    if _lacks_row_counter(header, body):
        names = _names(["", *header])
    needed = max((i for i, cell in enumerate(body[0][1][: len(names)]) if cell.strip()), default=0) + 1
    sheet = tabulate(path, names, body, needed, separator, legacy)
    last = _header_cells(above[-1], separator) if header else header
    if last == header or len(last) != len(names):
        return sheet
    units = {name: cell.strip("[]() ") for name, cell in zip(names, last, strict=True)}
    return dataclasses.replace(sheet, units=units)


def bare(heading: str) -> str:
    """Without case, spacing or unit."""
    return plain(_UNIT.sub("", heading))


def unit_of(heading: str) -> str:
    return found[1][1:-1].strip() if (found := _UNIT.search(heading)) else ""


def find_heading(path: Path, headings: Sequence[str], name: str) -> str | None:
    """The heading that is `name`, or else the one that is but for case, spacing or a unit."""
    for simple in (str, plain, bare):
        found = [heading for heading in headings if simple(_UNNUMBERED.sub("", heading)) == simple(name)]
        if len(found) > 1:
            raise ValueError(f"{path} has {len(found)} columns that could be {name!r}: {', '.join(found)}")
        if found:
            return found[0]
    return None


def _heading(sheet: Sheet, key: int | str) -> str:
    headings = list(sheet.columns)
    if not isinstance(key, str):
        return headings[
            checks.integer(f"the position of a column of {sheet.path}", key, 0, len(headings) - 1)
        ]
    if (heading := find_heading(sheet.path, headings, key)) is None:
        raise ValueError(f"{sheet.path}: {checks.unknown('column', key, headings)}")
    return heading


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _separator(path: Path, text: str) -> str:
    """The one that finds rows of numbers on most lines. A comma or a space may be part of a number."""
    lines = list(itertools.islice(io.StringIO(text, newline=""), 2 * HEADER_SEARCH_LINES))
    rows: collections.Counter[str] = collections.Counter()
    for separator in (*SEPARATORS.replace(",", ""), ",", " "):
        split = (_cells(line.replace("\t", " ") if separator == " " else line, separator) for line in lines)
        rows[separator] = sum(sum(map(numbers.is_number, cells)) >= 2 for cells in split)
    most = max(rows.values())
    if not most:
        raise ValueError(f"{path}, line 1: found no rows of numbers with a time and a value")
    return next(separator for separator, count in rows.items() if 2 * count > most)


def _lines_above_the_numbers(stream: io.StringIO, separator: str) -> list[str]:
    """Leave `stream` at the first row. Any line with a number after the last line of words is a row."""
    lines, positions = [], []
    while True:
        positions.append(stream.tell())
        lines.append(stream.readline())
        cells = _cells(lines[-1], separator)
        if not lines[-1] or (sum(map(numbers.is_number, cells)) >= 2 and not _is_comment(lines[-1])):
            break
    first = len(lines) - 1
    while first and not _is_words(lines[first - 1], separator):
        first -= 1
    stream.seek(positions[first])
    return lines[:first]


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not _SPREADSHEET_ERROR.match(line)


def _is_words(line: str, separator: str) -> bool:
    cells = [cell for cell in _cells(line, separator) if not numbers.is_blank(cell)]
    values = any(numbers.is_number(cell) or _SPREADSHEET_ERROR.match(cell) for cell in cells)
    return bool(cells) and (_is_comment(line) or not values)


def _header(above: list[str], separator: str, wanted: Sequence[str]) -> list[str]:
    """The line with most of the wanted names, and then with most cells. A line of units comes after it."""
    names = {bare(name) for name in wanted}
    candidates = [_header_cells(line, separator) for line in above[-3:]]

    def merit(cells: list[str]) -> tuple[int, int]:
        return len(names & {bare(cell) for cell in cells}), sum(map(bool, cells))

    best = max(candidates, key=merit, default=[])
    return best if merit(best)[1] >= 2 else []


def _header_cells(line: str, separator: str) -> list[str]:
    return [unguard(cell.strip()) for cell in _cells(line.lstrip("#% "), separator)]


def _lacks_row_counter(header: list[str], body: list[Record]) -> bool:
    """R writes the rows' numbers without a cell for them in the header."""
    counts = [cells[0].strip() for _, cells in body]
    return (
        bool(header)
        and len(body[0][1]) == len(header) + 1
        and counts == [str(k + 1) for k in range(len(body))]
    )


def _names(header: Sequence[str]) -> list[str]:
    names: list[str] = []
    for position, cell in enumerate(header):
        names.append(
            f"{cell} (again, in column {position})" if cell in names else cell or f"column {position}"
        )
    return names


def _is_row_counter(sheet: Sheet, heading: str) -> bool:
    """pandas and R write the rows' numbers first, under no heading, or one of their own making."""
    unnamed = heading in ("column 0", "Unnamed: 0", "index") and "column 1" not in sheet.columns
    return unnamed and all(cell.strip().isdigit() for cell in sheet.columns[heading])


def _is_numeric(sheet: Sheet, name: str) -> bool:
    return numbers.is_number(sheet.columns[name][0])


def _finite(sheet: Sheet, name: str, mark: str) -> Array:
    values = numbers.floats(sheet, name, mark)
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        cell = sheet.columns[name][row := int(missing[0])]
        raise sheet.error(row, f"{name} must be a finite number, not {cell!r}. Fill it in, or remove the row")
    return values
