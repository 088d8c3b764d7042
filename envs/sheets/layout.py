"""Where a table of numbers lies in a file, among titles, settings, header rows and remarks."""

from __future__ import annotations

import collections
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from envs.sheets import numbers, stamps
from envs.sheets.headings import bare, is_time, numbered_again
from envs.sheets.reader import (
    HEADER_SEARCH_LINES,
    SEPARATORS,
    Record,
    Sheet,
    plain,
    split_records,
    tabulate,
    unguard,
)

_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|#+(?=$|[,;\t|]))|Err:\d+")
_REMARK = re.compile(r"(?<![^\r\n])[ \t]*(?:#|%|//)[^\r\n]*")
_HEADER_LINES = 3  # the header is among this many lines above the numbers, remarks aside


def columns_of(path: Path, text: str, legacy: bool, wanted: Sequence[str]) -> Sheet:
    """Every column of a file's text, or of its first lines. The `wanted` names help to find the header."""
    separator = _separator(path, text)
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r|$)", "", text).replace("\t", " ")
    above = _lines_above_the_numbers(text, separator)
    rest = io.StringIO(_without_remarks(text[sum(map(len, above)) :], separator), newline="")
    body = split_records(path, rest, separator, len(above))
    if not body:
        raise ValueError(f"{path}, line 1: found no rows of numbers with a time and a value")
    at = _header_line(above, separator, wanted, len(body[0][1]))
    header = [] if at is None else _header_cells(above[at], separator)
    if header:
        repeated = {tuple(_cells(line, separator)) for line in above}
        body = [(line, cells) for line, cells in body if cells not in repeated]
    groups = [_header_cells(line, separator) for line in above[: at or 0]]
    names = _names(_told_apart(header, groups) or [""] * len(body[0][1]))
    if _lacks_row_counter(header, body):
        names = _names(["", *header])
    needed = max((i for i, cell in enumerate(body[0][1][: len(names)]) if cell.strip()), default=0) + 1
    sheet = tabulate(path, names, body, needed, separator, legacy)
    below = {} if at is None else _units_below(names, above[at], above[at + 1 :], separator)
    return dataclasses.replace(sheet, units=_units_above(names, groups) | below)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or stamps.is_stamp(cell)


def _is_row(cells: list[str]) -> bool:
    """It has a time and a value."""
    dated = any(map(stamps.is_stamp, cells[:1]))
    return sum(map(numbers.is_number, cells)) + dated >= 2


def _separator(path: Path, text: str) -> str:
    """The one that finds rows of numbers on most lines. A comma or a space may be part of a number."""
    lines = list(itertools.islice(io.StringIO(text, newline=""), 2 * HEADER_SEARCH_LINES))
    lines = [line for line in lines if not _is_remark(line)]
    rows: collections.Counter[str] = collections.Counter()
    for separator in (*SEPARATORS.replace(",", ""), ",", " "):
        split = (_cells(line.replace("\t", " ") if separator == " " else line, separator) for line in lines)
        rows[separator] = sum(map(_is_row, split))
    most = max(rows.values())
    if not most:
        raise ValueError(f"{path}, line 1: found no rows of numbers with a time and a value")
    return next(separator for separator, count in rows.items() if 2 * count > most)


def _is_remark(line: str) -> bool:
    is_rule = not line.strip("# \r\n")
    return bool(_REMARK.match(line)) and (is_rule or not _SPREADSHEET_ERROR.match(line.lstrip()))


def _is_words(line: str, separator: str) -> bool:
    cells = [cell for cell in _cells(line, separator) if not numbers.is_blank(cell)]
    values = any(numbers.is_number(cell) or _SPREADSHEET_ERROR.match(cell) for cell in cells)
    # A stamp alone is a title, but with a cell after it, a row that lacks its values.
    dated = separator in line and separator != " " and any(map(stamps.is_stamp, cells[:1]))
    return _is_remark(line) or (bool(cells) and not values and not dated)


def _lines_above_the_numbers(text: str, separator: str) -> list[str]:
    """Any line with a number after the last line of words is a row, so that a faulty one is refused."""
    stream, lines = io.StringIO(text, newline=""), list[str]()

    def next_row() -> list[str]:
        for line in stream:
            lines.append(line)
            if not _is_remark(line) and _is_row(cells := _cells(line, separator)):
                return cells
        return []

    def ends_at(end: int) -> int:
        return next((k for k in range(end, 0, -1) if _is_words(lines[k - 1], separator)), 0)

    row = next_row()
    start, shape = ends_at(len(lines)), list(map(_is_value, row))
    # Settings such as "Frame Rate,120,Frames,600" begin with a word, and are not shaped like the rows below.
    while len(lines) < HEADER_SEARCH_LINES and _begins_with_word(row) and (row := next_row()):
        later = ends_at(len(lines))
        has_header = any(_is_words(line, separator) and not _is_remark(line) for line in lines[start:later])
        if has_header and list(map(_is_value, row)) != shape:
            start, shape = later, list(map(_is_value, row))
    # Where the first column holds notes, the first row's may begin like a remark.
    for k in reversed(range(start)) if shape[:1] == [False] else ():
        if lines[k].strip() and not _is_remark(lines[k]):
            break
        start = k if list(map(_is_value, _cells(lines[k], separator))) == shape else start
    return lines[:start]


def _begins_with_word(cells: list[str]) -> bool:
    first = next((cell for cell in cells if cell.strip()), "")
    return not (_is_value(first) or numbers.is_blank(first) or _SPREADSHEET_ERROR.match(first))


def _without_remarks(text: str, separator: str) -> str:
    """They leave empty lines. In a first column of notes, a mark may begin the note of a whole row."""
    if not any(mark in text for mark in ("#", "%", "//")):
        return text
    first = _cells(re.split("[\r\n]", text.lstrip("\r\n"), maxsplit=1)[0], separator)
    has_notes = bool(first) and not _is_value(first[0])

    def kept(match: re.Match[str]) -> str:
        is_row = has_notes and _is_row(_cells(match[0], separator)[1:])
        # Not nothing, which could join a CR and an LF into one line end.
        return match[0] if is_row or not _is_remark(match[0]) else " "

    return _REMARK.sub(kept, text)


def _header_line(above: list[str], separator: str, wanted: Sequence[str], width: int) -> int | None:
    """The line with most of the wanted names, and then with most cells. A line of units comes after it."""
    names = {bare(name) for name in wanted}
    plain_lines = [k for k, line in enumerate(above) if not _is_remark(line)]
    candidates = {*range(len(above))[-_HEADER_LINES:], *plain_lines[-_HEADER_LINES:]}

    def merit(k: int) -> tuple[bool, int, bool, int, bool]:
        cells, is_remark = _header_cells(above[k], separator), k not in plain_lines
        filled, is_prose = sum(map(bool, cells)), is_remark and len(cells) > width + 1
        possible = filled >= 2 and (is_remark or not _is_row(cells))
        return possible, len(names & set(map(bare, cells))), not is_prose, filled, any(map(is_time, cells))

    best = max(sorted(candidates), key=merit, default=None)
    return best if best is not None and merit(best)[0] else None


def _header_cells(line: str, separator: str) -> list[str]:
    return [unguard(cell.strip()) for cell in _cells(re.sub(r"^(?:[#% ]|//)+", "", line), separator)]


def _told_apart(header: list[str], groups: list[list[str]]) -> list[str]:
    """Equal headings get the words above them that differ, as in "Position X" and "Rotation X"."""
    names = list(header)
    for cells in reversed(
        [cells for cells in groups if len(cells) > 2 and not cells[0] and cells[1] != "ID"]
    ):
        # A group's name may stand over its first column alone.
        spread = cells + [""] * len(names)
        for k in range(1, len(spread)):
            spread[k] = spread[k] or spread[k - 1]
        for name in [name for name, count in collections.Counter(names).items() if name and count > 1]:
            places = [k for k, other in enumerate(names) if other == name]
            if len({spread[k] for k in places}) > 1:
                for k in places:
                    names[k] = f"{spread[k]} {name}".strip()
    return names


def _units_below(names: list[str], header: str, lines: list[str], separator: str) -> dict[str, str]:
    for line in reversed(lines):
        cells = _header_cells(line, separator)
        # Between spaces or in a remark, only the number of cells shows that they belong to the columns.
        aligned = len(cells) == len(names) or (len(cells) > 1 and separator != " " and not _is_remark(line))
        if aligned and line != header:
            return {name: cell.strip("[]() ") for name, cell in zip(names, cells, strict=False)}
    return {}


def _units_above(names: list[str], lines: list[list[str]]) -> dict[str, str]:
    """Motion capture states one unit among its settings, for all the columns of positions."""
    pairs = (pair for cells in lines for pair in itertools.pairwise(cells))
    unit = next((value for key, value in pairs if plain(key) == "lengthunits"), None)
    kinds = (pair for cells in lines for pair in zip(names, cells, strict=False))
    return {name: unit for name, kind in kinds if unit and plain(kind) == "position"}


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
        names.append(numbered_again(cell, position) if cell in names else cell or f"column {position}")
    return names
