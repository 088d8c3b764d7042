"""What the `warnings` column can say, and what to try for each."""

from __future__ import annotations

from collections.abc import Iterable

NO_BETTER_THAN_IDLE = "tracks no better than the idle input"
FALLS_BACK = "falls back on many steps"
OVERRULED = "overruled by the shield nearly throughout"
RUNS_AWAY = "runs far away"
NO_BACKUP = "the shield has no safe backup"
LEFT_THE_MODEL = "the plant left the model and its bounds"
SHIELD_COSTS = "the shield costs most of the tracking"
NO_SAFE_DESIGN = "no rehearsed design was safe"
FAR_BEHIND = "tracks several times worse than a safe run"
STALLS = "stalls short of a safe target"
CYCLES = "cycles without settling"
STAYS_OFF = "stays far from a safe target"
SOLVE_FAILED = "a solve failed"
BUSY = "timed on a busy machine"
# Those of a log.
GAPS = "the log has gaps"
COARSE = "the log is sampled too coarsely"
NEAR_MISS = "may be unsafe between samples"
OTHER_UNITS = "the log may be in other units"
OTHER_START = "the log starts elsewhere"
OVER_LIMITS = "the log's inputs exceed the limits"
LONGER = "the log is longer than the episode"
UNSAFE_LATER = "unsafe after the episode's end"

WHAT_TO_TRY = {
    NO_BETTER_THAN_IDLE: "Look at the inputs with `play`, and at the weights and sizes with `describe`.",
    FALLS_BACK: "The score is mostly the fallback's. Check the design with `describe`, or try `tune`.",
    OVERRULED: "The score is mostly the backup's. Run it without +shield, or give the shield a backup.",
    RUNS_AWAY: "Check the feedback's sign and gain with `play`, and try a shorter period.",
    NO_BACKUP: "Safety is not guaranteed. Give one with +shield[backup=file.py:function].",
    LEFT_THE_MODEL: "The shield allowed for what it saw, but proves nothing. `fit` can set model_error.",
    SHIELD_COSTS: "This episode is safe without it. Give it a backup, a lookahead or tighter bounds.",
    NO_SAFE_DESIGN: "It is the least unsafe one. See `describe`, and try +shield or `tune`.",
    FAR_BEHIND: "The method or its design may not suit this plant. Try `tune` before you report it.",
    STALLS: "See where with `play`. If an obstacle is in the way, a planner (nmpc, mppi) can go round it.",
    CYCLES: "Look at the inputs with `play`, and try a lower gain or a shorter period.",
    STAYS_OFF: "Look at the error with `play`. `optimum` shows whether the plant can do better.",
    SOLVE_FAILED: "Each row's warning says when and why. `describe` checks the method's conditions.",
    BUSY: "Its steps may have been slower for it. Run it again with --fresh when the machine is idle.",
    GAPS: "Nothing is known about them. The row's message has the longest.",
    COARSE: "Its J_e depends on the interpolation. Log more often.",
    NEAR_MISS: "The samples cannot settle it. Log more often.",
    OTHER_UNITS: "Check the units, the time and --map against the row's message.",
    OTHER_START: "Its J_e is not comparable. Cut the log to the run, or change x0.",
    OVER_LIMITS: "Check their units, and log them after the limits.",
    LONGER: "Check that the run begins at its first sample.",
    UNSAFE_LATER: "That is not in the score. To count it, lengthen the scenario.",
}


def join(warnings: Iterable[str]) -> str:
    """A row's cell. A warning that is not in `WHAT_TO_TRY` is shown too, without advice."""
    return "; ".join(warnings)


def split(cell: str) -> list[str]:
    """A cell's warnings. Those of `WHAT_TO_TRY` come without the details that may follow a colon."""
    warnings = [warning for part in cell.split(";") if (warning := " ".join(part.split()))]
    return [kind if (kind := warning.partition(": ")[0]) in WHAT_TO_TRY else warning for warning in warnings]
