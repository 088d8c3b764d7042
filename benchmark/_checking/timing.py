"""What `verify` asks of a realtime row's times. A replay takes its lateness on trust, so these do not."""

from __future__ import annotations

import numpy as np

from benchmark._checking.verification import Row
from leaderboard.format import lateness
from leaderboard.statistics.words import duration

_FAR = 3.0  # times: one machine's speed drifts by up to half of this
_ROUNDING = 0.01  # of a stored time, which a spreadsheet may have shortened


def contradiction(row: Row, period: float) -> str | None:
    """A step that is n periods late took from n to n + 1 of them, which bounds the stored times."""
    late = np.array(lateness.of_row(row), dtype=np.float64)
    if not len(late):
        return "its lateness lists no step"
    allowed = period / lateness.slowdown(row["suite"])
    median, p99 = np.percentile(late, [50, 99])
    for name, least, width, unit in (
        ("step_us_p50", median, 1, 1e6 * allowed),
        ("step_us_p99", p99, 1, 1e6 * allowed),
        ("compute_s", late.sum(), len(late), allowed),
    ):
        low, high, digit = least * unit, (least + width) * unit, 0.001 * name.startswith("step_us")
        if not (1 - _ROUNDING) * low - digit <= row[name] <= (1 + _ROUNDING) * high + digit:
            return (
                f"its lateness contradicts {name}, which is {row[name]:.4g} and not {low:.4g} to {high:.4g}"
            )
    if str(row["deadline_misses"]) != str(count := np.count_nonzero(late)):
        return f"its lateness, with {count:,} late step(s), contradicts deadline_misses"
    return None


def other_speed(stored: Row, run: Row) -> str | None:
    there, here = stored["step_us_p50"], run.get("step_us_p50", np.nan)
    if not (here > _FAR * there or there > _FAR * here):
        return None
    return (
        f"a step takes {duration(here)} here, far from the stored time of {duration(there)}: the controller "
        f"is {'slower' if here > there else 'faster'} on this machine, and its lateness may differ"
    )
