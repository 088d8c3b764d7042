"""Where the axes, titles and legends of a chart go, and how a controller looks in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from envs.rendering.drawing import GREY
from leaderboard.statistics.board import Board
from leaderboard.statistics.ranking import Summary

#: An artist whose gid is this and a number belongs to the controller with that place in the overall ranking.
CONTROLLER_GID = "controller-"

# Inches. Fixed margins are several times faster to lay out than measured ones.
_WIDTH, _PLOT_HEIGHT = 4.2, 2.2
LEFT, _RIGHT, TOP, BOTTOM = 0.74, 0.16, 0.32, 0.5
_LABEL_LENGTH = 26
_SMALL_PANEL, _SMALL_TITLE = 0.62, 0.2


def short_names(board: Board) -> dict[str, str]:
    return board.short_names(_LABEL_LENGTH)


def _gid(board: Board, controller: str) -> str:
    return f"{CONTROLLER_GID}{board.controllers.index(controller)}"


def _title(figure: Figure, title: str) -> None:
    figure.text(
        0.02, 1 - 0.18 / figure.get_figheight(), title, weight="bold", size=min(9.5, 450 / len(title))
    )


def chart(board: Board, title: str, rows: Sequence[Summary], *, lines: bool) -> tuple[Figure, Axes]:
    """Axes with a legend of these rows below them."""
    names = short_names(board)
    labels = [f"{names[row.controller]}{'' if row.all_safe else ' ✗'}" for row in rows]
    columns = 3 if max(map(len, labels)) <= 15 else 2
    font_size = 8 if max(map(len, labels)) <= 22 else 7.5
    legend_height = 1.5 * font_size / 72 * math.ceil(len(rows) / columns) + 0.06
    height = TOP + _PLOT_HEIGHT + BOTTOM + legend_height
    figure = Figure((_WIDTH, height))
    box = (LEFT, legend_height + BOTTOM, _WIDTH - LEFT - _RIGHT, _PLOT_HEIGHT)
    axes = figure.add_axes(tuple(np.divide(box, (_WIDTH, height) * 2)))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(True)
    _title(figure, title)
    handles = [Line2D([], [], **look_of(board, row, lines)) for row in rows]
    # The space keeps Matplotlib from hiding a label that begins with an underscore.
    legend = figure.legend(
        handles,
        [f" {label}" if label.startswith("_") else label for label in labels],
        loc="upper center",
        bbox_to_anchor=(0.5, legend_height / height),
        ncols=columns,
        borderaxespad=0,
        borderpad=0.2,
        columnspacing=0.9,
        handlelength=2.2 if lines else 1,
        handletextpad=0.5,
        labelspacing=0.4,
        fontsize=font_size,
    )
    for row, *artists in zip(rows, legend.legend_handles, legend.get_texts(), strict=True):
        for artist in filter(None, artists):
            artist.set_gid(_gid(board, row.controller))
    return figure, axes


def look_of(board: Board, row: Summary, lines: bool) -> dict[str, Any]:
    style = board.styles[row.controller]
    return {
        "color": style.colour,
        "marker": style.marker,
        "markersize": (4 if lines else 6.5) * (1.4 if style.marker == "*" else 1),
        "markerfacecolor": style.colour if row.all_safe else "none",
        "linestyle": style.dash if lines else "",
        "linewidth": 1.1,
        "gid": _gid(board, row.controller),
    }


def small_multiples(
    board: Board, title: str, rows: Sequence[Summary], labels: tuple[str, str]
) -> tuple[Figure, list[Axes]]:
    """Small axes under each row's name, with numbers along the outer edges only."""
    names = [f"{short_names(board)[row.controller]}{'' if row.all_safe else ' ✗'}" for row in rows]
    columns = 3 if max(map(len, names)) <= 17 else 2
    lines, gap = math.ceil(len(rows) / columns), 0.18
    wide, pitch = (_WIDTH - LEFT - _RIGHT + gap) / columns - gap, _SMALL_PANEL + _SMALL_TITLE
    size = (_WIDTH, TOP + lines * pitch + BOTTOM + 0.08)
    figure = Figure(size)
    _title(figure, title)
    figure.supylabel(labels[1], x=0.015, size=8.5)
    figure.text(0.56, 0.22 / size[1], labels[0], ha="center", size=8.5)
    key = f"grey line: {short_names(board)[rows[0].controller]}" + (
        "" if all(row.all_safe for row in rows) else "; a ✗ is not always safe"
    )
    figure.text(0.02, 0.06 / size[1], key, size=7, color=GREY)
    panels = []
    for place, name in enumerate(names):
        line, column = divmod(place, columns)
        box = (LEFT + column * (wide + gap), BOTTOM + 0.08 + (lines - 1 - line) * pitch, wide, _SMALL_PANEL)
        axes = figure.add_axes(tuple(np.divide(box, size * 2)))
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(name, size=7.5, pad=2.5)
        axes.tick_params(labelsize=7, length=2, pad=2)
        # Ticks take most of the time of drawing, so inner panels have none.
        axes.xaxis.set_visible(place + columns >= len(rows))
        axes.yaxis.set_visible(column == 0)
        panels.append(axes)
    return figure, panels
