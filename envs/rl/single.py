"""`for_rl` around one environment."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import gymnasium
import numpy as np

from envs.draws import MAX_SEED
from envs.env import TrackingEnv, make_spaces
from envs.rl.copies import joined
from envs.rl.dealer import Dealer
from envs.rl.features import Memory
from envs.rl.loop import Loop, behind, tell_applied
from envs.rl.reward import NormalizedReward, Reward
from envs.rl.scaling import SPACE_ATTRIBUTE, Scaling
from envs.utils import checks
from envs.utils.types import Array

_HARMLESS = (
    gymnasium.wrappers.OrderEnforcing,
    gymnasium.wrappers.PassiveEnvChecker,
    gymnasium.wrappers.TimeLimit,
)
_ROUNDING = 1e-5  # of an input's size: a wrapper may pass it through float32


class ForRL(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        penalty: float,
        episode_steps: int | None,
        history: int = 1,
        action_repeat: int = 1,
        normalize_reward: bool = False,
        base: str | None = None,
    ) -> None:
        raw = getattr(env, "unwrapped", None)
        if not isinstance(raw, TrackingEnv):
            raise TypeError(f"for_rl takes a SafeTrack environment, not {env!r}")
        if (env.observation_space, env.action_space) != make_spaces(raw.scenario):
            raise ValueError("for_rl needs the raw observations and actions: apply it once, before rescaling")
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, penalty=penalty, episode_steps=episode_steps, history=history, action_repeat=action_repeat,
            normalize_reward=normalize_reward, base=base,
        )  # fmt: skip
        gymnasium.Wrapper.__init__(self, env)
        self._raw, scenario, strangers = raw, raw.scenario, _strangers(env)
        changing = [type(each).__name__ for each in strangers if isinstance(each, gymnasium.ActionWrapper)]
        self._suspects = [] if changing else [type(each).__name__ for each in strangers]
        loop = Loop.of(scenario, history, action_repeat, base, (*behind(env.observation_space), *changing))
        self._dealer, self._scaling = Dealer(scenario, episode_steps), Scaling.of(scenario, loop)
        self._reward = NormalizedReward(scenario, self._scaling) if normalize_reward else Reward()
        self._memory, self._bases = Memory(scenario, self._scaling), loop.bases(scenario, 1)
        self.penalty, self._repeat = penalty, loop.repeat(scenario)
        self.observation_space, self.action_space = self._memory.spaces()
        self._start_rng = np.random.default_rng()
        self._seeded_from: np.random.Generator | None = None
        self._steps = 0
        self._obs: Any = None

    @property
    def penalty(self) -> float:
        """It may be changed between steps, as a Lagrangian method does."""
        return self._reward.penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._reward.penalty = value

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        source = self.np_random if seed is None else gymnasium.utils.seeding.np_random(seed)[0]
        rng = self._start_rng if source is self._seeded_from else source.spawn(1)[0]
        self._obs, info = self.env.reset(seed=seed, options=self._dealer.with_start(options or {}, rng))
        self._start_rng, self._seeded_from, self._steps = rng, self.np_random, 0
        for base in self._bases:
            base.reset(int(self.np_random.integers(MAX_SEED)))
        return self._memory.first(self._obs), self._with_input(info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action = checks.vector("the action", action, self._raw.scenario.nu)
        if self._obs is None:
            raise gymnasium.error.ResetNeeded("the episode has not begun: call reset() before step()")
        u = self._scaling.to_input(action)
        total, terminated, truncated, info = self._period(u)
        for _ in range(self._repeat - 1):
            if not (terminated or truncated):
                reward, terminated, truncated, later = self._period(u)
                total, info = total + reward, joined(info, later)
        total = float(self._reward(total, info["cost"], terminated))
        return self._memory.next(self._obs, action), total, terminated, truncated, self._with_input(info)

    def _period(self, u: Array) -> tuple[float, bool, bool, dict[str, Any]]:
        for base in self._bases:
            u = u + base.act(self._obs.copy())
        expected = self._raw.scenario.limit_input(u, self._raw.last_input) if self._suspects else None
        self._obs, reward, terminated, truncated, info = self.env.step(u.copy())
        self._memory.command(u)
        self._steps += 1
        for base in self._bases:
            tell_applied(base, self._raw.last_input)
        if expected is not None and not info.get("intervention"):
            self._watch(expected)
        return float(reward), terminated, truncated or self._steps >= self._dealer.episode_steps, info

    def _watch(self, expected: Array) -> None:
        """If a wrapper inside has changed the input or repeated it, note that where a model will save it."""
        raw, loop = self._raw, self._scaling.loop
        slack = _ROUNDING * (raw.scenario.scales.input + np.abs(expected))
        if raw.steps_taken == self._steps and (np.abs(raw.last_input - expected) <= slack).all():
            return
        names, self._suspects = " or ".join(self._suspects), []
        noted = dataclasses.replace(
            self._scaling, loop=dataclasses.replace(loop, behind=(*loop.behind, names))
        )
        getattr(self.observation_space, SPACE_ATTRIBUTE).update(noted.to_json())
        warnings.warn(
            f"{names} changes the actions inside for_rl, so a model trained here cannot be scored from its "
            "file. for_rl's own base and action_repeat are saved with a model",
            stacklevel=4,
        )

    def _with_input(self, info: dict[str, Any]) -> dict[str, Any]:
        u = self._raw.last_input
        return info | {"input": u, "action": self._scaling.to_action(u)}


def _strangers(env: gymnasium.Env[Any, Any]) -> list[gymnasium.Wrapper[Any, Any, Any, Any]]:
    """The wrappers that might change an action and do not say so, as the shield does."""
    found = []
    while isinstance(env, gymnasium.Wrapper):
        if type(env) not in _HARMLESS and behind(env.observation_space) == behind(env.env.observation_space):
            found.append(env)
        env = env.env
    return found
