"""Our version of each of the paper's result plots."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmark._paper.claims import EVEN, FIRST, HIGH, LOW, SECOND, Episodes
from envs.rendering.drawing import ALARM
from leaderboard.drawing import plots
from leaderboard.drawing.svg import file_content
from leaderboard.format.files import write_atomically
from leaderboard.format.style import Style
from leaderboard.trajectories import Trajectory

# Okabe and Ito's colours, each with a dash of its own.
_LOOKS = (Style("#0072B2", "o", "-"), Style("#E69F00", "s", "-."), Style("#000000", "^", ":"))


def _paths(axes: Axes, runs: Mapping[str, Trajectory], title: str) -> None:
    plots.draw_backdrop(axes, next(iter(runs.values())), plots.view(runs.values()))
    for (label, run), look in zip(runs.items(), _LOOKS, strict=False):
        plots.draw_path(axes, run, look, label)
    axes.set_title(title)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.13),
        ncols=2 if len(max(runs, key=len)) > 14 else 4,
        frameon=False,
    )


def _of(runs: Episodes, scenario: str, controllers: Mapping[str, str]) -> dict[str, Trajectory]:
    return {label: runs[scenario, text, 0].trajectory for label, text in controllers.items()}


def _alone(runs: Mapping[str, Trajectory], title: str, size: tuple[float, float] = (5.6, 5.8)) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    _paths(figure.add_subplot(), runs, title)
    return figure


def _mechanical(runs: Episodes) -> Figure:
    figure = Figure(figsize=(10.5, 5.2), layout="constrained")
    panels = figure.subplot_mosaic([["paths", "inputs"], ["paths", "start"]])
    shown = _of(runs, "mechanical", {"SSDRE": "ssdre", "NMPC": "nmpc", "SDRE": "sdre"})
    _paths(panels["paths"], shown, "(a) Paths on mechanical")
    run = shown["SSDRE"]
    for name, title, end in (
        ("inputs", "(b) SSDRE's inputs", run.time[-1]),
        ("start", "Their first 0.5 s", 0.5),
    ):
        for index, look in enumerate(_LOOKS[:2]):
            style = {"color": look.colour, "linestyle": look.dash, "label": "u" + "₁₂"[index]}
            panels[name].plot(run.time[:-1], run.inputs[:, index], drawstyle="steps-post", **style)
        panels[name].set(title=title, xlim=(0, end), xlabel="time (s)", ylabel="u")
    panels["inputs"].legend(loc="lower right", ncols=2)
    return figure


def _one_barrier(runs: Episodes) -> Figure:
    labels = {"SSDRE, q_z = 10²": LOW, "SSDRE, q_z = 10⁴": HIGH, "SDRE": "sdre"}
    return _alone(_of(runs, "mechanical-conflict", labels), "mechanical-conflict, one barrier state")


def _two_barriers(runs: Episodes) -> Figure:
    labels = {"q_z = (10, 10)": EVEN, "q_z = (100, 10)": FIRST, "q_z = (10, 100)": SECOND}
    return _alone(_of(runs, "mechanical-conflict", labels), "mechanical-conflict, two barrier states")


def _ring(runs: Episodes) -> Figure:
    starts = {f"SSDRE, start {k}": runs["mechanical-ring", "ssdre", k].trajectory for k in (0, 1)}
    return _alone(starts, "mechanical-ring")


def _robots(runs: Episodes) -> Figure:
    figure = Figure(figsize=(12, 7.2), layout="constrained")
    rows = ("errors", "s1", "s2", "s3")
    panels = figure.subplot_mosaic([["paths", row] for row in rows], height_ratios=[1.5, 1, 1, 1])
    shown = _of(runs, "two-robots", {"SSDRE": "ssdre", "CBF-QP": "cbf-qp"})
    _paths(panels["paths"], shown, "(a) Paths on two-robots; robot 2 is paler")
    for (label, run), look in zip(shown.items(), _LOOKS, strict=False):
        style = {"color": look.colour, "linestyle": look.dash}
        errors = np.linalg.norm((run.outputs - run.targets).reshape(-1, 2, 2), axis=2)
        for robot, alpha in enumerate((1.0, 0.5)):
            name = f"{label}, robot {robot + 1}"
            panels["errors"].plot(run.time, errors[:, robot], alpha=alpha, label=name, **style)
        for index, row in enumerate(rows[1:]):
            panels[row].plot(run.time, run.margins[:, index], **style)
    panels["errors"].set(title="(b) Tracking errors", ylabel="‖e‖ (m)")
    panels["errors"].legend(loc="upper right", ncols=2)
    titles = ("(c) Robot 1 and the obstacle", "(d) Robot 2 and the obstacle", "(e) The two robots")
    for index, (row, title) in enumerate(zip(rows[1:], titles, strict=True)):
        # Linear near zero and logarithmic above, which shows the close calls that the paper zooms in on.
        panels[row].set_yscale("symlog", linthresh=0.1)
        panels[row].set_yticks([0, 0.1, 1, 10], ["0", "0.1", "1", "10"])
        panels[row].axhline(0, color=ALARM, linewidth=0.8)
        panels[row].set(title=title, ylabel="s" + "₁₂₃"[index], ylim=(-0.03, 60))
    for row in rows:
        ticks = [f"{k}π" if k else "0" for k in range(0, 9, 2)]
        panels[row].set_xticks(np.pi * np.arange(0, 9, 2), ticks)
        panels[row].set_xlim(0, 8 * np.pi)
    panels["s3"].set_xlabel("time (s)")
    return figure


def _cable(runs: Episodes) -> Figure:
    shown = _of(runs, "cable-robot", {"SSDRE": "ssdre", "SDRE": "sdre"})
    figure = _alone(shown, "cable-robot, simulated", (5.6, 5.0))
    points = np.vstack([run.outputs for run in shown.values()])
    (left, bottom), (right, top) = points.min(axis=0) - 0.04, points.max(axis=0) + 0.04
    figure.axes[0].set(xlim=(left, right), ylim=(min(bottom, -0.13), max(top, 0.13)))
    return figure


# In the order of the paper's plots.
FIGURES: dict[str, Callable[[Episodes], Figure]] = {
    "1-mechanical": _mechanical,
    "2-conflict-one-barrier": _one_barrier,
    "3-conflict-two-barriers": _two_barriers,
    "4-ring": _ring,
    "5-two-robots": _robots,
    "6-cable-robot": _cable,
}


def draw_all(runs: Episodes, folder: Path) -> None:
    """Write each figure as PNG and PDF."""
    with plots.house_style():
        for name, draw in FIGURES.items():
            figure = draw(runs)
            for kind in ("png", "pdf"):
                write_atomically(folder / f"{name}.{kind}", file_content(figure, kind))
