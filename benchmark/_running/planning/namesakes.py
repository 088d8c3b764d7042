"""A user's scenario that shares its name with a built-in one of the field.

It keeps that name, which earlier results folders know it by, unless the two meet in one run or folder.
"""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark._running.workers.tasks import ScenarioSource
from envs.scenarios import FIELD_NAMES

if TYPE_CHECKING:  # workers import this module, and pandas would be a third of their start
    import pandas as pd

USERS = " (user)"


def is_built_in(env_id: str) -> bool:
    return env_id.lower().startswith("safetrack/")


def told_apart(sources: list[ScenarioSource], stored: pd.DataFrame, folder: Path) -> list[ScenarioSource]:
    """The sources, named so that no row of theirs replaces another scenario's or is ranked with it."""
    pairs = stored[["scenario", "env_id"]].drop_duplicates().to_numpy().tolist()
    in_folder = {(name, is_built_in(env_id)) for name, env_id in pairs if env_id}
    in_run = {(source.name, is_built_in(source.env_id)) for source in sources}
    renamed = {}
    for name in FIELD_NAMES:
        if (name, True) in in_run and (name, False) in in_folder:
            raise ValueError(
                f"{folder} holds rows of your own scenario called {name}, which those of the built-in one "
                "would replace. Write to another folder with --out"
            )
        if (name, True) in in_run | in_folder or (name + USERS, False) in in_folder:
            renamed[name] = name + USERS
    return [
        source
        if is_built_in(source.env_id)
        else dataclasses.replace(source, name=renamed.get(source.name, source.name))
        for source in sources
    ]
