"""Sending a user's objects to a worker, and telling whether they have changed since an earlier run."""

from __future__ import annotations

import contextlib
import dis
import io
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from benchmark._running.fingerprints.dependencies import Dependencies, is_local
from envs.scenarios import ScenarioPickler
from envs.utils.digests import digest_of

_INCIDENTAL = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl", "__doc__"}


class _Describer(ScenarioPickler):
    """Writes what an object is made of, without what differs between sessions. It is never read back."""

    def __init__(self, file: io.BytesIO, found: Dependencies) -> None:
        super().__init__(file)
        self._found = found

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):
            self._note(obj)
            signature = (obj.co_argcount, obj.co_kwonlyargcount, obj.co_flags, obj.co_varnames)
            return list, ([obj.co_code, obj.co_exceptiontable, obj.co_consts, obj.co_names, signature],)
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented:
            name = obj.__name__ if isinstance(obj, ModuleType) else getattr(obj, "__module__", None)
            if isinstance(name, str) and isinstance(obj, type | ModuleType | type(pack)):
                self._found.add_module(name)
        elif isinstance(obj, type):
            # cloudpickle would add a random identifier.
            members = {name: value for name, value in vars(obj).items() if name not in _INCIDENTAL}
            return list, ([obj.__qualname__, obj.__bases__],), members
        return reduced

    def persistent_id(self, obj: Any) -> None:
        if type(obj) is str and len(obj) < 1000:
            self._found.add_texts([obj], Path.cwd())

    def _note(self, code: CodeType) -> None:
        self._found.add_names(code.co_names)
        self._found.add_texts(code.co_consts, Path(code.co_filename).absolute().parent)
        module = ""
        for instruction in dis.get_instructions(code):
            if instruction.opname == "IMPORT_NAME":
                module = instruction.argval
                self._found.add_module(module)
            elif instruction.opname == "IMPORT_FROM":
                self._found.add_module(f"{module}.{instruction.argval}")


@contextlib.contextmanager
def _local_modules_by_value() -> Iterator[None]:
    """What runs is then the object as it is in memory, and no worker needs to import its module."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as afterwards:
        for name, module in list(sys.modules.items()):
            is_plain = type(module) is ModuleType and name == module.__name__ and name not in registered
            if is_plain and (file := str(vars(module).get("__file__"))).endswith(".py") and is_local(file):
                cloudpickle.register_pickle_by_value(module)
                afterwards.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def pack(value: Any, name: str) -> tuple[bytes, str, Dependencies]:
    """The pickled value, a digest of its code and data, and the files that it will read when it runs."""
    found, description = Dependencies(), io.BytesIO()
    try:
        with _local_modules_by_value():
            pickled = cloudpickle.dumps(value)
            _Describer(description, found).dump(value)
    except Exception as error:
        raise ValueError(
            f"{name} cannot be sent to a worker process ({type(error).__name__}: {error}). "
            "Make such things as solvers, locks and open files inside its functions, not outside them"
        ) from error
    return pickled, digest_of(description.getvalue()), found.finish()
