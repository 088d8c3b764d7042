"""What a folder's rows mean for a run: which stand, and which are out of date."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmark._running.planning.plan import Plan
from benchmark._running.workers.failures import FAILED
from benchmark._running.workers.tasks import Task
from leaderboard import results
from leaderboard.format import columns
from leaderboard.trajectories import file_name

Key = tuple[Any, ...]


def keys_of(frame: pd.DataFrame) -> Iterator[Key]:
    return zip(*(frame[name].tolist() for name in results.KEY), strict=True)


class Earlier:
    """The stored rows that today's code made, and that have a result."""

    def __init__(self, plan: Plan, stored: pd.DataFrame, folder: Path) -> None:
        self._plan, self._folder = plan, folder
        self._rows = stored[plan.is_current(stored).fillna(False) & ~stored.status.isin(FAILED)]
        self._places = {key: place for place, key in enumerate(keys_of(self._rows))}
        self._statuses = self._rows.status.tolist()
        self._metrics = list(self._rows.get(columns.METRICS, [""] * len(self._rows)))

    def done(self) -> set[Key]:
        return {task.key for task in self._plan.tasks() if self._is_complete(task)}

    def _is_complete(self, task: Task) -> bool:
        if (place := self._places.get(task.key)) is None:
            return False
        versions = columns.metrics_in(self._metrics[place])
        if any(versions.get(metric.name) != metric.version for metric in task.metrics):
            return False
        if not task.keep_trajectory or self._statuses[place] == "unsupported":
            return True
        return (self._folder / file_name(task.row("ok"))).exists()

    def with_other_metrics(self, row: dict[str, Any]) -> dict[str, Any]:
        """An episode that was run again, with the same result, keeps the metrics of other runs."""
        place = self._places.get(tuple(row[name] for name in results.KEY))
        if place is None or not self._metrics[place]:
            return row
        earlier, versions = self._rows.iloc[place], columns.metrics_in(row.get(columns.METRICS, ""))
        if any(earlier[name] != row.get(name) for name in ("J_e", "effort")):
            return row
        kept = {
            name: version
            for name, version in columns.metrics_in(self._metrics[place]).items()
            if name not in versions and version != columns.METRIC_FAILED
        }
        values = {name: float(earlier[name]) for name in kept}
        return row | values | {columns.METRICS: columns.metrics_cell({**kept, **versions})}


def out_of_date(plan: Plan, frame: pd.DataFrame, folder: Path) -> Iterator[str]:
    """A warning for each kind of row that does not belong with this run's."""

    def holds(rows: pd.DataFrame) -> str:
        return f"{folder} holds {len(rows):,} row(s) of {', '.join(rows.controller.unique())}"

    if len(stale := frame[~plan.is_current(frame).fillna(True) & (frame.suite != columns.LOG_SUITE)]):
        yield (
            f"{holds(stale)} that other code made, in suites, seeds or episodes beside this run's. Run those "
            "again before you rank them"
        )
    for scenario in plan.scenarios:
        rows = frame[frame.scenario == scenario.name]
        if len(other := rows[~rows.definition.str.lower().isin(["", scenario.definition])]):
            yield (
                f"{holds(other)} on another definition of {scenario.name}, which cannot be ranked with "
                "these. Run them again, or give the edited scenario a name of its own"
            )
    for metric in plan.metrics if columns.METRICS in frame else ():
        same = (None, metric.version, columns.METRIC_FAILED)
        differs = [columns.metrics_in(cell).get(metric.name) not in same for cell in frame[columns.METRICS]]
        if any(differs):
            yield (
                f"{holds(frame.loc[differs])} whose {metric.name} is from before its code or file was "
                "edited. Run those again before you compare it"
            )
