"""The `lateness` cell of a realtime row: the periods by which each step was late.

`6 steps: 3*0 2 2*1` is three on time, one late by two periods and two by one. The count shows a cut or an
edit, and the word keeps a spreadsheet from taking the cell for a number.
"""

from __future__ import annotations

import base64
import bz2
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from envs.scenario import MAX_STEPS
from envs.stresses import slowdown_of
from leaderboard.format.columns import LATENESS, MAX_TEXT

_PACKED, _TOO_MANY = "packed ", "too irregular to keep"
_HEAD = re.compile(r"([0-9]{1,7}) steps:(.*)", re.IGNORECASE | re.DOTALL)
_RUN = re.compile(r"(?:([0-9]{1,7})\*)?([0-9]{1,18})")
_LONGEST_RUN = 27  # characters


def slowdown(suite: str) -> float:
    """Of a row's suite: zero unless it is in real time."""
    try:
        return slowdown_of(suite)
    except ValueError:  # as for a log
        return 0


def to_cell(lateness: Sequence[int]) -> str:
    runs = ((len(list(equal)), late) for late, equal in itertools.groupby(lateness))
    head, text = (
        f"{len(lateness)} steps: ",
        " ".join(f"{n}*{late}" if n > 1 else str(late) for n, late in runs),
    )
    if len(head + text) > MAX_TEXT:
        text = _PACKED + base64.b32encode(bz2.compress(text.encode())).decode()
    return (head + (text if len(head + text) <= MAX_TEXT else _TOO_MANY)).strip()


def steps_in(cell: str) -> int:
    return int(head[1]) if (head := _HEAD.fullmatch(cell.strip())) else 0


def runs_in(cell: str) -> list[tuple[int, int]] | None:
    """Numbers of steps, each with their lateness; None if these were not kept."""
    damaged = ValueError(
        f"{LATENESS} is damaged: {cell!r:.60} does not list its steps as '6 steps: 3*0 2 2*1' does. "
        "Restore the cell, or delete the row and run it again"
    )
    if not (head := _HEAD.fullmatch(cell.strip())):
        raise damaged
    if (text := head[2].strip().lower()) == _TOO_MANY:
        return None
    try:
        if text.startswith(_PACKED):
            packed = base64.b32decode(text.removeprefix(_PACKED), casefold=True)
            text = bz2.BZ2Decompressor().decompress(packed, _LONGEST_RUN * MAX_STEPS).decode()
    except (ValueError, OSError):
        raise damaged from None
    found = [_RUN.fullmatch(word) for word in text.split()]
    runs = [(int(run[1] or 1), int(run[2])) for run in found if run]
    if len(runs) < len(found) or not sum(steps for steps, _ in runs) == int(head[1]) <= MAX_STEPS:
        raise damaged
    return runs


def of_row(row: Mapping[str, Any]) -> tuple[int, ...]:
    """Each step's lateness, or a ValueError if the row does not have it."""
    cell = row.get(LATENESS)
    if not isinstance(cell, str) or not cell or (runs := runs_in(cell)) is None:
        raise ValueError(f"it has no record of its late steps in {LATENESS}, so it cannot be replayed")
    return tuple(late for steps, late in runs for _ in range(steps))
