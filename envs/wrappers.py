"""Wrappers that make the environments ready for RL libraries. docs/rl.md lists the features."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from envs.env import TrackingEnv, make_spaces
from envs.rl.dealer import Dealer
from envs.rl.features import Encoder
from envs.rl.scaling import Scaling
from envs.utils import checks, extras
from envs.vector import TrackingVectorEnv

__all__ = ["SafetyStep", "for_rl", "for_sb3"]


def for_rl(
    env: gymnasium.Env[Any, Any], penalty: float = 0.0, *, episode_steps: int | None = None
) -> gymnasium.Env[Any, Any]:
    """An environment with float32 features, actions in [−1, 1] and random starts.

    The reward is the environment's, less `penalty` for each period with a violation. With `episode_steps`,
    episodes are truncated at that length, and half of them begin at a random point of the reference.
    """
    return _ForRL(env, penalty, episode_steps)


def for_sb3(
    env: gymnasium.vector.VectorEnv,
    penalty: float = 0.0,
    *,
    episode_steps: int | None = None,
    stagger: bool = False,
) -> Any:
    """`for_rl` for the native vector environment, as a Stable-Baselines3 `VecEnv` that takes it over.

    `stagger` cuts each copy's first episode at random, so that a training batch holds every phase of an
    episode. Leave it off to evaluate.
    """
    if not isinstance(env, TrackingVectorEnv):
        raise TypeError(
            "for_sb3 takes the native vector environment, without wrappers, as from "
            f"gymnasium.make_vec('envs:SafeTrack/Mechanical-v0', num_envs=64), not {env!r}"
        )
    extras.require("stable_baselines3", "rl")
    from envs.rl.sb3 import NativeVecEnv

    dealer = Dealer(env.scenario, penalty, episode_steps)
    return NativeVecEnv(env, dealer, Scaling.of(env.scenario), stagger=stagger)


class _ForRL(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        penalty: float,
        episode_steps: int | None,
        scaling: Scaling | None = None,
    ) -> None:
        raw = getattr(env, "unwrapped", None)
        if not isinstance(raw, TrackingEnv):
            raise TypeError(f"for_rl takes one SafeTrack environment (for_sb3 takes a vector), not {env!r}")
        if (env.observation_space, env.action_space) != make_spaces(raw.scenario):
            raise ValueError("for_rl needs the raw observations and actions: apply it once, before rescaling")
        gymnasium.utils.RecordConstructorArgs.__init__(self, penalty=penalty, episode_steps=episode_steps)
        gymnasium.Wrapper.__init__(self, env)
        self._dealer = Dealer(raw.scenario, penalty, episode_steps)
        self._encode = Encoder(raw.scenario, scaling or Scaling.of(raw.scenario))
        self.observation_space, self.action_space = self._encode.spaces()
        self._start_rng = np.random.default_rng()
        self._seeded_from: np.random.Generator | None = None
        self._steps = 0

    @property
    def penalty(self) -> float:
        """It may be changed between steps, as a Lagrangian method does."""
        return self._dealer.penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._dealer.penalty = value

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        source = self.np_random if seed is None else gymnasium.utils.seeding.np_random(seed)[0]
        rng = self._start_rng if source is self._seeded_from else source.spawn(1)[0]
        options = options or {}
        if "episode" not in options:
            draw = self._dealer.draw(rng, start_is_given="x0" in options or "v0" in options)
            options = {"x0": draw.x0, "v0": draw.v0} | options
        obs, info = self.env.reset(seed=seed, options=options)
        self._start_rng, self._seeded_from, self._steps = rng, self.np_random, 0
        self._encode.begin(obs)
        return self._encode(obs), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        dealer = self._dealer
        u = self._encode.scaling.to_input(checks.vector("the action", action, dealer.scenario.nu))
        obs, reward, terminated, truncated, info = self.env.step(u)
        self._encode.command(u)
        self._steps += 1
        reward = float(reward) - dealer.penalty * info["cost"]
        return self._encode(obs), reward, terminated, truncated or self._steps >= dealer.episode_steps, info


class SafetyStep(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Safety-Gymnasium's step: `(obs, reward, cost, terminated, truncated, info)`. Apply it last."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)

    def step(self, action: Any) -> tuple[Any, float, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, float(reward), info["cost"], terminated, truncated, info
