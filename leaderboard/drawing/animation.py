"""A GIF of several controllers side by side."""

from __future__ import annotations

import dataclasses
import functools
import io
import math
from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image

from envs import Scenario
from envs.rendering.scene import Outlines, moving_at
from envs.rendering.stage import Stage
from envs.simulation.simulator import Metrics
from leaderboard.drawing import plots
from leaderboard.format.style import styles
from leaderboard.format.text import short_names
from leaderboard.trajectories import Trajectory

FRAME_MS = 50
MAX_PIXELS = 10**9  # over all frames
_LAST_FRAME_MS = 2000


@dataclasses.dataclass(frozen=True)
class Take:
    controller: str
    trajectory: Trajectory
    metrics: Metrics


def frame_count(seconds: float) -> int:
    return max(2, round(1000 * seconds / FRAME_MS))


def gif(takes: Sequence[Take], *, seconds: float, width: int, scenario: Scenario | None = None) -> bytes:
    """The episodes played in `seconds`, each in a panel `width` pixels wide.

    Unsafe regions that move are traced for each frame, which takes the `scenario`.
    """
    names = [take.controller for take in takes]
    looks, titles = styles(names), short_names(names, 44)
    view = plots.view(take.trajectory for take in takes)
    stages = [
        Stage(
            take.trajectory.scene,
            titles[take.controller],
            width=width,
            colour=looks[take.controller].colour,
            view=view,
        )
        for take in takes
    ]
    columns = len(takes) if len(takes) <= 3 else math.ceil(math.sqrt(len(takes)))
    longest = max((take.trajectory for take in takes), key=lambda run: len(run.outputs))
    samples = len(longest.outputs)
    if scenario is None and longest.scene.encounter:
        raise ValueError("this scenario has unsafe regions that move, so give it as `scenario`")

    @functools.lru_cache(maxsize=len(takes))
    def moving(sample: int) -> Outlines:
        return () if scenario is None else moving_at(scenario, scenario.split(longest.states[sample])[1])

    def picture(sample: int) -> Image.Image:
        panels = [_panel(stage, take, sample, moving) for stage, take in zip(stages, takes, strict=True)]
        panels += [np.full_like(panels[0], 255)] * (-len(panels) % columns)
        return Image.fromarray(
            np.vstack([np.hstack(panels[i : i + columns]) for i in range(0, len(panels), columns)])
        )

    # With one palette and no dithering, what stands still is the same in each frame and is stored once.
    ends = np.vstack([np.asarray(picture(sample)) for sample in (0, samples - 1)])
    palette = Image.fromarray(ends).quantize(128, Image.Quantize.MAXCOVERAGE)
    shown = np.linspace(0, samples - 1, frame_count(seconds)).round().astype(int)
    first, *rest = (picture(sample).quantize(palette=palette, dither=Image.Dither.NONE) for sample in shown)
    buffer = io.BytesIO()
    durations = [FRAME_MS] * len(rest) + [_LAST_FRAME_MS]
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=durations, loop=0, optimize=True)
    return buffer.getvalue()


def _panel(stage: Stage, take: Take, sample: int, moving: Callable[[int], Outlines]) -> np.ndarray:
    run, metrics = take.trajectory, take.metrics
    last, error, margin = len(run.outputs) - 1, run.error, run.margin
    if metrics.violations and not (margin <= 0).any():
        margin[margin.argmin()] = 0.0  # it happened between two samples, and this is the closest one
    now = slice(0, min(sample, last) + 1)
    verdict = "unsafe" if (margin[now] <= 0).any() else "safe"
    # On the way J_e is summed from the samples. The last frame has the simulator's own figure.
    J_e = min(float(np.trapezoid(error[now], dx=run.dt)), metrics.J_e)
    if sample >= last:
        J_e, verdict = metrics.J_e, "diverged" if metrics.diverged else verdict
    regions, state = moving(min(sample, last)), run.states[now][-1]
    return stage.frame(
        run.time[now], run.outputs[now], run.targets[now], margin[now], J_e, verdict, regions, state
    )
