"""The files and objects that a controller's text names, in its parts and anywhere in their parameters."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from controllers.catalogue import CONTROLLER, WRAPPER
from controllers.text import parse, source_of
from envs.utils import grammar

_OUTPUT_KEY = re.compile(r"(log|out|output|save|trace|record|dump)_?(file|path|to)?")


class Mention(NamedTuple):
    text: str
    key: str = ""  # the parameter that holds it, unless it is a part's name

    @property
    def is_output(self) -> bool:
        """Whether a file of this name would be one that the controller writes."""
        is_object = self.file != self.text
        return not is_object and bool(_OUTPUT_KEY.fullmatch(self.key) or self.text.endswith(".log"))

    @property
    def source(self) -> str:
        """The file or module of the code that it names, if that is not ours."""
        points = [role.plug_ins().get(self.text) for role in (CONTROLLER, WRAPPER)]
        return next((point.module for point in points if point), source_of(self.text))

    @property
    def file(self) -> str:
        """Its path, if it is one or is a `path/file.py:name`."""
        return source_of(self.text) or self.text

    def with_file(self, file: str) -> str:
        return file + self.text.removeprefix(self.file)


def rewritten(text: str, change: Callable[[Mention], str], folder: str | os.PathLike[str] = "") -> str:
    """The text with `change` applied to every name and string in it. `folder` is as for `parse`."""

    def in_text(text: str, key: str) -> str:
        parts = [part for _, part in parse(text, folder).parts]
        changed = [
            grammar.Part(change(Mention(name, key)), {k: in_value(v, k) for k, v in parameters.items()})
            for name, parameters in parts
        ]
        return text if changed == parts else grammar.join(changed)

    def in_value(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: in_value(item, key) for name, item in value.items()}
        if isinstance(value, list | tuple | set):
            return type(value)(in_value(item, key) for item in value)
        if not isinstance(value, str):
            return value
        changed = change(Mention(value, key))
        with contextlib.suppress(ValueError):
            # It may be a controller's text in turn, as in `outer.py:build[inner=mine.py:Mine+shield]`.
            return in_text(value, key) if changed == value else changed
        return value

    return in_text(text, "")


def mentions(text: str) -> list[Mention]:
    found: list[Mention] = []

    def note(mention: Mention) -> str:
        found.append(mention)
        return mention.text

    rewritten(text, note)
    return list(dict.fromkeys(found))
