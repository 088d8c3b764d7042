"""From episodes to a ranking for each scenario and suite. docs/leaderboard.md states the rules."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from leaderboard.best_known import BestKnown, Known
from leaderboard.format import advice, lateness
from leaderboard.format.columns import LOG_SUITE, SAME_SCORE, UNSAMPLED, own_metrics
from leaderboard.results import as_frame
from leaderboard.statistics import consistency, estimates
from leaderboard.statistics.episodes import Entries, Episodes, Groups, by_table, everyone, pooled
from leaderboard.statistics.estimates import interquartile_mean
from leaderboard.statistics.score import Scoring, env_id, scoring

_NO_INTERVAL = (math.nan, math.nan)


class Metric(NamedTuple):
    """A user's metric, over the episodes that have a value."""

    mean: float
    interval: tuple[float, float]
    episodes: int


@dataclasses.dataclass(frozen=True)
class Summary:
    """One controller, or one group, on one scenario in one suite. A figure that does not exist is NaN."""

    controller: str
    suite: str
    members: int
    episodes: int
    safe: int
    violated: int  # episodes with a broken constraint, however they ended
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
    score: float
    earns: bool  # whether every member has a score
    metrics: dict[str, Metric]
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
    entries: Entries
    scoring: Scoring
    has_reference: bool
    same_draws: bool
    definition_checked: bool

    @property
    def machines(self) -> list[str]:
        return sorted({machine for row in self.rows for machine in row.machines})


def rankings(
    frame: pd.DataFrame,
    best_known: BestKnown,
    groups: Groups | None = None,
    asked: Mapping[str, Mapping[str, int]] | None = None,
) -> list[Ranking]:
    """One for each scenario and suite. `asked` is as in run.json."""
    frame = as_frame(frame)
    edited, unchecked = consistency.edited_controllers(frame), consistency.unchecked_definitions(frame)
    tables, metrics, found = by_table(frame, groups), list(own_metrics(frame)), []
    for (scenario, suite), entries in tables.items():
        runs = everyone(entries)
        best = best_known.get((scenario, env_id(runs)), Known())
        rule = scoring(scenario, suite, tables, best, (asked or {}).get(scenario, {}).get(suite, 0))
        rows = []
        for name, stored in entries.items():
            members = (groups or {}).get(name, [name])
            row = _summary(name, suite, stored, len(members), rule, best, metrics)
            rows.append(dataclasses.replace(row, edited=not edited.isdisjoint(members)))
        same_draws = suite in UNSAMPLED or len({np.unique(own["draw"]).tobytes() for own in runs}) == 1
        referenced = suite == "paper" and bool(np.isfinite(best.published).any())
        checked = scenario not in unchecked
        found.append(
            Ranking(scenario, suite, ranked(rows, _merit), entries, rule, referenced, same_draws, checked)
        )
    return found


def _merit(row: Summary) -> tuple[Any, ...]:
    count = row.episodes + row.not_run
    return -Fraction(row.safe, count), row.J_e_ranked, Fraction(row.failed + row.not_run, count)


def _each_once(rows: Episodes) -> Episodes:
    """Without the rows that repeat an episode. A controller whose results depend on the seed has none."""
    _, kept, draw = np.unique(rows["draw"], return_index=True, return_inverse=True)
    first = kept[draw]
    alike = np.isclose(rows["J_e"], rows["J_e"][first], rtol=SAME_SCORE, atol=0, equal_nan=True)
    alike &= (rows["status"] == rows["status"][first]) & (rows["safe"] == rows["safe"][first])
    return {name: values[np.sort(kept)] for name, values in rows.items()} if alike.all() else rows


def _not_run(stored: Episodes, kept: int, suite: str, owed: int) -> int:
    # Episodes are numbered from 0 under each seed, so a gap is one that was left out.
    lengths = stored["episode"][np.append(np.diff(stored["seed"]) != 0, True)] + 1
    numbered = int(np.maximum(lengths, owed if suite == "paper" else 0).sum(dtype=object))
    return max(numbered - len(stored["safe"]), owed - kept, 0)


def _summary(
    controller: str,
    suite: str,
    stored: list[Episodes],
    size: int,
    rule: Scoring,
    best: Known,
    names: list[str],
) -> Summary:
    """`stored` has the rows of those of its `size` members that ran."""
    members = [_each_once(own) for own in stored]
    rows, sampled = pooled(members), suite not in UNSAMPLED
    ok, safe, J_e = rows["status"] == "ok", rows["safe"], rows["J_e"]
    count, draws = len(ok), len(np.unique(rows["draw"]))
    owed = 0 if suite == LOG_SUITE else rule.episodes  # as many logs as were made
    not_run = (size - len(members)) * owed + sum(
        _not_run(own, len(kept["safe"]), suite, owed) for own, kept in zip(stored, members, strict=True)
    )
    # Meeting a draw again makes the share no more certain.
    safe_interval = estimates.binomial_interval(int(safe.sum()) * draws / count, draws)
    if len(members) > 1:
        low, high = np.clip(estimates.mean_interval(1.0 * safe, rows["draw"], rows["member"]), 0, 1)
        safe_interval = float(np.fmin(low, safe_interval[0])), float(np.fmax(high, safe_interval[1]))
        J_e_interval = estimates.group_interval(J_e, rows["draw"], rows["member"])
    else:
        J_e_interval = estimates.bootstrap_interval(J_e)
    scores = [0.0 if suite == LOG_SUITE else rule.of(own) for own in stored]
    starts = zip(rows["seed"].tolist(), rows["episode"].tolist(), strict=True)

    def cost(name: str) -> Any:
        # A log may have no inputs, and a mean over only the others would mislead.
        unknown = np.isnan(rows[name][ok]).any()
        return np.where(ok, np.nan if unknown else rows[name], np.inf)

    def metric(values: np.ndarray) -> Metric:
        has = np.isfinite(values)
        interval = estimates.mean_interval(values[has], rows["draw"][has], rows["member"][has])
        return Metric(known(np.mean, values[has]), interval if sampled else _NO_INTERVAL, int(has.sum()))

    return Summary(
        controller=controller,
        suite=suite,
        members=size,
        episodes=count,
        safe=int(safe.sum()),
        violated=int(rows["violated"].sum()),
        safe_interval=safe_interval,
        not_run=not_run,
        failures=dict(sorted(Counter(rows["status"][~ok]).items())),
        J_e=interquartile_mean(J_e),
        J_e_interval=J_e_interval if sampled else _NO_INTERVAL,
        J_e_ranked=interquartile_mean(J_e, missing=not_run),
        multiple=float(np.mean(J_e / [best.at(*start) for start in starts]))
        if suite == "paper"
        else math.nan,
        J=interquartile_mean(cost("J")),
        effort=interquartile_mean(cost("effort")),
        violations=known(np.sum, rows["violations"]),
        min_margin=known(np.min, rows["min_margin"]),
        solver_failures=known(np.sum, rows["solver_failures"]),
        shield_interventions=known(np.mean, rows["shield_interventions"][ok]),
        shield_effort=known(np.mean, rows["shield_effort"][ok]),
        shield_failures=known(np.sum, rows["shield_failures"]),
        compute_s=known(np.median, rows["compute_s"][ok]),
        step_us_p50=known(np.median, rows["step_us_p50"][ok]),
        step_us_p99=known(np.median, rows["step_us_p99"][ok]),
        deadline_misses=known(np.sum, [misses for own in stored for misses in own["deadline_misses"]]),
        machines=() if suite == LOG_SUITE else tuple(sorted(set(rows["machine"][ok]))),
        message=next(filter(None, rows["message"][~ok]), ""),
        score=math.fsum(scores) / size,
        earns=len(scores) == size and all(scores),
        metrics={name: metric(values) for name, values in zip(names, rows["metrics"].T, strict=True)},
        warnings=dict(
            Counter(warning for cell in rows["warnings"] if cell for warning in advice.split(cell))
        ),
        repeats=sum(len(own["safe"]) for own in stored) - count,
        dependent=count - sum(len(np.unique(own["draw"])) for own in members),
        late_share=_late_share(rows) if lateness.slowdown(suite) else math.nan,
    )


def _late_share(rows: Episodes) -> float:
    steps = rows["timed_steps"][np.isfinite(rows["deadline_misses"])].sum()
    return float(np.nansum(rows["deadline_misses"]) / steps) if steps else math.nan


def known(reduce: Callable[[Any], Any], values: Iterable[float]) -> float:
    """`reduce` over the values that are not NaN, or NaN if there are none."""
    numbers = np.asarray(values, dtype=np.float64)
    numbers = numbers[~np.isnan(numbers)]
    return float(reduce(numbers)) if len(numbers) else math.nan


def ranked(rows: list[Any], merit: Callable[[Any], tuple[Any, ...]]) -> list[Any]:
    """Best first. Rows of equal merit share a rank."""
    first_place: dict[tuple[Any, ...], int] = {}
    return [
        dataclasses.replace(row, rank=first_place.setdefault(merit(row), place))
        for place, row in enumerate(sorted(rows, key=lambda row: (merit(row), row.controller)), start=1)
    ]
