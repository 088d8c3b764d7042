"""From episodes to a ranking for each scenario and suite, and to one overall.

docs/leaderboard.md states the rules.
"""

from __future__ import annotations

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from envs.scenarios import BUILT_IN_NAMES, in_force
from leaderboard.best_known import BestKnown
from leaderboard.format import advice, lateness
from leaderboard.format.columns import LATENESS, LOG_SUITE, SAME_SCORE, TYPES, UNSAMPLED, suite_order
from leaderboard.results import as_frame
from leaderboard.statistics import consistency
from leaderboard.statistics.estimates import binomial_interval, bootstrap_interval, interquartile_mean

#: The episodes that earn a stress suite's full point.
FULL_EPISODES = 20

#: One controller's rows in one table, by column, in the order of seed and episode.
Episodes: TypeAlias = dict[str, np.ndarray]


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
    warnings: dict[str, int] = dataclasses.field(default_factory=dict)  # the episodes that have each
    edited: bool = False  # whether its rows, in any table, come from several versions of it
    repeats: int = 0  # rows left out, as the same episode under another seed
    dependent: int = 0  # episodes that share an earlier one's draw, where the controller itself is random
    close_to: int | None = None  # the rank of the row above, if the episodes do not tell the two apart
    late_share: float = math.nan  # of the steps, in a realtime suite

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
    definition_checked: bool = True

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


def by_table(frame: pd.DataFrame) -> dict[tuple[str, str], dict[str, Episodes]]:
    """The rows by scenario and suite, in the order of the tables, and then by controller."""
    frame = as_frame(frame).sort_values(["seed", "episode"], ignore_index=True)
    consistency.require_one_definition(frame)
    columns = {
        name: frame[name].to_numpy(np.float64, na_value=np.nan)
        for name, kind in TYPES.items()
        if kind is not str
    }
    texts = ("status", "env_id", "machine", "message", "warnings")
    columns |= {name: frame[name].to_numpy(object) for name in texts}
    columns |= {name: frame[name].to_numpy(np.int64) for name in ("seed", "episode")}
    columns |= {"safe": is_safe(frame).to_numpy(), "draw": consistency.draw_numbers(frame)}
    cells = frame[LATENESS] if LATENESS in frame else [""] * len(frame)
    columns["timed_steps"] = np.array([lateness.steps_in(cell) for cell in cells])
    tables: dict[Any, dict[str, Episodes]] = defaultdict(dict)
    for (scenario, suite, controller), rows in frame.groupby(
        ["scenario", "suite", "controller"]
    ).indices.items():
        tables[scenario, suite][controller] = {name: values[rows] for name, values in columns.items()}
    places = {name: place for place, name in enumerate(BUILT_IN_NAMES)}
    order = sorted(tables, key=lambda key: (places.get(key[0], len(places)), key[0], suite_order(key[1])))
    return {key: tables[key] for key in order}


def rankings(frame: pd.DataFrame, best_known: BestKnown) -> list[Ranking]:
    """One for each scenario and suite: SafeTrack's scenarios in their order, then the others by name."""
    frame = as_frame(frame)
    edited, unchecked = consistency.edited_controllers(frame), consistency.unchecked_definitions(frame)
    tables = []
    for (scenario, suite), entries in by_table(frame).items():
        table = _ranking(scenario, suite, entries, best_known)
        rows = [dataclasses.replace(row, edited=row.controller in edited) for row in table.rows]
        tables.append(dataclasses.replace(table, rows=rows, definition_checked=scenario not in unchecked))
    return tables


def _ranking(scenario: str, suite: str, entries: dict[str, Episodes], best_known: BestKnown) -> Ranking:
    env_id = max(identifier.lower() for rows in entries.values() for identifier in set(rows["env_id"]))
    best = np.array(best_known.get((scenario, env_id), ()))
    most = max(int(rows["episode"].max()) + 1 for rows in entries.values())
    if suite == LOG_SUITE:
        best, full, owed = best[:0], 1, 0  # another plant, and as many runs as were made
    elif suite != "paper":
        full, owed = FULL_EPISODES, min(most, FULL_EPISODES)
    elif scenario in BUILT_IN_NAMES and env_id.startswith("safetrack/"):
        full = owed = len(in_force(scenario).starts)
    else:
        full = owed = max(most, len(best))
    summaries = [_summary(name, rows, suite, best, owed, full) for name, rows in entries.items()]

    def merit(row: Summary) -> tuple[Any, ...]:
        count = row.episodes + row.not_run
        return -Fraction(row.safe, count), row.J_e_ranked, Fraction(row.failed + row.not_run, count)

    draws = {np.unique(rows["draw"]).tobytes() for rows in entries.values()}
    has_reference = bool(np.isfinite(best).any())
    return Ranking(
        scenario, suite, _ranked(summaries, merit), has_reference, suite in UNSAMPLED or len(draws) == 1
    )


def _each_once(rows: Episodes) -> Episodes:
    """Without the rows that repeat an episode. A controller whose results depend on the seed has none."""
    _, kept, draw = np.unique(rows["draw"], return_index=True, return_inverse=True)
    first = kept[draw]
    alike = np.isclose(rows["J_e"], rows["J_e"][first], rtol=SAME_SCORE, atol=0, equal_nan=True)
    alike &= (rows["status"] == rows["status"][first]) & (rows["safe"] == rows["safe"][first])
    return {name: values[np.sort(kept)] for name, values in rows.items()} if alike.all() else rows


def _multiples(rows: Episodes, best: Any) -> tuple[Any, Any]:
    """J_e over the best known in the episodes from a published start, and whether each is safe."""
    published = rows["episode"] < len(best)
    J_e = np.where(rows["status"] == "ok", rows["J_e"], np.inf)
    with np.errstate(divide="ignore"):
        return J_e[published] / best[rows["episode"][published]], rows["safe"][published]


def _summary(controller: str, stored: Episodes, suite: str, best: Any, owed: int, full: int) -> Summary:
    rows, paper = _each_once(stored), suite == "paper"
    ok, safe = rows["status"] == "ok", rows["safe"]
    count, draws, repeats = len(ok), len(np.unique(rows["draw"])), len(stored["safe"]) - len(ok)
    # Episodes are numbered from 0 under each seed, so a gap is one that was left out.
    lengths = stored["episode"][np.append(np.diff(stored["seed"]) != 0, True)] + 1
    due = max(int(np.maximum(lengths, owed if paper else 0).sum(dtype=object)) - repeats, owed, count)
    # Meeting a draw again earns no more points, and makes the share no more certain.
    safe_draws = Fraction(int(safe.sum()) * draws, count)

    def cost(name: str) -> Any:
        # A log may have no inputs, and a mean over only the others would mislead.
        unknown = np.isnan(rows[name][ok]).any()
        return np.where(ok, np.nan if unknown else rows[name], np.inf)

    J_e, (multiples, _) = cost("J_e"), _multiples(rows, best)
    under_each_seed, was_safe = _multiples(stored, best)
    with np.errstate(divide="ignore"):
        # Capped, so that one start with a poor reference cannot outweigh the others.
        closeness = np.nan_to_num(np.minimum(1 / under_each_seed, 1.0)) * was_safe
    return Summary(
        controller=controller,
        episodes=count,
        safe=int(safe.sum()),
        safe_interval=binomial_interval(float(safe_draws), draws),
        not_run=due - count,
        failures=dict(sorted(Counter(rows["status"][~ok]).items())),
        J_e=interquartile_mean(J_e),
        J_e_interval=(math.nan, math.nan) if suite in UNSAMPLED else bootstrap_interval(J_e),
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
        deadline_misses=_known(np.sum, stored["deadline_misses"]),
        machines=() if suite == LOG_SUITE else tuple(sorted(set(rows["machine"][ok]))),
        message=next(filter(None, rows["message"][~ok]), ""),
        safety_points=safe_draws / max(due - (count - draws), full),
        tracking_points=float(closeness.sum()) / (len(best) * len(lengths)) if len(best) else 0.0,
        warnings=dict(
            Counter(warning for cell in rows["warnings"] if cell for warning in advice.split(cell))
        ),
        repeats=repeats,
        dependent=count - draws,
        late_share=_late_share(rows) if lateness.slowdown(suite) else math.nan,
    )


def _late_share(rows: Episodes) -> float:
    steps = rows["timed_steps"][np.isfinite(rows["deadline_misses"])].sum()
    return float(np.nansum(rows["deadline_misses"]) / steps) if steps else math.nan


def _known(reduce: Callable[[Any], Any], values: Iterable[float]) -> float:
    """`reduce` over the values that are not NaN, or NaN if there are none."""
    known = np.asarray(values, dtype=np.float64)
    known = known[~np.isnan(known)]
    return float(reduce(known)) if len(known) else math.nan


def simulated(tables: Iterable[Ranking]) -> list[Ranking]:
    """The tables that earn points. Logs rank apart."""
    return [table for table in tables if table.suite != LOG_SUITE]


def overall(tables: Iterable[Ranking]) -> list[Standing]:
    """Points add up, so one controller's total depends on no other's, and what it skips earns nothing."""
    entered: dict[str, list[Summary]] = defaultdict(list)
    for table in simulated(tables):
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
