"""How numbers and verdicts are written, the same in the terminal, the tables and the figures."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from leaderboard.format import advice, lateness
from leaderboard.format.columns import LOG_SUITE, UNSAMPLED
from leaderboard.format.text import one_line
from leaderboard.statistics.ranking import Ranking, Summary
from leaderboard.statistics.score import COUNTED_EPISODES

NONE = "–"
#: The letters that a table raises beside a controller's name, and what each says of it.
FLAGS = {
    "d": "Steps that missed their deadline, and were scored as if on time",
    "w": "Warnings in at least half of the episodes, or in a log",
    "v": "Rows from more than one version of the code",
}


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with an exponent only for the very large and the very small."""
    if not math.isfinite(value):
        return NONE
    if value == 0:
        return "0"
    scientific = f"{value:.{digits - 1}e}"
    mantissa, exponent = scientific.split("e")
    if -4 <= int(exponent) < 6:
        return f"{value:.{max(0, digits - 1 - int(exponent))}f}"
    return f"{mantissa}e{int(exponent)}"


def count(value: float) -> str:
    return f"{value:.0f}" if math.isfinite(value) else NONE


def multiple(value: float) -> str:
    return f"{number(value, 3)}×" if math.isfinite(value) else NONE


def percent(part: float, whole: float = 1.0) -> str:
    """Only all is 100% and only none is 0%, however close the share comes."""
    rounded = round(100 * part / whole)
    return f"{rounded if part in (0, whole) else min(max(rounded, 1), 99)}%"


def share_interval(bounds: tuple[float, float]) -> str:
    # Rounded outwards, so that the interval keeps its coverage.
    return f"{math.floor(100 * bounds[0])}–{math.ceil(100 * bounds[1])}%"


def interval(bounds: tuple[float, float]) -> str:
    low, high = bounds
    if not math.isfinite(low):
        return ""
    return f"{number(low, 3)}{' to ' if low < 0 else '–'}{number(high, 3) if math.isfinite(high) else '∞'}"


def duration(microseconds: float) -> str:
    if not math.isfinite(microseconds):
        return NONE
    if microseconds < 999.5:
        return f"{number(microseconds, 2)} µs"
    return (
        f"{number(microseconds / 1e3, 2)} ms"
        if microseconds < 999_500
        else f"{number(microseconds / 1e6, 2)} s"
    )


def plural(amount: float, noun: str) -> str:
    return f"{amount:,.0f} {noun}{'' if amount == 1 else 's'}"


def verdict(row: Summary) -> str:
    """One word for a row: safe, unsafe however its episodes ended, or the way in which they failed."""
    if row.violated:
        return "unsafe"
    if row.failed == row.episodes and len(row.failures) == 1:
        return next(iter(row.failures))
    return "safe" if row.all_safe else "failed"


def failures(row: Summary) -> str:
    counts = {**row.failures, "not run": row.not_run}
    return ", ".join(f"{amount} {status}" for status, amount in counts.items() if amount)


def shield(row: Summary) -> str:
    if math.isnan(row.shield_failures):
        return ""
    changed = number(row.shield_interventions, 2)
    changed = changed.rstrip("0").rstrip(".") if "." in changed and "e" not in changed else changed
    return (
        f"changed {changed} steps an episode, effort {number(row.shield_effort, 3)}; "
        f"no safe input on {count(row.shield_failures)}"
    )


def flags(rows: Sequence[Summary]) -> dict[str, str]:
    """The letters of `FLAGS` that change how one controller's rows are read, each with its particulars."""
    raised = {}
    if missed := _missed(rows):
        raised["d"] = f"{missed:,.0f}"
    if warnings := common_warnings(rows):
        raised["w"] = one_line("; ".join(warnings))
    if any(row.edited for row in rows):
        raised["v"] = ""
    return raised


def _missed(rows: Sequence[Summary]) -> float:
    """Deadlines missed but scored as met. Up to one an episode is the operating system's doing."""
    timed = [row for row in rows if math.isnan(row.late_share) and row.deadline_misses >= 0]
    missed = sum(row.deadline_misses for row in timed)
    return missed if missed > sum(row.episodes for row in timed) else 0


def common_warnings(rows: Sequence[Summary]) -> list[str]:
    """Those that speak for the rows as a whole. A log is an experiment of its own, so each one's does."""
    counts = sum((Counter(row.warnings) for row in rows), Counter[str]())
    logged = {warning for row in rows if row.suite == LOG_SUITE for warning in row.warnings}
    episodes = sum(row.episodes for row in rows)
    return [warning for warning, count in counts.items() if 2 * count >= episodes or warning in logged]


def warned(row: Summary) -> list[str]:
    """Each warning of a row, and what to try if it is common."""
    lines, common = [], common_warnings([row])
    for warning, episodes in row.warnings.items():
        share = f" in {episodes:,} of {row.episodes:,} episodes" if row.episodes > 1 else ""
        remedy = advice.WHAT_TO_TRY.get(warning, "") if warning in common else ""
        lines.append(f"{one_line(warning)}{share}. {remedy}".strip())
    return lines


def late_share(row: Summary) -> str:
    return NONE if math.isnan(row.late_share) else f"{number(100 * row.late_share, 3)}%"


def late(row: Summary) -> str:
    if not _missed([row]):
        return ""
    return f"missed {plural(row.deadline_misses, 'deadline')}, and was scored as if on time"


def edited(controller: str) -> str:
    return (
        f"{one_line(controller)} was edited between its runs, so its rows come from more than one version. "
        "Run it again on every scenario and suite, or give each version a name of its own"
    )


def different_machines(amount: int) -> str:
    return f"Timings come from {amount} different machines and are not comparable."


def score_caveats(tables: Sequence[Ranking]) -> list[str]:
    """Why a score over these tables may not compare with another leaderboard's."""

    def among(amount: int) -> str:
        return f" in {amount} of {len(tables)} tables" if amount < len(tables) else ""

    notes = []
    sizes = [table.scoring.episodes for table in tables if table.suite not in UNSAMPLED]
    if short := sorted(size for size in sizes if size < COUNTED_EPISODES):
        span = (
            plural(short[-1], "episode") if short[0] == short[-1] else f"{short[0]} to {short[-1]} episodes"
        )
        notes.append(f"A smaller run: scored on {span}{among(len(short))}, not the usual {COUNTED_EPISODES}.")
    if unstored := sum(table.scoring.fell_back for table in tables):
        notes.append(
            f"Some starts have no stored best known J_e{among(unstored)}. The least that a safe run reached "
            "here stands in, so the score is relative to these entries."
        )
    return notes


def caveats(table: Ranking) -> list[str]:
    notes = []
    if table.suite == LOG_SUITE:
        notes.append("Safety is known only as finely as each log was sampled. Logs earn no score.")
    if len(table.machines) > 1:
        notes.append(different_machines(len(table.machines)))
        if lateness.slowdown(table.suite):
            notes.append("Nor are the scores, which in this suite depend on the machine.")
    if not table.same_draws:
        notes.append("The controllers did not all run the same episodes.")
    if not table.definition_checked:
        notes.append(
            "Some rows do not record the scenario's definition, so it may have changed between runs."
        )
    if any(row.repeats for row in table.rows):
        notes.append("An episode that is the same under several seeds counts once.")
    notes += [
        f"{one_line(row.controller)} gave different results on one draw under several seeds. Each counts, "
        "but its safety interval rests on the number of different draws, and its score on one seed."
        for row in table.rows
        if row.dependent
    ]
    return notes
