"""A digest of a user's class, by which an edit to it is known.

It follows the code as it is in memory, so it needs no source file and sees no comment. Libraries count by
name. Bytecode differs between minor versions of Python, and so does the digest.
"""

from __future__ import annotations

import contextlib
import copyreg
import dis
import enum
import functools
import importlib.util
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from envs.utils.digests import digest_of, file_digest

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1])
_HEAP_TYPE = 1 << 9  # the flag of a class that was made at run time
_WRITERS = ("save", "savez", "savetxt", "to_csv")
_WRITE_MODES = ("w", "a", "wb", "ab", "wt", "at")
_LONGEST_PATH = 1000


def class_digest(build: Any) -> tuple[str, tuple[Path, ...]]:
    """Of a class, or a `functools.partial` of one; and the data files that it names."""
    walk = _Walk()
    parts = [walk.digest(build), *walk.module_members()]
    files = walk.files()
    return digest_of(repr([parts, [file_digest(file) for file in files]])), files


@functools.cache
def _is_library(file: str) -> bool:
    if file.startswith("<"):
        return file.startswith("<frozen")
    path = Path(file).resolve()
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(
        map(path.is_relative_to, _LIBRARIES)
    )


def _is_users(module: ModuleType) -> bool:
    places = [file] if (file := vars(module).get("__file__")) else list(vars(module).get("__path__", ()))
    if module.__name__ == "__main__" or not places:
        return module.__name__.partition(".")[0] not in sys.stdlib_module_names
    return not _is_library(places[0])


def _is_users_class(cls: type) -> bool:
    module = sys.modules.get(cls.__module__)
    if cls.__module__ == "builtins" or module is None or _is_users(module):  # exec gives "builtins"
        return bool(cls.__flags__ & _HEAP_TYPE)
    # What a library made for the user, such as make_dataclass, is not to be found in it.
    return (
        "." not in cls.__qualname__
        and cls.__module__ in ("abc", "types")
        and cls.__name__ not in vars(module)
    )


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, str]] = {}  # the object is kept, so that its id is not used again
        self._modules: list[ModuleType] = []
        self._names: set[str] = set()
        self._texts: dict[str, None] = {}
        self._folders: dict[Path, None] = {Path.cwd(): None}
        self._written: set[str] = set()  # a log would change the digest with every run

    def digest(self, value: Any) -> str:
        if type(value) in (type(None), bool, int, float, complex):
            return repr(value)
        if isinstance(value, str | os.PathLike):
            return repr(self._text(os.fsdecode(value)))
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, "itself")
            self._seen[id(value)] = (value, digest_of(repr(self._describe(value))))
        return self._seen[id(value)][1]

    def _each(self, *values: Any) -> list[str]:
        return [self.digest(value) for value in values]

    def _describe(self, value: Any) -> Any:
        kind = type(value)
        if kind is bytes:
            return digest_of(value)
        if kind in (list, tuple):
            return kind.__name__, self._each(*value)
        if kind is dict:
            return [self._each(*item) for item in value.items()]
        if kind in (set, frozenset):
            return sorted(self._each(*sorted(value, key=repr)))
        if kind is np.ndarray:
            content = value.tolist() if value.dtype.kind in "OU" else value.tobytes()
            return str(value.dtype), value.shape, self.digest(content)
        if isinstance(value, CodeType):
            return self._code(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            if not _is_users(value):
                return value.__name__
            self._modules.append(value)
            return "module"
        return self._object(value)

    def _object(self, value: Any) -> Any:
        if type(value).__module__ == "envs.scenario":  # its caches fill as it is used
            return value.definition
        if isinstance(value, enum.Enum):
            return self._each(type(value), value.name, value.value)
        if isinstance(value, property):
            return self._each(value.fget, value.fset)
        if isinstance(value, functools.cached_property):
            return self._each(value.func)
        if inspect.ismethod(value):
            return self._each(value.__func__, value.__self__)
        if isinstance(value, functools.partial):
            return self._each(value.func, value.args, dict(sorted(value.keywords.items())))
        # A static or class method, or a function behind a cache or a compiler.
        if inspect.getattr_static(value, "__wrapped__", None) is not None:
            return self._each(type(value), value.__wrapped__)
        try:
            reducer: Any = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # a lock, an open file or a library's handle
            return self._each(type(value), getattr(value, "__dict__", None))
        parts = [reduced] if isinstance(reduced, str) else reduced
        return self._each(*(list(part) if isinstance(part, Iterator) else part for part in parts))

    def _class(self, cls: type) -> Any:
        if not _is_users_class(cls):
            return cls.__module__.partition(".")[0], cls.__qualname__
        if issubclass(cls, enum.Enum):  # its bookkeeping differs after a trip through pickle
            own = {name: each for name, each in vars(cls).items() if not name.startswith("_")}
            return self._each(cls.__bases__, dict(sorted((own | dict(cls.__members__)).items())))
        members = {
            name: member
            for name, member in sorted(vars(cls).items())
            if name != "_abc_impl"
            and not (inspect.ismemberdescriptor(member) or inspect.isgetsetdescriptor(member))
            and (not name.startswith("__") or inspect.isroutine(member))
        }
        return self._each(cls.__bases__, members)

    def _function(self, function: FunctionType) -> Any:
        code, cells = function.__code__, []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                cells.append(cell.cell_contents)
        home = function.__globals__.get("__file__") or code.co_filename  # cloudpickle keeps only the first
        if _is_library(str(home)):
            return code.co_qualname, self._each(function.__module__, *cells)
        self._folders[Path(home).absolute().parent] = None
        names = {name for each in _nested(code) for name in each.co_names}
        self._names |= names
        self._written |= {text for each in _nested(code) for text in _written_by(each, function.__globals__)}
        used = [value for each in _nested(code) for value in _used_by(each, function.__globals__)]
        attributes = {name: value for name, value in vars(function).items() if not name.startswith("__")}
        return self._each(code, function.__defaults__, function.__kwdefaults__ or {}, cells, used, attributes)

    def _code(self, code: CodeType) -> Any:
        steps = [
            (step.opname, self.digest(step.argval if step.opcode in dis.hasname else step.arg))
            if step.opcode not in dis.hasconst
            else (step.opname, self.digest(code.co_consts[step.arg or 0]))
            for step in dis.get_instructions(code)
        ]
        signature = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
        return steps, signature, code.co_exceptiontable

    def _text(self, text: str) -> str:
        """A file counts by its content, and not by the folder that it is in."""
        if len(text) > _LONGEST_PATH or "\0" in text:
            return text
        self._names.add(text)  # as in getattr(module, "name")
        self._texts[text] = None
        if os.path.isabs(text) and os.path.isdir(text):
            return "folder"
        return (
            os.path.basename(text) if os.path.isabs(text) and os.path.isdir(os.path.dirname(text)) else text
        )

    def module_members(self) -> Iterator[tuple[str, str]]:
        """Those members of the user's modules whose names the code uses. They may lead to more."""
        done: set[tuple[int, str]] = set()
        while waiting := [
            (k, name)
            for k, module in enumerate(self._modules)
            for name in sorted(self._names & vars(module).keys())
            if (k, name) not in done and not name.startswith("__")
        ]:
            done.update(waiting)
            yield from ((name, self.digest(vars(self._modules[k])[name])) for k, name in waiting)

    def files(self) -> tuple[Path, ...]:
        # `HERE / "data" / "gains.npy"` names the file in two strings.
        bases = list(self._folders)
        bases += [base / text for base in bases for text in self._texts if os.path.isdir(base / text)]
        names = [text for text in self._texts if Path(text).suffix not in ("", ".py", ".log")]
        names = [name for name in names if name not in self._written]
        found = (base / name for name in names for base in bases if os.path.isfile(base / name))
        return tuple(dict.fromkeys(file.resolve() for file in found))


def _used_by(code: CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """The global values that the code reads, and the user's modules that it imports as it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for k, step in enumerate(steps):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope and not name.startswith("__"):
            yield scope[name]
        elif step.opname == "IMPORT_NAME":
            level, members = steps[k - 2].argval, steps[k - 1].argval
            with contextlib.suppress(Exception):  # it fails again when it runs, and is then reported
                spec = None if level else importlib.util.find_spec(name.partition(".")[0])
                if level or (spec and _is_own(spec)):
                    yield __import__(name, scope, None, members, level)


def _written_by(code: CodeType, scope: dict[str, Any]) -> Iterator[str]:
    """The name in `open(name, "w")` or `save(name, ...)`, if it is a constant or a global."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "PUSH_NULL"]
    for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
        if before.argval in _WRITERS or (before.argval == "open" and after.argval in _WRITE_MODES):
            value = scope.get(step.argval) if step.opname == "LOAD_GLOBAL" else step.argval
            if isinstance(value, str | os.PathLike):
                yield os.fsdecode(value)


def _is_own(spec: Any) -> bool:
    places = spec.submodule_search_locations or ([spec.origin] if spec.has_location else [])
    return any(not _is_library(place) for place in places)
