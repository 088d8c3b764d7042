"""Many copies of an environment, stepped in one compiled call."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from envs import suites
from envs.env import make_spaces
from envs.scenario import Scenario
from envs.scenarios import in_force
from envs.simulation.simulator import Simulator, choose_draw
from envs.stresses import refuse_realtime
from envs.utils import checks
from envs.utils.types import Array

MAX_ENVS = 65_536
_NO_TIME_LIMIT = -1  # as `gymnasium.make` spells it


class TrackingVectorEnv(VectorEnv):
    """The same numbers as a `SyncVectorEnv` of `TrackingEnv`s, in each of Gymnasium's autoreset modes."""

    def __init__(
        self,
        scenario: Scenario | str,
        num_envs: int = 1,
        suite: str | None = None,
        terminate_on_violation: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError("the native vector environment does not render; use vectorization_mode='sync'")
        self.scenario = in_force(scenario, suite)
        refuse_realtime(self.scenario)
        self.num_envs = count = checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        self.terminate_on_violation = terminate_on_violation
        self._episode_steps = self.scenario.steps
        if max_episode_steps not in (None, _NO_TIME_LIMIT):
            limit = checks.integer("max_episode_steps", max_episode_steps, 1, sys.maxsize)
            self._episode_steps = min(limit, self.scenario.steps)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space, self.single_action_space = make_spaces(self.scenario)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self.simulator = Simulator(self.scenario, count)
        self._np_random, self._np_random_seed = seeding.np_random()
        self.rngs = [self._np_random, *self._np_random.spawn(count - 1)]
        self._seeds = [0] * count
        self._begun = np.zeros(count, dtype=bool)
        self.ended = np.zeros(count, dtype=bool)
        self._ended_copies_wait = False

    @property
    def np_random(self) -> np.random.Generator:
        """The first copy's generator. Assigning one reseeds every copy."""
        return self.rngs[0]

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self.rngs = [rng, *rng.spawn(self.num_envs - 1)]
        self._np_random, self._np_random_seed = rng, -1  # Gymnasium's mark for an unknown seed

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask, draws = self.choose(seed, options, lambda _, *given: choose_draw(self.scenario, *given))
        for i, draw in zip(np.flatnonzero(mask).tolist(), draws, strict=True):
            self.restart(i, draw)
        return self.observe(), self._info(mask)

    def choose(
        self,
        seed: int | Sequence[int | None] | None,
        options: dict[str, Any] | None,
        draw: Callable[[int, np.random.Generator, int, dict[str, Any]], suites.Draw],
    ) -> tuple[Any, list[suites.Draw]]:
        """Which copies a `reset` is for, and a `draw(copy, generator, seed, options)` for each.

        They are seeded once all the draws are known to be good.
        """
        options = dict(options or {})
        mask = np.array(options.pop("reset_mask", np.ones(self.num_envs)), dtype=bool)
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if np.ndim(seeds) == 0:
            seeds = range(seeds, seeds + self.num_envs)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise ValueError(f"a list of seeds or a reset_mask must have {self.num_envs} entries")
        chosen = []
        for i in np.flatnonzero(mask).tolist():
            rng, number = (self.rngs[i], self._seeds[i]) if seeds[i] is None else seeding.np_random(seeds[i])
            chosen.append((i, rng, number, draw(i, rng, number, options)))
        for i, rng, number, _ in chosen:
            self.rngs[i], self._seeds[i] = rng, number
        if mask[0] and seeds[0] is not None:
            self._np_random, self._np_random_seed = self.rngs[0], self._seeds[0]
        return mask, [each for *_, each in chosen]

    def leave_restarts_to_caller(self) -> None:
        """Copies that have ended may then be stepped on until their `restart`, with results of no meaning."""
        self._ended_copies_wait = True

    def check_step(self, actions: Any) -> Array:
        """The actions as an array, or the error that `step` would raise."""
        strict = self.autoreset_mode is AutoresetMode.DISABLED and not self._ended_copies_wait
        if not self._begun.all() or (strict and self.ended.any()):
            raise gymnasium.error.ResetNeeded("an episode has ended or not begun: call reset() before step()")
        commands = checks.array("the actions", actions)
        if commands.shape != self.action_space.shape:
            raise ValueError(f"the actions must have shape {self.action_space.shape}, not {commands.shape}")
        return commands

    def step(self, actions: Any) -> tuple[Array, Array, Any, Any, dict[str, Any]]:
        simulator, mode = self.simulator, None if self._ended_copies_wait else self.autoreset_mode
        simulator.field("command")[:] = self.check_step(actions)
        simulator.advance()
        if mode is AutoresetMode.NEXT_STEP:
            self._restart_ended()

        rewards = 0.0 - simulator.field("period_error")[:, 0]
        truncated = simulator.field("steps")[:, 0] >= self._episode_steps
        terminated = simulator.field("left")[:, 0] != 0
        if self.terminate_on_violation:
            terminated |= simulator.field("margin")[:, 0] <= 0
        for i in (terminated & ~self.ended).nonzero()[0].tolist():
            rewards[i] -= simulator.end_early(i)
        self.ended = self.ended | terminated | truncated
        obs, info = self.observe(), self._info(self._begun)
        if mode is AutoresetMode.SAME_STEP and self.ended.any():
            final = final_info(obs, {name: info[name] for name in ("cost", "margin")}, self.ended)
            self._restart_ended()
            obs, info = self.observe(), self._info(self._begun) | final
        return obs, rewards, terminated, truncated, info

    def restart(self, index: int, draw: suites.Draw) -> None:
        self.simulator.restart(index, draw)
        self._begun[index], self.ended[index] = True, False

    def _restart_ended(self) -> None:
        for i in self.ended.nonzero()[0].tolist():
            self.restart(i, suites.training_draw(self.scenario, self.rngs[i]))

    def close_extras(self, **keywords: Any) -> None:
        self.simulator.close()

    def observe(self) -> Array:
        return self.simulator.observed.copy()

    def _info(self, mask: Any) -> dict[str, Any]:
        margin = self.simulator.field("margin")[:, 0]
        return with_masks({"cost": (margin <= 0).astype(np.float64), "margin": margin.copy()}, mask)


def with_masks(info: dict[str, Any], mask: Any) -> dict[str, Any]:
    """Gymnasium's form of an `info` that only the copies in `mask` have given."""
    if not mask.all():
        info = {name: np.where(mask, values.T, False).T for name, values in info.items()}
    return info | {f"_{name}": mask.copy() for name in info}


def final_info(obs: Any, info: dict[str, Any], ended: Any) -> dict[str, Any]:
    """What the same-step mode adds to an `info`, from the last observations and values of all copies."""
    final_obs = np.full(len(ended), None, dtype=object)
    for i in np.flatnonzero(ended):
        final_obs[i] = obs[i]
    last = with_masks({name: values.copy() for name, values in info.items()}, ended)
    return {
        "final_obs": final_obs,
        "_final_obs": ended.copy(),
        "final_info": last,
        "_final_info": ended.copy(),
    }
