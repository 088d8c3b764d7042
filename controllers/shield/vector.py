"""The safety filter around the native vector environment: one filter for each copy."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from controllers.shield._design import Settings
from controllers.shield._filter import SafetyFilter
from envs.rl.loop import behind_the_shield
from envs.vector import TrackingVectorEnv, with_masks


class VectorShield(VectorWrapper):
    """It reads from the simulator which copies have just begun, so it works in every autoreset mode."""

    def __init__(self, env: VectorEnv, **keywords: Any) -> None:
        if not isinstance(env, TrackingVectorEnv):
            raise TypeError(
                f"ShieldWrapper takes the native vector environment, without wrappers, not {env!r}. "
                "In any other, wrap each copy"
            )
        super().__init__(env)
        self._raw, told = env, env.scenario.as_told()
        first = SafetyFilter(told, Settings.checked(told, **keywords))
        self._filters = [first, *(first.another() for _ in range(self.num_envs - 1))]
        self.single_observation_space = behind_the_shield(env.single_observation_space)

    def _info(self, changes: Any, failures: Any, inputs: Any, mask: Any) -> dict[str, Any]:
        return with_masks({"intervention": changes, "shield_failure": failures, "input": inputs}, mask)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        none, inputs = np.zeros(self.num_envs), self._raw.simulator.field("last_input").copy()
        return obs, info | self._info(none, none > 0, inputs, info["_cost"])

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        raw, simulator = self._raw, self._raw.simulator
        u = raw.check_step(actions).copy()
        changes, failures = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=bool)
        steps = simulator.field("steps")[:, 0]
        for i in (~raw.ended).nonzero()[0].tolist():
            shield = self._filters[i]
            if not steps[i]:
                shield.reset()
            shield.observe(simulator.observed[i])
            u[i] = shield.filter(u[i])
            changes[i], failures[i] = shield.change or 0.0, shield.failed
        obs, rewards, terminated, truncated, info = raw.step(u)
        if "final_info" in info:
            ended = info["_final_info"]
            info["final_info"] |= self._info(changes.copy(), failures.copy(), u, ended)
            changes[ended], failures[ended] = 0.0, False
        inputs = simulator.field("last_input").copy()
        return (
            obs,
            rewards,
            terminated,
            truncated,
            info | self._info(changes, failures, inputs, info["_cost"]),
        )
