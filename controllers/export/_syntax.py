"""Numbers, names and comments as C."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from controllers.base import Unsupported

WIDTH = 110
_PREFIX = "ctl_"
_COMMENT = r"/\*[\s\S]*?\*/"
_GUARD = 1e-60  # no physical constant is smaller, so such a number only keeps a divisor from being zero


class Precision(NamedTuple):
    name: str
    type: str
    suffix: str  # of literals and of math.h's functions
    dtype: Any

    def number(self, value: float) -> str:
        value, limits = float(value), np.finfo(self.dtype)
        if math.isnan(value):
            return "(real)NAN"
        if math.isinf(value):
            return "(real)INFINITY" if value > 0 else "-(real)INFINITY"
        least, most = float(limits.tiny), float(limits.max)
        if 0 < abs(value) < _GUARD or abs(value) > 1 / _GUARD:
            value = math.copysign(min(max(abs(value), least), most), value)
        if value and not least <= abs(value) <= most:
            raise Unsupported(
                f"the equations hold the number {value:.3g}, which is out of single precision's range. "
                "Export in double precision, or choose other units"
            )
        return str(self.dtype(value)) + self.suffix

    def numbers(self, values: Iterable[float]) -> str:
        """An array's initialiser."""
        text = ", ".join(map(self.number, values))
        if len(text) <= WIDTH // 2:
            return f"{{{text}}}"
        lines = textwrap.wrap(text, WIDTH - 4, break_on_hyphens=False)
        return "{\n    " + "\n    ".join(lines) + "\n}"


SINGLE = Precision("single", "float", "f", np.float32)
PRECISIONS = {"single": SINGLE, "double": Precision("double", "double", "", np.float64)}


def for_each(pattern: str, count: int, separator: str, indent: int = 12) -> str:
    """A loop written out: `pattern` with 0, 1, ... for its #. Further lines start at `indent`."""
    terms = [pattern.replace("#", str(k)) for k in range(count)]
    in_a_line = max(1, (WIDTH - 2 * indent) // len(terms[-1] + separator))
    lines = (separator.join(terms[k : k + in_a_line]) for k in range(0, count, in_a_line))
    return f"{separator.rstrip()}\n{' ' * indent}".join(lines)


def comment(text: object) -> str:
    """Text that stays inside one line of a block comment: no delimiter, trigraph or control character."""
    shown = "".join(c if c.isprintable() else f"<U+{ord(c):04X}>" for c in str(text))
    shown = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", shown)
    # A backslash at the end of a line would join it to the next.
    return re.sub(r"\\(?=\s*$)", "<U+005C>", shown)


def with_own_names_prefixed(source: str) -> str:
    """A C library may add names to math.h, as avr-libc does `square`. None has this prefix."""
    code = re.sub(_COMMENT, "", source)
    names = set(re.findall(r"^static [\w *]*?(\w+) ?[(\[=]", code, re.MULTILINE))
    names |= set(re.findall(r"^typedef [\w ]* (\w+);", code, re.MULTILINE))
    for members in re.findall(r"^enum \{(.*?)\}", code, re.MULTILINE | re.DOTALL):
        names |= {member.partition("=")[0].strip() for member in members.split(",")}

    def renamed(word: re.Match[str]) -> str:
        prefix = "" if word[0] not in names else _PREFIX.upper() if word[0].isupper() else _PREFIX
        return prefix + word[0]

    return re.sub(rf"{_COMMENT}|(?:\.|->)?\w+", renamed, source)


def identifiers(prefix: str, names: Sequence[str]) -> list[str]:
    """One distinct ASCII name each. Where a name is lost or taken, its position is added."""
    chosen: list[str] = []
    for position, name in enumerate(names):
        words = re.findall("[A-Za-z0-9]+", name) or [str(position)]
        identifier = "_".join([prefix, *words]).upper()
        while identifier in chosen:
            identifier += f"_{position}"
        chosen.append(identifier)
    return chosen
