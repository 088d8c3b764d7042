"""The reward of the RL wrappers: the environment's, or the one that `train` uses."""

from __future__ import annotations

from typing import Any

import numpy as np

from envs.rl.scaling import Scaling
from envs.scenario import Scenario
from envs.utils import checks

DISCOUNT = 0.98  # per period
_VALUE_SCALE = 5.0  # the value of a typical error that stays. Most are removed, so values are of order one


class Reward:
    """The environment's reward, less `penalty` for each period with a violation."""

    def __init__(self, penalty: float = 0.0) -> None:
        self.penalty = penalty

    @property
    def penalty(self) -> float:
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._penalty = checks.positive("penalty", value, or_zero=True)

    def __call__(self, reward: Any, cost: Any, terminated: Any) -> Any:
        return reward - self._penalty * cost if self._penalty else reward


class NormalizedReward(Reward):
    """−(‖e‖ / error scale + penalty × cost) for each period, times `scale`. It has no unit."""

    def __init__(
        self, scenario: Scenario, scaling: Scaling, penalty: float = 0.0, discount: float = DISCOUNT
    ) -> None:
        super().__init__(penalty)
        self._unit = scenario.dt * float(np.linalg.norm(scaling.error_scale))
        self._horizon = 1 / (1 - discount)
        self.scale = _VALUE_SCALE / self._horizon
        # The ending penalty covers a whole episode, but the learner only looks one horizon ahead.
        self._ending_share = min(1.0, self._horizon / scenario.steps)

    def cost(self, cost: Any, terminated: Any) -> Any:
        """Having left the workspace is unsafe for the whole horizon."""
        return np.where(terminated, self._horizon, cost)

    def __call__(self, reward: Any, cost: Any, terminated: Any) -> Any:
        tracking = reward / self._unit * np.where(terminated, self._ending_share, 1.0)
        return (tracking - self._penalty * self.cost(cost, terminated)) * self.scale
