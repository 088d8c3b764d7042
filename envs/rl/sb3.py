"""The native vector environment behind Stable-Baselines3's own interface. Importing this loads torch."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from envs.rl.dealer import Dealer
from envs.rl.features import Encoder
from envs.rl.scaling import Scaling
from envs.vector import TrackingVectorEnv


class NativeVecEnv(VecEnv):
    """Each info has `cost` and `margin`, and an episode's last has what Stable-Baselines3 expects."""

    def __init__(self, env: TrackingVectorEnv, dealer: Dealer, scaling: Scaling, *, stagger: bool) -> None:
        env.autoreset_mode = env.metadata["autoreset_mode"] = AutoresetMode.DISABLED
        self.env, self._dealer, self._stagger = env, dealer, stagger
        self._encode = Encoder(env.scenario, scaling, env.num_envs)
        # What `set_attr` may change, and the object that reads it at each step.
        self._holders: dict[str, Any] = {"penalty": dealer, "terminate_on_violation": env}
        self._steps_left = np.zeros(env.num_envs, dtype=int)
        self._actions: Any = None
        super().__init__(env.num_envs, *self._encode.spaces())

    def reset(self) -> Any:
        if any(self._options):
            self._reset_options()
            raise ValueError("for_sb3 deals its own starts and takes no reset options; for_rl takes them")
        if self._seeds[0] is not None:
            self.env.np_random = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        obs = self._restart(list(range(self.num_envs)))
        if self._stagger:
            self._steps_left = self.env.np_random.integers(1, self._steps_left + 1)
        return obs

    def _restart(self, indices: list[int]) -> Any:
        """Begin new episodes in these copies, and give the features of all."""
        for i in indices:
            self.env.restart(i, self._dealer.draw(self.env.np_random))
            self._steps_left[i] = self._dealer.episode_steps
        raw = self.env.observe()
        self._encode.begin(raw, indices)
        return self._encode(raw)

    def step_async(self, actions: Any) -> None:
        if np.shape(actions) != self.env.action_space.shape:
            shape = self.env.action_space.shape
            raise ValueError(f"the actions must have shape {shape}, not {np.shape(actions)}")
        self._actions = actions

    def step_wait(self) -> Any:
        u = self._encode.scaling.to_input(self._actions)
        raw, rewards, terminated, truncated, info = self.env.step(u)
        self._encode.command(u)
        self._steps_left -= 1
        done = terminated | truncated | (self._steps_left == 0)
        obs = self._encode(raw)
        pairs = zip(info["cost"].tolist(), info["margin"].tolist(), strict=True)
        infos = [{"cost": cost, "margin": margin} for cost, margin in pairs]
        if ended := done.nonzero()[0].tolist():
            for i in ended:
                infos[i] |= {"terminal_observation": obs[i], "TimeLimit.truncated": not terminated[i]}
            obs = self._restart(ended)
        return obs, (rewards - self._dealer.penalty * info["cost"]).astype(np.float32), done, infos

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
