"""The inside of a worker process: read a call, run it, write the answer."""

from __future__ import annotations

import ctypes
import faulthandler
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType
from typing import Any, BinaryIO

from benchmark._running.fingerprints.dependencies import is_local
from benchmark._running.workers.worker import OWNER

_PR_SET_PDEATHSIG = 1


class _WithoutBytecode(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _FreshFinder(PathFinder):
    """Compiles users' modules anew. Cached bytecode misses an edit of equal length within one second."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = super().find_spec(fullname, path, target)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader and is_local(spec.origin):
            spec.loader = _WithoutBytecode(fullname, spec.origin)
        return spec


def serve() -> None:
    requests, answers = _private_pipes()
    _end_with_parent()
    faulthandler.enable()
    del sys.argv[1:]
    if os.environ.get("PYTHONBREAKPOINT") != "0":
        sys.breakpointhook = _refuse_breakpoint
    is_local(__file__)  # its first call imports modules, which must not come back through the finder
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _FreshFinder)
    # Before the first answer, so that no timeout counts the imports.
    import benchmark._running.workers.scoring  # noqa: F401

    answer: Any = None
    folder = os.getcwd()
    while True:
        try:
            answers.write(pickle.dumps(answer))
            answers.flush()
            function, arguments = pickle.load(requests)
        except (EOFError, OSError):
            os._exit(0)
        os.chdir(folder)  # a controller may have left it
        answer = _attempt(function, arguments)


def _refuse_breakpoint(*arguments: Any, **keywords: Any) -> None:
    raise RuntimeError("breakpoint() has no terminal in a worker process. It works under `play`")


def _attempt(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    from envs.utils.extras import MissingExtra

    try:
        return function(*arguments), None
    except (ValueError, OSError, MissingExtra) as error:
        # Only the text travels, because the owner may not have the error's class.
        return None, ValueError(str(error))
    except Exception:
        return None, RuntimeError(f"in a worker process:\n{traceback.format_exc()}")


def _private_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Move the pipes out of the way of a controller that prints, reads input or forks."""
    requests, answers = os.dup(0), os.dup(1)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)

    def disconnect() -> None:
        for pipe in (requests, answers):
            os.dup2(nothing, pipe)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=disconnect)
    return open(requests, "rb"), open(answers, "wb")


def _end_with_parent() -> None:
    """A killed run must not leave a hanging controller behind."""
    if sys.platform == "linux":
        # The kernel does it, so it works even while native code holds the interpreter.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        return
    owner = int(os.environ[OWNER])

    def watch() -> None:
        _wait_for_end(owner)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _wait_for_end(owner: int) -> None:
    if sys.platform == "win32":
        # There `getppid` keeps its value after the parent has died.
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, owner), _winapi.INFINITE)
    else:
        while os.getppid() == owner:
            time.sleep(1)
