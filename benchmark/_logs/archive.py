"""A results folder keeps a copy of each log, and a note of how it was read. A row's `draw` names the two."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from envs.utils.digests import digest_of, file_digest
from leaderboard.format.files import write_atomically
from leaderboard.results import read_json, write_json
from leaderboard.statistics.logs import FOLDER, FORMAT_VERSION, relative_path


def draw_of(file: Path, mapping: Mapping[str, str]) -> str:
    return "dr" + digest_of(repr([file_digest(file), sorted(mapping.items())]), 16)


@dataclasses.dataclass(frozen=True)
class Kept:
    copy: Path
    original: Path
    mapping: dict[str, str]


def keep(folder: Path, draw: str, file: Path, mapping: Mapping[str, str]) -> None:
    write_atomically(_copy(folder, draw, file), file.read_bytes())
    note = {"original": relative_path(file, folder), "kind": file.suffix, "map": dict(mapping)}
    write_json(folder / FOLDER / f"{draw}.json", FORMAT_VERSION, note)


def _copy(folder: Path, draw: str, file: Path) -> Path:
    suffix = file.suffix.lower()
    return folder / FOLDER / (draw + (suffix if suffix in (".mat", ".npz") else ".csv"))


def find(folder: Path, draw: str) -> Kept:
    file = folder / FOLDER / f"{draw.lower()}.json"
    if not re.fullmatch("dr[0-9a-f]{16}", draw.lower()) or not file.is_file():
        raise ValueError(f"{folder / FOLDER} does not hold its log. Give the folder that `score` wrote")
    note = read_json(file, FORMAT_VERSION)
    original, kind, mapping = (note.get(key) for key in ("original", "kind", "map"))
    if not isinstance(mapping, dict) or not all(
        isinstance(v, str) for v in (original, kind, *mapping.values())
    ):
        raise ValueError(f"{file} is damaged")
    copy = _copy(folder, draw.lower(), Path(f"log{kind}"))
    return Kept(copy, (folder / str(original)).resolve(), mapping)


def episode_of(folder: Path, earlier: pd.DataFrame, draw: str, file: Path) -> int:
    """The number of the `earlier` row that has the same contents or the same file, or else the next."""
    rows: list[dict[str, Any]] = earlier.to_dict("records")
    for row in rows:
        if row["draw"].lower() == draw:
            return int(row["episode"])
    for row in rows:
        with contextlib.suppress(ValueError):
            if find(folder, row["draw"]).original == file.resolve():
                return int(row["episode"])
    return max((int(row["episode"]) + 1 for row in rows), default=0)
