"""`for_rl` around the native vector environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from envs.draws import Draw
from envs.rl.copies import Copies
from envs.rl.dealer import Dealer
from envs.rl.loop import Loop, behind
from envs.rl.reward import NormalizedReward, Reward
from envs.rl.scaling import Scaling
from envs.simulation.simulator import choose_draw
from envs.vector import TrackingVectorEnv, final_info, with_masks


def copies_of(
    env: Any,
    penalty: float,
    *,
    episode_steps: int | None = None,
    history: int = 1,
    action_repeat: int = 1,
    normalize_reward: bool = False,
    base: str | None = None,
) -> Copies:
    shield = behind(env.single_observation_space) if isinstance(env, VectorWrapper) else ()
    raw = env.env if shield else env
    if not isinstance(raw, TrackingVectorEnv):
        raise TypeError(
            "this takes the native vector environment, with no wrapper but ShieldWrapper, as from "
            f"gymnasium.make_vec('envs:SafeTrack/Mechanical-v0', num_envs=64), not {env!r}"
        )
    scenario = raw.scenario
    scaling = Scaling.of(scenario, Loop.of(scenario, history, action_repeat, base, shield))
    reward = NormalizedReward(scenario, scaling, penalty) if normalize_reward else Reward(penalty)
    return Copies(env, Dealer(scenario, episode_steps), scaling, reward)


class VectorForRL(VectorWrapper):
    """The numbers of a `SyncVectorEnv` of single ones, in the autoreset mode that `env` was made with."""

    def __init__(self, env: VectorEnv, penalty: float, **keywords: Any) -> None:
        super().__init__(env)
        self._copies = copies = copies_of(env, penalty, **keywords)
        self._mode = copies.raw.autoreset_mode
        self.single_observation_space, self.single_action_space = copies.memory.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._start_rngs: dict[int, tuple[np.random.Generator, np.random.Generator]] = {}
        self._all = np.ones(self.num_envs, dtype=bool)

    @property
    def penalty(self) -> float:
        """It may be changed between steps, as a Lagrangian method does."""
        return self._copies.reward.penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._copies.reward.penalty = value

    def _draw(self, index: int, rng: np.random.Generator, seed: int, options: dict[str, Any]) -> Draw:
        if self._start_rngs.get(index, [None])[0] is not rng:
            self._start_rngs[index] = rng, rng.spawn(1)[0]
        dealer, starts, scenario = self._copies.dealer, self._start_rngs[index][1], self._copies.raw.scenario
        if not (options or scenario.stresses or scenario.truth):  # only the start is drawn, so once will do
            return dealer.draw(starts)
        return choose_draw(scenario, rng, seed, dealer.with_start(options, starts))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask, draws = self._copies.raw.choose(seed, options, self._draw)
        obs = self._copies.begin(mask.nonzero()[0].tolist(), draws)
        return obs, with_masks(self._copies.first_info(), mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        copies, mode, waited = self._copies, self._mode, self._copies.ended.copy()
        if mode is AutoresetMode.DISABLED and waited.any():
            raise gymnasium.error.ResetNeeded("an episode has ended or not begun: call reset() before step()")
        obs, rewards, terminated, truncated, info = copies.step(actions)
        again = copies.ended.copy() if mode is AutoresetMode.SAME_STEP else waited
        final = {}
        if np.count_nonzero(again):
            final = final_info(obs, info, again) if mode is AutoresetMode.SAME_STEP else {}
            obs, first = self.reset(options={"reset_mask": again})
            for name, values in info.items():
                values[again] = first[name][again]
        return obs, rewards, terminated, truncated, with_masks(info, self._all) | final
