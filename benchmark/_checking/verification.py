"""Whether stored rows are what their episodes give. docs/results.md states the rules.

Most episodes give the same scores on any processor. In some, such as a high-gain loop sampled at 20 Hz, a
difference in the last bit grows until the scores move by several percent. No one tolerance suits both, so
a row that misses the tight one is held to the spread that rounding is measured to cause in its episode.
That only brackets it: an alteration within the spread would not show.
"""

from __future__ import annotations

import dataclasses
import decimal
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
_COUNTS = ("violations", "solver_failures")
_INTEGRALS = ("J_e", "J", "effort")
# The same trajectory gives integrals this close, whatever the order of the sums.
_EXACT = 1e-11
_TELLING_DIGITS = 4  # agreement in fewer can be chance
_SAME_TRAJECTORY = 1e-6  # the least that the third integral may be off by when two agree


def _digits(value: float) -> tuple[int, int]:
    """The significant digits of a number as it was written, and the power of ten of the last."""
    written = decimal.Decimal(repr(value)).normalize().as_tuple()
    return len(written.digits), int(written.exponent)


@dataclasses.dataclass(frozen=True)
class Precision:
    """What a file holds of its scores. A spreadsheet saves so many digits, or so many decimals."""

    digits: int = 17
    last_place: int = -400

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Precision:
        """The finest in the file, so that one round number among long ones gets no allowance."""
        values = frame[list(_INTEGRALS)].to_numpy().ravel().tolist()
        written = [_digits(value) for value in values if value and math.isfinite(value)]
        return cls(max(n for n, _ in written), min(place for _, place in written)) if written else cls()

    def rounding(self, value: float) -> float:
        """How far the stored value may lie from the one that was saved."""
        first = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else -400
        return 0.5 * 10.0 ** max(first - self.digits + 1, self.last_place)


def _value(row: Row, name: str) -> float:
    value = row.get(name)
    return math.nan if value is None or pd.isna(value) else float(value)


def _verdict(row: Row) -> str:
    if row["status"] != "ok":
        return row["status"]
    return "safe" if _value(row, "violations") == 0 else "unsafe"


def _shown(value: float) -> str:
    return "empty" if math.isnan(value) else f"{value:.8g}"


def difference(stored: Row, runs: Sequence[Row], precision: Precision | None = None) -> str | None:
    """Why `stored` is not a row like `runs`, of which the first was not nudged; None if it is.

    With a `precision`, each score may also be off by what the file has lost of it.
    """
    alike = [run for run in runs if _verdict(run) == _verdict(stored)]
    if not alike:
        cause = f" ({runs[0]['message']})" if runs[0]["message"] else ""
        return f"stored as {_verdict(stored)}, but it is {_verdict(runs[0])}{cause}"
    if stored["status"] != "ok":
        return None
    same = _same_trajectory(stored, runs[0])
    for name, least in ABSOLUTE.items():
        claimed, relative = _value(stored, name), RELATIVE
        if same and name in _INTEGRALS and math.isfinite(claimed) and claimed:
            relative = min(RELATIVE, max(_SAME_TRAJECTORY, same, _held(claimed)))
        if precision and name not in _COUNTS:
            least = max(least, precision.rounding(claimed))
        measured = [_value(run, name) for run in runs if run["status"] == "ok"]
        if not _is_among(claimed, measured, least, relative):
            return f"{name} is stored as {_shown(claimed)}, but it is {_shown(measured[0])}"
    return None


def _held(value: float) -> float:
    """The share of a stored number that rounding to its last digit can account for."""
    return max(0.501 * 10.0 ** _digits(value)[1] / abs(value), _EXACT)


def _same_trajectory(stored: Row, run: Row) -> float:
    """If two integrals agree in every stored digit, how far that lets the third be off; else 0.

    Had rounding led to another trajectory, it would not have left two of them as they were.
    """
    agreeing = sorted(
        _held(claimed)
        for name in _INTEGRALS
        if math.isfinite(claimed := _value(stored, name))
        and _digits(claimed)[0] >= _TELLING_DIGITS
        and abs(claimed - _value(run, name)) <= _held(claimed) * abs(claimed)
    )
    # One integral can be far more sensitive than another.
    return 100 * agreeing[1] if len(agreeing) > 1 else 0.0


def _is_among(claimed: float, measured: list[float], least: float, relative: float) -> bool:
    if not math.isfinite(claimed):
        return any(str(value) == str(claimed) for value in measured)
    finite = list(filter(math.isfinite, measured))
    if not finite:
        return False
    low, high = min(finite), max(finite)
    room = max(high - low, relative * max(abs(low), abs(high)), least)
    return low - room <= claimed <= high + room


def rounding_may_explain(stored: Row, runs: Sequence[Row]) -> bool:
    """Whether more nudged runs are worth their time."""
    first = runs[0]
    if first["status"] not in ("ok", "diverged") or len(runs) > ROUND * MAX_ROUNDS:
        return False
    if _same_trajectory(stored, first):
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
