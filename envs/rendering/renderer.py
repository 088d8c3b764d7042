"""What an environment's `render` draws: frames as arrays, or a window."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from envs.rendering.scene import drawn_targets, moving_at, scene_of
from envs.rendering.signals import margins_at, outputs_at
from envs.scenario import Scenario
from envs.simulation.simulator import Metrics
from envs.suites import Draw
from envs.utils.types import Array

_WINDOW_FPS = 30


class Renderer:
    """Draws one environment in the mode `rgb_array` or `human`."""

    def __init__(self, scenario: Scenario, mode: str) -> None:
        from envs.rendering.stage import Stage

        self._scenario = scenario
        self._stage = Stage(scene_of(scenario), scenario.name, width=640)
        self._window = _Window(scenario.name) if mode == "human" else None
        # Outputs, targets and the margin at each sample, worked out once each.
        self._samples = np.empty((scenario.steps + 1, 2 * scenario.ny + 1))
        self._known = 0
        self._trail: Sequence[Array] | None = None

    def draw(self, trail: Sequence[Array], metrics: Metrics, draw: Draw | None = None) -> np.ndarray | None:
        """The episode so far. `trail` has each sample's true `[x, v]`, and is a new list each episode."""
        if self._window is None:
            return self._frame(trail, metrics, draw)
        last = len(trail) > self._scenario.steps or metrics.diverged
        if self._window.is_due((len(trail) - 1) * self._scenario.dt, last):
            self._window.show(self._frame(trail, metrics, draw))
        return None

    def _frame(self, trail: Sequence[Array], metrics: Metrics, draw: Draw | None) -> np.ndarray:
        scenario, model, count = self._scenario, self._scenario.model, len(trail)
        if trail is not self._trail:
            self._trail, self._known = trail, 0
        if self._known < count:
            x, v = scenario.split(trail[self._known :])
            # The trail has no inputs, so a constraint that holds them shows in the verdict alone.
            margin = margins_at(scenario, x, v, (), draw)[:, : model.margins.size].min(axis=1, initial=np.inf)
            signals = [outputs_at(scenario, x, v, draw), model.reference_output.at_each(v), margin]
            self._samples[self._known : count] = np.column_stack(signals)
        self._known = count
        samples, ny = self._samples[:count], scenario.ny
        verdict = "diverged" if metrics.diverged else "unsafe" if metrics.violations else "safe"
        times = scenario.dt * np.arange(count, dtype=np.float64)
        outputs = samples[:, :ny]
        targets = drawn_targets(scenario, outputs, samples[:, ny:-1])
        moving = moving_at(scenario, scenario.split(trail[-1])[1])
        return self._stage.frame(
            times, outputs, targets, samples[:, -1], metrics.J_e, verdict, moving, trail[-1]
        )

    def close(self) -> None:
        if self._window is not None:
            self._window.close()


class _Window:
    """Shows frames in real time. Without a display, or once it is closed, the episode runs on unseen."""

    def __init__(self, title: str) -> None:
        from matplotlib import pyplot

        self._pyplot = pyplot
        figure: Any = pyplot.figure()
        self._figure = figure
        self._image: Any = None
        self._began, self._shown = time.monotonic(), 0.0
        if self._figure.canvas.required_interactive_framework is None:
            logging.getLogger(__name__).warning(
                "render_mode='human' found no display for Matplotlib and shows nothing; use 'rgb_array'"
            )
            self.close()
        else:
            self._figure.canvas.manager.set_window_title(f"SafeTrack: {title}")

    def is_due(self, seconds: float, last: bool) -> bool:
        """Whether to show the frame at this time of the episode. If so, wait for the clock to catch up."""
        if self._figure is None or not self._pyplot.fignum_exists(self._figure.number):
            return False
        if seconds == 0:
            self._began = time.monotonic()
        elif seconds - self._shown < 1 / _WINDOW_FPS and not last:
            return False
        self._shown = seconds
        time.sleep(max(0.0, self._began + seconds - time.monotonic()))
        return True

    def show(self, frame: np.ndarray) -> None:
        if self._image is None:
            self._figure.set_size_inches(np.array(frame.shape[1::-1]) / self._figure.dpi)
            axes = self._figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(frame, interpolation="nearest")
            self._figure.show()
        self._image.set_data(frame)
        self._figure.canvas.draw_idle()
        self._figure.canvas.flush_events()

    def close(self) -> None:
        if self._figure is not None:
            self._pyplot.close(self._figure)
            self._figure = None
