"""Every figure of a leaderboard, drawn once for both its file and the page."""

from __future__ import annotations

import dataclasses

from markupsafe import Markup
from matplotlib.figure import Figure

from leaderboard.drawing import figures
from leaderboard.drawing.plots import house_style
from leaderboard.drawing.svg import Inliner, file_content
from leaderboard.format.files import slug
from leaderboard.format.text import one_line
from leaderboard.statistics.board import Board, DrawnEpisode
from leaderboard.statistics.ranking import Ranking


@dataclasses.dataclass
class Pictures:
    """One scenario's part of the page."""

    paths: dict[str, Markup] = dataclasses.field(default_factory=dict)  # by controller
    charts: list[Markup] = dataclasses.field(default_factory=list)


class Gallery:
    def __init__(self, board: Board, *, pdf: bool) -> None:
        self.files: dict[str, bytes] = {}
        self._board, self._pdf, self._inline = board, pdf, Inliner()
        with house_style():
            self._keep(figures.safety_figure(board), "safety")
            self.pictures = {
                name: self._draw(board.leading[name], runs) for name, runs in board.drawn.items()
            }

    def _keep(self, figure: Figure, name: str) -> bytes:
        for kind in ("svg", "pdf") if self._pdf else ("svg",):
            self.files[f"{name}.{kind}"] = file_content(figure, kind)
        return self.files[f"{name}.svg"]

    def _draw(self, ranking: Ranking, runs: list[DrawnEpisode]) -> Pictures:
        board, pictures = self._board, Pictures()
        stem, scenario = slug(ranking.scenario), one_line(ranking.scenario, 40)

        def add(figure: Figure | None, name: str, description: str) -> None:
            if figure is not None:
                pictures.charts.append(self._inline(self._keep(figure, f"{stem}_{name}"), description))

        add(figures.cost_figure(board, ranking), "compute", f"J_e against step time on {scenario}")
        if not runs:
            return pictures
        self._keep(figures.paths_figure(board, ranking, runs), f"{stem}_paths")
        for controller, panel in figures.path_panels(board, runs).items():
            description = f"Path of {one_line(controller)} over the unsafe regions"
            pictures.paths[controller] = self._inline(file_content(panel, "svg"), description)
        episodes = sorted({run.episode for run in runs})
        for episode in episodes:
            these = [run for run in runs if run.episode == episode]
            where = scenario if len(episodes) == 1 else f"{scenario}, start {episode}"
            where += "" if ranking.suite == "paper" else f", {ranking.suite} episode {episode}"
            add(
                figures.error_figure(board, ranking, these, where),
                f"error_{episode}",
                f"Error over time on {where}",
            )
            if these[0].trajectory.constraint_names:
                margins = figures.margin_figure(board, ranking, these, where)
                add(margins, f"margin_{episode}", f"Safety margin over time on {where}")
        return pictures
