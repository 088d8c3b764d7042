"""A study file: a command's long flags as the keys of a TOML table."""

from __future__ import annotations

import argparse
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

AddArguments = Callable[[argparse.ArgumentParser], None]

_MAX_BYTES = 2**20
_BACKSLASH = "Put a text that has a backslash in 'single quotes'"


def read_study(file: Path) -> dict[str, Any]:
    from envs.sheets.reader import decode

    if not file.is_file():
        raise ValueError(
            f"there is no study file {str(file)!r}. A controller goes after -c, a scenario after -s"
        )
    if file.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{file} is over the limit of 1 MB for a study file")
    text, legacy = decode(file)
    try:
        study = tomllib.loads(re.sub("\r\n?", "\n", text).rstrip("\x1a"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = f". {_BACKSLASH}" if re.search("Unescaped|hex value", str(error)) else ""
        raise ValueError(f"{file} is not valid TOML: {error}{hint}") from None
    if legacy and not str(study).isascii():
        raise ValueError(f"{file} is in a legacy code page, so its texts may be misread. Save it as UTF-8")
    if not study:
        raise ValueError(f"{file} has no keys, such as controller = [...]")
    return study


class Flags(argparse.ArgumentParser):
    """A command's own parser, so that a study takes just what the command does."""

    def __init__(self, add_arguments: AddArguments, where: str, *, tables: Sequence[str] = ()) -> None:
        super().__init__(add_help=False, allow_abbrev=False)
        add_arguments(self)
        self._where, self._tables = where, tables
        self._flags = {
            flag[2:]: one for one in self._actions for flag in one.option_strings if flag[1] == "-"
        }

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{self._where}: {message.replace('argument --', '')}")

    def read(self, table: Any, *positional: str) -> argparse.Namespace:
        if not isinstance(table, dict):
            self.error("it must be a table of keys")
        words = [word for key, value in table.items() for word in self._words(key, value)]
        return self.parse_args([*words, "--", *positional] if positional else words)

    def _words(self, key: str, value: Any) -> Iterator[str]:
        from envs.utils import checks

        if key in self._tables:
            return
        if (action := self._flags.get(key)) is None:
            self.error(checks.unknown("key", key, [*self._flags, *self._tables]))
        if action.nargs == 0:
            if not isinstance(value, bool):
                self.error(f"{key} must be true or false, not {checks.brief(value)}")
            yield from [f"--{key}"] * value
        elif value in ([], {}, ""):
            self.error(f"{key} is empty. Leave it out to have the default")
        elif isinstance(action, argparse._AppendAction):  # noqa: SLF001
            yield from (f"--{key}={text}" for text in self._texts(key, value))
        elif isinstance(value, list) and action.type not in (int, float, Path):
            yield f"--{key}={','.join(self._texts(key, value))}"
        else:
            yield f"--{key}={self._text(key, value)}"

    def _texts(self, key: str, value: Any) -> list[str]:
        if isinstance(value, Mapping):
            return [f"{self._text(key, name)}={self._text(key, item)}" for name, item in value.items()]
        return [self._text(key, item) for item in (value if isinstance(value, list) else [value])]

    def _text(self, key: str, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            self.error(f"{key} takes a text or a number here, not {value!r:.80}")
        # In double quotes, TOML reads "runs\new" and "$\beta$" without complaint, and wrongly.
        if re.search(r"[\x00-\x1f]", text := str(value)):
            self.error(f"{key} holds a control character: {text!r:.80}. {_BACKSLASH}")
        return text
