"""A column's heading: its name, and the unit that it states."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from envs.sheets.reader import plain

TIME_NAMES = ("time", "t", "tout", "timestamp")
# A space tells a unit from an index, as in q[0] or q(1).
_UNIT = re.compile(r"(?:\s+|(?![\[(]\d+[\])]))(\[[^\[\]]*\]|\([^()]*\))$")
_AGAIN = re.compile(r" \(again, in column \d+\)$")
_POSITION = re.compile(r"column(\d+)")
_TIME_ENDINGS = re.compile(r"_(ns|us|usec|ms|msec|s|sec|secs|seconds|min|h)$", re.IGNORECASE)
_ENDINGS = re.compile(r"_(mm|cm|m|km|deg|rad|rpm|kph|kmh|mph|mps|radps|degps|degc|degf)$", re.IGNORECASE)
_ALSO_SUBSCRIPTS = ("m", "cm")  # x_m may be the measured x, and x_cm that of the centre of mass


class Stated(NamedTuple):
    """A column's unit, and how it is known."""

    text: str = ""
    by_user: bool = False  # so there is no need to tell of its conversion
    ending: bool = False  # of a name such as x_mm, which may mean something else

    @property
    def may_be_subscript(self) -> bool:
        return self.ending and self.text in _ALSO_SUBSCRIPTS


def numbered_again(heading: str, position: int) -> str:
    return f"{heading} (again, in column {position})"


def without_unit(heading: str) -> str:
    return _UNIT.sub("", heading)


def bare(heading: str) -> str:
    """Without case, spacing or unit."""
    return plain(without_unit(heading))


def is_time(heading: str) -> bool:
    return bare(_TIME_ENDINGS.sub("", heading)) in TIME_NAMES


def unit_of(heading: str) -> str:
    return found[1][1:-1].strip() if (found := _UNIT.search(_AGAIN.sub("", heading))) else ""


def stated_unit(heading: str, asked: str | int = "", below: str = "", *, time: bool = False) -> Stated:
    """The unit with which the user `asked` for the column, or else its heading's or the one `below` that."""
    own = unit_of(heading) or below
    if isinstance(asked, str) and unit_of(asked) not in ("", own):
        return Stated(unit_of(asked), by_user=True)
    ending = (time and _TIME_ENDINGS.search(heading)) or _ENDINGS.search(heading)
    return Stated(ending[1].lower(), ending=True) if ending and not own else Stated(own)


def find_heading(path: Path, headings: Sequence[str], name: str) -> str | None:
    """The heading that is `name`, or else is but for case, spacing or a unit, or else `column 3`."""
    for wanted, simple in ((name, str), (without_unit(name), str), (name, plain), (name, bare)):
        found = [heading for heading in headings if simple(_AGAIN.sub("", heading)) == simple(wanted)]
        if len(found) > 1:
            raise ValueError(
                f"{path} has {len(found)} columns that could be {name!r}: {', '.join(found)}. Name one by "
                f"its position, as in 'column {list(headings).index(found[-1])}'"
            )
        if found:
            return found[0]
    position = _POSITION.fullmatch(bare(name))
    return headings[int(position[1])] if position and int(position[1]) < len(headings) else None
