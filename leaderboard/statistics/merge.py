"""Several results folders as one, checked for duplicate episodes and mixed definitions of a scenario."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from leaderboard.format.columns import KEY, SAME_SCORE
from leaderboard.format.files import PathLike
from leaderboard.results import EPISODES_FILE, as_frame, describe_key, episodes_files, read_numbered, read_run
from leaderboard.statistics.consistency import require_one_definition
from leaderboard.statistics.logs import renumbered
from leaderboard.statistics.words import plural

Rows: TypeAlias = pd.DataFrame | Iterable[Mapping[str, Any]] | PathLike


@dataclasses.dataclass(frozen=True)
class Merged:
    frame: pd.DataFrame
    run: dict[str, Any]  # what the folders' run.json files hold, together
    files: list[Path]
    sources: np.ndarray  # for each row, its file's place in `files`

    def folder_of(self, row: int) -> Path:
        return self.files[self.sources[row]].parent


def given(rows: Rows) -> Merged:
    """What `benchmark.run` returned, or a results folder."""
    if isinstance(rows, str | os.PathLike):
        return merge(find_files([rows]))
    frame = as_frame(rows)
    return Merged(frame, {}, [], np.zeros(len(frame), int))


def find_files(paths: Iterable[PathLike], skip: PathLike | None = None) -> list[Path]:
    """Each path's CSV file. A folder without one stands for those up to two levels down, except `skip`."""
    files: dict[Path, Path] = {}
    skipped = None if skip is None else Path(skip).resolve()
    for path in map(Path, paths):
        below = (folder for depth in ("*/", "*/*/") for folder in sorted(path.glob(depth)))
        found = episodes_files(path) or [
            file for folder in below if folder.resolve() != skipped for file in episodes_files(folder)
        ]
        for file in found or [path / EPISODES_FILE]:
            files.setdefault(file.resolve(), file)
    if not files:
        raise ValueError("give at least one results folder")
    return list(files.values())


def merge(files: list[Path], *, prefer_first: bool = False) -> Merged:
    """An episode that appears twice counts once if both rows agree, or with `prefer_first`."""
    parts = [read_numbered(file) for file in files]
    frame = as_frame(pd.concat([frame for frame, _ in parts], ignore_index=True))
    for journal in (file.parent / "pending.jsonl" for file in files):
        if journal.is_file() and journal.stat().st_size:
            warnings.warn(
                f"the run in {journal.parent} has not finished, so its newest rows are left out", stacklevel=2
            )
    if frame.empty:
        raise ValueError(f"there are no episodes in {', '.join(map(str, files))}")
    sources = np.repeat(np.arange(len(files)), [len(lines) for _, lines in parts])
    lines = [line for _, lines in parts for line in lines]

    def place(row: int) -> str:
        return f"{files[sources[row]]}, line {lines[row]}"

    require_one_definition(frame, place)
    frame = renumbered(frame, sources)
    first = frame.index.to_series().groupby([frame[name] for name in KEY]).transform("min").to_numpy()
    repeats = np.flatnonzero(first != frame.index)
    conflicts = repeats[~_agree(frame.iloc[repeats], frame.iloc[first[repeats]])]
    if len(conflicts) and not prefer_first:
        row = conflicts[0]
        raise ValueError(
            f"{place(row)}: {describe_key(frame.loc[row])} is a duplicate of {place(first[row])}, with "
            "another result. Delete one of the two, or pass --prefer-first"
        )
    if len(repeats):
        warnings.warn(
            f"left out {plural(len(repeats), 'duplicate episode')} ({len(conflicts):,} with another result); "
            f"the first is {place(repeats[0])}, which repeats {place(first[repeats[0]])}",
            stacklevel=2,
        )
    kept = first == frame.index
    return Merged(frame[kept].reset_index(drop=True), _merge_runs(files), files, sources[kept])


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    same = one.status.to_numpy() == other.status.to_numpy()
    for name in ("J_e", "violations"):
        values = [rows[name].to_numpy(np.float64, na_value=np.nan) for rows in (one, other)]
        same &= np.isclose(values[0], values[1], rtol=SAME_SCORE, atol=0, equal_nan=True)
    return same


def _merge_runs(files: list[Path]) -> dict[str, Any]:
    runs = [read_run(file.parent) for file in files]
    versions: dict[str, dict[str, None]] = {}
    machines: dict[str, Any] = {}
    scenarios: dict[str, Any] = {}
    states: dict[str, Any] = {}
    asked: dict[str, dict[str, int]] = {}
    commands: dict[str, None] = {}
    for run in runs:
        for package, version in run["packages"].items():
            versions.setdefault(package, {})[str(version)] = None
        machines |= {name: about for name, about in run["machines"].items() if name not in machines}
        if isinstance(run.get("scenarios"), dict):
            scenarios = run["scenarios"] | scenarios
        if isinstance(run.get("states"), dict):
            states = run["states"] | states
        for scenario, suites in run.get("asked", {}).items():
            most = asked.setdefault(scenario, {})
            most |= {suite: max(episodes, most.get(suite, 0)) for suite, episodes in suites.items()}
        if isinstance(run.get("commands"), list):
            commands |= dict.fromkeys(map(str, run["commands"]))
    packages = {package: ", ".join(found) for package, found in versions.items()}
    record = {"packages": packages, "machines": machines, "commands": list(commands), "scenarios": scenarios}
    return record | {name: value for name, value in (("states", states), ("asked", asked)) if value}
