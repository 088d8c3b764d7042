"""A process that runs our functions, and that may hang or die without harm to its owner.

It is a fresh interpreter, not a fork or a multiprocessing child, so it needs no `__main__` guard, works
from a notebook and can be started inside a Dask worker.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_START = "import sys; sys.path[:] = sys.argv[1:]; from benchmark._running.workers.child import serve; serve()"
_START_SECONDS = 300.0
#: Set in a worker process, to its owner's process id.
OWNER = "SAFETRACK_WORKER"
_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Lost(Exception):
    """The process gave no answer. `status` is the row's: `timeout` or `crashed`."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Worker:
    """Starts its process on first use, and again after losing it. One thread calls; any may `close`."""

    def __init__(self, folder: str | None = None, environment: dict[str, str] | None = None) -> None:
        if OWNER in os.environ:
            # Each worker would import the file again, and start workers of its own without end.
            raise ValueError(
                "a run cannot start inside another. If a file calls benchmark.run and is also named by its "
                "path, pass its classes and scenarios as objects, or put the call under a __main__ guard"
            )
        self._folder, self._environment = folder or os.getcwd(), environment or {}
        self._path = [os.path.abspath(entry) for entry in sys.path]
        self._process: subprocess.Popen[bytes] | None = None
        self._owner: str | None = None
        self._companion: Worker | None = None
        self._closed = False
        self._lock = threading.Lock()
        #: What its user has already loaded into this process.
        self.loaded: set[str] = set()
        self.prepared: object = None

    @property
    def companion(self) -> Worker:
        """A second process beside this one, for code that must have no effect on an episode."""
        with self._lock:
            if self._closed:
                raise OSError("the run has been stopped")
            self._companion = self._companion or Worker(self._folder, self._environment)
            return self._companion

    def reserve(self, owner: str | None) -> None:
        """Prepare to run one user's code, or with None only ours. No other code runs after a user's."""
        if self._owner not in (None, owner):
            self._discard()
        self._owner = owner

    def call(self, timeout: float, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)` in the process. Its ValueError is raised here; no answer is `Lost`."""
        if self._process is None:
            self._start()
        result, error = self._exchange(pickle.dumps((function, arguments)), timeout)
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        with self._lock:
            self._closed = True
            process = self._process
        if process is not None:
            _kill(process)
            _reap(process)
        if self._companion is not None:
            self._companion.close()

    def _start(self) -> None:
        # A fixed hash seed keeps the order of a user's sets the same in every process.
        settings = {"PYTHONHASHSEED": "0", OWNER: str(os.getpid())} | dict.fromkeys(_THREAD_SETTINGS, "1")
        with self._lock:
            if self._closed:
                raise OSError("the run has been stopped")
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-P", "-c", _START, *self._path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                cwd=self._folder,
                env=os.environ | self._environment | settings,
                # Ctrl-C is for the owner alone, and a kill must reach whatever the controller started.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
            )
        try:
            self._exchange(b"", _START_SECONDS)
        except Lost as lost:
            raise OSError(f"cannot start a worker process: {lost}") from None

    def _exchange(self, request: bytes, timeout: float) -> Any:
        process = self._process
        assert process is not None and process.stdin is not None and process.stdout is not None
        late = threading.Event()

        def give_up() -> None:
            late.set()
            _kill(process)

        timer = threading.Timer(timeout, give_up)
        timer.daemon = True
        timer.start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            # The pipe closes a moment before the exit code is there.
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._discard()
            if late.is_set():
                raise Lost("timeout", f"it did not finish within {timeout:g} s") from None
            raise Lost("crashed", _ending(process.returncode)) from None
        finally:
            timer.cancel()
            timer.join()
            if late.is_set():
                self._discard()

    def _discard(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        self.loaded.clear()
        self.prepared = None
        if process is not None:
            _kill(process)
            _reap(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        elif process.poll() is None:
            # On Windows, where even a virtual environment's python.exe is the parent of the real one.
            try:
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
            finally:
                process.kill()


def _reap(process: subprocess.Popen[bytes]) -> None:
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


def _ending(code: int) -> str:
    if code >= 0:
        return f"its process exited with code {code}"
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    hint = ", as happens when memory runs out" if name == "SIGKILL" else ""
    return f"its process was killed by {name}{hint}"
