"""All that a leaderboard shows, gathered from results folders. It reads data and runs nobody's code."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from envs.scenarios import NAMES
from envs.suites import SUITES
from leaderboard import best_known, trajectories
from leaderboard.format.columns import LOG_SUITE, suite_order
from leaderboard.format.style import Style, styles
from leaderboard.format.text import short_names
from leaderboard.statistics import consistency
from leaderboard.statistics.comparison import with_close_neighbours
from leaderboard.statistics.merge import Merged
from leaderboard.statistics.ranking import Ranking, Standing, by_table, overall, rankings, simulated

MAX_TABLE_ROWS = 5000
MAX_DRAWN_SCENARIOS = 12
MAX_DRAWN_CONTROLLERS = 24
MAX_DRAWN_STARTS = 3


@dataclasses.dataclass(frozen=True)
class DrawnEpisode:
    controller: str
    episode: int
    file_name: str
    trajectory: trajectories.Trajectory


@dataclasses.dataclass
class Tally:
    safe: int = 0
    ran: int = 0
    not_run: int = 0

    @property
    def due(self) -> int:
        return self.ran + self.not_run


@dataclasses.dataclass(frozen=True)
class Board:
    rankings: list[Ranking]
    standings: list[Standing]
    drawn: dict[str, list[DrawnEpisode]]  # by scenario, from its leading suite, best controller first
    styles: dict[str, Style]
    machines: dict[str, str]  # a short label for each
    record: dict[str, Any]  # run.json
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)  # what the rest calls a controller

    @functools.cached_property
    def controllers(self) -> list[str]:
        """In their overall order, and then those that have only logs."""
        ranked = [standing.controller for standing in self.standings]
        logged = [row.controller for r in self.rankings if r.suite == LOG_SUITE for row in r.rows]
        return list(dict.fromkeys(ranked + logged))

    @property
    def simulated(self) -> list[Ranking]:
        return simulated(self.rankings)

    @functools.cached_property
    def suites(self) -> list[str]:
        return sorted({ranking.suite for ranking in self.rankings}, key=suite_order)

    @property
    def leading(self) -> dict[str, Ranking]:
        return _leading(self.rankings)

    @property
    def episodes(self) -> int:
        return sum(row.episodes for ranking in self.rankings for row in ranking.rows)

    def short_names(self, limit: int) -> dict[str, str]:
        return short_names(self.controllers, limit, set(self.labels.values()))

    def paper_five(self) -> Board | None:
        """The paper's scenarios in the first six suites, if the board has those and more."""
        kept = [r for r in self.rankings if r.scenario in NAMES and r.suite in SUITES]
        if not 0 < len(kept) < len(self.simulated):
            return None
        return dataclasses.replace(self, rankings=kept, standings=overall(kept))

    def safety(self, scenario: str | None = None) -> dict[tuple[str, str], Tally]:
        """A tally for each controller and each suite that it entered, on one scenario or over all."""
        chosen = [ranking for ranking in self.rankings if scenario in (None, ranking.scenario)]
        tallies = {(row.controller, ranking.suite): Tally() for ranking in chosen for row in ranking.rows}
        for ranking in chosen:
            rows = {row.controller: row for row in ranking.rows}
            fewest = 0 if ranking.suite == LOG_SUITE else min(r.episodes + r.not_run for r in ranking.rows)
            for (controller, suite), tally in tallies.items():
                if suite == ranking.suite:
                    # Leaving a hard scenario out must not raise the share.
                    row = rows.get(controller)
                    tally.safe += row.safe if row else 0
                    tally.ran += row.episodes if row else 0
                    tally.not_run += row.not_run if row else fewest
        return tallies


def gather(merged: Merged, labels: Mapping[str, str] | None = None) -> Board:
    """With `labels`, each of those controllers goes by its label throughout, and keeps its style."""
    shown = {name: (labels or {}).get(name, name) for name in merged.frame.controller.unique()}
    frame = merged.frame.assign(controller=merged.frame.controller.map(shown))
    size = len(frame.drop_duplicates(["scenario", "suite", "controller"]))
    if size > MAX_TABLE_ROWS:
        raise ValueError(
            f"these results have {size:,} combinations of scenario, suite and controller, and a leaderboard "
            f"holds {MAX_TABLE_ROWS:,}. Build it from fewer"
        )
    tables = rankings(
        frame, best_known.load((file.parent for file in merged.files), consistency.definitions(frame))
    )
    entries = by_table(frame)
    tables = [with_close_neighbours(table, entries[table.scenario, table.suite]) for table in tables]
    pictured = itertools.islice(_leading(tables).values(), MAX_DRAWN_SCENARIOS)
    machines = dict.fromkeys(frame.machine[(frame.status == "ok") & (frame.suite != LOG_SUITE)].sort_values())
    return Board(
        rankings=tables,
        standings=overall(tables),
        drawn={ranking.scenario: _drawn_episodes(merged, ranking, shown) for ranking in pictured},
        styles={shown[name]: style for name, style in styles(shown).items()},
        machines={machine: f"M{number}" for number, machine in enumerate(machines, start=1)},
        record=merged.run,
        labels=dict(labels or {}),
    )


def _leading(tables: Iterable[Ranking]) -> dict[str, Ranking]:
    """Each scenario's first suite, which is `paper` if that was run."""
    leading: dict[str, Ranking] = {}
    for ranking in tables:
        leading.setdefault(ranking.scenario, ranking)
    return leading


def _drawn_episodes(merged: Merged, ranking: Ranking, shown: Mapping[str, str]) -> list[DrawnEpisode]:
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
        for index, row in rows[rows.controller.map(shown) == summary.controller].iterrows():
            name = trajectories.file_name(row)
            try:
                trajectory = trajectories.load(merged.folder_of(index) / name)
                runs.append(DrawnEpisode(summary.controller, row.episode, name, trajectory))
            except FileNotFoundError:
                continue  # the page says how many paths are missing
            except ValueError as error:
                warnings.warn(f"{error}. It is not drawn", stacklevel=2)
    return runs
