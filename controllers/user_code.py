"""Objects from users' files and modules, named as `path/file.py:name` or `package.module:name`."""

from __future__ import annotations

import codecs
import importlib
import linecache
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from envs.utils import checks
from envs.utils.digests import digest_of

NO_RETURN = "act returned None. End it with `return u`"
_SENT_BY_VALUE = "<dynamic-code>"  # what cloudpickle puts in place of a function's file
_UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def load_object(target: str) -> Any:
    """The named object. Any failure is a ValueError that shows the user's own line."""
    source, _, name = target.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f"{target!r} must name an object in a file or module, as in path/file.py:Name")
    if source.endswith(".py") and not Path(source).is_file():
        raise ValueError(f"there is no file {source!r}")
    try:
        module = _run_file(Path(source).resolve()) if source.endswith(".py") else _import(source)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot import {source}: {describe_error(error)}") from error
    if not hasattr(module, name):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise ValueError(f"{source}: {checks.unknown('name', name, public)}")
    return getattr(module, name)


def describe_error(error: BaseException) -> str:
    """The error in one line, with the innermost line of code that is neither ours nor a library's."""
    where = "".join(f" ({frame})" for frame in users_frames(error)[-1:])
    if problem := _encoding_problem(error, where):
        return problem
    if isinstance(error, SyntaxError):
        return (
            f"SyntaxError: {error.msg} ({error.filename}, line {error.lineno}: {(error.text or '').strip()})"
        )
    return f"{type(error).__name__}: {error}{where}"


def users_frames(error: BaseException) -> list[str]:
    """The lines of the user's own code that led to the error, outermost first."""
    lines = []
    for frame, number in traceback.walk_tb(error.__traceback__):
        if (file := frame.f_code.co_filename) == _SENT_BY_VALUE:
            file = frame.f_globals.get("__file__", file)
        if _is_users(file):
            linecache.checkcache(file)
            lines.append(f"{file}, line {number}: {linecache.getline(file, number, frame.f_globals).strip()}")
    return lines


def _encoding_problem(error: BaseException, where: str) -> str | None:
    """Python's own words for a file in the wrong encoding speak of null bytes and codecs."""
    if isinstance(error, SyntaxError | ValueError) and "cannot contain null bytes" in str(error):
        # Python names no file, but the frame is the one that imports it.
        subject = f"a file that it imports{where}" if where else "the file"
        return f"{subject} is saved as UTF-16. Save it as UTF-8"
    if not isinstance(error, SyntaxError) or not re.search("can't decode|Non-UTF-8", error.msg or ""):
        return None
    try:
        source = Path(error.filename or "").read_bytes()
        source.decode("utf-8")
    except OSError:
        pass
    except UnicodeDecodeError:
        kind = "as UTF-16" if source.startswith(_UTF_16) else "in a legacy code page, such as Windows-1252"
        return f"{error.filename} is saved {kind}. Save it as UTF-8"
    return None


def _is_users(filename: str) -> bool:
    root = Path(__file__).parent.parent
    ours = [root / package for package in ("envs", "controllers", "leaderboard", "benchmark")]
    libraries = [Path(prefix, "lib") for prefix in (sys.prefix, sys.base_prefix)]
    return not filename.startswith("<") and not any(map(Path(filename).is_relative_to, ours + libraries))


def _import(name: str) -> ModuleType:
    # `python -m benchmark` has the working directory on the path, and the `safetrack` script should too.
    _add_to_path(Path.cwd())
    return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    # Named after its content, so that an edited file is run again, and never from stale bytecode.
    name = f"safetrack_user_{digest_of(bytes(path) + source, 16)}"
    if name not in sys.modules:
        _add_to_path(path.parent)
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _add_to_path(folder: Path) -> None:
    # Last, so that a neighbour called `envs` or `controllers` cannot shadow our packages.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
