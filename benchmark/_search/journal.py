"""An Optuna study in a journal file that a kill at any moment leaves fit to resume."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from envs.utils.extras import require


@contextmanager
def open_study(folder: Path, name: str) -> Iterator[Any]:
    """The study of that name, new or resumed. A second process waits for the first, and gets its trials."""
    optuna = require("optuna", "tune")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.log"
    # The system frees this lock when its process dies. Optuna's own two are files that stay behind.
    lock = filelock.FileLock(folder / f".{name}.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        print(f"Waiting for another tune that is running the same search in {folder}", file=sys.stderr)
        lock.acquire()
    try:
        _drop_unfinished_record(path)
        journal = optuna.storages.journal.JournalFileBackend(str(path), lock_obj=lock)
        storage = optuna.storages.JournalStorage(journal)
        yield optuna.create_study(storage=storage, study_name=name, load_if_exists=True)
    finally:
        lock.release(force=True)


def _drop_unfinished_record(path: Path) -> None:
    """Optuna would append to half a line, and then fail on every later reading."""
    if not path.exists():
        return
    *lines, unfinished = path.read_bytes().split(b"\n")
    for number, line in enumerate(lines, 1):
        try:
            json.loads(line)
        except ValueError:
            raise ValueError(
                f"{path} is damaged at line {number}. Delete it to begin this search again"
            ) from None
    if unfinished:
        os.truncate(path, path.stat().st_size - len(unfinished))
