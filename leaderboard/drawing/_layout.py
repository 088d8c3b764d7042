"""Where the axes, titles and legends of a chart go, and how a controller looks in it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from envs.rendering.drawing import GREY
from leaderboard.format.style import Style
from leaderboard.format.text import wrapped
from leaderboard.statistics.board import Board
from leaderboard.statistics.ranking import Summary
from leaderboard.tables.latex import COLUMN_WIDTH

#: An artist whose gid is this and a number belongs to the controller with that place in the overall ranking.
CONTROLLER_GID = "controller-"
LABEL_LENGTH = 26
LARGEST = 1e30  # that a logarithmic axis is asked to show
FONT = 7  # points, the least that journals take

# Inches. Fixed margins are several times faster to lay out than measured ones.
WIDTH = COLUMN_WIDTH / 72.27
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 0.56, 0.1, 0.42, 0.4, 0.12
LETTER, LINE = 0.058, 0.125


def name_of(board: Board, row: Summary) -> str:
    return f"{board.short_names(LABEL_LENGTH)[row.controller]}{'' if row.all_safe else ' ✗'}"


def titled(title: str, where: str, size: tuple[float, float], key: str = "") -> Figure:
    """With its `key` at the foot."""
    figure = Figure(size)
    left = 0.05 / size[0]
    figure.text(left, 1 - 0.15 / size[1], title, weight="bold", size=min(8.5, 340 / len(title)))
    figure.text(left, 1 - 0.29 / size[1], where, color=GREY, size=min(7.5, 390 / max(len(where), 1)))
    figure.text(left, 0.04 / size[1], key, color=GREY, size=FONT, va="bottom")
    return figure


def add_axes(figure: Figure, *inches: float) -> Axes:
    axes = figure.add_axes(tuple(np.divide(inches, [*figure.get_size_inches()] * 2)))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT, length=2, pad=2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(FONT + 0.5)
        axis.labelpad = 2
    return axes


def chart(
    title: str,
    where: str,
    legend: Mapping[str, dict[str, Any]],
    heights: Sequence[float] = (1.7,),
    key: str = "",
) -> tuple[Figure, list[Axes]]:
    """Axes one above the other, and below them a legend of these looks."""
    columns = max(1, int((WIDTH - 0.1) / (0.4 + LETTER * max(map(len, legend)))))
    legend_top = 1.15 * LINE * math.ceil(len(legend) / columns) + 0.06 + LINE * len(key.splitlines())
    tops = legend_top + _BOTTOM + np.cumsum([height + _GAP for height in reversed(heights)])[::-1] - _GAP
    figure = titled(title, where, (WIDTH, tops[0] + _TOP), key)
    panels = [
        add_axes(figure, _LEFT, top - height, WIDTH - _LEFT - _RIGHT, height)
        for top, height in zip(tops, heights, strict=True)
    ]
    for axes in panels:
        axes.grid(True)
    # The space keeps Matplotlib from hiding a label that begins with an underscore.
    drawn = figure.legend(
        [Line2D([], [], **look) for look in legend.values()],
        [f" {label}" if label.startswith("_") else label for label in legend],
        loc="upper center",
        bbox_to_anchor=(0.5, legend_top / figure.get_figheight()),
        ncols=columns,
        borderaxespad=0,
        borderpad=0.2,
        columnspacing=0.9,
        handlelength=2.2,
        handletextpad=0.5,
        labelspacing=0.4,
        fontsize=FONT,
    )
    for look, *artists in zip(legend.values(), drawn.legend_handles, drawn.get_texts(), strict=True):
        for artist in filter(None, artists):
            artist.set_gid(look["gid"])
    return figure, panels


def look_of(board: Board, controller: str, style: Style | None = None, filled: bool = True) -> dict[str, Any]:
    """With a `style`, the name need be no controller's."""
    style, shown = style or board.styles[controller], controller in board.styles
    return {
        "color": style.colour,
        "marker": style.marker,
        "markersize": 4 * (1.5 if style.marker == "*" else 1),
        "markeredgewidth": 0.8,
        "markerfacecolor": style.colour if filled else "none",
        "linestyle": style.dash,
        "linewidth": 1.1,
        "gid": f"{CONTROLLER_GID}{board.controllers.index(controller)}" if shown else None,
    }


def small_multiples(
    title: str, where: str, names: Sequence[str], labels: Sequence[str], key: str, shape: float
) -> tuple[Figure, list[Axes]]:
    """Small axes under each name, `shape` times as high as wide, with numbers along the outer edges only."""
    columns = min(len(names), 2 if len(names) <= 6 else 3)
    wide = (WIDTH - _LEFT - _RIGHT + _GAP) / columns - _GAP
    room = int((wide + _GAP) / LETTER)
    headings = [
        [part for line in name.splitlines() for part in ([line] if "$" in line else wrapped(line, room))]
        for name in names
    ]
    lines, tall = math.ceil(len(names) / columns), min(shape * wide, 2.0)
    pitch, foot = tall + 0.1 + 0.9 * LINE * max(map(len, headings)), 0.04 + LINE * len(key.splitlines())
    height = _TOP + lines * pitch + _BOTTOM + foot - 0.1
    figure = titled(title, where, (WIDTH, height), key)
    middle = (foot + _BOTTOM + (lines * pitch - pitch + tall) / 2) / height
    figure.text(0.03 / WIDTH, middle, labels[1], rotation=90, va="center", size=FONT + 0.5)
    figure.text(
        (WIDTH + _LEFT - _RIGHT) / 2 / WIDTH, (foot + 0.1) / height, labels[0], ha="center", size=FONT + 0.5
    )
    panels = []
    for place, heading in enumerate(headings):
        line, column = divmod(place, columns)
        axes = add_axes(
            figure, _LEFT + column * (wide + _GAP), foot + _BOTTOM + (lines - 1 - line) * pitch, wide, tall
        )
        axes.set_title("\n".join(heading), size=FONT, pad=2.5, linespacing=1.1)
        few_ticks(axes)
        # Ticks take most of the time of drawing, so inner panels have none.
        axes.xaxis.set_visible(place + columns >= len(names))
        axes.yaxis.set_visible(column == 0)
        panels.append(axes)
    return figure, panels


def few_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(plain)


def plain(value: float, _: Any = None) -> str:
    return f"{value:g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def logarithmic(axis: Any, low: float, high: float) -> None:
    """Ticks at plain numbers, however many decades there are between `low` and `high`."""
    decades = math.log10(high / low)
    subs = (1.0,) if decades > 2.5 else (1.0, 3.0) if decades > 1.5 else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=7) if decades > 1 else ticker.MaxNLocator(5))
    axis.set_major_formatter(plain)
    axis.set_minor_locator(ticker.NullLocator())
