"""The figures of a study: curves against a number, and maps of starts. Call these inside `house_style()`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from envs.rendering.drawing import ALARM
from envs.scenarios import BUILT_IN_NAMES, in_force
from leaderboard.drawing import _layout as layout
from leaderboard.format.columns import start_of
from leaderboard.format.style import styles
from leaderboard.format.text import one_line, short_names
from leaderboard.statistics.board import MAX_DRAWN_CONTROLLERS, Board
from leaderboard.statistics.episodes import everyone, pooled
from leaderboard.statistics.ranking import Ranking
from leaderboard.statistics.score import env_id
from leaderboard.statistics.sweeps import OverallSweep, Sweep

_WIDE_RANGE = 20  # the ratio of greatest to least from which an axis is logarithmic
_MAX_TICKS = 7
_DODGE = 0.05  # inches between the first curve's points and the last one's, so that their intervals show
_MAX_STARTS = 300  # in a panel, which bounds the size of a page
_SAFE = "#0072B2"


def sweep_figure(board: Board, sweep: Sweep) -> Figure:
    """The share of safe episodes above, and J_e below."""
    place = {name: place for place, name in enumerate(board.controllers)}
    names = sorted(sweep.curves, key=lambda name: place.get(name, 0))[:MAX_DRAWN_CONTROLLERS]
    labels = short_names(names, 45) | board.short_names(layout.LABEL_LENGTH)
    own = styles(names) | board.styles
    looks = {name: layout.look_of(board, name, own[name]) for name in names}
    rows = [row for name in names for row in sweep.curves[name].values()]
    sampled = any(row.suite != "paper" for row in rows)
    keys = ["bars: 95% intervals"] * sampled + ["hollow: not always safe"] * any(not r.all_safe for r in rows)
    gaps = "no Jₑ where over a quarter of the episodes failed" * any(row.J_e == np.inf for row in rows)
    figure, (safety, tracking) = layout.chart(
        f"Safety and error against {one_line(sweep.label, 40)}",
        f"{one_line(sweep.scenario, 40)}, {sweep.where}",
        {labels[name]: looks[name] for name in names},
        heights=(0.85, 1.35),
        key="\n".join(filter(None, ("; ".join(keys), gaps))),
    )
    costs = [c for row in rows for c in (row.J_e, *row.J_e_interval) if 0 < c < layout.LARGEST] or [1.0]
    low, high = min(costs) / 1.08, max(costs) * 1.08
    tracking.set(xlabel=one_line(sweep.label, 40), ylabel="integrated error Jₑ")
    if high / low > _WIDE_RANGE:
        tracking.set_yscale("log")
        layout.logarithmic(tracking.yaxis, low, high)
    tracking.yaxis.set_major_formatter(layout.plain)
    tracking.set_ylim(low if all(row.J_e for row in rows) or high / low > _WIDE_RANGE else 0, high)
    safety.set(ylabel="safe (%)", ylim=(-6, 106), yticks=[0, 50, 100])
    safety.tick_params(labelbottom=False)
    values = sorted({value for name in names for value in sweep.curves[name]})
    for axes in (safety, tracking):
        _across(axes, values)
    for number, name in enumerate(names):
        points, shift = sweep.curves[name], _DODGE * (number - (len(names) - 1) / 2) / max(len(names) - 1, 1)
        safe = [row.all_safe for row in points.values()]
        shares = [
            (r.safe / r.episodes, *(r.safe_interval if r.suite != "paper" else (np.nan,) * 2))
            for r in points.values()
        ]
        errors = np.array([(row.J_e, *row.J_e_interval) for row in points.values()])
        errors[:, 2] = np.minimum(errors[:, 2], high)  # an interval with no end runs to the edge
        for axes, curve in ((safety, 100 * np.array(shares)), (tracking, errors)):
            _draw_curve(axes, list(points), curve, safe, looks[name], shift)
    return figure


def overall_sweep_figure(board: Board, sweep: OverallSweep) -> Figure:
    """The share of safe episodes above, and the score below."""
    names = [name for name in board.controllers if name in sweep.curves][:MAX_DRAWN_CONTROLLERS]
    labels, looks = board.short_names(layout.LABEL_LENGTH), {n: layout.look_of(board, n) for n in names}
    figure, (safety, score) = layout.chart(
        f"Safety and score against {one_line(sweep.label, 40)}",
        f"{sweep.scenarios} scenarios, {sweep.where}",
        {labels[name]: looks[name] for name in names},
        heights=(1.1, 1.1),
        key="hollow: not always safe",
    )
    safety.set(ylabel="safe (%)")
    safety.tick_params(labelbottom=False)
    score.set(xlabel=one_line(sweep.label, 40), ylabel="score")
    for axes in (safety, score):
        axes.set(ylim=(-6, 106), yticks=[0, 50, 100])
        _across(axes, sorted({value for name in names for value in sweep.curves[name]}))
    for name in names:
        points = sweep.curves[name]
        shares, scores = np.array([(100 * point.safe_share, point.score) for point in points.values()]).T
        for axes, values in ((safety, shares), (score, scores)):
            curve = np.column_stack([values, np.full((len(values), 2), np.nan)])
            _draw_curve(axes, list(points), curve, list(shares == 100), looks[name], 0.0)
    return figure


def _across(axes: Axes, values: Sequence[float]) -> None:
    positive = [value for value in values if value > 0]
    if values[0] >= 0 and values[-1] >= _WIDE_RANGE * positive[0]:
        with_zero: dict[str, Any] = {} if values[0] else {"linthresh": positive[0], "linscale": 0.6}
        axes.set_xscale("symlog" if with_zero else "log", **with_zero)
    scale = axes.xaxis.get_transform()
    places = scale.transform(np.array(values))
    span = places[-1] - places[0]
    axes.set_xlim(*scale.inverted().transform(places[[0, -1]] + 0.05 * span * np.array([-1, 1])))
    if np.diff(places).min() >= span / (1.5 * _MAX_TICKS):
        axes.set_xticks(values)
    axes.xaxis.set_major_formatter(layout.plain)
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _draw_curve(
    axes: Axes,
    across: Sequence[float],
    curve: np.ndarray,
    safe: Sequence[bool],
    look: dict[str, Any],
    shift: float,
) -> None:
    """`curve` has a value and its interval's ends in each row."""
    moved: Any = {"transform": axes.transData + ScaledTranslation(shift, 0, axes.figure.dpi_scale_trans)}
    middle, low, high = np.where(np.abs(curve) < layout.LARGEST, curve, np.nan).T
    ends = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
    axes.plot(
        np.repeat(across, 3), ends, color=look["color"], gid=look["gid"], linewidth=0.7, alpha=0.6, **moved
    )
    axes.plot(across, middle, **look, **moved)[0].set_markerfacecolor("white")
    axes.plot(across, np.where(safe, middle, np.nan), **look, **moved)[0].set_linestyle("")


def starts_figure(board: Board, ranking: Ranking) -> Figure | None:
    """Each start that the rows record. For a group it is safe if every member was."""
    cells = dict.fromkeys(cell for rows in everyone(ranking.entries) for cell in rows["x0"])
    starts = {cell: start for cell in cells if (start := start_of(cell))}
    if len(set(starts.values())) < 2 or len({len(start) for start in starts.values()}) > 1:
        return None
    shown = dict(list(starts.items())[:_MAX_STARTS])
    # A plant with one state has its starts one above the other, in their order.
    states = np.array([(*start, number) for number, start in enumerate(shown.values())])
    names = [*_state_labels(board, ranking, states.shape[1] - 1), "start's number"]
    if max(board.view.plane, default=0) >= len(names) - 1:
        warnings.warn(
            f"{ranking.scenario} has only {len(names) - 1} state(s), so it has no map of starts", stacklevel=2
        )
        return None
    plane = list(board.view.plane or np.argsort(np.ptp(states, axis=0) == 0, kind="stable")[:2])
    points, rows = dict(zip(shown, states[:, plane], strict=True)), ranking.rows[:MAX_DRAWN_CONTROLLERS]
    figure, panels = layout.small_multiples(
        "Safe starts" + f", of the first {_MAX_STARTS}" * (len(starts) > len(shown)),
        f"{one_line(ranking.scenario, 40)}, {ranking.suite}",
        [board.short_names(layout.LABEL_LENGTH)[row.controller] for row in rows],
        [one_line(names[state], 40) for state in plane],
        "● safe    × not safe" + ", for some member of a group" * any(row.members > 1 for row in rows),
        shape=0.85,
    )
    for axes, row in zip(panels, rows, strict=True):
        own = pooled(ranking.entries[row.controller])
        unsafe = set(own["x0"][~own["safe"]])
        for chosen, marker, colour in ((set(own["x0"]) - unsafe, ".", _SAFE), (unsafe, "x", ALARM)):
            here = np.reshape([point for cell, point in points.items() if cell in chosen], (-1, 2))
            axes.plot(
                *here.T, marker, color=colour, markersize=4, gid=layout.look_of(board, row.controller)["gid"]
            )
        axes.update_datalim(states[:, plane])
        axes.margins(0.08)
    return figure


def _state_labels(board: Board, ranking: Ranking, count: int) -> list[str]:
    labels = board.record.get("states", {}).get(ranking.scenario)
    if ranking.scenario in BUILT_IN_NAMES and env_id(everyone(ranking.entries)).startswith("safetrack/"):
        labels = list(in_force(ranking.scenario).state_labels)
    fits = isinstance(labels, list) and len(labels) == count
    return [str(labels[state]) if fits else f"x{state}" for state in range(count)]
