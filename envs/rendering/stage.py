"""Frames of an episode: the plant itself, its trail, the reference and the score so far."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch

from envs.rendering._sketches import SKETCHES, joined
from envs.rendering.drawing import ALARM, GREY, INK, RULE, UNSAFE_FILL, draw_scene, house_style, region
from envs.rendering.scene import Outlines, Scene
from envs.scenarios import cable_robot
from envs.utils.types import Array

_INCHES = 4.0
_HEADER = 0.56
_ANCHORS = np.array([[side * cable_robot.HALF_WIDTH, cable_robot.HEIGHT] for side in (-1, 1)])
# These views hold the whole rig and every random start.
_VIEWS = {"cable-robot": (-0.98, 0.98, -0.36, 0.48), "two-robots": (-4.2, 4.4, -4.2, 4.4)}


class Stage:
    """A picture `width` pixels wide, whose fixed parts are drawn once. `view` gives other limits."""

    def __init__(
        self, scene: Scene, title: str, *, width: int, colour: str = "#0072B2", view: Any = None
    ) -> None:
        self._scene = scene
        if view is None or scene.kind == "cable-robot":
            view = _VIEWS.get(scene.kind, scene.limits)
        left, right, bottom, top = view
        shape = np.clip((top - bottom) / (right - left), 0.4, 1.2) if scene.equal_axes else 0.66
        # The built-in plants explain themselves. A user's outputs need their axes.
        beside, below = (0.7, 0.5) if scene.kind == "outputs" else (0.1, 0.1)
        across = _INCHES - beside - 0.1
        self._sketch = SKETCHES.get(scene.plant)
        strip = across / 4 if self._sketch and self._sketch.strip else 0.0
        dpi = width / _INCHES
        # Video codecs want even sizes; the half pixel guards against rounding down.
        height = (2 * round((below + across * shape + strip + _HEADER) * dpi / 2) + 0.5) / dpi
        with house_style():
            self._figure = Figure((_INCHES + 0.5 / dpi, height), dpi)
            self._canvas = FigureCanvasAgg(self._figure)
            box = (beside / _INCHES, below / height, across / _INCHES, across * shape / height)
            self._axes = self._figure.add_axes(box)
            draw_scene(self._axes, dataclasses.replace(scene, moving=()))
            self._axes.set(xlim=view[:2], ylim=view[2:])
            if scene.kind != "outputs":
                self._axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
            self._add_header(title, box[0], height)
            self._add_actors(colour)
            if self._sketch and self._sketch.strip:
                above = self._figure.add_axes((box[0], box[1] + box[3], box[2], strip / height))
                above.plot(*joined(self._sketch.fixed).T, color=GREY, linewidth=1)
                above.set(xlim=self._sketch.strip[:2], ylim=self._sketch.strip[2:])
                above.set_axis_off()
                (self._rig,) = above.plot([], [], color=colour, linewidth=1.4, animated=True)
            self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(self._figure.bbox)

    def _add_header(self, title: str, left: float, height: float) -> None:
        upper, lower, text = 1 - 0.25 / height, 1 - 0.47 / height, self._figure.text
        text(left, upper, title, size=min(14, 300 / max(len(title), 1)), weight="bold")
        self._score = text(left, lower, "", size=11, color=GREY, animated=True)
        self._verdict = text(0.975, lower, "", size=12, weight="bold", ha="right", animated=True)

    def _add_actors(self, colour: str) -> None:
        def line(**look: Any) -> Any:
            return self._axes.plot([], [], animated=True, **look)[0]

        kind, bodies = self._scene.kind, range(len(self._scene.bodies))
        if kind == "cable-robot":
            self._axes.plot(*_ANCHORS.T, color=RULE, linewidth=5, solid_capstyle="round")
            self._axes.plot(*_ANCHORS.T, "o", color=INK, markersize=7)
        if kind == "mechanical":
            # Each spring is at rest on an axis, along which its other end slides.
            self._axes.axhline(0, color=RULE, linewidth=0.8, zorder=0.5)
            self._axes.axvline(0, color=RULE, linewidth=0.8, zorder=0.5)
        markers = "oD" if kind == "two-robots" else "o" if kind == "outputs" else "s"
        self._moving = PathPatch(region(()), animated=True, **UNSAFE_FILL)
        self._axes.add_artist(self._moving)
        self._references = [line(color=GREY, linewidth=1, linestyle=(0, (3, 2))) for _ in bodies]
        self._trails = [line(color=colour, linewidth=1.8, alpha=1 - 0.5 * (i % 2)) for i in bodies]
        self._breaches = line(color=ALARM, linestyle="", marker="x", markersize=8, markeredgewidth=2)
        self._rig = line(color=GREY if kind == "mechanical" else INK, linewidth=1)
        ring = {"markerfacecolor": "none", "markeredgecolor": INK, "markersize": 13}
        solid = {"color": colour, "markeredgecolor": "white", "markersize": 5 if self._sketch else 9.5}
        self._targets = [line(marker=markers[i % len(markers)], **ring) for i in bodies]
        self._bodies = [line(marker=markers[i % len(markers)], **solid) for i in bodies]

    def frame(
        self,
        time: Array,
        outputs: Array,
        targets: Array,
        margin: Array,
        J_e: float,
        verdict: str,
        moving: Outlines = (),
        state: Array | None = None,
    ) -> np.ndarray:
        """The last sample and the trail up to it, as height × width × 3 bytes.

        `moving` are the unsafe regions that move, where they are at that sample, and `state` is the
        plant's, for its sketch.
        """
        paths, references = self._scene.paths(time, outputs), self._scene.reference_paths(time, targets)
        for lines, points, tracks in (
            (self._trails, self._bodies, paths),
            (self._references, self._targets, references),
        ):
            for line, point, track in zip(lines, points, tracks, strict=True):
                line.set_data(*track.T)
                point.set_data(*track[-1:].T)
        self._breaches.set_data(*self._scene.breaches(paths, margin).T)
        if self._sketch and state is not None and len(state):
            self._rig.set_data(*joined(self._sketch.moving(state)).T)
        else:
            self._rig.set_data(*_rig(self._scene.kind, paths[0][-1]).T)
        self._moving.set_path(region(moving))
        now = f"{time[-1]:.2f} {unit}" if (unit := self._scene.time_unit) else f"{time[-1]:.4g}"
        self._score.set_text(f"t = {now}    Jₑ = {J_e:#.3g}".rstrip("."))
        safe = verdict == "safe"
        self._verdict.set(text="✓ safe" if safe else f"✗ {verdict}", color="#14683f" if safe else ALARM)
        self._canvas.restore_region(self._background)
        actors = (*self._references, *self._trails, self._breaches, self._rig, *self._targets, *self._bodies)
        for artist in (self._moving, *actors, self._score, self._verdict):
            self._figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()


def _rig(kind: str, position: Array) -> Array:
    """The cables or the springs that hold a body, as one line with NaN at its breaks."""
    if kind == "cable-robot":
        return np.array([_ANCHORS[0], position, _ANCHORS[1]])
    if kind == "mechanical":
        along = np.array([0, 0.12, *np.linspace(0.16, 0.84, 10), 0.88, 1, np.nan])
        zigzag = 0.1 * np.array([0, 0, *[1, -1] * 5, 0, 0, np.nan])
        x, y = position
        return np.vstack([np.column_stack([x * along, y + zigzag]), np.column_stack([x + zigzag, y * along])])
    return np.empty((0, 2))
