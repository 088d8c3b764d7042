"""The time that is a controller's own: on the wall clock, less that in which others had its processor."""

from __future__ import annotations

import contextlib
import gc
import os
import time
from collections.abc import Iterator

_SCHEDULER_FILE = "/proc/thread-self/schedstat"  # on Linux; its second number is the wait, in nanoseconds
# A machine is busy if this share of an episode went to others, unless a single interruption explains it.
_BUSY_SHARE, _ONE_INTERRUPTION = 0.1, 0.004


class Stopwatch:
    """Times the steps of one episode, within `running()`."""

    def __init__(self) -> None:
        self.busy = False  # whether other programs competed for the processor
        self._file: int | None = None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Meanwhile the garbage collector passes over all that existed before, which is not the steps'."""
        with contextlib.suppress(OSError):
            self._file = os.open(_SCHEDULER_FILE, os.O_RDONLY)
        began, waited = time.perf_counter(), self._waited()
        gc.freeze()
        try:
            yield
        finally:
            gc.unfreeze()
            if self._file is None:
                self.busy = hasattr(os, "getloadavg") and os.getloadavg()[0] > (os.cpu_count() or 1)
            else:
                bearable = max(_BUSY_SHARE * (time.perf_counter() - began), _ONE_INTERRUPTION)
                self.busy = self._waited() - waited > bearable
                os.close(self._file)
                self._file = None

    def start(self) -> None:
        self._before = time.process_time(), self._unhindered()
        self._began = time.perf_counter()

    def stop(self, harmless: float) -> float:
        """The seconds since `start`. Less than `harmless` is not looked into."""
        wall = time.perf_counter() - self._began
        if wall < harmless:
            return wall
        computed, own = time.process_time() - self._before[0], self._unhindered() - self._before[1]
        # It may have been its own threads that kept it waiting.
        return min(wall, max(own, computed))

    def _unhindered(self) -> float:
        """A clock that stands while this thread waits its turn, which may happen between two readings."""
        while True:
            waited, now = self._waited(), time.perf_counter()
            if self._waited() == waited:
                return now - waited

    def _waited(self) -> float:
        """The seconds for which this thread has been ready to run, and was not running."""
        return 0.0 if self._file is None else 1e-9 * int(os.pread(self._file, 128, 0).split()[1])
