"""The leaderboard's figures. Call these inside `house_style()`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from envs.rendering.drawing import ALARM, INK, RULE, UNSAFE_FILL, sketch_key
from leaderboard.drawing import _layout as layout
from leaderboard.drawing import plots
from leaderboard.drawing._layout import FONT, LARGEST, look_of, name_of
from leaderboard.format.text import one_line, wrapped
from leaderboard.statistics import words
from leaderboard.statistics.board import MAX_DRAWN_CONTROLLERS, Board, DrawnEpisode
from leaderboard.statistics.ranking import Ranking, Summary
from leaderboard.tables.contents import share_cell

_PANEL, _PANEL_MARGIN = 1.6, 0.4  # inches
_CELL = 0.46  # of the map of safety, in inches
_MAX_LINES = 4  # over each other; with more, each gets a panel
_ALL_SAFE = (0.81, 0.9, 0.96, 1.0)
_SHARE_COLOURS = LinearSegmentedColormap.from_list("share", ["#eda07f", "#fdf1e7"])


def caption(row: Summary) -> str:
    return f"{'✓' if row.all_safe else '✗'} {words.verdict(row)}"


def _unsafe_key(rows: list[Summary]) -> str:
    return "" if all(row.all_safe for row in rows) else "✗: not always safe"


def _over_time(
    board: Board,
    ranking: Ranking,
    runs: list[DrawnEpisode],
    title: str,
    where: str,
    quantity: str,
    label: str,
) -> tuple[Figure, list[Axes]]:
    """A few runs share their axes. Of more, each has a panel."""
    rows = {row.controller: row for row in ranking.rows}
    drawn = [rows[run.controller] for run in runs]
    series = [plots.thin_series(run.trajectory.time, getattr(run.trajectory, quantity)) for run in runs]
    time_label = runs[0].trajectory.scene.time_label
    names, unsafe = [name_of(board, row) for row in drawn], _unsafe_key(drawn)
    if len(runs) <= _MAX_LINES:
        looks = [look_of(board, row.controller, filled=row.all_safe) for row in drawn]
        figure, panels = layout.chart(title, where, dict(zip(names, looks, strict=True)), key=unsafe)
        axes = panels[0]
        for place, (look, (time, values)) in enumerate(zip(looks, series, strict=True)):
            # Each line has its few markers at other times, so that they do not pile up.
            marked = np.searchsorted(time, time[-1] * (np.arange(3) + (place + 0.5) / len(runs)) / 3)
            axes.plot(time, values, markevery=marked.tolist(), zorder=2.4 - 0.01 * place, **look)
        axes.set(xlabel=time_label, ylabel=label)
    else:
        key = "; ".join(filter(None, (f"grey: {names[0]}", unsafe)))
        figure, panels = layout.small_multiples(title, where, names, (time_label, label), key, shape=0.65)
        for axes, row, line in zip(panels, drawn, series, strict=True):
            if row is not drawn[0]:
                axes.plot(*series[0], color=RULE, linewidth=0.8)
            look = look_of(board, row.controller)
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
    figure, panels = _over_time(board, ranking, runs, "Tracking error", where, "error", "norm of the error")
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
        axes.yaxis.set_major_formatter(layout.plain)
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    return linear


def margin_figure(board: Board, ranking: Ranking, runs: list[DrawnEpisode], where: str) -> Figure:
    figure, panels = _over_time(
        board, ranking, runs, "Safety margin", where, "margin", "smallest constraint value"
    )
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
    rows = [row for row in ranking.rows if 0 < row.J_e < LARGEST and 0 < row.step_us_p50 < LARGEST]
    if not (rows := rows[:MAX_DRAWN_CONTROLLERS]):
        return None
    where = one_line(ranking.scenario, 40) + ("" if ranking.suite == "paper" else f", {ranking.suite}")
    looks = {name_of(board, row): look_of(board, row.controller, filled=row.all_safe) for row in rows}
    looks = {
        name: look | {"linestyle": "", "markersize": 1.4 * look["markersize"]} for name, look in looks.items()
    }
    key = _unsafe_key(rows) and f"hollow, {_unsafe_key(rows)}"
    figure, (axes,) = layout.chart("Tracking against compute", where, looks, key=key)
    slowest = [
        row.step_us_p99 if row.step_us_p50 < row.step_us_p99 < LARGEST else row.step_us_p50 for row in rows
    ]
    for row, p99, look in zip(rows, slowest, looks.values(), strict=True):
        look = look | {"linestyle": "-", "linewidth": 0.8}
        axes.plot([row.step_us_p50, p99], [row.J_e, row.J_e], markevery=[0], **look)
    across = (min(row.step_us_p50 for row in rows) / 1.5, max(slowest) * 1.5)
    up = (min(row.J_e for row in rows) / 1.25, max(row.J_e for row in rows) * 1.35)
    axes.set(xscale="log", yscale="log", xlim=across, ylim=up, ylabel="integrated error Jₑ")
    axes.set_xlabel("time of a step (µs), from p50 to p99")
    layout.logarithmic(axes.xaxis, *across)
    layout.logarithmic(axes.yaxis, *up)
    if len(ranking.machines) > 1:
        note = "different machines: times are not comparable"
        axes.text(1, 1, note, color=ALARM, size=FONT, ha="right", va="top", transform=axes.transAxes)
    return figure


def _draw_panel(axes: Axes, board: Board, runs: list[DrawnEpisode], controller: str, limits: Any) -> None:
    # Its own run if that is whole, because an angle's target is drawn on the turn that the plant is on.
    whole = max(runs, key=lambda run: (len(run.trajectory.outputs), run.controller == controller))
    plots.draw_backdrop(axes, whole.trajectory, limits)
    for run in runs:
        if run.controller == controller:
            plots.draw_path(axes, run.trajectory, board.styles[controller]._replace(dash="-"))


def _shape(runs: list[DrawnEpisode], limits: Any) -> float:
    """A panel's height over its width."""
    left, right, bottom, top = limits
    return (
        float(np.clip((top - bottom) / (right - left), 0.4, 1.5))
        if runs[0].trajectory.scene.equal_axes
        else 0.75
    )


def path_panels(board: Board, runs: list[DrawnEpisode]) -> dict[str, Figure]:
    """One figure for each controller, for a page that arranges them to fit the screen."""
    limits = plots.view(run.trajectory for run in runs)
    panels, tall, margin = {}, _PANEL * _shape(runs, limits), _PANEL_MARGIN
    for controller in dict.fromkeys(run.controller for run in runs):
        panels[controller] = Figure((_PANEL + margin + 0.16, tall + margin))
        axes = layout.add_axes(panels[controller], margin + 0.08, margin - 0.04, _PANEL, tall)
        _draw_panel(axes, board, runs, controller, limits)
        layout.few_ticks(axes)
    return panels


def paths_figure(board: Board, ranking: Ranking, runs: list[DrawnEpisode]) -> Figure:
    """The same panels in a grid."""
    drawn = {run.controller for run in runs}
    rows, names = (
        [row for row in ranking.rows if row.controller in drawn],
        board.short_names(layout.LABEL_LENGTH),
    )
    limits, scene = plots.view(run.trajectory for run in runs), runs[0].trajectory.scene
    where = one_line(ranking.scenario, 40)
    where += (
        "" if ranking.suite == "paper" else f", {ranking.suite} episode {runs[0].episode}; scores over all"
    )
    headings = [f"{names[row.controller]}\n{caption(row)[0]} Jₑ {words.number(row.J_e, 3)}" for row in rows]
    key = (
        "○ start; dashes or +: reference; ×: a violation begins\n✗: not always safe"
        + "; hatched: unsafe" * bool(scene.unsafe or scene.encounter)
    )
    key += sketch_key(scene) and f"\n{sketch_key(scene)}"
    figure, panels = layout.small_multiples("Paths", where, headings, scene.labels, key, _shape(runs, limits))
    for axes, row in zip(panels, rows, strict=True):
        _draw_panel(axes, board, runs, row.controller, limits)
        axes.set(xlabel="", ylabel="")
    return figure


def safety_figure(board: Board) -> Figure:
    """The share of safe episodes by controller and suite. With many suites it outgrows a column."""
    counts, suites, names = board.safety(board.rankings), board.suites, board.short_names(layout.LABEL_LENGTH)
    controllers = board.controllers[: 2 * MAX_DRAWN_CONTROLLERS]
    key = "* what was not run counts as not safe" * any(tally.not_run for tally in counts.values())
    headings = [wrapped(suite, 12) for suite in suites]
    left = 0.3 + layout.LETTER * max(len(names[controller]) for controller in controllers)
    foot = (
        0.32
        + layout.LETTER * max(len(line) for lines in headings for line in lines)
        + layout.LINE * bool(key)
    )
    wide, tall = max(_CELL * len(suites), layout.WIDTH - left - 0.05), 0.2 * max(len(controllers), 3)
    figure = layout.titled(
        "Safe episodes", "over all scenarios", (left + wide + 0.05, foot + tall + 0.38), key
    )
    axes = layout.add_axes(figure, left, foot, wide, tall)
    colours = np.ones((len(controllers), len(suites), 4))
    for line, controller in enumerate(controllers):
        for column, suite in enumerate(suites):
            tally = counts.get((controller, suite))
            cell = share_cell(tally)
            text = cell.text + ("*" if tally and tally.not_run else "")
            if tally:
                colours[line, column] = _ALL_SAFE if cell.tone == "good" else _SHARE_COLOURS(cell.value)
            axes.text(column + 0.5, line + 0.5, text, ha="center", va="center", size=FONT, color=INK)
    axes.pcolormesh(colours, edgecolors="white", linewidth=1.5)
    axes.set_xticks(np.arange(len(suites)) + 0.5, map("\n".join, headings), rotation=90)
    axes.set_yticks(np.arange(len(controllers)) + 0.5, [names[controller] for controller in controllers])
    axes.set(xlabel="suite", ylabel="controller", frame_on=False)
    axes.tick_params(length=0, labelcolor=INK)
    axes.invert_yaxis()
    return figure
