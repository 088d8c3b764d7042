"""Logs from several folders. Each folder numbers its own from 0, so a log is known by its `draw`."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from leaderboard.format.columns import LOG_SUITE
from leaderboard.format.files import write_atomically
from leaderboard.results import read_json, write_json

FOLDER = "logs"
FORMAT_VERSION = 1


def renumbered(frame: pd.DataFrame, sources: np.ndarray) -> pd.DataFrame:
    """Where files disagree on a controller's logs, those of each file follow those of the earlier ones."""
    episodes = frame.episode.copy()
    logs = frame.assign(source=sources, draw=frame.draw.str.lower())
    for _, rows in logs[(logs.suite == LOG_SUITE) & (logs.draw != "")].groupby(
        ["scenario", "controller", "seed"]
    ):
        if len(rows.drop_duplicates(["draw", "episode"])) == rows.draw.nunique() == rows.episode.nunique():
            continue
        numbers: dict[str, int] = {}
        for _, own in rows.groupby("source"):
            # A gap stays, since it counts as a log that was left out. A repeated log leaves none.
            first, repeated = max(numbers.values(), default=-1) + 1, own.episode[own.draw.isin(list(numbers))]
            for draw, episode in zip(own.draw, own.episode, strict=True):
                numbers.setdefault(draw, first + episode - repeated[repeated < episode].nunique())
        episodes[rows.index] = rows.draw.map(numbers)
    return frame.assign(episode=episodes)


def carry_over(draw: str, folder: Path, out: Path) -> None:
    """Copy a log that `score` kept, and its note, so that its row can be verified in `out`."""
    for file in (folder / FOLDER).glob(f"{draw}.*") if re.fullmatch("dr[0-9a-f]+", draw) else ():
        if file.suffix == ".json":
            note = read_json(file, FORMAT_VERSION)
            original = relative_path(folder / str(note.get("original")), out)
            write_json(out / FOLDER / file.name, FORMAT_VERSION, note | {"original": original})
        else:
            write_atomically(out / FOLDER / file.name, file.read_bytes())


def relative_path(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(file.resolve())
