"""Whether stored rows are what their episodes give. docs/running.md states the rules.

Most episodes give the same scores on any processor. In some, such as a high-gain loop sampled at 20 Hz, a
difference in the last bit grows until the scores move by several percent. No one tolerance suits both, so
a row that misses the tight one is held to the spread that rounding is measured to cause in its episode.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from leaderboard.results import describe_key

Row = Mapping[str, Any]

RELATIVE = 0.005
#: The least that each score may differ by, however small it is.
ABSOLUTE = {
    "J_e": 1e-12,
    "J": 1e-12,
    "effort": 1e-12,
    "min_margin": 1e-6,
    "settle_time": 0.02,
    "violations": 1,
    "solver_failures": 1,
}
#: Nudged runs come in rounds of this many, and stop as soon as they explain the row.
ROUND = 8
MAX_ROUNDS = 4
_INTEGRALS = ("J_e", "J", "effort")


def _value(row: Row, name: str) -> float:
    value = row.get(name)
    return math.nan if value is None or pd.isna(value) else float(value)


def _verdict(row: Row) -> str:
    if row["status"] != "ok":
        return row["status"]
    return "safe" if _value(row, "violations") == 0 else "unsafe"


def _shown(value: float) -> str:
    return "empty" if math.isnan(value) else f"{value:.6g}"


def difference(stored: Row, runs: Sequence[Row]) -> str | None:
    """Why `stored` is not a row like `runs`, of which the first was not nudged; None if it is."""
    alike = [run for run in runs if _verdict(run) == _verdict(stored)]
    if not alike:
        cause = f" ({runs[0]['message']})" if runs[0]["message"] else ""
        return f"stored as {_verdict(stored)}, but it is {_verdict(runs[0])}{cause}"
    if stored["status"] != "ok":
        return None
    for name, least in ABSOLUTE.items():
        claimed = _value(stored, name)
        measured = [_value(run, name) for run in runs if run["status"] == "ok"]
        if not _is_among(claimed, measured, least):
            return f"{name} is stored as {_shown(claimed)}, but it is {_shown(measured[0])}"
    return None


def _is_among(claimed: float, measured: list[float], least: float) -> bool:
    if not math.isfinite(claimed):
        return any(str(value) == str(claimed) for value in measured)
    finite = list(filter(math.isfinite, measured))
    if not finite:
        return False
    low, high = min(finite), max(finite)
    room = max(high - low, RELATIVE * max(abs(low), abs(high)), least)
    return low - room <= claimed <= high + room


def rounding_may_explain(stored: Row, runs: Sequence[Row]) -> bool:
    """Whether more nudged runs are worth their time."""
    first = runs[0]
    if first["status"] not in ("ok", "diverged") or len(runs) > ROUND * MAX_ROUNDS:
        return False
    # Had rounding led to another trajectory, it would not have left two of its integrals as they were.
    exact = [math.isclose(_value(stored, name), _value(first, name), rel_tol=1e-11) for name in _INTEGRALS]
    if sum(exact) >= 2:
        return False
    return len(runs) == 1 or any(difference(run, [first]) for run in runs[1:])


def contradictions(frame: pd.DataFrame) -> Iterator[str]:
    """What is wrong with the rows on their face. It takes no episode, so it covers rows outside a sample."""
    ok = frame[frame.status == "ok"]
    safe = (ok.violations == 0).to_numpy(dtype=bool)
    for row in ok[safe & ((ok.min_margin <= 0) | (ok.violation_time > 0))].to_dict("records"):
        yield f"{describe_key(row)}: stored as safe, but its min_margin or violation_time shows a violation"
    for _, group in frame.groupby(["scenario", "controller", "suite", "seed"], sort=False):
        present = set(group.episode.tolist())
        if max(present) >= len(present):
            missing = next(episode for episode in range(len(present)) if episode not in present)
            row = group.iloc[0].to_dict() | {"episode": missing}
            yield f"{describe_key(row)}: the row is missing, though later episodes are there"
