"""The look that all pictures share, and a scene's fixed parts on Matplotlib axes."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from envs.rendering._sketches import SKETCHES, joined
from envs.rendering.scene import Outlines, Scene

INK = "#1c2430"
GREY = "#667080"
RULE = "#c5cad3"
ALARM = "#b3261e"
# Hatched, so that it is not told from the safe set by colour alone.
UNSAFE_FILL: dict[str, Any] = {
    "facecolor": "#f8e7e4",
    "edgecolor": "#d9a59e",
    "hatch": "////",
    "linewidth": 0.8,
}

_SETTINGS = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "text.parse_math": False,  # a $ in a name is a $
    "axes.edgecolor": RULE,
    "axes.labelcolor": INK,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.axisbelow": True,
    "grid.color": "#e9ebef",
    "hatch.linewidth": 0.4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "xtick.color": RULE,
    "ytick.color": RULE,
    "xtick.labelcolor": GREY,
    "ytick.labelcolor": GREY,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.fonttype": "none",
    "svg.hashsalt": "safetrack",
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Make and save figures inside this, and they look the same whatever the user's own settings."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def region(outlines: Outlines) -> Path:
    return Path.make_compound_path(
        *(Path([*line, line[0]], closed=True) for line in outlines if len(line) > 2)
    )


def sketch_key(scene: Scene) -> str:
    """What the grey lines of `draw_scene` are, if it draws any."""
    return SKETCHES[scene.plant].key if scene.plant in SKETCHES else ""


def draw_scene(axes: Axes, scene: Scene) -> None:
    """Draw the unsafe regions, and set the limits and labels. Dotted lines trace those that move."""
    if scene.unsafe:
        axes.add_artist(PathPatch(region(scene.unsafe), zorder=0.8, **UNSAFE_FILL))
    if scene.moving:
        dotted: dict[str, Any] = {
            "fill": False,
            "edgecolor": UNSAFE_FILL["edgecolor"],
            "linestyle": (0, (1, 1.5)),
        }
        axes.add_artist(PathPatch(region(scene.moving), zorder=0.7, linewidth=0.8, **dotted))
    if (sketch := SKETCHES.get(scene.plant)) and sketch.strip is None:
        axes.plot(*joined(sketch.fixed).T, color=GREY, linewidth=0.7, zorder=0.6)
    axes.set(xlim=scene.limits[:2], ylim=scene.limits[2:], xlabel=scene.labels[0], ylabel=scene.labels[1])
    if scene.equal_axes:
        axes.set_aspect("equal")
