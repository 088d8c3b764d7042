"""Our package names are common ones, so a user's own folder or file can stand in their way."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterable
from pathlib import Path

PACKAGES = ("envs", "controllers", "leaderboard", "benchmark")
ROOT = Path(__file__).resolve().parents[3]


def find_shadow() -> str | None:
    """What to tell the user if importing one of our packages would find something else."""
    for name in PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec is None:
            continue
        places = [Path(place).resolve() for place in spec.submodule_search_locations or [spec.origin or ""]]
        if ROOT / name not in places:
            return (
                f"{places[0]} shadows SafeTrack's package {name!r}. Rename it, or keep its folder off "
                "Python's path: use the `safetrack` command, or start Python as `python -P`."
            )
    return None


def hidden_namesake(message: str, folders: Iterable[Path]) -> str:
    """A hint for an import error that arose because our package was found instead of the user's."""
    for folder in folders:
        for name in PACKAGES:
            mentioned = f"named '{name}." in message or f"from '{name}" in message
            for theirs in (folder / name, folder / f"{name}.py"):
                if mentioned and theirs.exists() and theirs.resolve() != ROOT / name:
                    return (
                        f". {theirs} has the name of SafeTrack's package {name!r}, which is imported in its "
                        "place. Rename it, or name the file by its path, as in folder/file.py:Name"
                    )
    return ""
