"""The texts that name controllers, wrappers and suites: parts `name[key=value,…]`, joined by `+`.

In a sweep, `{a|b}` stands for each of its choices. Braces without a bar are a literal's.
"""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

from envs.utils import checks

MAX_LENGTH = 2000
_WORD = re.compile(r"[^\s,=()\[\]{}'\"]+")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# A folder's name may hold brackets, so parameters begin at the first "[name=" or at a final "[]".
_WITH_PARAMETERS = re.compile(r"(.+?)\[(\s*\w+\s*=.*|\s*)\]\s*", re.DOTALL)
_BOOLEANS = {"true": True, "false": False}
# Quotes count only within square brackets, as a file's name may hold one.
_SWEEP_TOKEN = re.compile(r"\{\s*|\s*\|\s*|\s*\}")
_IN_PARAMETERS = re.compile(f"{_QUOTED}|{_SWEEP_TOKEN.pattern}", re.DOTALL)
_MAX_NESTING = 20

_Row: TypeAlias = list["str | list[_Row]"]


class Part(NamedTuple):
    """Values are literals or bare words, and are never evaluated."""

    name: str
    parameters: dict[str, Any]

    def __str__(self) -> str:
        listed = ",".join(f"{key}={_write(value)}" for key, value in self.parameters.items())
        return f"{self.name}[{listed}]" if listed else self.name


def join(parts: Iterable[Part]) -> str:
    return "+".join(map(str, parts))


def pieces(text: str, kind: str) -> list[str]:
    """What lies between those `+` that are outside brackets. A path that holds one is in several pieces."""
    if not isinstance(text, str) or not 0 < len(text.strip()) <= MAX_LENGTH:
        raise ValueError(f"a {kind} is named by a text of 1 to {MAX_LENGTH} characters, not {text!r:.80}")
    return _split(text.strip(), "+", "[", "]", quotes_from=1)


def without_parameters(piece: str) -> str:
    match = _WITH_PARAMETERS.fullmatch(piece)
    return match[1] if match else piece


def read_part(piece: str, text: str) -> Part:
    """One part of `text`."""
    match = _WITH_PARAMETERS.fullmatch(piece)
    if match is None:
        return Part(piece.strip(), {})
    parameters: dict[str, Any] = {}
    for item in filter(str.strip, _split(match[2], ",", "([{", ")]}", quotes_from=0)):
        key, equals, value = (word.strip() for word in item.partition("="))
        if not equals or not key.isidentifier():
            raise ValueError(f"cannot read {item!r} in {text!r}: write key=value")
        if key in parameters:
            raise ValueError(f"parameter {key!r} is given twice in {text!r}")
        parameters[key] = _read(key, value)
    return Part(match[1].strip(), parameters)


def sweep(text: str) -> list[str]:
    """Every combination, with the last choice changing fastest."""

    def written(row: _Row) -> list[str]:
        each = [[item] if isinstance(item, str) else [t for r in item for t in written(r)] for item in row]
        return list(map("".join, itertools.product(*each)))

    return written(_read_sweep(text))


def sweep_size(text: str) -> int:
    """The length of `sweep(text)`, which may be far too long to write out."""

    def size(row: _Row) -> int:
        return math.prod(1 if isinstance(item, str) else sum(map(size, item)) for item in row)

    return size(_read_sweep(text))


def _read_sweep(text: str) -> _Row:
    """A row holds texts, and lists of rows to choose from."""
    groups: list[list[_Row]] = [[[]]]  # the whole text, and then the choices so far in each open brace
    depth = at = 0
    while at < len(text):
        match = (_IN_PARAMETERS if depth else _SWEEP_TOKEN).match(text, at)
        token = match[0] if match else text[at]
        at, depth, mark = at + len(token), max(0, depth + (token == "[") - (token == "]")), token.strip()
        if mark == "{":
            groups.append([[]])
            checks.integer("the depth of a text's braces", len(groups) - 1, 1, _MAX_NESTING)
        elif mark == "|" and len(groups) > 1:
            groups[-1].append([])
        elif mark == "}" and len(groups) > 1:
            rows = groups.pop()
            groups[-1][-1] += [rows] if len(rows) > 1 else ["{", *rows[0], "}"]
        else:
            groups[-1][-1].append(token)
    if len(groups) > 1:
        raise ValueError(f"a brace is not closed in {checks.brief(text)}. Write a sweep as {{1|10|100}}")
    return groups[0][0]


def _split(text: str, separator: str, opening: str, closing: str, quotes_from: int) -> list[str]:
    """At each separator outside brackets. Quotes count from a depth on, as a file's name may hold one."""
    items, depth, at = [""], 0, 0
    while at < len(text):
        quoted = re.match(_QUOTED, text[at:], re.DOTALL) if depth >= quotes_from else None
        token = quoted[0] if quoted else text[at]
        opens = token in opening and any(bracket in text[at:] for bracket in closing)
        depth = max(0, depth + opens - (token in closing))
        if token == separator and not depth:
            items.append("")
        else:
            items[-1] += token
        at += len(token)
    return items


def _read(key: str, value: str) -> Any:
    try:
        return ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        if _WORD.fullmatch(value):
            return _BOOLEANS.get(value, value)
        hint = ". Only `run` and `all` take a sweep" if value.startswith("{") and "|" in value else ""
        raise ValueError(f"parameter {key!r} must be a literal or a bare word, not {value!r}{hint}") from None


def _write(value: Any) -> str:
    if isinstance(value, str):
        return value if _WORD.fullmatch(value) and _read("", value) == value else repr(value)
    if isinstance(value, tuple) and len(value) > 1:
        return f"({','.join(map(repr, value))})"
    return repr(value)
