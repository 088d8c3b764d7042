"""The text that names a controller and its wrappers, such as `sdre[gamma=2]+mine.py:Filter+shield`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from controllers.catalogue import CONTROLLER, FILE_SUFFIXES, WRAPPER, Role
from envs.utils import grammar
from envs.utils.grammar import Part


@dataclass(frozen=True, init=False)
class ControllerText:
    """A parsed controller text; `str()` writes it back. `stack` holds the wrappers, innermost first."""

    target: str
    parameters: dict[str, Any]
    stack: tuple[Part, ...]

    def __init__(
        self,
        target: str,
        parameters: dict[str, Any] | None = None,
        shielded: bool | None = None,
        *,
        wrappers: Mapping[str, dict[str, Any]] | None = None,
        stack: Iterable[Part] = (),
    ) -> None:
        parts = list(stack) if wrappers is None else [Part(*item) for item in wrappers.items()]
        if shielded is not None and shielded != any(part.name == "shield" for part in parts):
            parts = [*parts, Part("shield", {})] if shielded else [p for p in parts if p.name != "shield"]
        vars(self).update(target=target, parameters=parameters or {}, stack=tuple(parts))

    @property
    def wrappers(self) -> dict[str, dict[str, Any]]:
        """Each wrapper's parameters by its name. Of one that comes twice, it has the outer."""
        return dict(self.stack)

    @property
    def shielded(self) -> bool:
        return "shield" in self.wrappers

    @property
    def parts(self) -> list[tuple[Role, Part]]:
        return [(CONTROLLER, Part(self.target, self.parameters)), *((WRAPPER, part) for part in self.stack)]

    def __str__(self) -> str:
        return grammar.join(part for _, part in self.parts)


def parse(text: str, folder: str | os.PathLike[str] = "") -> ControllerText:
    """Split a text into its parts. A `+` in the path of a file, here or in `folder`, splits nothing."""
    pieces = grammar.pieces(text, "controller")
    parts: list[Part] = []
    while pieces:
        bare = map(grammar.without_parameters, pieces)
        names = ["+".join([*pieces[:at], last]).strip() for at, last in enumerate(bare)]
        last = _last_piece(names, WRAPPER if parts else CONTROLLER, folder) if pieces[1:] else 0
        if "[" in re.split(r"[/\\]", names[last])[-1] and not source_of(names[last]):
            raise ValueError(f"cannot read {text!r}: write parameters as name[key=value,key=value]")
        parts.append(Part(names[last], grammar.read_part(pieces[last], text).parameters))
        del pieces[: last + 1]
    return ControllerText(*parts[0], stack=parts[1:])


def source_of(name: str) -> str:
    """The file or module in `policy.npz`, `path/file.py:Name` or `package.module:Name`; else empty."""
    source, _, member = name.rpartition(":")
    return name if name.endswith(FILE_SUFFIXES) else source if member.isidentifier() else ""


def _last_piece(names: list[str], role: Role, folder: str | os.PathLike[str]) -> int:
    """Which of ever longer names is meant: the longest that exists, or else the first that is complete."""

    def exists(name: str) -> bool:
        places = (source_of(name), os.path.join(folder, source_of(name)))
        return name in role.summaries() or name.endswith(FILE_SUFFIXES) or any(map(os.path.isfile, places))

    first_complete = next((at for at, name in enumerate(names) if source_of(name)), 0)
    return max((at for at, name in enumerate(names) if exists(name)), default=first_complete)
