"""The overall ranking: each entry's mean score over the tables."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from leaderboard import best_known
from leaderboard.format.columns import LOG_SUITE
from leaderboard.format.lateness import slowdown
from leaderboard.statistics import consistency, merge, words
from leaderboard.statistics.episodes import Groups
from leaderboard.statistics.ranking import Ranking, Summary, known, ranked, rankings
from leaderboard.statistics.selection import grouped

__all__ = ["overall"]


@dataclasses.dataclass(frozen=True)
class Standing:
    controller: str
    score: float  # out of 100
    rows: list[Summary]  # one for each table that it entered
    rank: int = 0

    def total(self, figure: str) -> float:
        return known(np.sum, [getattr(row, figure) for row in self.rows])

    @property
    def safe_share(self) -> float:
        return self.total("safe") / self.total("episodes")

    @property
    def safe_tables(self) -> int:
        """Those in which it earns a score, with every member if it is a group."""
        return sum(row.earns for row in self.rows)

    @property
    def mean_where_earned(self) -> float:
        return known(np.mean, [row.score for row in self.rows if row.earns])


def overall(rows: merge.Rows, *, groups: Groups | Iterable[str] = (), realtime: bool = False) -> pd.DataFrame:
    """The overall table, best first: `controller`, `score` out of 100, and the share of `safe` episodes.

    `rows` is what `benchmark.run` returns, or a results folder. `realtime` asks for the table of that suite.
    """
    merged = merge.given(rows)
    tables = scored(rankings_of(merged, grouped(groups, merged.frame.controller)), realtime=realtime)
    for caveat in words.score_caveats(tables):
        warnings.warn(caveat, stacklevel=2)
    return pd.DataFrame(
        [
            (row.rank, row.controller, row.score, row.safe_share, row.safe_tables, len(tables))
            for row in standings(tables)
        ],
        columns=["rank", "controller", "score", "safe", "safe_tables", "tables"],
    )


def rankings_of(merged: merge.Merged, groups: Groups) -> list[Ranking]:
    """With what the rows' folders record: best known values, and the episodes that were asked for."""
    best = best_known.load((file.parent for file in merged.files), consistency.definitions(merged.frame))
    return rankings(merged.frame, best, groups, merged.run.get("asked"))


def scored(tables: Iterable[Ranking], *, realtime: bool = False) -> list[Ranking]:
    """Logs earn nothing, and real time, which depends on the machine, ranks apart."""
    return [t for t in tables if t.suite != LOG_SUITE and bool(slowdown(t.suite)) == realtime]


def standings(tables: Sequence[Ranking]) -> list[Standing]:
    """A table that an entry skipped counts, and earns it nothing."""
    entered: dict[str, list[Summary]] = defaultdict(list)
    for row in (row for table in tables for row in table.rows):
        entered[row.controller].append(row)
    found = [
        Standing(controller, 100 * math.fsum(row.score for row in rows) / len(tables), rows)
        for controller, rows in entered.items()
    ]
    return ranked(found, lambda row: (-row.score, -row.safe_share))
