"""How numbers and verdicts are written, the same in the terminal, the tables and the figures."""

from __future__ import annotations

import math
from collections.abc import Sequence

from leaderboard.format import advice, lateness
from leaderboard.format.columns import LOG_SUITE
from leaderboard.format.text import one_line
from leaderboard.statistics.ranking import Ranking, Summary

NONE = "–"
#: The letters that a table raises beside a controller's name, and what each says of it.
FLAGS = {
    "d": "Steps that missed their deadline, and were scored as if on time",
    "w": "Warnings",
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
    return f"{number(low, 3)}–{number(high, 3) if math.isfinite(high) else '∞'}"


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
    """One word for a row: safe, unsafe, or the way in which all its episodes failed."""
    if row.failed == row.episodes:
        return next(iter(row.failures)) if len(row.failures) == 1 else "failed"
    if row.all_safe:
        return "safe"
    return "unsafe" if row.safe + row.failed < row.episodes else "failed"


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
    """The letters of `FLAGS` that hold for one controller's rows, each with its particulars."""
    raised = {}
    if missed := sum(row.deadline_misses for row in rows if _scored_as_on_time(row)):
        raised["d"] = f"{missed:,.0f}"
    if warnings := dict.fromkeys(warning for row in rows for warning in row.warnings):
        raised["w"] = one_line("; ".join(warnings))
    if any(row.edited for row in rows):
        raised["v"] = ""
    return raised


def warned(row: Summary) -> list[str]:
    """Each warning of a row, with what to try."""
    lines = []
    for warning, episodes in row.warnings.items():
        share = f" in {episodes:,} of {row.episodes:,} episodes" if row.episodes > 1 else ""
        lines.append(f"{one_line(warning)}{share}. {advice.WHAT_TO_TRY.get(warning, '')}".strip())
    return lines


def _scored_as_on_time(row: Summary) -> bool:
    return row.deadline_misses > 0 and math.isnan(row.late_share)


def late_share(row: Summary) -> str:
    return NONE if math.isnan(row.late_share) else f"{number(100 * row.late_share, 3)}%"


def late(row: Summary) -> str:
    if not _scored_as_on_time(row):
        return ""
    return f"missed {plural(row.deadline_misses, 'deadline')}, and was scored as if on time"


def edited(controller: str) -> str:
    return (
        f"{one_line(controller)} was edited between its runs, so its rows come from more than one version. "
        "Run it again on every scenario and suite, or give each version a name of its own"
    )


def different_machines(amount: int) -> str:
    return f"Timings come from {amount} different machines and are not comparable."


def caveats(table: Ranking) -> list[str]:
    notes = []
    if table.suite == LOG_SUITE:
        notes.append("Safety is known only as finely as each log was sampled. Logs earn no overall points.")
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
        f"but its safety interval and points rest on its {plural(row.episodes - row.dependent, 'draw')}."
        for row in table.rows
        if row.dependent
    ]
    return notes
