"""The same episodes on a Dask cluster.

A Dask worker never runs a controller itself. Each of its threads drives a `Worker` process, as a thread of
the local pool does, so a hang or a crash costs one row there too.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import itertools
import logging
import ntpath
import os
import pickle
import posixpath
import queue
import re
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any

from benchmark._running.fingerprints import provenance
from benchmark._running.fingerprints.dependencies import Dependencies, is_local
from benchmark._running.fingerprints.mentions import rewritten
from benchmark._running.workers.pool import TICK_SECONDS, run_task
from benchmark._running.workers.tasks import MetricSource, Outcome, Task
from benchmark._running.workers.worker import Worker
from controllers.compiled import command_with
from envs.utils.extras import require

CONNECT_SECONDS = 10
WAIT_FOR_WORKERS_SECONDS = 120.0
MAX_SHIPPED_BYTES = 2**30
_LOOK_SECONDS = 2.0
_DASK_LOGS = ("distributed", "distributed.client")


@dataclass(frozen=True)
class Shipment:
    """The user's files by their paths on the user's machine."""

    run: str
    code: str  # the digest of our own code
    files: dict[str, bytes]
    working_folder: str
    windows: bool = False  # how those paths are spelled
    c_flags: tuple[str, ...] = ()

    def path(self, text: str) -> PurePath:
        """In full, from the working folder."""
        if self.windows:
            return PureWindowsPath(ntpath.normpath(ntpath.join(self.working_folder, text)))
        return PurePosixPath(posixpath.normpath(posixpath.join(self.working_folder, text)))


class Cluster:
    def __init__(self, address: str, needs: list[Dependencies]) -> None:
        self._dask = require("distributed", "cluster")
        self._address = address
        self._shipment = _pack(needs)
        try:
            if not isinstance(address, str) or not address.strip():
                raise ValueError("it must be an address such as tcp://127.0.0.1:8786")
            self._client = self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None

    def __enter__(self) -> Cluster:
        # Dask logs tracebacks for the failures that we report in one line.
        self._log_levels = {log: log.level for log in map(logging.getLogger, _DASK_LOGS)}
        for log in self._log_levels:
            log.setLevel(logging.CRITICAL + 1)
        return self

    def __exit__(self, *details: object) -> None:
        # A cluster that is gone has nothing left to tidy.
        with contextlib.suppress(Exception):
            if self._client.status == "running":
                self._client.cancel(
                    [self._dask.Future(key, self._client) for key in list(self._client.futures)]
                )
                self._client.run(_release, self._shipment.run, on_error="ignore", callback_timeout=10)
        with contextlib.suppress(Exception):
            self._client.close(timeout=CONNECT_SECONDS)
        for log, level in self._log_levels.items():
            log.setLevel(level)

    def outcomes(self, tasks: Iterable[Task], timeout: float) -> Iterator[Outcome | None]:
        """Outcomes as they finish, and None now and then while there is none."""
        # A task and not scattered data, so that it outlives the worker that first held it.
        shipment = self._client.submit(copy.copy, self._shipment, key=f"safetrack-files-{self._shipment.run}")
        waiting = iter(tasks)
        running: dict[Any, Task] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threads, looked, staffed = 0, -_LOOK_SECONDS, time.monotonic()
        while True:
            if time.monotonic() > looked + _LOOK_SECONDS:
                threads, looked = self._threads(), time.monotonic()
                staffed = looked if threads else staffed
                if looked > staffed + WAIT_FOR_WORKERS_SECONDS:
                    raise OSError(f"{self._address} has had no worker for {WAIT_FOR_WORKERS_SECONDS:g} s")
            for task in itertools.islice(waiting, max(0, 3 * max(threads, 1) - len(running))):
                key = f"safetrack-episode-{uuid.uuid4().hex}"
                # Pickled, or Dask would take the dataclass apart in search of futures.
                future = self._client.submit(_run_there, pickle.dumps(task), timeout, shipment, key=key)
                future.add_done_callback(finished.put)
                running[future] = task
            if not running:
                return
            try:
                future = finished.get(timeout=TICK_SECONDS)
            except queue.Empty:
                yield None
                continue
            outcome = self._outcome(future, running[future])
            if outcome is None:
                future.add_done_callback(finished.put)
            else:
                del running[future]
            yield outcome

    def _threads(self) -> int:
        try:
            return sum(self._client.nthreads(callback_timeout=6 * CONNECT_SECONDS).values())
        except Exception as error:
            raise OSError(f"lost the Dask scheduler at {self._address} ({type(error).__name__})") from None

    def _outcome(self, future: Any, task: Task) -> Outcome | None:
        try:
            outcome: Outcome = future.result(timeout=CONNECT_SECONDS)
        except TimeoutError:
            return None  # it was lost with its worker before we fetched it, and Dask runs it again
        except self._dask.KilledWorker:
            return Outcome(task.row("crashed", "every Dask worker that took it was lost"))
        except (Exception, self._dask.client.FutureCancelledError) as error:
            needs = ". Install the same SafeTrack for the scheduler and every worker"
            hint = needs if isinstance(error, ImportError | RuntimeError) else ""
            raise OSError(f"the Dask cluster at {self._address} failed: {error}{hint}") from None
        return outcome


def _pack(needs: list[Dependencies]) -> Shipment:
    # Installed code, such as a plug-in's, must be installed on the workers too.
    files = sorted({file for found in needs for file in found.files if is_local(file)})
    if (size := sum(map(os.path.getsize, files))) > MAX_SHIPPED_BYTES:
        raise ValueError(f"the files to send take {size / 2**20:,.0f} MB, and the limit is 1,024 MB")
    return Shipment(
        run=uuid.uuid4().hex,
        code=provenance.code_digest(),
        files={file: Path(file).read_bytes() for file in files},
        working_folder=os.getcwd(),
        windows=os.name == "nt",
        c_flags=max((tuple(found.c_flags) for found in needs), default=()),
    )


class _Mirror:
    """On a Dask worker: the user's files laid out as they are at home, and a process that runs among them."""

    def __init__(self, shipment: Shipment, scratch: str) -> None:
        if provenance.code_digest() != shipment.code:
            raise RuntimeError("a worker's SafeTrack differs from the one that started the run")
        self.run = shipment.run
        self._shipment = shipment
        self._root = os.path.realpath(tempfile.mkdtemp(prefix="safetrack-", dir=scratch))
        for file, content in shipment.files.items():
            Path(self._here(file)).parent.mkdir(parents=True, exist_ok=True)
            Path(self._here(file)).write_bytes(content)
        self._folder = self._here(shipment.working_folder)
        os.makedirs(self._folder, exist_ok=True)
        flags = [self._flag(flag) for flag in shipment.c_flags]
        self._worker = Worker(self._folder, {"CC": command_with(flags)} if flags else None)

    def outcome(self, task: Task, timeout: float) -> Outcome:
        scenario, controller, text = task.scenario, task.controller, task.controller.text
        if controller.pickled is None:
            text = self._text(text)
        moved = dataclasses.replace(
            task,
            scenario=dataclasses.replace(scenario, needs=self._needs(scenario.needs)),
            controller=dataclasses.replace(controller, text=text, needs=self._needs(controller.needs)),
            metrics=tuple(map(self._metric, task.metrics)),
        )
        outcome = run_task(self._worker, moved, timeout)
        # A message names the user's file as the user knows it.
        message = outcome.row["message"].replace(self._root, "")
        return dataclasses.replace(outcome, row=outcome.row | {"message": message})

    def close(self) -> None:
        self._worker.close()
        shutil.rmtree(self._root, ignore_errors=True)

    def _text(self, text: str) -> str:
        return rewritten(text, lambda mention: mention.with_file(self._sent(mention.file)), self._folder)

    def _metric(self, metric: MetricSource) -> MetricSource:
        text = self._text(metric.text) if metric.pickled is None else metric.text
        return dataclasses.replace(metric, text=text, needs=self._needs(metric.needs))

    def _here(self, path: str) -> str:
        home = self._shipment.path(path)
        drive = re.sub(r"\W+", "_", home.drive)
        return os.path.join(self._root, drive, *home.parts[1:])

    def _needs(self, needs: Dependencies) -> Dependencies:
        moved = Dependencies()
        steady = (needs.files.keys() & self._shipment.files.keys()) - needs.unknown
        moved.files = {self._here(file): needs.files[file] for file in steady}
        moved.folders = [self._here(folder) for folder in needs.folders]
        return moved

    def _sent(self, path: str) -> str:
        """The path of a file that was sent becomes its path here."""
        home = self._shipment.path
        # Spelled as it was sent, since Windows ignores letter case and this system may not.
        return next((self._here(file) for file in self._shipment.files if home(file) == home(path)), path)

    def _flag(self, flag: str) -> str:
        """A folder of headers is here too, unless none was sent from it."""
        if flag.startswith("-I") and os.path.isdir(self._here(flag[2:])):
            return f"-I{self._here(flag[2:])}"
        return self._sent(flag)


_mirrors: dict[int, _Mirror] = {}  # by thread


def _run_there(task: bytes, timeout: float, shipment: Shipment) -> Outcome:
    thread = threading.get_ident()
    mirror = _mirrors.get(thread)
    if mirror is None or mirror.run != shipment.run:
        if mirror is not None:
            mirror.close()
        scratch = require("distributed", "cluster").get_worker().local_directory
        mirror = _mirrors[thread] = _Mirror(shipment, scratch)
    return mirror.outcome(pickle.loads(task), timeout)


def _release(run: str) -> None:
    for thread, mirror in list(_mirrors.items()):
        if mirror.run == run:
            _mirrors.pop(thread, None)
            mirror.close()
