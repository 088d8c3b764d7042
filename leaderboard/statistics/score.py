"""What a controller earns in one table, from 0 to 1. docs/leaderboard.md states the rule."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from envs.scenarios import BUILT_IN_NAMES, in_force
from leaderboard import best_known
from leaderboard.best_known import Known
from leaderboard.statistics import consistency
from leaderboard.statistics.episodes import Entries, Episodes, by_table, everyone

COUNTED_EPISODES = 20
_EXACT_MODEL = ("paper", "starts")


@dataclasses.dataclass(frozen=True)
class Scoring:
    """The episodes that one table counts, and the J_e that earns full credit in each."""

    episodes: int
    seed: int | None  # None in `paper`, whose starts no seed changes
    references: tuple[float, ...]  # infinite where nobody was safe; they end with the last that was run
    fell_back: bool  # whether one is not stored, but the least in these results

    def of(self, rows: Episodes) -> float:
        seed = rows["seed"][0] if self.seed is None else self.seed
        counted = (rows["seed"] == seed) & (rows["episode"] < self.episodes)
        complete = counted.sum() == self.episodes and (rows["episode"][counted] == range(self.episodes)).all()
        if not (complete and rows["safe"][counted].all()):
            return 0.0
        # Capped, so that one start with a poor reference cannot outweigh the others.
        pairs = zip(self.references, rows["J_e"][counted], strict=True)
        return math.fsum(1.0 if own <= best else best / own for best, own in pairs) / self.episodes


def scoring(
    scenario: str, suite: str, tables: Mapping[tuple[str, str], Entries], known: Known, asked: int
) -> Scoring:
    """`asked` is the number of episodes that a run asked for, if that is on record."""
    runs, paper = everyone(tables[scenario, suite]), suite == "paper"
    most = max(asked, *(int(rows["episode"].max()) + 1 for rows in runs))
    if not paper:
        episodes = min(most, COUNTED_EPISODES)
    elif scenario in BUILT_IN_NAMES and env_id(runs).startswith("safetrack/"):
        episodes = len(in_force(scenario).starts)
    else:
        episodes = max(most, len(known.published))
    # One seed for all, or an entry could choose easy starts, or some that nobody else has met.
    seed = min(int(rows["seed"][0]) for rows in runs)
    starts = [(seed, episode) for episode in range(min(episodes, max(len(rows["safe"]) for rows in runs)))]
    rivals = [rows | {"seed": np.full_like(rows["seed"], seed)} for rows in runs] if paper else runs
    least = _least([*rivals, *_on_the_exact_model(scenario, tables)])
    stored = [known.at(*start) for start in starts]
    references = [
        least.get(start, math.inf) if math.isnan(value) else value
        for start, value in zip(starts, stored, strict=True)
    ]
    fell_back = any(
        math.isnan(value) and used < math.inf for value, used in zip(stored, references, strict=True)
    )
    return Scoring(episodes, None if paper else seed, tuple(references), fell_back)


def env_id(runs: Iterable[Episodes]) -> str:
    return max(identifier.lower() for rows in runs for identifier in set(rows["env_id"]))


def _on_the_exact_model(scenario: str, tables: Mapping[tuple[str, str], Entries]) -> list[Episodes]:
    return [rows for suite in _EXACT_MODEL for rows in everyone(tables.get((scenario, suite), {}))]


def _least(runs: Iterable[Episodes]) -> dict[tuple[int, int], float]:
    """The least J_e of a safe run, by seed and episode."""
    least: dict[tuple[int, int], float] = {}
    for rows in runs:
        columns = (rows[name][rows["safe"]].tolist() for name in ("seed", "episode", "J_e"))
        for seed, episode, J_e in zip(*columns, strict=True):
            least[seed, episode] = min(J_e, least.get((seed, episode), math.inf))
    return least


def store_best(frame: pd.DataFrame, folder: Path) -> None:
    """Lower the folder's best known values to what safe runs on the exact model reached in these rows."""
    tables, definitions = by_table(frame), consistency.definitions(frame)
    for scenario in dict.fromkeys(scenario for scenario, suite in tables if suite in _EXACT_MODEL):
        runs = _on_the_exact_model(scenario, tables)
        identifier = max(identifier for rows in runs for identifier in rows["env_id"])
        best_known.lower(folder, scenario, identifier, definitions.get(scenario, ""), _least(runs))
