"""Whether a worker that gave no answer was lost to the controller or to the true plant."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from benchmark._running.workers.tasks import Task
from benchmark._running.workers.worker import Lost, Worker
from controllers.blame import PLANT, call_plant

T = TypeVar("T")


class PlantLost(Lost):
    """The truth hung, or ended the process."""


def call_watched(worker: Worker, timeout: float, function: Callable[[Task], T], task: Task) -> T:
    """`function(task)` in the worker."""
    if not task.scenario.has_truth:
        return worker.call(timeout, function, task)
    with tempfile.TemporaryDirectory(prefix="safetrack-", ignore_cleanup_errors=True) as folder:
        file = Path(folder, "plant")
        np.zeros(2).tofile(file)
        try:
            return worker.call(timeout, _with_times_in, file, function, task)
        except Lost as lost:
            began, before = np.fromfile(file)
            seconds = before + (time.perf_counter() - began if began else 0.0)
            # Time may run out during a quick plant's turn, after a slow controller has used it up.
            if lost.status == "timeout" and seconds > timeout / 2:
                cause = f"it hangs or is slow, and took most of the {timeout:g} s allowed"
            elif lost.status == "crashed" and began:
                cause = str(lost)
            else:
                raise
            raise PlantLost(lost.status, f"{PLANT} is at fault: {cause}") from None


def _with_times_in(file: Path, function: Callable[[Task], T], task: Task) -> T:
    call_plant.times = np.asarray(np.memmap(file, np.float64))
    try:
        return function(task)
    finally:
        call_plant.times = np.zeros(2)
