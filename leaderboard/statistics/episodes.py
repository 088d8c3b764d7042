"""The rows as arrays, by table and by entry. An entry is a controller, or a group of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from envs.scenarios import BUILT_IN_NAMES
from leaderboard.format import lateness
from leaderboard.format.columns import LATENESS, TYPES, own_metrics, suite_order
from leaderboard.results import as_frame
from leaderboard.statistics import consistency

#: One controller's rows in one table, by column, in the order of seed and episode.
Episodes: TypeAlias = dict[str, np.ndarray]
#: One table's rows, by the name of each entry, and then for each of its members that ran.
Entries: TypeAlias = dict[str, list[Episodes]]
#: The controllers that are shown under each name. One that is in none goes by its own.
Groups: TypeAlias = Mapping[str, Sequence[str]]


def by_table(frame: pd.DataFrame, groups: Groups | None = None) -> dict[tuple[str, str], Entries]:
    """By scenario and suite: SafeTrack's scenarios in their order, then the others by name."""
    frame = as_frame(frame).sort_values(["seed", "episode"], ignore_index=True)
    consistency.require_one_definition(frame)
    numeric = [name for name, kind in TYPES.items() if kind is not str]
    columns = {name: frame[name].to_numpy(np.float64, na_value=np.nan) for name in numeric}
    texts = ("status", "env_id", "machine", "message", "warnings", "x0")
    columns |= {name: frame[name].to_numpy(object) for name in texts}
    columns |= {name: frame[name].to_numpy(np.int64) for name in ("seed", "episode")}
    ok = columns["status"] == "ok"
    columns["violated"] = (columns["violations"] > 0) | (columns["min_margin"] < 0)
    columns["safe"] = ok & (columns["violations"] == 0) & ~columns["violated"]
    columns["J_e"] = np.where(ok, columns["J_e"], np.inf)
    columns["draw"] = consistency.draw_numbers(frame)
    cells = frame[LATENESS] if LATENESS in frame else [""] * len(frame)
    columns["timed_steps"] = np.array([lateness.steps_in(cell) for cell in cells])
    columns["metrics"] = frame[list(own_metrics(frame))].to_numpy(np.float64)
    shown = {member: name for name, members in (groups or {}).items() for member in members}
    tables: dict[Any, Entries] = defaultdict(lambda: defaultdict(list))
    places = frame.groupby(["scenario", "suite", "controller"]).indices
    for (scenario, suite, controller), rows in places.items():
        own = {name: values[rows] for name, values in columns.items()}
        tables[scenario, suite][shown.get(controller, controller)].append(own)
    first = {name: place for place, name in enumerate(BUILT_IN_NAMES)}
    order = sorted(tables, key=lambda key: (first.get(key[0], len(first)), key[0], suite_order(key[1])))
    return {key: dict(tables[key]) for key in order}


def everyone(entries: Entries) -> list[Episodes]:
    return [rows for members in entries.values() for rows in members]


def pooled(members: Iterable[Episodes]) -> Episodes:
    """All their rows together, with each one's `member`."""
    parts = [rows | {"member": np.full(len(rows["safe"]), place)} for place, rows in enumerate(members)]
    return {name: np.concatenate([rows[name] for rows in parts]) for name in parts[0]}
