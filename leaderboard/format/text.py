"""Users' names and messages, fitted into a line, a column or a figure."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Container, Iterable

# Those of a controller's file, or of a wrapper's. A folder's name may hold a plus, as in runs/lr=1e+3/.
_FOLDERS = re.compile(r"(?:^|(?<=[^+]\+))[^+\[\]]*[/\\](?:[^.:\[\]]*[/\\])?")


def one_line(text: str, limit: int = 200) -> str:
    """A user's text without line breaks, or codes that would steer a terminal or reverse the writing."""
    text = " ".join(text.split())
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[len(text) - (limit - 1) // 2 :]}"
    if text.isprintable():
        return text
    return "".join("\ufffd" if unicodedata.category(c).startswith("C") else c for c in text)


def formulas_in(label: str) -> list[str]:
    """Each `$…$` of a label, with its dollar signs."""
    return re.findall(r"\$[^$]+\$", label)


def around(text: str, formulas: Iterable[str], plain: Callable[[str], str]) -> str:
    """`text` with `plain` applied to all but these formulas."""
    pattern = "|".join(map(re.escape, formulas))
    parts = re.split(f"({pattern})", text) if pattern else [text]
    return "".join(part if place % 2 else plain(part) for place, part in enumerate(parts))


def pieces(name: str) -> list[str]:
    """A path, a controller or a suite, split at the punctuation where a line may end."""
    return re.split(r"(?<=[/:,])(?! |\d{3})|(?=[\[+])", name)


def wrapped(text: str, width: int) -> list[str]:
    """Lines that end at a space or at punctuation, and within a word only if it is longer than a line."""
    lines = [""]
    for piece in (piece for word in re.split("(?= )", text) for piece in pieces(word)):
        if lines[-1] and len(lines[-1] + piece) > width:
            lines.append("")
        lines[-1] = (lines[-1] + piece).lstrip()
    return [line[at : at + width] for line in lines for at in range(0, len(line), width)]


def short_names(names: Iterable[str], limit: int, chosen: Container[str] = ()) -> dict[str, str]:
    """Labels for a figure: without folders and within `limit` characters, as long as no two are alike.

    A slash in a `chosen` label is no folder's, and a formula in one is never cut.
    """
    full = {name: one_line(name) for name in names}
    bare = {name: text if name in chosen else _FOLDERS.sub("", text) for name, text in full.items()}
    for labels in (bare, full):
        short = {
            n: text if n in chosen and "$" in text else one_line(text, limit) for n, text in labels.items()
        }
        if len(set(short.values())) == len(short):
            return short
    return {
        name: f"{one_line(text, limit - 5)} ({n})" for n, (name, text) in enumerate(sorted(bare.items()), 1)
    }
