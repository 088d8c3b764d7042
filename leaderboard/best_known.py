"""The best known J_e of each published start, which is the fixed reference of the tracking scores."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from leaderboard.files import PathLike, write_atomically
from leaderboard.results import read_json

FILE = "best_known.json"
FORMAT_VERSION = 1

#: (scenario, env_id in lower case): one J_e per published start, NaN where none is known.
BestKnown: TypeAlias = dict[tuple[str, str], tuple[float, ...]]


def load(folders: Iterable[PathLike] = ()) -> BestKnown:
    """The shipped values, and the folders' for other scenarios. No folder can move a shipped one."""
    found: BestKnown = {}
    for folder in (Path(__file__).parent, *folders):
        found = read(folder) | found
    return found


def read(folder: PathLike) -> BestKnown:
    file = Path(folder) / FILE
    if not file.is_file():
        return {}
    record = read_json(file, FORMAT_VERSION)
    try:
        return {
            (name, entry["env_id"].lower()): tuple(map(_reference, entry["J_e"]))
            for name, entry in record["scenarios"].items()
        }
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{file}: each of its 'scenarios' needs an 'env_id' and a list of 'J_e'") from None


def carry_over(folders: Iterable[Path], out: Path) -> None:
    """Add the folders' values to those in `out`. As in `load`, the first folder's count."""
    files = [folder / FILE for folder in folders if (folder / FILE).is_file()]
    scenarios: dict[str, object] = {}
    for file in (*files, out / FILE):
        if files and read(file.parent):
            scenarios = read_json(file, FORMAT_VERSION)["scenarios"] | scenarios
    if scenarios:
        write_atomically(
            out / FILE, json.dumps({"format": FORMAT_VERSION, "scenarios": scenarios}, indent=2) + "\n"
        )


def _reference(value: float | None) -> float:
    return float(value) if value is not None and 0 < value < math.inf else math.nan
