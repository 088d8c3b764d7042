"""What the `warnings` column can say, and what to try for each."""

from __future__ import annotations

from collections.abc import Iterable

NO_BETTER_THAN_IDLE = "tracks no better than the idle input"
FALLS_BACK = "falls back on many steps"
OVERRULED = "overruled by the shield nearly throughout"
RUNS_AWAY = "runs far away"
NO_BACKUP = "the shield has no safe backup"

WHAT_TO_TRY = {
    NO_BETTER_THAN_IDLE: "Look at the inputs with `play`, and at the weights and sizes with `describe`.",
    FALLS_BACK: "The score is mostly the fallback's. Check the design with `describe`, or try `tune`.",
    OVERRULED: "The score is mostly the backup's. Run it without +shield, or give the shield a backup.",
    RUNS_AWAY: "Check the feedback's sign and gain with `play`, and try a shorter period.",
    NO_BACKUP: "Safety is not guaranteed. Give one with +shield[backup=file.py:function].",
}


def join(warnings: Iterable[str]) -> str:
    """A row's cell. A warning that is not in `WHAT_TO_TRY` is shown too, without advice."""
    return "; ".join(warnings)


def split(cell: str) -> list[str]:
    return [warning for part in cell.split(";") if (warning := " ".join(part.split()))]
