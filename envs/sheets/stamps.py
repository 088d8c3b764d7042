"""Dates and times of day, as loggers write them in place of a number."""

from __future__ import annotations

import datetime
import functools
import re

import numpy as np

from envs.sheets.reader import Sheet
from envs.utils.types import Array

_DAY = 86_400
_DATE = r"\d{4}([-/.])\d\d?\2\d\d?|\d\d?(?:[-/.]\d\d?[-/.]|[-/ ][a-z]{3}[-/ ])\d{2}(?:\d{2})?"
_TIME = r"(?:(?P<h>\d\d?):)?(?P<m>\d\d?):(?P<s>[0-6]\d)(?P<fraction>[.,]\d+)?\s?(?P<half>[ap]m)?"
_ZONE = r"\s?(?:z|utc|(?P<sign>[+-])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)"
_STAMP = re.compile(rf"(?P<date>{_DATE})?(?:(?(date)[t ]\s*){_TIME}(?:{_ZONE})?)?", re.IGNORECASE)


def _match(cell: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(text) if (text := cell.strip()) else None


def is_stamp(cell: str) -> bool:
    return _match(cell) is not None


def holds_stamps(sheet: Sheet, name: str) -> bool:
    return any(map(is_stamp, sheet.columns[name][:1]))


def seconds(sheet: Sheet, name: str) -> Array:
    """Since the column's first stamp."""
    cells = sheet.columns[name]
    whole, fractions = np.empty(len(cells), np.int64), np.empty(len(cells))
    first = _match(cells[0])
    for row, cell in enumerate(cells):
        try:
            if first is None or (stamp := _match(cell)) is None or bool(stamp["date"]) != bool(first["date"]):
                raise ValueError("it is not written like the first")
            whole[row] = _DAY * _day(stamp["date"], first["date"]) + _time_of_day(stamp)
        except ValueError as error:
            raise sheet.error(row, f"{name} is {cell[:60]!r}, and {error}") from None
        fractions[row] = float((stamp["fraction"] or "0").replace(",", "."))
    if first is not None and first["h"] and not first["date"]:
        whole[1:] += _DAY * np.cumsum(np.diff(whole) < -0.9 * _DAY)  # past midnight
    return (whole - whole[0]) + (fractions - fractions[0])


@functools.lru_cache(maxsize=64)
def _day(date: str | None, first: str | None) -> int:
    if date and first and all(text[:4].isdigit() for text in (date, first)):
        return datetime.date(*map(int, re.split(r"\D", date))).toordinal()
    if date != first:
        raise ValueError("its day, month and year could be in any order. Write dates as 2024-03-05")
    return 0


def _time_of_day(stamp: re.Match[str]) -> int:
    parts = [int(stamp[part]) for part in "hms" if stamp[part]] or [0, 0, 0]
    if len(parts) == 2:
        if not (stamp["fraction"] or stamp["date"] or stamp["half"]):
            raise ValueError("that could be hours and minutes, or minutes and seconds. Write it as 09:59:00")
        parts = [0, *parts] if stamp["fraction"] else [*parts, 0]
    hour, minute, second = parts
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].lower() == "pm")
    ahead = int(stamp["zone_h"] or 0) * 60 + int(stamp["zone_m"] or 0)
    return (hour * 60 + minute - (-ahead if stamp["sign"] == "-" else ahead)) * 60 + second
