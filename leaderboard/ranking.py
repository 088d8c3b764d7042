"""From episodes to a ranking for each scenario and suite, and to one overall.

docs/leaderboard.md states the rules.
"""

from __future__ import annotations

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from envs.scenarios import NAMES, in_force
from envs.suites import SUITES
from leaderboard.best_known import BestKnown
from leaderboard.columns import TYPES
from leaderboard.results import as_frame
from leaderboard.statistics import binomial_interval, bootstrap_interval, interquartile_mean

#: The episodes that earn a stress suite's full point.
FULL_EPISODES = 20


@dataclasses.dataclass(frozen=True)
class Summary:
    """One controller on one scenario in one suite. A figure that does not exist is NaN."""

    controller: str
    episodes: int
    safe: int
    safe_interval: tuple[float, float]
    not_run: int
    failures: dict[str, int]  # by status
    J_e: float  # an interquartile mean in which failed episodes are infinite, as are J and effort
    J_e_interval: tuple[float, float]
    J_e_ranked: float  # the same, with the episodes not run as failed ones
    multiple: float
    J: float
    effort: float
    violations: float
    min_margin: float
    solver_failures: float
    shield_interventions: float
    shield_effort: float
    shield_failures: float
    compute_s: float
    step_us_p50: float
    step_us_p99: float
    deadline_misses: float
    machines: tuple[str, ...]
    message: str
    safety_points: Fraction
    tracking_points: float
    rank: int = 0

    @property
    def all_safe(self) -> bool:
        return self.safe == self.episodes

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    @property
    def unsupported(self) -> bool:
        return self.failures.get("unsupported") == self.episodes


@dataclasses.dataclass(frozen=True)
class Ranking:
    """The controllers on one scenario in one suite, best first."""

    scenario: str
    suite: str
    rows: list[Summary]
    has_reference: bool
    same_draws: bool

    @property
    def machines(self) -> list[str]:
        return sorted({machine for row in self.rows for machine in row.machines})


@dataclasses.dataclass(frozen=True)
class Standing:
    """One controller over all scenarios and suites."""

    controller: str
    safety_points: Fraction
    tracking_points: float
    entered: int
    episodes: int
    safe: int
    failed: int
    solver_failures: float
    deadline_misses: float
    step_us_p50: float
    machines: tuple[str, ...]
    rank: int = 0


def is_safe(frame: pd.DataFrame) -> pd.Series:
    """For each row, whether the episode ran to its end with no violation."""
    no_violation = (frame.violations == 0).fillna(False).astype(bool)
    return (frame.status == "ok") & no_violation & ~(frame.min_margin < 0)


def rankings(frame: pd.DataFrame, best_known: BestKnown) -> list[Ranking]:
    """One for each scenario and suite: SafeTrack's scenarios in their order, then the others by name."""
    frame = as_frame(frame).sort_values(["seed", "episode"], ignore_index=True)
    columns = {
        name: frame[name].to_numpy(np.float64, na_value=np.nan)
        for name, kind in TYPES.items()
        if kind is not str
    }
    columns |= {name: frame[name].to_numpy(object) for name in ("status", "env_id", "machine", "message")}
    columns |= {name: frame[name].to_numpy(np.int64) for name in ("seed", "episode")}
    columns["safe"] = is_safe(frame).to_numpy()
    tables: dict[Any, dict[str, Any]] = defaultdict(dict)
    for (scenario, suite, controller), rows in frame.groupby(
        ["scenario", "suite", "controller"]
    ).indices.items():
        tables[scenario, suite][controller] = {name: values[rows] for name, values in columns.items()}
    order = sorted(tables, key=lambda key: (_place(key[0], NAMES), _place(key[1], list(SUITES))))
    return [_ranking(scenario, suite, tables[scenario, suite], best_known) for scenario, suite in order]


def _place(name: str, known: Sequence[str]) -> tuple[int, str]:
    return (known.index(name) if name in known else len(known), name)


def _ranking(scenario: str, suite: str, entries: dict[str, Any], best_known: BestKnown) -> Ranking:
    env_id = max(identifier.lower() for rows in entries.values() for identifier in set(rows["env_id"]))
    best = np.array(best_known.get((scenario, env_id), ()))
    most = max(int(rows["episode"].max()) + 1 for rows in entries.values())
    if suite != "paper":
        full, owed = FULL_EPISODES, min(most, FULL_EPISODES)
    elif scenario in NAMES and env_id.startswith("safetrack/"):
        full = owed = len(in_force(scenario).starts)
    else:
        full = owed = max(most, len(best))
    summaries = [_summary(name, rows, suite == "paper", best, owed, full) for name, rows in entries.items()]

    def merit(row: Summary) -> tuple[Any, ...]:
        count = row.episodes + row.not_run
        return -Fraction(row.safe, count), row.J_e_ranked, Fraction(row.failed + row.not_run, count)

    # The paper suite draws nothing, so its seeds do not matter.
    draws = {(rows["seed"].tobytes(), rows["episode"].tobytes()) for rows in entries.values()}
    has_reference = bool(np.isfinite(best).any())
    return Ranking(
        scenario, suite, _ranked(summaries, merit), has_reference, suite == "paper" or len(draws) == 1
    )


def _summary(controller: str, rows: dict[str, Any], paper: bool, best: Any, owed: int, full: int) -> Summary:
    ok, safe, episode = rows["status"] == "ok", rows["safe"], rows["episode"]
    count = len(ok)
    # Episodes are numbered from 0 under each seed, so a gap is one that was left out.
    lengths = episode[np.append(np.diff(rows["seed"]) != 0, True)] + 1
    due = max(int(np.maximum(lengths, owed if paper else 0).sum(dtype=object)), owed, count)

    def cost(name: str) -> Any:
        return np.where(ok, rows[name], np.inf)

    J_e, published = cost("J_e"), episode < len(best)
    with np.errstate(divide="ignore"):
        multiples = J_e[published] / best[episode[published]]
        # Capped, so that one start with a poor reference cannot outweigh the others.
        closeness = np.nan_to_num(np.minimum(1 / multiples, 1.0)) * safe[published]
    return Summary(
        controller=controller,
        episodes=count,
        safe=int(safe.sum()),
        safe_interval=binomial_interval(int(safe.sum()), count),
        not_run=due - count,
        failures=dict(sorted(Counter(rows["status"][~ok]).items())),
        J_e=interquartile_mean(J_e),
        J_e_interval=(math.nan, math.nan) if paper else bootstrap_interval(J_e),
        J_e_ranked=interquartile_mean(J_e, missing=due - count),
        multiple=float(multiples.mean()) if paper and len(multiples) == count else math.nan,
        J=interquartile_mean(cost("J")),
        effort=interquartile_mean(cost("effort")),
        violations=_known(np.sum, rows["violations"]),
        min_margin=_known(np.min, rows["min_margin"]),
        solver_failures=_known(np.sum, rows["solver_failures"]),
        shield_interventions=_known(np.mean, rows["shield_interventions"][ok]),
        shield_effort=_known(np.mean, rows["shield_effort"][ok]),
        shield_failures=_known(np.sum, rows["shield_failures"]),
        compute_s=_known(np.median, rows["compute_s"][ok]),
        step_us_p50=_known(np.median, rows["step_us_p50"][ok]),
        step_us_p99=_known(np.median, rows["step_us_p99"][ok]),
        deadline_misses=_known(np.sum, rows["deadline_misses"]),
        machines=tuple(sorted(set(rows["machine"][ok]))),
        message=next(filter(None, rows["message"][~ok]), ""),
        safety_points=Fraction(int(safe.sum()), max(due, full)),
        tracking_points=float(closeness.sum()) / (len(best) * len(lengths)) if len(best) else 0.0,
    )


def _known(reduce: Callable[[Any], Any], values: Iterable[float]) -> float:
    """`reduce` over the values that are not NaN, or NaN if there are none."""
    known = np.asarray(values, dtype=np.float64)
    known = known[~np.isnan(known)]
    return float(reduce(known)) if len(known) else math.nan


def overall(tables: Iterable[Ranking]) -> list[Standing]:
    """Points add up, so one controller's total depends on no other's, and what it skips earns nothing."""
    entered: dict[str, list[Summary]] = defaultdict(list)
    for table in tables:
        for row in table.rows:
            entered[row.controller].append(row)
    standings = [
        Standing(
            controller=controller,
            safety_points=sum((row.safety_points for row in rows), Fraction(0)),
            tracking_points=math.fsum(row.tracking_points for row in rows),
            entered=sum(not row.unsupported for row in rows),
            episodes=sum(row.episodes for row in rows),
            safe=sum(row.safe for row in rows),
            failed=sum(row.failed for row in rows),
            solver_failures=_known(np.sum, [row.solver_failures for row in rows]),
            deadline_misses=_known(np.sum, [row.deadline_misses for row in rows]),
            step_us_p50=_known(np.median, [row.step_us_p50 for row in rows]),
            machines=tuple(sorted({machine for row in rows for machine in row.machines})),
        )
        for controller, rows in entered.items()
    ]
    return _ranked(standings, lambda row: (-row.safety_points, -row.tracking_points))


_Row = TypeVar("_Row", Summary, Standing)


def _ranked(rows: list[_Row], merit: Callable[[_Row], tuple[Any, ...]]) -> list[_Row]:
    """Best first. Rows of equal merit share a rank."""
    first_place: dict[tuple[Any, ...], int] = {}
    return [
        dataclasses.replace(row, rank=first_place.setdefault(merit(row), place))
        for place, row in enumerate(sorted(rows, key=lambda row: (merit(row), row.controller)), start=1)
    ]
