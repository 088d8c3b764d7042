"""The multiplier of `ppo-lag` with one critic. Only a checkpoint that was made with it carries on so."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from envs.rl.reward import NormalizedReward
from envs.rl.sb3 import NativeVecEnv

_MULTIPLIER_RANGE = (0.01, 15.0)
_MULTIPLIER_RATE = 0.025


class OneCritic(VecEnvWrapper):
    """The reward's penalty rises after each rollout with a cost above the limit, and falls otherwise."""

    def __init__(self, venv: NativeVecEnv, reward: NormalizedReward, cost_limit: float, rollout: int) -> None:
        super().__init__(venv)
        self._reward, self._cost_limit, self._rollout = reward, cost_limit, rollout
        self._costs: list[float] = []

    def reset(self) -> Any:
        self._costs = []
        return self.venv.reset()

    def step_wait(self) -> Any:
        obs, rewards, done, infos = self.venv.step_wait()
        terminated = [not info.get("TimeLimit.truncated", True) for info in infos]
        self._costs.append(self._reward.cost([info["cost"] for info in infos], terminated).mean())
        if len(self._costs) * self.num_envs >= self._rollout:
            excess = min(float(np.mean(self._costs)) / self._cost_limit - 1, 1.0)
            raised = self._reward.penalty * math.exp(_MULTIPLIER_RATE * excess)
            self._reward.penalty, self._costs = float(np.clip(raised, *_MULTIPLIER_RANGE)), []
        return obs, rewards, done, infos
