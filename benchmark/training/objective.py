"""The reward that training maximises: tracking error, and a Lagrange multiplier on violations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from benchmark.training.algorithms import ROLLOUT
from benchmark.training.settings import DEFAULT_COST_LIMIT, Settings
from envs import Scenario
from envs.rl.scaling import Scaling

# The multiplier begins high: a policy that has learnt to dash through an obstacle does not unlearn it.
_FIRST_MULTIPLIER = 10.0
# Without a ceiling, rare violations that exploration noise causes would drown out the tracking error.
_MULTIPLIER_RANGE = (0.01, 15.0)
_MULTIPLIER_RATE = 0.025
_VALUE_SCALE = 5.0
_HORIZONS_PER_EPISODE = 3


def episode_steps(discount: float) -> int:
    """Training episodes are short, since most of the error and of the danger lies just after a start."""
    return round(_HORIZONS_PER_EPISODE / (1 - discount))


class Objective(VecEnvWrapper):
    """−(‖e‖ / error scale + multiplier × cost) per period, scaled so that values are of order one.

    For ppo-lag, the multiplier rises after each rollout in which the share of periods with a violation was
    above the cost limit, and falls otherwise. For the other algorithms it is zero.
    """

    def __init__(
        self,
        venv: VecEnv,
        scenario: Scenario,
        scaling: Scaling,
        settings: Settings,
        multiplier: float | None = None,
    ) -> None:
        super().__init__(venv)
        constrained = settings.algorithm == "ppo-lag"
        self.multiplier = _FIRST_MULTIPLIER * constrained if multiplier is None else multiplier
        self._cost_limit = (settings.cost_limit or DEFAULT_COST_LIMIT) if constrained else None
        self._reward_unit = scenario.dt * float(np.linalg.norm(scaling.error_scale))
        self._horizon = 1 / (1 - settings.discount)
        self._episode_steps = scenario.steps
        self._costs: list[float] = []

    def reset(self) -> Any:
        self._costs = []
        return self.venv.reset()

    def step_wait(self) -> Any:
        obs, rewards, done, infos = self.venv.step_wait()
        cost = np.array([info["cost"] for info in infos])
        rewards = rewards / self._reward_unit
        for i in done.nonzero()[0]:
            if not infos[i]["TimeLimit.truncated"]:
                # The ending penalty covers a whole episode, but the learner only looks one horizon ahead.
                # Having left the workspace is unsafe for all of it.
                rewards[i] *= min(1.0, self._horizon / self._episode_steps)
                cost[i] = self._horizon
        rewards = (rewards - self.multiplier * cost) * (_VALUE_SCALE / self._horizon)
        self._costs.append(float(cost.mean()))
        if len(self._costs) * self.num_envs >= ROLLOUT:
            self._update_multiplier()
        return obs, rewards.astype(np.float32), done, infos

    def _update_multiplier(self) -> None:
        if self._cost_limit is not None:
            # Ascent on the logarithm: the right multiplier differs a hundredfold between scenarios.
            excess = min(float(np.mean(self._costs)) / self._cost_limit - 1, 1.0)
            raised = self.multiplier * math.exp(_MULTIPLIER_RATE * excess)
            self.multiplier = float(np.clip(raised, *_MULTIPLIER_RANGE))
        self._costs = []
