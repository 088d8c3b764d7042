"""Whether a row of the suite `log` is what its file gives."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from benchmark._checking.verification import Precision, Row, difference
from benchmark._logs import archive
from benchmark._logs.scoring import score_log
from benchmark._running.workers.scoring import true_scenario
from benchmark._running.workers.tasks import ScenarioSource
from leaderboard.format import advice

_TIMINGS = ("setup_s", "reset_s", "compute_s", "step_us_p50", "step_us_p99", "deadline_misses")


def log_problem(row: Row, scenario: ScenarioSource, folder: Path, precision: Precision) -> str | None:
    if row["env_id"].lower() != scenario.env_id.lower() or row["definition"].lower() != scenario.definition:
        return "the scenario has changed since"
    if timed := [name for name in _TIMINGS if not pd.isna(row[name])]:
        return f"a log has no compute time, but {timed[0]} is stored"
    try:
        kept = archive.find(folder, row["draw"])
        for file in (kept.copy, *filter(Path.is_file, [kept.original])):
            if archive.draw_of(file, kept.mapping) != row["draw"].lower():
                return f"{file} has changed since it was scored"
        scores = score_log(kept.copy, true_scenario(scenario, "paper"), kept.mapping, "").scores
    except (ValueError, OSError) as error:
        return str(error)
    if dropped := set(advice.split(scores["warnings"])) - set(advice.split(row["warnings"].lower())):
        return f"its warning is missing: {advice.join(sorted(dropped))}"
    return difference(row, [scores], precision)
