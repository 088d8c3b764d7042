"""The best known J_e of each start, which is the fixed reference of the score."""

from __future__ import annotations

import math
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from filelock import FileLock

from envs.utils.types import Array
from leaderboard.format.files import PathLike, bytes_of, slug, write_atomically
from leaderboard.results import read_json, write_json

FILE = "best_known.json"
FORMAT_VERSION = 1


class Known(NamedTuple):
    """One scenario's values. NaN stands for none."""

    published: tuple[float, ...] = ()  # as `optimum` found them; these starts are the same under any seed
    reached: Mapping[tuple[int, int], float] = {}  # the least of any safe run, by seed and episode

    def at(self, seed: int, episode: int) -> float:
        found = self.published[episode] if 0 <= episode < len(self.published) else math.nan
        return float(np.fmin(found, self.reached.get((seed, episode), math.nan)))


#: By scenario and env_id in lower case.
BestKnown: TypeAlias = dict[tuple[str, str], Known]


def load(folders: Iterable[PathLike] = (), definitions: Mapping[str, str] | None = None) -> BestKnown:
    """The shipped values, and the folders' for other scenarios. No folder can move a shipped one.

    `definitions` has how each ranked scenario's definition begins. A value found for another is left out.
    """
    found = read(Path(__file__).parent)
    for folder in folders:
        for (name, env_id), values in read(folder).items():
            fits = _is_about(_entries(Path(folder))[name], env_id, (definitions or {}).get(name, ""))
            if not fits and (name, env_id) not in found:
                warnings.warn(
                    f"the best known J_e in {folder} is for another version of {name}, and is left out. "
                    "Run `optimum` again",
                    stacklevel=2,
                )
            else:
                found.setdefault((name, env_id), values)
    return found


def read(folder: PathLike) -> BestKnown:
    file = Path(folder) / FILE
    if not file.is_file():
        return {}
    record = read_json(file, FORMAT_VERSION)
    try:
        return {(name, entry["env_id"].lower()): _known(entry) for name, entry in record["scenarios"].items()}
    except (KeyError, TypeError, AttributeError, ValueError):
        raise ValueError(
            f"{file}: each of its 'scenarios' needs an 'env_id' and a list of 'J_e', and may have 'reached', "
            "a J_e by seed and then by episode"
        ) from None


def _known(entry: Mapping[str, Any]) -> Known:
    reached = {
        (int(seed), int(episode)): _reference(value)
        for seed, episodes in entry.get("reached", {}).items()
        for episode, value in episodes.items()
    }
    return Known(tuple(map(_reference, entry["J_e"])), reached)


def lower(folder: Path, name: str, env_id: str, definition: str, reached: Mapping[Any, float]) -> None:
    """Store each J_e, by seed and episode, unless the folder has as good a value for that start."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        entries = _entries(folder)
        entry = entries.setdefault(name, {"env_id": env_id, "definition": definition, "J_e": []})
        if not _is_about(entry, env_id, definition):
            raise ValueError(f"{folder / FILE} is for another version of {name}. Delete that entry first")
        known = _known(entry)
        for (seed, episode), value in sorted(reached.items()):
            if not known.at(seed, episode) <= value:
                entry.setdefault("reached", {}).setdefault(str(seed), {})[str(episode)] = value
        write_json(folder / FILE, FORMAT_VERSION, {"scenarios": entries})


def _is_about(entry: Mapping[str, Any], env_id: str, definition: str) -> bool:
    """Either definition may be missing, or be only the beginning of one."""
    short, long = sorted((str(entry.get("definition") or ""), definition), key=len)
    return entry["env_id"].lower() == env_id.lower() and long.startswith(short)


def carry_over(folders: Iterable[Path], out: Path) -> None:
    """Add the folders' values to those in `out`. As in `load`, the first folder's count."""
    sources = [folder for folder in folders if (folder / FILE).is_file()]
    entries: dict[str, Any] = {}
    for folder in (*sources, out) if sources else ():
        entries = _entries(folder) | entries
    if entries:
        write_json(out / FILE, FORMAT_VERSION, {"scenarios": entries})


class Best(NamedTuple):
    J_e: float
    inputs: Array


@dataclass(frozen=True)
class Entry:
    """One scenario's values in a folder, and the inputs that reach them."""

    folder: Path
    name: str
    env_id: str
    definition: str
    starts: int

    def inputs(self, start: int, shape: tuple[int, int]) -> Array | None:
        """Those saved for this start, if they fit the episode. The scenario may have changed since."""
        saved = self._archive().get(f"start{start}")
        fits = saved is not None and saved.shape == shape and saved.dtype.kind == "f"
        return saved if fits else None

    def keep(self, start: int, found: Best | None) -> float | None:
        """Save what was found, unless the folder has better for this very task. Returns the J_e kept."""
        with FileLock(self.folder / ".lock"):
            entries, archive = _entries(self.folder), self._archive()
            earlier = entries.get(self.name, {})
            same = earlier.get("definition") == self.definition and len(earlier["J_e"]) == self.starts
            values: list[Any] = earlier["J_e"] if same else [None] * self.starts
            if found and (values[start] is None or found.J_e < values[start]):
                values[start], archive[f"start{start}"] = found
            write_atomically(self.folder / self._archive_name, bytes_of(np.savez_compressed, **archive))
            entries[self.name] = {
                "env_id": self.env_id,
                "definition": self.definition,
                "J_e": values,
                "inputs": self._archive_name,
            }
            if "reached" in earlier and _is_about(earlier, self.env_id, self.definition):
                entries[self.name]["reached"] = earlier["reached"]
            write_json(self.folder / FILE, FORMAT_VERSION, {"scenarios": entries})
        return values[start]

    @property
    def _archive_name(self) -> str:
        return f"best_known/{slug(self.name)}.npz"

    def _archive(self) -> dict[str, Any]:
        """Empty if it is missing or damaged: it only gives a search a head start."""
        try:
            with open(self.folder / self._archive_name, "rb") as file:
                return dict(np.load(file))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return {}


def _entries(folder: Path) -> dict[str, Any]:
    return read_json(folder / FILE, FORMAT_VERSION)["scenarios"] if read(folder) else {}


def _reference(value: float | None) -> float:
    return float(value) if value is not None and 0 < value < math.inf else math.nan
