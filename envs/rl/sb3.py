"""The native vector environment behind Stable-Baselines3's own interface. Importing this loads torch."""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv


class NativeVecEnv(VecEnv):
    """Each info has what `for_rl`'s has, and an episode's last has what Stable-Baselines3 expects."""

    def __init__(self, copies: Any, *, stagger: bool) -> None:
        """`copies` are `Copies`, or step as they do."""
        self.copies, self.env, self._stagger = copies, copies.raw, stagger
        # What `set_attr` may change, and the object that reads it at each step.
        self._holders: dict[str, Any] = {"penalty": copies.reward, "terminate_on_violation": self.env}
        self._actions: Any = None
        super().__init__(copies.count, *copies.memory.spaces())

    def reset(self) -> Any:
        if any(self._options):
            self._reset_options()
            raise ValueError("for_sb3 deals its own starts and takes no reset options; for_rl takes them")
        seed = self._seeds[0]
        self._reset_seeds()
        return self.copies.deal_all(seed, stagger=self._stagger)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        obs, rewards, terminated, truncated, info = self.copies.step(self._actions)
        columns = [values.tolist() if values.ndim == 1 else values for values in info.values()]
        infos = [dict(zip(info, row, strict=True)) for row in zip(*columns, strict=True)]
        done = terminated | truncated
        if ended := done.nonzero()[0].tolist():
            for i in ended:
                infos[i] |= {"terminal_observation": obs[i], "TimeLimit.truncated": not terminated[i]}
            obs = self.copies.deal(ended)
        return obs, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        holder = self._holders.get(attr_name, self.env)
        return [getattr(holder, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if attr_name not in self._holders:
            raise AttributeError(
                f"setting {attr_name!r} would not change the copies: set_attr takes "
                f"{' and '.join(self._holders)}; for anything else, make a new environment"
            )
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise ValueError("the copies share their attributes, so set_attr must set all of them")
        setattr(self._holders[attr_name], attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError(
            "the copies are not separate objects; for that, use for_rl in a DummyVecEnv"
        )

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
