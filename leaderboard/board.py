"""All that a leaderboard shows, gathered from results folders. It reads data and runs nobody's code."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Iterable
from typing import Any

from envs.suites import SUITES
from leaderboard import _best_known, trajectories
from leaderboard._style import Style, styles
from leaderboard.merge import Merged
from leaderboard.ranking import Ranking, Standing, overall, rankings

MAX_TABLE_ROWS = 5000
MAX_DRAWN_SCENARIOS = 12
MAX_DRAWN_CONTROLLERS = 24
MAX_DRAWN_STARTS = 3


@dataclasses.dataclass(frozen=True)
class Run:
    """A drawn episode."""

    controller: str
    episode: int
    file_name: str
    trajectory: trajectories.Trajectory


@dataclasses.dataclass(frozen=True)
class Board:
    rankings: list[Ranking]
    standings: list[Standing]
    runs: dict[str, list[Run]]  # by scenario, from its leading suite, best controller first
    styles: dict[str, Style]
    machines: dict[str, str]  # a short label for each
    record: dict[str, Any]  # run.json

    @property
    def controllers(self) -> list[str]:
        return [standing.controller for standing in self.standings]

    @property
    def suites(self) -> list[str]:
        return [suite for suite in SUITES if any(ranking.suite == suite for ranking in self.rankings)]

    @property
    def leading(self) -> dict[str, Ranking]:
        return _leading(self.rankings)

    @property
    def episodes(self) -> int:
        return sum(standing.episodes for standing in self.standings)

    def safety(self, scenario: str | None = None) -> dict[tuple[str, str], tuple[int, int]]:
        """(controller, suite): its safe episodes and all that were due, on one scenario or over all."""
        counts: dict[tuple[str, str], tuple[int, int]] = {}
        for ranking in self.rankings:
            if scenario in (None, ranking.scenario):
                for row in ranking.rows:
                    safe, due = counts.get((row.controller, ranking.suite), (0, 0))
                    counts[row.controller, ranking.suite] = safe + row.safe, due + row.episodes + row.not_run
        # Over all scenarios, leaving a hard one out must not raise the share.
        for ranking in self.rankings if scenario is None else ():
            fewest = min(row.episodes + row.not_run for row in ranking.rows)
            for name in set(self.controllers) - {row.controller for row in ranking.rows}:
                if (key := (name, ranking.suite)) in counts:
                    counts[key] = counts[key][0], counts[key][1] + fewest
        return counts


def gather(merged: Merged) -> Board:
    frame = merged.frame
    size = len(frame.drop_duplicates(["scenario", "suite", "controller"]))
    if size > MAX_TABLE_ROWS:
        raise ValueError(
            f"these results have {size:,} combinations of scenario, suite and controller, and a leaderboard "
            f"holds {MAX_TABLE_ROWS:,}. Build it from fewer"
        )
    tables = rankings(frame, _best_known.load(file.parent for file in merged.files))
    drawn = itertools.islice(_leading(tables).values(), MAX_DRAWN_SCENARIOS)
    machines = dict.fromkeys(frame.machine[frame.status == "ok"].sort_values())
    return Board(
        rankings=tables,
        standings=overall(tables),
        runs={ranking.scenario: _runs(merged, ranking) for ranking in drawn},
        styles=styles(frame.controller.unique()),
        machines={machine: f"M{number}" for number, machine in enumerate(machines, start=1)},
        record=merged.run,
    )


def _leading(tables: Iterable[Ranking]) -> dict[str, Ranking]:
    """Each scenario's first suite, which is `paper` if that was run."""
    leading: dict[str, Ranking] = {}
    for ranking in tables:
        leading.setdefault(ranking.scenario, ranking)
    return leading


def _runs(merged: Merged, ranking: Ranking) -> list[Run]:
    """The published starts in `paper`. In another suite, one episode with the same draws for all."""
    frame = merged.frame
    rows = frame[(frame.scenario == ranking.scenario) & (frame.suite == ranking.suite)]
    if ranking.suite == "paper":
        rows = rows[rows.episode < MAX_DRAWN_STARTS]
    else:
        rows = rows[rows.seed == rows.seed.min()]
        rows = rows[rows.episode == rows.episode.min()]
    rows = rows[rows.status.isin(["ok", "diverged"])].sort_values(["episode", "seed"])
    rows = rows.drop_duplicates(["controller", "episode"])
    runs = []
    for summary in ranking.rows[:MAX_DRAWN_CONTROLLERS]:
        for index, row in rows[rows.controller == summary.controller].iterrows():
            name = trajectories.file_name(row)
            try:
                runs.append(
                    Run(row.controller, row.episode, name, trajectories.load(merged.folder_of(index) / name))
                )
            except FileNotFoundError:
                continue  # the page says how many paths are missing
            except ValueError as error:
                warnings.warn(f"{error}. It is not drawn", stacklevel=2)
    return runs
