"""Every figure of a leaderboard, drawn once for both its file and the page."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from leaderboard.drawing import figures, studies
from leaderboard.drawing.plots import house_style
from leaderboard.drawing.svg import Inliner, file_content
from leaderboard.format.columns import UNSAMPLED
from leaderboard.format.files import slug
from leaderboard.format.text import formulas_in, one_line
from leaderboard.statistics.board import Board, DrawnEpisode
from leaderboard.statistics.ranking import Ranking
from leaderboard.statistics.sweeps import overall_sweeps, sweeps

MAX_SWEEPS = 60


class Chart(NamedTuple):
    svg: Markup
    name: str  # of its files
    suites: Sequence[str]


@dataclasses.dataclass
class Pictures:
    """One scenario's part of the page."""

    paths: dict[str, Markup] = dataclasses.field(default_factory=dict)  # by controller
    charts: list[Chart] = dataclasses.field(default_factory=list)
    sweeps: list[Chart] = dataclasses.field(default_factory=list)


class Gallery:
    def __init__(self, board: Board, *, pdf: bool) -> None:
        self.files: dict[str, bytes] = {}
        self.pictures: dict[str, Pictures] = defaultdict(Pictures)
        self._board, self._pdf, self._inline = board, pdf, Inliner()
        self._formulas = set(filter(_drawable, board.view.formulas))
        with house_style():
            self._keep(figures.safety_figure(board), "safety")
            self._draw_sweeps()
            for scenario, runs in board.drawn.items():
                self._draw(board.leading[scenario], runs)
                self._draw_starts(scenario)

    def _keep(self, figure: Figure, name: str) -> bytes:
        for text in figure.findobj(Text) if self._formulas else ():
            text.set_parse_math(self._formulas.issuperset(formulas_in(text.get_text())))
        for kind in ("svg", "pdf") if self._pdf else ("svg",):
            self.files[f"{name}.{kind}"] = file_content(figure, kind)
        return self.files[f"{name}.svg"]

    def _chart(self, figure: Figure | None, scenario: str, name: str, suites: Sequence[str]) -> list[Chart]:
        if figure is None:
            return []
        name, (title, where, *_) = f"{slug(scenario)}_{name}", figure.texts
        return [
            Chart(
                self._inline(self._keep(figure, name), f"{title.get_text()}: {where.get_text()}"),
                name,
                suites,
            )
        ]

    def _draw_sweeps(self) -> None:
        found = sweeps(self._board.rankings, {label: name for name, label in self._board.view.labels.items()})
        if len(found) > MAX_SWEEPS:
            warnings.warn(f"only the first {MAX_SWEEPS} of {len(found)} sweeps are drawn", stacklevel=2)
        for sweep in found[:MAX_SWEEPS]:
            text = sweep.where if len(sweep.suites) > 1 else f"{sweep.where} {sweep.label}"
            name = self._name_of(f"{slug(sweep.scenario)}_sweep_", text)
            figure = studies.sweep_figure(self._board, sweep)
            self.pictures[sweep.scenario].sweeps += self._chart(
                figure, sweep.scenario, f"sweep_{name}", sweep.suites
            )
        for overall in overall_sweeps(self._board.rankings)[:MAX_SWEEPS]:
            figure = studies.overall_sweep_figure(self._board, overall)
            self._keep(figure, f"sweep_{self._name_of('sweep_', overall.where)}")

    def _name_of(self, prefix: str, text: str) -> str:
        """Its words, unless another figure has those."""
        name = slug("-".join(re.findall(r"[^\W_]+", text)))
        return slug(text) if f"{prefix}{name}.svg" in self.files else name

    def _draw_starts(self, scenario: str) -> None:
        """In the first suite with random starts; on a small board also wherever only some were safe."""
        tables = [t for t in self._board.rankings if t.scenario == scenario and t.suite not in UNSAMPLED]
        for table in tables[:1] if self._board.crowded else tables:
            if table is tables[0] or any(0 < row.safe < row.episodes for row in table.rows):
                figure, name = studies.starts_figure(self._board, table), f"starts_{slug(table.suite)}"
                self.pictures[scenario].charts += self._chart(figure, scenario, name, [table.suite])

    def _draw(self, ranking: Ranking, runs: list[DrawnEpisode]) -> None:
        board, pictures = self._board, self.pictures[ranking.scenario]

        def add(figure: Figure | None, name: str) -> None:
            pictures.charts += self._chart(figure, ranking.scenario, name, [ranking.suite])

        add(figures.cost_figure(board, ranking), "compute")
        if not runs:
            return
        self._keep(figures.paths_figure(board, ranking, runs), f"{slug(ranking.scenario)}_paths")
        for controller, panel in figures.path_panels(board, runs).items():
            description = f"Path of {one_line(controller)} over the unsafe regions"
            pictures.paths[controller] = self._inline(file_content(panel, "svg"), description)
        episodes = sorted({run.episode for run in runs})
        for episode in episodes:
            these = [run for run in runs if run.episode == episode]
            where = one_line(ranking.scenario, 40) + ("" if len(episodes) == 1 else f", start {episode}")
            where += "" if ranking.suite == "paper" else f", {ranking.suite} episode {episode}"
            add(figures.error_figure(board, ranking, these, where), f"error_{episode}")
            if these[0].trajectory.constraint_names:
                add(figures.margin_figure(board, ranking, these, where), f"margin_{episode}")


def _drawable(formula: str) -> bool:
    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        warnings.warn(f"Matplotlib cannot set {formula}, so the figures show it as typed", stacklevel=2)
        return False
    return True
