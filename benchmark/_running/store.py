"""A results folder that any number of runs may write to, and that a kill at any moment leaves whole.

Rewriting episodes.csv for every row would make a run quadratic. So a row is first appended to a journal,
and the journal is folded into episodes.csv as often as takes a small share of the time.
"""

from __future__ import annotations

import json
import os
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from benchmark._running import trailing
from benchmark._running.fingerprints import provenance
from benchmark._running.workers.tasks import Outcome, ScenarioSource
from envs.scenarios import NAMES
from envs.utils.digests import file_digest
from leaderboard import results, trajectories
from leaderboard.format.files import FileInUse, write_atomically

JOURNAL = "pending.jsonl"
JOURNAL_FORMAT = 1
_LOCK = ".lock"
_FOLDING_SHARE = 0.03
_ORDER = ["scenario", "controller", "suite", "seed", "episode"]


class Store:
    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, and results go into a folder")
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._journal = folder / JOURNAL
        self._episodes = folder / results.EPISODES_FILE
        self._lock = FileLock(folder / _LOCK)
        self._machines: set[str] = set()
        self._next_fold = 0.0
        self._known: tuple[str, pd.DataFrame] | None = None
        #: Why the last fold left its rows in the journal, if it did.
        self.blocked: FileInUse | None = None

    def describe(
        self, command: str, scenarios: Sequence[ScenarioSource], asked: Mapping[str, Mapping[str, int]]
    ) -> None:
        """Note in run.json what is about to run. `asked` has the episodes by scenario and suite."""
        with self._lock:
            record = self._record()
            record["packages"] |= provenance.packages()
            if command and command not in record.setdefault("commands", []):
                record["commands"].append(command)
            for scenario in scenarios:
                record.setdefault("states", {})[scenario.name] = scenario.states
                if scenario.name not in NAMES:
                    record.setdefault("scenarios", {})[scenario.name] = scenario.text
            for name, counts in asked.items():
                most = record.setdefault("asked", {}).setdefault(name, {})
                most |= {suite: max(count, most.get(suite, 0)) for suite, count in counts.items()}
            results.write_run(record, self.folder / results.RUN_FILE)

    def add(self, outcome: Outcome) -> None:
        """Once this returns, the row is on the disk."""
        row = outcome.row
        with self._lock:
            if outcome.machine is not None and row["machine"] not in self._machines:
                record = self._record()
                record["machines"][row["machine"]] = outcome.machine
                results.write_run(record, self.folder / results.RUN_FILE)
                self._machines.add(row["machine"])
            trajectory = self.folder / trajectories.file_name(row)
            if outcome.trajectory is None:
                trajectory.unlink(missing_ok=True)
            else:
                write_atomically(trajectory, outcome.trajectory)
            self._append(json.dumps({"format": JOURNAL_FORMAT, "row": row}))

    def fold_if_due(self) -> None:
        if time.monotonic() >= self._next_fold and self._journal.exists():
            self.fold()

    def fold(self, *, compare: bool = False) -> pd.DataFrame:
        """Bring episodes.csv up to date, unless another program holds it, and return all rows.

        With `compare`, that includes the warnings of rows that are far behind others.
        """
        with self._lock:
            began = time.monotonic()
            self._record()
            frame = stored = self._read()
            self.blocked = None
            if pending := self._pending():
                parts = [part for part in (frame, results.as_frame(pending)) if len(part)]
                frame = pd.concat(parts).drop_duplicates(_ORDER, keep="last").sort_values(_ORDER)
                frame = results.as_frame(frame)
            if compare:
                frame = trailing.marked(frame, self.folder)
            if pending or not frame.warnings.equals(stored.warnings):
                try:
                    results.write_episodes(frame, self._episodes)
                    self._known = file_digest(self._episodes), frame
                except FileInUse as error:
                    self.blocked = error
            if self.blocked is None:
                self._journal.unlink(missing_ok=True)
            self._next_fold = began + (time.monotonic() - began) / _FOLDING_SHARE
            return frame

    def warn_if_blocked(self) -> None:
        if self.blocked is not None:
            warnings.warn(f"{self.blocked.strerror}. The new rows wait in {self._journal}", stacklevel=3)

    def _read(self) -> pd.DataFrame:
        """Parsing takes most of a fold's time and memory, so it is left out unless someone else wrote."""
        if not self._episodes.exists():
            return results.as_frame([])
        digest = file_digest(self._episodes)
        if self._known is None or self._known[0] != digest:
            self._known = digest, results.read_episodes(self._episodes)
        return self._known[1]

    def _record(self) -> dict[str, Any]:
        file = self.folder / results.RUN_FILE
        record = results.read_run(file)
        for name, kind in (("commands", list), ("scenarios", dict), ("states", dict)):
            if not isinstance(record.get(name, kind()), kind):
                raise ValueError(f"{file}: {name!r} must be a JSON {'array' if kind is list else 'object'}")
        return record

    def _append(self, line: str) -> None:
        try:
            with self._journal.open("ab") as file:
                # The first line break ends whatever a kill or a full disk has cut short.
                file.write(f"\n{line}\n".encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, f"cannot write {self._journal}: {error.strerror or error}") from error

    def _pending(self) -> list[dict[str, Any]]:
        rows = []
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else []:
            try:
                entry = json.loads(line)
            except ValueError:
                continue  # cut short, so its episode was never saved and will run again
            if not isinstance(entry, dict) or entry.get("format") != JOURNAL_FORMAT:
                raise ValueError(f"{self._journal} is not in format {JOURNAL_FORMAT}. Upgrade SafeTrack")
            # Most texts are the same in every row, and one copy of each will do.
            rows.append(
                {sys.intern(k): sys.intern(v) if type(v) is str else v for k, v in entry["row"].items()}
            )
        return rows
