"""The Gymnasium adapter for any scenario."""

from __future__ import annotations

from math import isfinite
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding

from envs import suites
from envs.scenario import Scenario
from envs.scenarios import in_force
from envs.simulation.simulator import Metrics, Simulator, choose_draw
from envs.stresses import refuse_realtime
from envs.utils import checks
from envs.utils.readonly import warn_of_assignment
from envs.utils.types import Array

_FLOAT64 = np.dtype(np.float64)


def make_spaces(scenario: Scenario) -> tuple[Any, Any]:
    """The observation space and the action space."""
    observations = spaces.Box(-np.inf, np.inf, (scenario.observation_size,), np.float64)
    return observations, spaces.Box(scenario.u_min, scenario.u_max, dtype=np.float64)


class TrackingEnv(gymnasium.Env[Array, Array]):
    """Follow a reference without breaking a constraint.

    - Observation: `[x, v]`, the plant's state and the reference's, float64.
    - Action: `u` in physical units, clipped to the limits and rate limits, and held for one period.
    - Reward: −∫‖e‖dt over the period, so the return is −J_e.
    - Info: `cost` is 1.0 if the period had a violation, and `margin` is its smallest constraint value.
    - Start: the first published one in the `paper` suite, else a random one. `options` takes `x0` and `v0`,
      or `episode` for the harness's episode of that number under the last seed given.
    - End: the last step is truncated. Leaving the workspace terminates, and so does a violation with
      `terminate_on_violation`; that step's reward carries a penalty above the cost of carrying on.
      A further step raises `ResetNeeded`.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 100}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario | str,
        suite: str | None = None,
        terminate_on_violation: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self._scenario = in_force(scenario, suite)
        refuse_realtime(self._scenario)
        if render_mode is not None:
            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": max(1, round(1 / self.scenario.dt))}
        self.observation_space, self.action_space = make_spaces(self.scenario)
        self.terminate_on_violation = terminate_on_violation
        self._simulator = Simulator(self.scenario, 1)
        self._seed = 0
        self._steps_left = 0
        self._draw: suites.Draw | None = None
        self._trail: list[Array] = []
        self._renderer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderer": None}

    @property
    def scenario(self) -> Scenario:
        return self._scenario

    @scenario.setter
    def scenario(self, scenario: Scenario) -> None:
        warn_of_assignment("scenario")
        self._scenario = scenario

    @property
    def state(self) -> Array:
        """The true `[x, v]`, without noise. It is for scoring and drawing, not for controllers."""
        return self._simulator.first[3].copy()

    @property
    def last_input(self) -> Array:
        """The last command as the limits and rate limits left it. Before the first, the idle input."""
        return self._simulator.field("last_input")[0].copy()

    @property
    def steps_taken(self) -> int:
        """Since the last reset."""
        return int(self._simulator.field("steps")[0, 0])

    def metrics(self) -> Metrics:
        """The episode's score so far."""
        return self._simulator.metrics(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        # Nothing changes until the draw is known to be good.
        rng, rng_seed = (self.np_random, self.np_random_seed) if seed is None else seeding.np_random(seed)
        draw = choose_draw(self.scenario, rng, self._seed if seed is None else seed, options)
        self._np_random, self._np_random_seed = rng, rng_seed
        self._seed = self._seed if seed is None else seed
        return self.begin(draw), {"cost": 0.0, "margin": float(self._simulator.field("margin")[0, 0])}

    def begin(self, draw: suites.Draw) -> Array:
        """Start the episode of a draw that is already made, and return its first observation."""
        self._simulator.restart(0, draw)
        self._steps_left = self.scenario.steps
        self._draw, self._trail = draw, []
        return self._observe(self._simulator.observed[0])

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._steps_left:
            raise gymnasium.error.ResetNeeded(
                "the episode has ended or not begun: call reset() before step()"
            )
        command, outcome, observed, _ = self._simulator.first
        is_float_array = type(action) is np.ndarray and (action.dtype is _FLOAT64 or action.dtype.kind == "f")
        if not (is_float_array and action.shape == command.shape and isfinite(sum(action.tolist()))):
            action = checks.vector("the action", action, self.scenario.nu)
        command[...] = action
        self._simulator.advance()
        error, margin, left = outcome.tolist()
        self._steps_left -= 1
        truncated = not self._steps_left
        terminated = left != 0 or (margin <= 0 and bool(self.terminate_on_violation))
        if terminated:
            error += self._simulator.end_early(0)
            self._steps_left = 0
        info = {"cost": float(margin <= 0), "margin": margin}
        return self._observe(observed), -error, terminated, truncated, info

    def _observe(self, observed: Array) -> Array:
        if self.render_mode is not None:
            self._trail.append(self.state)
            if self.render_mode == "human":
                self.render()
        return observed.copy()

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, such as make(..., render_mode='rgb_array')")
            return None
        if not self._trail:
            raise gymnasium.error.ResetNeeded("call reset() before render()")
        if self._renderer is None:
            from envs.rendering import Renderer

            self._renderer = Renderer(self.scenario, self.render_mode)
        return self._renderer.draw(self._trail, self.metrics(), self._draw)

    def close(self) -> None:
        self._simulator.close()
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
