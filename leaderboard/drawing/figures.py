"""The leaderboard's figures. Call these inside `house_style()`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from envs.rendering.drawing import ALARM, GREY, INK, RULE, UNSAFE_FILL
from leaderboard.drawing import plots
from leaderboard.drawing._layout import BOTTOM, LEFT, TOP, chart, look_of, short_names, small_multiples
from leaderboard.format.text import one_line, wrapped
from leaderboard.statistics import words
from leaderboard.statistics.board import MAX_DRAWN_CONTROLLERS, Board, DrawnEpisode
from leaderboard.statistics.ranking import Ranking, Summary
from leaderboard.tables.contents import share_cell

_PANEL = 1.75  # inches
_HEADING_LENGTH = 12  # characters that fit over a column of the map of safety
_MAX_LINES = 4  # over each other; with more, each gets a panel
_LARGEST = 1e30  # that a logarithmic axis is asked to show
_ALL_SAFE = (0.81, 0.9, 0.96, 1.0)
_SHARE_COLOURS = LinearSegmentedColormap.from_list("share", ["#eda07f", "#fdf1e7"])


def caption(row: Summary) -> str:
    return f"{'✓' if row.all_safe else '✗'} {words.verdict(row)}"


def _plain(value: float, _: Any = None) -> str:
    return f"{value:g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def _logarithmic(axis: Any, low: float, high: float) -> None:
    """Ticks at plain numbers, however many decades there are between `low` and `high`."""
    decades = math.log10(high / low)
    subs = (1.0,) if decades > 2.5 else (1.0, 3.0) if decades > 1.5 else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=7) if decades > 1 else ticker.MaxNLocator(5))
    axis.set_major_formatter(_plain)
    axis.set_minor_locator(ticker.NullLocator())


def _over_time(
    board: Board, ranking: Ranking, runs: list[DrawnEpisode], title: str, quantity: str, label: str
) -> tuple[Figure, list[Axes]]:
    """A few runs share their axes. Of more, each has a panel."""
    rows = {row.controller: row for row in ranking.rows}
    drawn = [rows[run.controller] for run in runs]
    series = [plots.thin_series(run.trajectory.time, getattr(run.trajectory, quantity)) for run in runs]
    time_label = runs[0].trajectory.scene.time_label
    if len(runs) <= _MAX_LINES:
        figure, axes = chart(board, title, drawn, lines=True)
        for place, (row, (time, values)) in enumerate(zip(drawn, series, strict=True)):
            # Each line has its few markers at other times, so that they do not pile up.
            marked = np.searchsorted(time, time[-1] * (np.arange(3) + (place + 0.5) / len(runs)) / 3)
            look = look_of(board, row, lines=True)
            axes.plot(time, values, markevery=marked.tolist(), zorder=2.4 - 0.01 * place, **look)
        axes.set(xlabel=time_label, ylabel=label)
        panels = [axes]
    else:
        figure, panels = small_multiples(board, title, drawn, (time_label, label))
        for axes, row, line in zip(panels, drawn, series, strict=True):
            if row is not drawn[0]:
                axes.plot(*series[0], color=RULE, linewidth=0.8)
            look = look_of(board, row, lines=True)
            axes.plot(*line, color=look["color"], gid=look["gid"], linewidth=1)
    end = max(max(run.trajectory.time[-1], run.trajectory.dt) for run in runs)
    for axes in panels:
        axes.locator_params("x", nbins=6 if len(panels) == 1 else 3, steps=[1, 2, 5, 10])
        axes.set_xlim(0, end)
    return figure, panels


def _extent(runs: list[DrawnEpisode], quantity: str) -> tuple[float, float]:
    """The least value up to zero, and a positive greatest one that a diverged run cannot blow up."""
    series = [np.nan_to_num(getattr(run.trajectory, quantity), posinf=0, neginf=0) for run in runs]
    peaks = [peak for values in series if (peak := float(values.max())) > 0] or [1.0]
    typical = float(np.quantile(peaks, 0.5, method="lower"))
    return min(0.0, *(float(values.min()) for values in series)), min(max(peaks), 100 * typical)


def error_figure(board: Board, ranking: Ranking, runs: list[DrawnEpisode], where: str) -> Figure:
    figure, panels = _over_time(
        board, ranking, runs, f"Tracking error: {where}", "error", "norm of the error"
    )
    _, high = _extent(runs, "error")
    linear = _linear_near_zero(panels, high, decades=3)
    for axes in panels:
        axes.set_ylim(-0.15 * linear, 1.4 * high)
    return figure


def _linear_near_zero(panels: list[Axes], high: float, decades: int) -> float:
    """Logarithmic axes that still reach zero. Returns the size below which they are linear."""
    top = 10.0 ** math.floor(math.log10(high))
    linear = top / 10**decades
    for axes in panels:
        axes.set_yscale("symlog", linthresh=linear, linscale=0.7)
        if len(panels) > 1:
            axes.yaxis.set_major_locator(
                ticker.FixedLocator([-top, 0, top / 100, top] if decades > 2 else [-top, 0, top])
            )
        axes.yaxis.set_major_formatter(_plain)
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    return linear


def margin_figure(board: Board, ranking: Ranking, runs: list[DrawnEpisode], where: str) -> Figure:
    title = f"Safety margin: {where}"
    figure, panels = _over_time(board, ranking, runs, title, "margin", "smallest constraint value")
    least, high = _extent(runs, "margin")
    linear = _linear_near_zero(panels, high, decades=2)
    low = max(min(4 * least, -linear), -30 * high)
    for axes in panels:
        axes.set_ylim(low, 1.5 * high)
        axes.axhspan(low, 0, zorder=0.4, **UNSAFE_FILL)
        axes.axhline(0, color=ALARM, linewidth=0.8, zorder=1)
    axes = panels[0]
    axes.text(0.99, 0.02, "unsafe", color=ALARM, size=7, ha="right", va="bottom", transform=axes.transAxes)
    return figure


def cost_figure(board: Board, ranking: Ranking) -> Figure | None:
    """J_e against the time of a step, from the median out to the 99th percentile."""
    rows = [row for row in ranking.rows if 0 < row.J_e < _LARGEST and 0 < row.step_us_p50 < _LARGEST]
    if not (rows := rows[:MAX_DRAWN_CONTROLLERS]):
        return None
    where = one_line(ranking.scenario, 40) + ("" if ranking.suite == "paper" else f", {ranking.suite}")
    figure, axes = chart(board, f"Tracking against compute: {where}", rows, lines=False)
    slowest = [
        row.step_us_p99 if row.step_us_p50 < row.step_us_p99 < _LARGEST else row.step_us_p50 for row in rows
    ]
    for row, p99 in zip(rows, slowest, strict=True):
        look: dict[str, Any] = look_of(board, row, lines=False) | {
            "linestyle": "-",
            "linewidth": 0.8,
            "markeredgewidth": 1.2,
        }
        axes.plot([row.step_us_p50, p99], [row.J_e, row.J_e], markevery=[0], **look)
    across = (min(row.step_us_p50 for row in rows) / 1.5, max(slowest) * 1.5)
    up = (min(row.J_e for row in rows) / 1.25, max(row.J_e for row in rows) * 1.35)
    axes.set(xscale="log", yscale="log", xlim=across, ylim=up, ylabel="integrated error Jₑ")
    axes.set_xlabel("µs a step, p50 to p99   (hollow, ✗: not always safe)", size=8)
    _logarithmic(axes.xaxis, *across)
    _logarithmic(axes.yaxis, *up)
    if len(ranking.machines) > 1:
        note = "different machines: times are not comparable"
        axes.text(1, 1, note, color=ALARM, size=7.5, ha="right", va="top", transform=axes.transAxes)
    return figure


def _draw_panel(axes: Axes, board: Board, runs: list[DrawnEpisode], controller: str, limits: Any) -> None:
    # Its own run if that is whole, because an angle's target is drawn on the turn that the plant is on.
    whole = max(runs, key=lambda run: (len(run.trajectory.outputs), run.controller == controller))
    plots.draw_backdrop(axes, whole.trajectory, limits)
    for run in runs:
        if run.controller == controller:
            plots.draw_path(axes, run.trajectory, board.styles[controller]._replace(dash="-"))
    axes.set(xlabel="", ylabel="")


def _shape(runs: list[DrawnEpisode], limits: Any) -> float:
    """A panel's height over its width."""
    left, right, bottom, top = limits
    return (
        float(np.clip((top - bottom) / (right - left), 0.4, 1.5))
        if runs[0].trajectory.scene.equal_axes
        else 0.75
    )


def path_panels(board: Board, runs: list[DrawnEpisode]) -> dict[str, Figure]:
    """One bare figure for each controller, for a page that arranges them to fit the screen."""
    limits = plots.view(run.trajectory for run in runs)
    panels = {}
    for controller in dict.fromkeys(run.controller for run in runs):
        panels[controller] = Figure((_PANEL, _PANEL * _shape(runs, limits)))
        axes = panels[controller].add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        _draw_panel(axes, board, runs, controller, limits)
    return panels


def paths_figure(board: Board, ranking: Ranking, runs: list[DrawnEpisode]) -> Figure:
    """The same panels in a grid, with their axes."""
    drawn = {run.controller for run in runs}
    rows, names = [row for row in ranking.rows if row.controller in drawn], short_names(board)
    limits, scene = plots.view(run.trajectory for run in runs), runs[0].trajectory.scene
    columns = len(rows) if len(rows) <= 4 else 3 if len(rows) in (5, 6, 9) else 4
    lines, tall = math.ceil(len(rows) / columns), _PANEL * _shape(runs, limits)
    size = (
        LEFT + columns * (_PANEL + 0.12),
        BOTTOM + lines * (tall + 0.42) + (TOP if ranking.suite != "paper" else 0),
    )
    figure = Figure(size)
    if ranking.suite != "paper":
        note = f"{ranking.suite} episode {runs[0].episode}; scores over all"
        figure.text(0.02, 1 - 0.18 / size[1], note, size=8, color=GREY)
    for place, row in enumerate(rows):
        line, column = divmod(place, columns)
        box = (LEFT + column * (_PANEL + 0.12), BOTTOM + (lines - 1 - line) * (tall + 0.42), _PANEL, tall)
        axes = figure.add_axes(tuple(np.divide(box, size * 2)))
        _draw_panel(axes, board, runs, row.controller, limits)
        for axis, label, shown in zip(
            (axes.xaxis, axes.yaxis),
            scene.labels,
            (place + columns >= len(rows) and line == lines - 1, column == 0),
            strict=True,
        ):
            axis.set_major_locator(
                ticker.MaxNLocator(4, steps=[1, 2, 5, 10]) if shown else ticker.NullLocator()
            )
            axis.set_label_text(label if shown else "")
        axes.set_title(
            names[row.controller], size=8 if len(names[row.controller]) < 24 else 7, weight="bold", pad=15
        )
        score = f"{caption(row)}, Jₑ {words.number(row.J_e, 3)}"
        above: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 4), "textcoords": "offset points"}
        axes.annotate(score, (0, 1), size=8, color=GREY if row.all_safe else ALARM, **above)
    return figure


def safety_figure(board: Board) -> Figure:
    """The share of safe episodes by controller and suite."""
    counts, suites, names = board.safety(), board.suites, short_names(board)
    controllers = board.controllers[: 2 * MAX_DRAWN_CONTROLLERS]
    left = 0.25 + 0.075 * max(len(names[controller]) for controller in controllers)
    headings = [wrapped(suite, _HEADING_LENGTH) for suite in suites]
    gaps = any(tally.not_run for tally in counts.values())
    box = (left, 0.26 if gaps else 0.08, 0.78 * len(suites), 0.27 * len(controllers))
    size = (max(left + box[2] + 0.08, 3.0), box[1] + box[3] + 0.44 + 0.14 * max(map(len, headings)))
    figure = Figure(size)
    figure.text(
        0.08 / size[0], 1 - 0.2 / size[1], "Safe episodes, over all scenarios", weight="bold", size=9.5
    )
    axes = figure.add_axes(tuple(np.divide(box, size * 2)))
    if gaps:
        figure.text(
            0.08 / size[0], 0.08 / size[1], "* what was not run counts as not safe", size=8, color=GREY
        )
    colours = np.ones((len(controllers), len(suites), 4))
    for line, controller in enumerate(controllers):
        axes.text(-0.1, line + 0.5, names[controller], ha="right", va="center", size=8.5)
        for column, suite in enumerate(suites):
            tally = counts.get((controller, suite))
            cell = share_cell(tally)
            text = cell.text + ("*" if tally and tally.not_run else "")
            if tally:
                colours[line, column] = _ALL_SAFE if cell.tone == "good" else _SHARE_COLOURS(cell.value)
            axes.text(column + 0.5, line + 0.5, text, ha="center", va="center", size=8, color=INK)
    for column, lines in enumerate(headings):
        axes.text(column + 0.5, -0.25, "\n".join(lines), ha="center", size=8.5)
    axes.pcolormesh(colours, edgecolors="white", linewidth=1.5)
    axes.invert_yaxis()
    axes.set_axis_off()
    return figure
