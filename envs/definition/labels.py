"""The names and units of states, inputs, outputs and time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from envs.utils import checks

_MAX_LENGTH = 80


@dataclass(frozen=True)
class Label:
    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


def labels(keyword: str, texts: Sequence[str] | None, count: int, letter: str) -> tuple[Label, ...]:
    """From texts such as "speed [m/s]"; by default, the letter and a number."""
    if texts is None:
        return tuple(Label(f"{letter}{i}") for i in range(count))
    if isinstance(texts, str) or not np.iterable(texts) or len(texts) != count:
        raise ValueError(
            f"{keyword} must be a list of {count} name(s), such as 'speed [m/s]', not {checks.brief(texts)}"
        )
    result = tuple(_parse(keyword, text) for text in texts)
    names = [label.name for label in result]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{keyword} has the name {twice[0]!r} twice. Give each its own")
    return result


def _parse(keyword: str, text: Any) -> Label:
    if not isinstance(text, str) or not 0 < len(text.strip()) <= _MAX_LENGTH or not text.isprintable():
        raise ValueError(
            f"{keyword}: a name must be 1 to {_MAX_LENGTH} printable characters, not {checks.brief(text)}"
        )
    # The space tells a unit from an index, as in q[0].
    match = re.fullmatch(r"(.*\S)(?:\s+|(?!\[\d+\]))\[([^\[\]]*)\]", text.strip())
    return Label(match[1], match[2].strip()) if match else Label(text.strip())


def angle_outputs(angles: Any, outputs: tuple[Label, ...]) -> tuple[int, ...]:
    """The positions of the outputs that are given by position or by name."""
    if isinstance(angles, str) or not np.iterable(angles):
        raise ValueError(f"angles must be a list of outputs, such as [0], not {checks.brief(angles)}")
    names = [label.name for label in outputs]
    positions = {
        names.index(checks.choice("output", angle, names))
        if isinstance(angle, str)
        else checks.integer("each of angles, being the position of an output,", angle, 0, len(names) - 1)
        for angle in angles
    }
    return tuple(sorted(positions))
