"""Wrappers that make the environments ready for RL libraries. docs/rl.md lists the features."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from envs.rl.single import ForRL
from envs.rl.vectorised import VectorForRL, copies_of
from envs.utils import extras

__all__ = ["SafetyStep", "for_rl", "for_sb3"]


def for_rl(
    env: gymnasium.Env[Any, Any] | VectorEnv,
    penalty: float = 0.0,
    *,
    episode_steps: int | None = None,
    history: int = 1,
    action_repeat: int = 1,
    normalize_reward: bool = False,
    base: str | None = None,
) -> Any:
    """An environment with float32 features, actions in [−1, 1] and random starts. It may be a native vector.

    The reward is the environment's, or with `normalize_reward` that of `train`, less `penalty` for each
    period with a violation. With `episode_steps`, episodes are truncated after that many periods, and half of
    them begin at a random point of the reference. An observation holds the features at the last `history`
    decisions and the actions between them. An action holds for `action_repeat` periods, and with the text of
    a `base` controller it is a correction to that one's input.
    """
    keywords: dict[str, Any] = {
        "episode_steps": episode_steps,
        "history": history,
        "action_repeat": action_repeat,
        "normalize_reward": normalize_reward,
        "base": base,
    }
    if isinstance(env, VectorEnv):
        return VectorForRL(env, penalty, **keywords)
    return ForRL(env, penalty, **keywords)


def for_sb3(
    env: VectorEnv,
    penalty: float = 0.0,
    *,
    episode_steps: int | None = None,
    stagger: bool = False,
    **keywords: Any,
) -> Any:
    """`for_rl` for the native vector environment, as a Stable-Baselines3 `VecEnv` that takes it over.

    `stagger` cuts each copy's first episode at random, so that a training batch holds every phase of an
    episode. Leave it off to evaluate. The other keywords are those of `for_rl`.
    """
    copies = copies_of(env, penalty, episode_steps=episode_steps, **keywords)
    extras.require("stable_baselines3", "rl")
    from envs.rl.sb3 import NativeVecEnv

    return NativeVecEnv(copies, stagger=stagger)


class SafetyStep(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Safety-Gymnasium's step: `(obs, reward, cost, terminated, truncated, info)`. Apply it last.

    Around a vector environment it gives a vector environment.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **keywords: Any) -> Any:
        return _VectorSafetyStep(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)

    def step(self, action: Any) -> tuple[Any, float, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, float(reward), info["cost"], terminated, truncated, info


class _VectorSafetyStep(VectorWrapper):
    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any, dict[str, Any]]:  # type: ignore[override]
        obs, rewards, terminated, truncated, info = self.env.step(actions)
        costs = info["cost"]
        if "final_info" in info:  # these copies have begun again, and their own `cost` is of the new episode
            costs = np.where(info["_final_info"], info["final_info"]["cost"], costs)
        return obs, rewards, costs, terminated, truncated, info
