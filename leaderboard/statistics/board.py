"""All that a leaderboard shows, gathered from results folders. It reads data and runs nobody's code."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from envs.scenarios import NAMES
from envs.suites import SUITES, spelled
from envs.utils import checks
from leaderboard import trajectories
from leaderboard.format.columns import LOG_SUITE, suite_order
from leaderboard.format.style import Style, styles
from leaderboard.format.text import short_names
from leaderboard.statistics import selection
from leaderboard.statistics.comparison import with_close_neighbours
from leaderboard.statistics.episodes import Groups
from leaderboard.statistics.merge import Merged
from leaderboard.statistics.ranking import Ranking
from leaderboard.statistics.standings import Standing, rankings_of, scored, standings

MAX_TABLE_ROWS = 5000
MAX_TABLES_AT_ONCE = 30  # with more, a document sums up each scenario's suites in one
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
class View:
    """What the user chose to see. The fields are `site.build`'s arguments, checked."""

    groups: Groups = dataclasses.field(default_factory=dict)
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by controller or group
    order: Sequence[str] = ()  # of the rows, by the names that are shown
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)  # each one's title, or ""
    formulas: Sequence[str] = ()  # the pieces of labels that are LaTeX, with their dollar signs
    plane: Sequence[int] = ()
    score_suites: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Board:
    rankings: list[Ranking]
    drawn: dict[str, list[DrawnEpisode]]  # by scenario, from its leading suite, best controller first
    styles: dict[str, Style]
    machines: dict[str, str]  # a short label for each
    record: dict[str, Any]  # run.json
    view: View

    @functools.cached_property
    def scored(self) -> list[Ranking]:
        """The tables behind the overall score."""
        chosen = self.view.score_suites
        return [ranking for ranking in scored(self.rankings) if not chosen or ranking.suite in chosen]

    @functools.cached_property
    def standings(self) -> list[Standing]:
        return standings(self.scored)

    @functools.cached_property
    def controllers(self) -> list[str]:
        """In the chosen order or their overall one, and then those that have no overall score."""
        ranked = [standing.controller for standing in self.standings]
        others = [row.controller for ranking in self.rankings for row in ranking.rows]
        return list(dict.fromkeys([*self.view.order, *ranked, *others]))

    @property
    def crowded(self) -> bool:
        return len(self.rankings) > MAX_TABLES_AT_ONCE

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
        return short_names(self.controllers, limit, {*self.view.labels.values(), *self.view.groups})

    def paper_five(self) -> Board | None:
        """The paper's scenarios in the first six suites, if the board has those and more."""
        kept = [r for r in self.scored if r.scenario in NAMES and r.suite in SUITES]
        return dataclasses.replace(self, rankings=kept) if 0 < len(kept) < len(self.scored) else None

    def safety(self, rankings: Sequence[Ranking]) -> dict[tuple[str, str], Tally]:
        """A tally for each controller and each suite that it entered, over these tables."""
        tallies = {(row.controller, ranking.suite): Tally() for ranking in rankings for row in ranking.rows}
        sizes = {row.controller: row.members for ranking in rankings for row in ranking.rows}
        for ranking in rankings:
            rows = {row.controller: row for row in ranking.rows}
            due = 0 if ranking.suite == LOG_SUITE else ranking.scoring.episodes
            for (controller, suite), tally in tallies.items():
                if suite == ranking.suite:
                    # Leaving a hard scenario out must not raise the share.
                    row = rows.get(controller)
                    tally.safe += row.safe if row else 0
                    tally.ran += row.episodes if row else 0
                    tally.not_run += row.not_run if row else due * sizes[controller]
        return tallies


def gather(merged: Merged, view: View | None = None) -> Board:
    """A controller with a label goes by it throughout, and keeps its style."""
    frame, view = merged.frame, view or View()
    size = len(frame.drop_duplicates(["scenario", "suite", "controller"]))
    if size > MAX_TABLE_ROWS:
        raise ValueError(
            f"these results have {size:,} combinations of scenario, suite and controller, and a leaderboard "
            f"holds {MAX_TABLE_ROWS:,}. Build it from fewer"
        )
    names = selection.shown_names(view.groups, frame.controller)
    shown = {controller: view.labels.get(name, name) for controller, name in names.items()}
    members = {name: [each for each in shown if shown[each] == name] for name in shown.values()}
    tables = [with_close_neighbours(table) for table in rankings_of(merged, members)]
    suites, present = spelled(view.score_suites), sorted({table.suite for table in scored(tables)})
    if suites and set(suites).isdisjoint(present):
        raise ValueError(f"nothing would be scored: {checks.unknown('suite', suites[0], present)}")
    pictured = itertools.islice(_leading(tables).values(), MAX_DRAWN_SCENARIOS)
    machines = dict.fromkeys(frame.machine[(frame.status == "ok") & (frame.suite != LOG_SUITE)].sort_values())
    return Board(
        rankings=tables,
        drawn={ranking.scenario: _drawn_episodes(merged, ranking, shown) for ranking in pictured},
        styles={view.labels.get(name, name): style for name, style in styles(names.values()).items()},
        machines={machine: f"M{number}" for number, machine in enumerate(machines, start=1)},
        record=merged.run,
        view=dataclasses.replace(view, score_suites=suites),
    )


def _leading(tables: Iterable[Ranking]) -> dict[str, Ranking]:
    """Each scenario's first suite, which is `paper` if that was run."""
    leading: dict[str, Ranking] = {}
    for ranking in tables:
        leading.setdefault(ranking.scenario, ranking)
    return leading


def _drawn_episodes(merged: Merged, ranking: Ranking, shown: Mapping[str, str]) -> list[DrawnEpisode]:
    """The published starts in `paper`. In another suite, one episode with the same draws for all.

    A group is drawn by its first member.
    """
    frame = merged.frame
    rows = frame[(frame.scenario == ranking.scenario) & (frame.suite == ranking.suite)]
    if ranking.suite == "paper":
        rows = rows[rows.episode < MAX_DRAWN_STARTS]
    else:
        rows = rows[rows.seed == rows.seed.min()]
        rows = rows[rows.episode == rows.episode.min()]
    rows = rows[rows.status.isin(["ok", "diverged"])].sort_values(["episode", "seed"])
    rows = rows.drop_duplicates(["controller", "episode"])
    rows = rows[rows.controller == rows.controller.groupby(rows.controller.map(shown)).transform("min")]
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
