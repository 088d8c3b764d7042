"""Two controllers on the same episodes. Pairing takes out how hard each episode is."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from envs.utils import checks
from leaderboard.format.columns import UNSAMPLED, own_metrics
from leaderboard.statistics import consistency, merge, words
from leaderboard.statistics.episodes import Episodes, Groups, by_table
from leaderboard.statistics.estimates import LEVEL, Spread, sign_test, student
from leaderboard.statistics.ranking import Ranking
from leaderboard.statistics.selection import grouped, shown_names

__all__ = ["compare"]

# Scores this close differ by rounding, not by merit.
_TIE = 1e-9


@dataclasses.dataclass(frozen=True)
class Paired:
    """A against B on one scenario in one suite. docs/leaderboard.md defines each figure."""

    episodes: int
    safe_a: float  # whole, but for a group's mean
    safe_b: float
    only_a_safe: int
    only_b_safe: int
    safety_p: float
    finished: int
    J_e_a: float
    J_e_b: float
    difference: float
    low: float
    high: float
    difference_p: float
    wins: int
    losses: int
    ties: int
    wins_p: float
    members_a: int
    members_b: int

    def finding(self) -> tuple[int, str] | None:
        """Who is ahead, 0 for A and 1 for B, and in what. Safety comes first, as in the ranking."""
        # Seeds can differ in safety and in tracking by chance, so for a group the two tests share the level.
        level = LEVEL if self.members_a == self.members_b == 1 else LEVEL / 2
        if self.safety_p < level:
            return int(self.safe_b > self.safe_a), "is safer"
        # A mean over the episodes that both finished would flatter whoever failed the others.
        if self.finished == self.episodes and self.difference_p < level:
            return int(self.low > 0), "tracks better"
        if self.wins_p < level:
            return int(self.losses > self.wins), "tracks better more often"
        return None


def compare(rows: merge.Rows, a: str, b: str, *, groups: Groups | Iterable[str] = ()) -> pd.DataFrame:
    """Controller `a` against `b`: one row for each scenario and suite in which they met the same episodes.

    `rows` is what `benchmark.run` returns, or a results folder. `difference` is the mean of a's J_e minus
    b's, so it is negative where `a` tracks better, and `low` and `high` bound its 95% interval. Either
    may be one of the `groups`, such as `{"Ours": "runs/*/policy.npz"}`.
    """
    frame = merge.given(rows).frame
    groups = grouped(groups, frame.controller)
    names = shown_names(groups, frame.controller)
    for name in (a, b):
        checks.choice("controller", name, sorted(set(names.values())))
    if a == b:
        raise ValueError(f"give two different controllers to compare, not {a!r} twice")
    frame = frame[frame.controller.map(names).isin([a, b])]
    for name in sorted(consistency.edited_controllers(frame)):
        warnings.warn(words.edited(name), stacklevel=2)
    found, metrics = [], list(own_metrics(frame))
    for (scenario, suite), entries in by_table(frame, groups).items():
        if len(entries) == 2 and (paired := pair(entries[a], entries[b], sampled=suite not in UNSAMPLED)):
            verdict = _verdict(paired, (a, b)) if suite not in UNSAMPLED else "no random sample"
            figures = {"scenario": scenario, "suite": suite, **vars(paired), "verdict": verdict}
            found.append(figures | _metric_figures(metrics, entries[a], entries[b], suite not in UNSAMPLED))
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


def _aligned(a: Sequence[Episodes], b: Sequence[Episodes], column: str) -> list[np.ndarray]:
    """For either side an array of members by the draws that all of both met, each draw once."""
    shared = functools.reduce(np.intersect1d, (rows["draw"] for rows in (*a, *b)))
    return [
        np.array(
            [rows[column][np.intersect1d(shared, rows["draw"], return_indices=True)[2]] for rows in side]
        )
        for side in (a, b)
    ]


def _difference(a: np.ndarray, b: np.ndarray) -> tuple[float, float, float, float]:
    """The mean of A's values minus B's, its interval and its p-value. Draws and members are both samples."""
    means = a.mean(axis=0), b.mean(axis=0)
    differences = np.where(np.isclose(*means, rtol=_TIE, atol=0), 0.0, means[0] - means[1])
    if not len(differences):
        return math.nan, math.nan, math.nan, math.nan
    return _mean(differences), *student(_mean(differences), _spreads(differences, a, b))


def _spreads(by_draw: np.ndarray, a: np.ndarray, b: np.ndarray) -> list[Spread]:
    spreads = [Spread.of_mean(by_draw)]
    if seeds := [Spread.of_mean(side.mean(axis=1)) for side in (a, b) if len(side) > 1]:
        # The smaller group's degrees of freedom err on the safe side.
        spreads.append(Spread(sum(each.variance for each in seeds), min(each.freedom for each in seeds)))
    return spreads


def pair(a: Sequence[Episodes], b: Sequence[Episodes], *, sampled: bool = True) -> Paired | None:
    """Both sides' members on the draws that all met, or None. Intervals and tests need `sampled` ones."""
    (safe_a, safe_b), (cost_a, cost_b) = _aligned(a, b, "safe"), _aligned(a, b, "J_e")
    if not safe_a.size:
        return None
    finished = np.isfinite(cost_a).all(axis=0) & np.isfinite(cost_b).all(axis=0)
    difference, low, high, difference_p = _difference(cost_a[:, finished], cost_b[:, finished])
    # By A's member, B's member and draw: 1 where A's has the lower J_e, and -1 where B's has.
    duels = np.where(cost_a[:, None] < cost_b, 1, -1) * ~np.isclose(
        cost_a[:, None], cost_b, rtol=_TIE, atol=0
    )
    lead, safer = duels.sum(axis=(0, 1)), safe_a.mean(axis=0) - safe_b.mean(axis=0)
    wins, losses, only_a, only_b = (int((side > 0).sum()) for side in (lead, -lead, safer, -safer))
    safety_p, wins_p = sign_test(only_a, only_b), sign_test(wins, losses)
    if len(a) + len(b) > 2:
        # The exact tests take the members for granted, so a difference must outlast their spread too.
        safety_p = float(np.fmax(safety_p, _difference(safe_a, safe_b)[3]))
        spreads = _spreads(duels.mean(axis=(0, 1)), duels.mean(axis=1), duels.mean(axis=0))
        wins_p = float(np.fmax(wins_p, student(duels.mean(), spreads)[2]))
    if not sampled:
        low = high = difference_p = safety_p = wins_p = math.nan
    return Paired(
        episodes=len(finished),
        safe_a=float(safe_a.sum() / len(a)) if len(a) > 1 else int(safe_a.sum()),
        safe_b=float(safe_b.sum() / len(b)) if len(b) > 1 else int(safe_b.sum()),
        only_a_safe=only_a,
        only_b_safe=only_b,
        safety_p=safety_p,
        finished=int(finished.sum()),
        J_e_a=_mean(cost_a[:, finished]),
        J_e_b=_mean(cost_b[:, finished]),
        difference=difference,
        low=low,
        high=high,
        difference_p=difference_p,
        wins=wins,
        losses=losses,
        ties=len(finished) - wins - losses,
        wins_p=wins_p,
        members_a=len(a),
        members_b=len(b),
    )


def _metric_figures(
    names: Sequence[str], a: Sequence[Episodes], b: Sequence[Episodes], sampled: bool
) -> dict[str, float]:
    """As for J_e, over the draws in which everyone has a value."""
    figures: dict[str, float] = {}
    all_a, all_b = _aligned(a, b, "metrics")
    for place, name in enumerate(names):
        has = np.isfinite(np.vstack([all_a[..., place], all_b[..., place]])).all(axis=0)
        own_a, own_b = all_a[:, has, place], all_b[:, has, place]
        _, low, high, _ = _difference(own_a, own_b) if sampled else (math.nan,) * 4
        found = {"episodes": int(has.sum()), "a": _mean(own_a), "b": _mean(own_b), "low": low, "high": high}
        figures |= {f"{name}.{figure}": value for figure, value in found.items()}
    return figures


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else math.nan


def with_close_neighbours(ranking: Ranking) -> Ranking:
    """The ranking, with each row marked that the paired tests do not put behind the one above it."""
    if ranking.suite in UNSAMPLED:
        return ranking
    rows = ranking.rows[:1]
    for above, row in itertools.pairwise(ranking.rows):
        paired = pair(ranking.entries[above.controller], ranking.entries[row.controller])
        finding = None if paired is None else paired.finding()
        behind = finding is not None and finding[0] == 0
        close = paired is not None and not behind and above.rank != row.rank
        rows.append(dataclasses.replace(row, close_to=above.rank) if close else row)
    return dataclasses.replace(ranking, rows=rows)
