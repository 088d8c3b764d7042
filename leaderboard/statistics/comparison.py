"""Two controllers on the same episodes. Pairing takes out how hard each episode is."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from envs.utils import checks
from leaderboard.format.columns import UNSAMPLED
from leaderboard.format.files import PathLike
from leaderboard.results import as_frame
from leaderboard.statistics import consistency, words
from leaderboard.statistics.estimates import LEVEL, mean_interval, sign_test
from leaderboard.statistics.merge import find_files, merge
from leaderboard.statistics.ranking import Episodes, Ranking, by_table

__all__ = ["compare"]

# Scores this close differ by rounding, not by merit.
_TIE = 1e-9


@dataclasses.dataclass(frozen=True)
class Paired:
    """A against B on one scenario in one suite. docs/leaderboard.md defines each figure."""

    episodes: int
    safe_a: int
    safe_b: int
    only_a_safe: int
    only_b_safe: int
    safety_p: float
    finished: int
    J_e_a: float
    J_e_b: float
    difference: float
    low: float
    high: float
    wins: int
    losses: int
    ties: int
    wins_p: float

    def finding(self) -> tuple[int, str] | None:
        """Who is ahead, 0 for A and 1 for B, and in what. Safety comes first, as in the ranking."""
        if self.safety_p < LEVEL:
            return int(self.only_b_safe > self.only_a_safe), "is safer"
        # A mean over the episodes that both finished would flatter whoever failed the others.
        if self.finished == self.episodes and (self.low > 0 or self.high < 0):
            return int(self.low > 0), "tracks better"
        if self.wins_p < LEVEL:
            return int(self.losses > self.wins), "tracks better more often"
        return None


def compare(rows: pd.DataFrame | Iterable[Mapping[str, Any]] | PathLike, a: str, b: str) -> pd.DataFrame:
    """Controller `a` against `b`: one row for each scenario and suite in which they met the same episodes.

    `rows` is what `benchmark.run` returns, or a results folder. `difference` is the mean of a's J_e minus
    b's, so it is negative where `a` tracks better, and `low` and `high` bound its 95% interval.
    """
    frame = merge(find_files([rows])).frame if isinstance(rows, str | os.PathLike) else as_frame(rows)
    for name in (a, b):
        checks.choice("controller", name, sorted(frame.controller.unique()))
    if a == b:
        raise ValueError(f"give two different controllers to compare, not {a!r} twice")
    frame = frame[frame.controller.isin([a, b])]
    for name in sorted(consistency.edited_controllers(frame)):
        warnings.warn(words.edited(name), stacklevel=2)
    found = []
    for (scenario, suite), entries in by_table(frame).items():
        if len(entries) == 2 and (paired := pair(entries[a], entries[b], sampled=suite not in UNSAMPLED)):
            verdict = _verdict(paired, (a, b)) if suite not in UNSAMPLED else "no random sample"
            found.append({"scenario": scenario, "suite": suite, **vars(paired), "verdict": verdict})
    if not found:
        raise ValueError(
            f"{a} and {b} have no episode in common. Run both on one scenario, with the same suite and seed"
        )
    return pd.DataFrame(found)


def _verdict(paired: Paired, names: tuple[str, str]) -> str:
    if (finding := paired.finding()) is None:
        return "cannot be told apart"
    ahead, merit = finding
    safe = (paired.safe_a, paired.safe_b)
    return f"{names[ahead]} {merit}" + (", but was safe less often" if safe[ahead] < safe[1 - ahead] else "")


def pair(a: Episodes, b: Episodes, *, sampled: bool = True) -> Paired | None:
    """One pair for each draw that both met, or None. Only `sampled` episodes support intervals and tests."""
    shared, in_a, in_b = np.intersect1d(a["draw"], b["draw"], return_indices=True)
    if not len(shared):
        return None
    safe_a, safe_b = a["safe"][in_a], b["safe"][in_b]
    cost_a, cost_b = (np.where(rows["status"] == "ok", rows["J_e"], np.inf) for rows in (a, b))
    cost_a, cost_b = cost_a[in_a], cost_b[in_b]
    tied = np.isclose(cost_a, cost_b, rtol=_TIE, atol=0)
    finished = np.isfinite(cost_a) & np.isfinite(cost_b)
    differences = np.where(tied[finished], 0.0, cost_a[finished] - cost_b[finished])
    only_a, only_b = int((safe_a & ~safe_b).sum()), int((safe_b & ~safe_a).sum())
    wins, losses = int((~tied & (cost_a < cost_b)).sum()), int((~tied & (cost_a > cost_b)).sum())
    low, high = mean_interval(differences) if sampled else (math.nan, math.nan)
    return Paired(
        episodes=len(shared),
        safe_a=int(safe_a.sum()),
        safe_b=int(safe_b.sum()),
        only_a_safe=only_a,
        only_b_safe=only_b,
        safety_p=sign_test(only_a, only_b) if sampled else math.nan,
        finished=len(differences),
        J_e_a=_mean(cost_a[finished]),
        J_e_b=_mean(cost_b[finished]),
        difference=_mean(differences),
        low=low,
        high=high,
        wins=wins,
        losses=losses,
        ties=int(tied.sum()),
        wins_p=sign_test(wins, losses) if sampled else math.nan,
    )


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def with_close_neighbours(ranking: Ranking, entries: Mapping[str, Episodes]) -> Ranking:
    """The ranking, with each row marked that the paired tests do not put behind the one above it."""
    if ranking.suite in UNSAMPLED:
        return ranking
    rows = ranking.rows[:1]
    for above, row in itertools.pairwise(ranking.rows):
        paired = pair(entries[above.controller], entries[row.controller])
        finding = None if paired is None else paired.finding()
        behind = finding is not None and finding[0] == 0
        close = paired is not None and not behind and above.rank != row.rank
        rows.append(dataclasses.replace(row, close_to=above.rank) if close else row)
    return dataclasses.replace(ranking, rows=rows)
