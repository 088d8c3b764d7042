"""Worker processes on this machine, each driven by a thread."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import TypeVar

from benchmark._running.fingerprints import provenance
from benchmark._running.workers import metrics, scoring
from benchmark._running.workers.tasks import MetricSource, Outcome, Task
from benchmark._running.workers.watching import call_watched
from benchmark._running.workers.worker import Lost, Worker

Item = TypeVar("Item")
Result = TypeVar("Result")

TICK_SECONDS = 0.5


def import_seconds(built_in: bool, timeout: float) -> float:
    """The time allowed for imports. They may load torch or compile, which a short timeout must not forbid."""
    return max(timeout, 600.0 if built_in else 60.0)


def make_ready(worker: Worker, task: Task, timeout: float) -> None:
    """Do what no episode's timeout counts: imports, and our own controllers' derivations."""
    controller = task.controller
    worker.reserve(controller.owner)
    if controller.name not in worker.loaded:
        worker.call(import_seconds(controller.built_in, timeout), scoring.load, controller)
        worker.loaded.add(controller.name)
    if worker.prepared != task.setup:
        worker.call(import_seconds(True, timeout), scoring.prepare, task)
        worker.prepared = task.setup


def run_task(worker: Worker, task: Task, timeout: float) -> Outcome:
    """The task's row, whatever the controller or the truth does to its process."""
    try:
        make_ready(worker, task, timeout)
        outcome = call_watched(worker, timeout, scoring.score, task)
    except Lost as lost:
        outcome = Outcome(task.row(lost.status, str(lost)))
        with contextlib.suppress(Lost, ValueError, RuntimeError):
            outcome.row.update(worker.call(import_seconds(False, timeout), scoring.draw_of, task))
    except (ValueError, RuntimeError) as error:
        outcome = Outcome(task.row("error", str(error)))
    readings = {
        m.name: _read(worker.companion, m, frame, timeout) for m in task.metrics if (frame := outcome.frame)
    }
    row = metrics.entered(outcome.row, {metric.name: metric.version for metric in task.metrics}, readings)
    label, description = provenance.machine()
    return Outcome(row | {"machine": label}, outcome.trajectory, description)


def _read(worker: Worker, metric: MetricSource, frame: bytes, timeout: float) -> metrics.Reading:
    try:
        if metric.name not in worker.loaded:
            worker.call(import_seconds(False, timeout), metrics.load, metric)
            worker.loaded.add(metric.name)
        return worker.call(timeout, metrics.read_in_worker, metric, frame)
    except (Lost, ValueError, RuntimeError) as error:
        return metrics.Reading(failure=str(error))


class Pool:
    """Up to `jobs` workers. They start when first needed and live until the pool is closed."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._threads = futures.ThreadPoolExecutor(jobs, thread_name_prefix="safetrack")
        self._workers: dict[int, Worker] = {}
        self._lock = threading.Lock()
        self._closed = False

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            workers, self._workers = self._workers, {}
        for worker in workers.values():
            worker.close()
        self._threads.shutdown(cancel_futures=True)

    def submit(self, function: Callable[[Worker, Item], Result], item: Item) -> futures.Future[Result]:
        return self._threads.submit(lambda: function(self._own_worker(), item))

    def outcomes(self, tasks: Iterable[Task], timeout: float) -> Iterator[Outcome | None]:
        """Outcomes as they finish, and None now and then while there is none."""

        def outcome(worker: Worker, task: Task) -> Outcome:
            return run_task(worker, task, timeout)

        waiting = iter(tasks)
        running: set[futures.Future[Outcome]] = set()
        while True:
            # Only a few tasks exist at a time, so that a long run takes no more memory than a short one.
            for task in itertools.islice(waiting, 2 * self._jobs - len(running)):
                running.add(self.submit(outcome, task))
            if not running:
                return
            done, running = futures.wait(running, TICK_SECONDS, futures.FIRST_COMPLETED)
            yield from (future.result() for future in done) if done else [None]

    def _own_worker(self) -> Worker:
        with self._lock:
            if self._closed:
                raise OSError("the run has been stopped")
            if threading.get_ident() not in self._workers:
                self._workers[threading.get_ident()] = Worker()
            return self._workers[threading.get_ident()]
