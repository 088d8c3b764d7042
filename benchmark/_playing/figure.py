"""Recordings of one scenario over time: a panel for each output, state, input and margin."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from benchmark._recording import Recording
from envs.rendering.drawing import ALARM, GREY, INK, UNSAFE_FILL, house_style
from envs.rendering.signals import margin_names, margin_sizes
from envs.utils.types import Array
from leaderboard.format.files import bytes_of
from leaderboard.format.style import Style, styles

MAX_RECORDINGS = 8
MAX_PANELS = 16  # of one kind

# Inches. The width is that of a page's two columns.
_WIDTH, _ROW, _HEADING, _LEGEND_LINE = 7.2, 1.1, 0.5, 0.17
_COLUMNS = 4
_DPI = 200
_HEADROOM = 0.08  # of a panel's range
_LARGEST = 1e30  # that an axis is asked to show
_NEAR = 4.0  # a limit is in view if it is within this many ranges of the signal
_TARGET: dict[str, Any] = {"color": GREY, "linewidth": 1.0, "linestyle": (0, (3, 2)), "zorder": 3}
_LIMIT: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": (0, (1, 1.5))}
_BREACH: dict[str, Any] = {"marker": "v", "markersize": 5, "color": ALARM, "linestyle": "", "zorder": 5}
_END: dict[str, Any] = {"marker": "X", "markersize": 6, "markeredgecolor": "white", "markeredgewidth": 0.5}


@dataclass(frozen=True)
class _Section:
    heading: str
    signal: str  # the field of a `Recording`
    titles: dict[int, str]  # by column

    @property
    def rows(self) -> int:
        return math.ceil(len(self.titles) / _COLUMNS)


def draw(figure: Figure, recordings: Sequence[Recording], title: str) -> Figure:
    """Fill an empty figure, and set its size. Call this inside `house_style()`."""
    if not 1 <= len(recordings) <= MAX_RECORDINGS:
        raise ValueError(f"a figure shows 1 to {MAX_RECORDINGS} runs, not {len(recordings)}")
    sections, looks = _sections(recordings), _looks(recordings)
    captions = [_caption(recording) for recording in recordings]
    lines = max(
        3 if any(recording.cut_short for recording in recordings) else 2,
        sum(caption.count("\n") + 1 for caption in captions),
    )
    heights = [0.3 + _LEGEND_LINE * lines, *(_HEADING + _ROW * section.rows for section in sections)]
    figure.set_size_inches(_WIDTH, sum(heights) + 0.2)
    figure.set_layout_engine("constrained", w_pad=0.07, h_pad=0.045)
    head, *parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    _draw_head(head, title, captions, looks, recordings)
    for part, section in zip(parts, sections, strict=True):
        part.suptitle(section.heading, x=0.01, ha="left", size=9, weight="bold")
        columns = math.ceil(len(section.titles) / section.rows)
        for place, (column, name) in enumerate(section.titles.items()):
            axes = part.add_subplot(section.rows, columns, place + 1)
            axes.set_title(_wrapped(name, 96 // columns), size=8, pad=3)
            _draw_panel(axes, recordings, looks, section.signal, column)
            if section is sections[-1] and place + columns >= len(section.titles):
                axes.set_xlabel("time", size=8)
    return figure


def file_content(recordings: Sequence[Recording], title: str, kind: str) -> bytes:
    """The figure as a file of this kind, such as "png"."""
    with house_style():
        return bytes_of(draw(Figure(), recordings, title).savefig, format=kind, dpi=_DPI)


def _sections(recordings: Sequence[Recording]) -> list[_Section]:
    scenario = recordings[0].scenario
    has_inputs = any(recording.inputs is not None for recording in recordings)
    kinds = [
        ("Outputs and targets", "outputs", scenario.output_labels),
        ("States", "states", scenario.state_labels),
        ("Inputs and limits", "inputs", scenario.input_labels if has_inputs else ()),
        ("Margins", "margins", margin_names(scenario)),
        ("Late steps", "late", ["periods late"] * any(r.late is not None for r in recordings)),
        ("The controller's signals", "signals", _signal_names(recordings)),
    ]
    sections = []
    for heading, signal, names in kinds:
        shown = list(range(min(len(names), MAX_PANELS)))
        if len(names) > MAX_PANELS and signal == "margins":
            least = np.min([np.nan_to_num(r.margins, nan=-np.inf).min(axis=0) for r in recordings], axis=0)
            shown = sorted(np.argsort(least / margin_sizes(scenario))[:MAX_PANELS].tolist())
            heading += f": the {MAX_PANELS} tightest of {len(names)}"
        elif len(names) > MAX_PANELS:
            heading += f": the first {MAX_PANELS} of {len(names)}"
        if shown:
            sections.append(_Section(heading, signal, {column: str(names[column]) for column in shown}))
    return sections


def _signal_names(recordings: Sequence[Recording]) -> list[str]:
    return list(dict.fromkeys(name for recording in recordings for name in recording.signals))


def _looks(recordings: Sequence[Recording]) -> list[Style]:
    """A controller looks as it does on the leaderboard, unless it comes twice."""
    names = [recording.name for recording in recordings]
    keys = [f"{name} {place}" if name in names[:place] else name for place, name in enumerate(names)]
    chosen = styles(keys)
    if len(keys) == 1:
        return [chosen[keys[0]]._replace(marker="")]
    return [chosen[key] for key in keys]


def _wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(text, width, max_lines=2, placeholder=" …"))


def _caption(recording: Recording) -> str:
    name = recording.name if len(recording.name) <= 70 else f"…{recording.name[-70:]}"
    # The space keeps Matplotlib from hiding a label that begins with an underscore.
    return " " + _wrapped(f"{name}: {recording.verdict}" if recording.verdict else name, 72)


def _line(look: Style) -> dict[str, Any]:
    # A dash of its own would be lost among the target's and the limits', so markers tell lines apart.
    return {"color": look.colour, "linewidth": 1.1, "marker": look.marker, "markersize": 3.2}


def _draw_head(
    head: Any, title: str, captions: list[str], looks: list[Style], recordings: Sequence[Recording]
) -> None:
    head.suptitle(title, x=0.01, ha="left", size=10.5, weight="bold")
    tight = {"borderaxespad": 0.4, "borderpad": 0.2, "labelspacing": 0.3}
    head.legend([Line2D([], [], **_line(look)) for look in looks], captions, loc="lower left", **tight)
    key: dict[str, Any] = {"target": Line2D([], [], **_TARGET), "limit": Line2D([], [], **_LIMIT)}
    if margin_names(recordings[0].scenario):
        key["unsafe"] = Patch(**UNSAFE_FILL)
    if any((recording.margins <= 0).any() for recording in recordings):
        key["violation"] = Line2D([], [], **_BREACH)
    if any(recording.cut_short for recording in recordings):
        key["ended"] = Line2D([], [], color=INK, linestyle="", **_END)
    head.legend(key.values(), key.keys(), loc="lower right", ncols=2, columnspacing=1, **tight)


def _draw_panel(
    axes: Axes, recordings: Sequence[Recording], looks: list[Style], signal: str, column: int
) -> None:
    whole: list[Array] = []
    partial: list[Array] = []
    for place, (recording, look) in enumerate(zip(recordings, looks, strict=True)):
        if signal == "signals":
            values = recording.signals.get(_signal_names(recordings)[column])
        elif (values := getattr(recording, signal)) is not None:
            values = values.reshape(len(values), -1)[:, column]
        if values is None:
            continue
        if signal == "late":  # drawn for as long as the step lasts
            values = pd.Series(values).ffill().to_numpy()
        values = _drawable(values)
        gap = max(1, len(values) // 4)
        marks = (gap * (2 * place + 1) // (2 * len(recordings)), gap)
        steps = "steps-post" if signal in ("inputs", "late") else "default"
        axes.plot(recording.time, values, drawstyle=steps, markevery=marks, **_line(look))
        if recording.cut_short:
            axes.plot(recording.time[-1], values[-1], color=look.colour, zorder=4, **_END)
        if signal == "margins":
            # Beside a large margin, a small violation would not show.
            begins = recording.time[np.diff(values <= 0, prepend=False) & (values <= 0)]
            axes.plot(begins, 0 * begins, **_BREACH)
        (partial if recording.cut_short else whole).append(values)
    longest = max(recordings, key=lambda recording: recording.time[-1])
    low, high = _range(whole + partial)
    if whole:
        # A run that blew up must not flatten those that did not.
        bottom, top = _range(whole)
        low, high = (max(low, 2 * bottom - top), min(high, 2 * top - bottom)) if top > bottom else (low, high)
    if signal == "outputs":
        targets = _drawable(longest.targets[:, column])
        axes.plot(longest.time, targets, **_TARGET)
        low, high = _range([targets, np.array([low, high])])
    scenario = longest.scenario
    limits = {"inputs": (scenario.u_min, scenario.u_max), "states": (scenario.x_min, scenario.x_max)}
    if signal in limits:
        low, high = _draw_limits(axes, low, high, [ends[column] for ends in limits[signal]])
    if signal == "margins":
        low, high = min(low, -_HEADROOM * max(high, 0.0)), max(high, 0.0)
    room = _HEADROOM * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
    axes.set_ylim(low - room, high + room)
    if signal == "margins":
        axes.axhspan(low - room, 0, zorder=0.8, **UNSAFE_FILL | {"linewidth": 0})
        axes.axhline(0, color=ALARM, linewidth=0.6, zorder=1.9)
    _finish(axes, min(recording.time[0] for recording in recordings), longest)


def _drawable(values: Array) -> Array:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _range(signals: list[Array]) -> tuple[float, float]:
    values = np.concatenate([np.empty(0), *signals])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _draw_limits(axes: Axes, low: float, high: float, limits: list[float]) -> tuple[float, float]:
    """The range widened to the limits that are near. Those that would flatten the signal are written out."""
    reach = _NEAR * (high - low) or np.inf
    finite = {word: limit for word, limit in zip(("min", "max"), limits, strict=True) if np.isfinite(limit)}
    near = [limit for limit in finite.values() if low - reach <= limit <= high + reach]
    for limit in near:
        axes.axhline(limit, **_LIMIT)
    if far := [f"{word} {limit:.4g}" for word, limit in finite.items() if limit not in near]:
        text = ", ".join(far).replace("-", "−")
        axes.text(0.99, 0.97, text, transform=axes.transAxes, ha="right", va="top", size=7, color=GREY)
    return min([low, *near]), max([high, *near])


def _finish(axes: Axes, start: float, longest: Recording) -> None:
    span = float(longest.time[-1] - start) or longest.scenario.dt
    axes.set_xlim(start, start + span * (1.03 if longest.cut_short else 1.0))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(True)
    axes.tick_params(labelsize=7, length=2, pad=2)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    # An offset in the corner would run into the title, and is easily overlooked.
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.8g}".replace("-", "−"))
