"""Trajectories on Matplotlib axes that the caller owns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch

from envs.rendering.drawing import ALARM, GREY, INK, UNSAFE_FILL, draw_scene, house_style, region
from envs.utils.types import Array
from leaderboard.format.style import Style, styles
from leaderboard.trajectories import Trajectory, peaks

__all__ = ["draw_paths", "draw_scene", "house_style", "styles"]

MAX_POINTS = 600  # of a line, which bounds the size of a page


def draw_paths(axes: Axes, runs: Mapping[str, Trajectory], colours: Mapping[str, Any] | None = None) -> None:
    """One scenario's unsafe regions and reference, and a labelled path for each run."""
    looks = styles(runs)
    draw_backdrop(axes, max(runs.values(), key=lambda run: len(run.outputs)), view(runs.values()))
    for label, run in runs.items():
        look = looks[label] if colours is None else Style(colours[label], "o", "-")
        draw_path(axes, run, look, label)


def view(runs: Iterable[Trajectory]) -> tuple[float, float, float, float]:
    """The scene's limits, widened for these runs, but not so far that one that diverged dwarfs the rest."""
    runs = list(runs)
    scene = runs[0].scene
    low, high = np.array(scene.limits[::2]), np.array(scene.limits[1::2])
    tracks = [path for run in runs for y in (run.outputs, run.targets) for path in scene.paths(run.time, y)]
    points = np.nan_to_num(np.vstack(tracks))
    size = high - low
    border = 0.03 * size * [scene.bodies[0][0] >= 0, 1]  # the time axis needs none
    left, bottom = np.clip(points.min(axis=0) - border, low - 0.3 * size, low)
    right, top = np.clip(points.max(axis=0) + border, high, high + 0.3 * size)
    return float(left), float(right), float(bottom), float(top)


def draw_backdrop(axes: Axes, run: Trajectory, limits: tuple[float, float, float, float]) -> None:
    """The unsafe regions and the reference."""
    draw_scene(axes, run.scene)
    axes.set(xlim=limits[:2], ylim=limits[2:])
    for body, track in enumerate(run.scene.reference_paths(run.time, run.targets)):
        gaps = np.isnan(track).any(axis=1)
        pieces = [piece[~np.isnan(piece).any(axis=1)] for piece in np.split(track, np.flatnonzero(gaps))]
        moves = [_thin_path(piece) for piece in pieces if len(piece) and np.ptp(piece, axis=0).any()]
        rests = [piece[0] for piece in pieces if len(piece) and not np.ptp(piece, axis=0).any()]
        label = None if body else "reference"
        if moves:
            line = np.vstack([rows for move in moves for rows in ([np.nan] * 2, move)])[1:]
            axes.plot(*line.T, color=GREY, lw=0.9, ls=(0, (3, 2)), label=label, zorder=1.9)
        if rests:
            axes.plot(
                *np.transpose(rests), "+", color=INK, markersize=9, label=None if moves else label, zorder=3
            )


def draw_path(axes: Axes, run: Trajectory, look: Style, label: str | None = None) -> None:
    """A ring marks the start, and a cross the place where a violation began. A second body is paler.

    Moving regions are hatched where they were at the closest encounter, and a dot is the plant then.
    """
    paths = run.scene.paths(run.time, run.outputs)
    for body, path in enumerate(paths):
        shade: dict[str, Any] = {"color": look.colour, "alpha": 0.5 if body % 2 else 1.0}
        axes.plot(*_thin_path(path).T, linestyle=look.dash, label=None if body else label, **shade)
        axes.plot(*path[0], "o", markersize=4.5, markerfacecolor="white", zorder=4, **shade)
    if run.scene.encounter:
        sample, outlines = run.scene.encounter
        axes.add_artist(PathPatch(region(outlines), zorder=0.9, **UNSAFE_FILL))
        axes.plot(*paths[0][sample], "o", color=look.colour, markersize=4, zorder=4)
        side, shift = ("right", -4) if paths[0][sample][0] > np.mean(axes.get_xlim()) else ("left", 4)
        when: dict[str, Any] = {"xytext": (shift, -9), "textcoords": "offset points", "ha": side, "size": 7}
        axes.annotate(f"t = {run.time[sample]:.3g}", tuple(paths[0][sample]), color=INK, **when)
    if len(breaches := run.scene.breaches(paths, run.margin)):
        axes.plot(*breaches.T, "x", color=ALARM, markersize=6, markeredgewidth=1.6, zorder=5)


def _thin_path(path: Array) -> Array:
    """Points at even distances along the path, so that its fast parts keep their shape."""
    if len(path) <= MAX_POINTS:
        return path
    steps = np.diff(path, axis=0) / np.maximum(np.ptp(path, axis=0), 1e-30)
    length = np.append(0, np.cumsum(np.nan_to_num(np.hypot(*steps.T))))
    kept = np.searchsorted(length, np.linspace(0, length[-1], MAX_POINTS))
    return path[np.unique(np.minimum(kept, len(path) - 1))]


def thin_series(time: Array, values: Array) -> tuple[Array, Array]:
    """The least and the greatest sample of each short stretch, so that no dip or peak is lost."""
    if len(values) <= MAX_POINTS:
        return time, values
    kept = peaks([values], len(values), -(-2 * len(values) // MAX_POINTS))
    return time[kept], values[kept]
