"""Numbers in a sheet's cells. A spelling that could mean two numbers is refused."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from envs.sheets.reader import Sheet
from envs.utils.types import Array

_EMPTY = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "–", "—"})
_NEUTRAL = str.maketrans({"−": "-", **dict.fromkeys("\xa0\u202f\u2009'’", " ")})
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# No thousands here, whichever the mark. Some programs leave these alone when they change the others' mark.
_SCIENTIFIC = re.compile(r"[+-]?\d[.,]\d+e[+-]?\d{1,3}")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([ {other}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d{{1,3}})?"
    )
    for mark, other in _OTHER.items()
}
_LARGEST = 2**63 - 1


def _tidy(cell: str) -> str:
    return cell.translate(_NEUTRAL).strip().lower()


def is_number(cell: str) -> bool:
    """Whether the cell spells a finite number, with either decimal mark."""
    text = _tidy(cell)
    return any(spelling.fullmatch(text) for spelling in _SPELLING.values())


def is_blank(cell: str) -> bool:
    return _tidy(cell) in _EMPTY


def decimal_mark(sheet: Sheet, names: Iterable[str]) -> str:
    """The mark of the first number in these columns that leaves no doubt."""
    doubt = None
    for name in names:
        for row, cell in enumerate(sheet.columns.get(name, ())):
            if ("." in cell or "," in cell) and not _SCIENTIFIC.fullmatch(cell := _tidy(cell)):
                if not _MAYBE_THOUSANDS.fullmatch(cell):
                    return max(_OTHER, key=cell.rfind)
                doubt = doubt or (row, name, cell)
    if doubt and sheet.separator != ",":
        row, name, cell = doubt
        raise sheet.error(row, f"{name} is {cell!r}, and no number shows whether that mark means thousands")
    return "."


def floats(sheet: Sheet, name: str, mark: str) -> Array:
    """A column with NaN for its empty cells."""
    cells = sheet.columns[name]
    joined = "".join(cells)
    if _OTHER[mark] not in joined and "_" not in joined:
        try:
            pointed = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            return np.array([float(cell) if cell else np.nan for cell in pointed], dtype=np.float64)
        except ValueError:
            pass
    return np.array([float(_standard(sheet, name, row, mark) or "nan") for row in range(len(cells))])


def integers(sheet: Sheet, name: str, mark: str) -> list[int | None]:
    """A column of counts, with None for its empty cells."""
    values: dict[str, int | None] = {}
    for row, cell in enumerate(cells := sheet.columns[name]):
        if cell in values:
            continue
        text = _standard(sheet, name, row, mark, whole=True)
        number = Decimal(text or 0)
        if not 0 <= number <= _LARGEST or number != number.to_integral_value():
            raise sheet.error(row, f"{name} must be a whole number from 0 to 2^63 − 1, not {cell!r}")
        if "e" in text and number >= 10**11:
            raise sheet.error(row, f"{name} is {cell!r}: a spreadsheet has cut off its last digits")
        values[cell] = int(number) if text else None
    return [values[cell] for cell in cells]


def _standard(sheet: Sheet, name: str, row: int, mark: str, *, whole: bool = False) -> str:
    """The cell as Python spells numbers, or "" if it holds none."""
    cell = sheet.columns[name][row]
    text, other = _tidy(cell), _OTHER[mark]
    if text in _EMPTY:
        return ""
    if re.fullmatch(r"[+-]?inf(inity)?", text) or _SCIENTIFIC.fullmatch(text):
        return text.replace(",", ".")
    # Without decimals after it, the other mark may as well be a decimal mark from another program.
    if _SPELLING[mark].fullmatch(text) and (whole or mark in text or other not in text):
        return text.replace(" ", "").replace(other, "").replace(",", ".")
    if _SPELLING[other].fullmatch(text) or _SPELLING[mark].fullmatch(text):
        raise sheet.error(
            row,
            f"{name} is {cell!r}, which is ambiguous because other numbers have a decimal "
            f"{_MARK_NAMES[mark]}. Use one decimal mark and no thousands separator",
        )
    raise sheet.error(row, f"{name} must be a number, not {cell[:60]!r}")
