"""The native vector environment as an agent meets it. The vector wrappers and `train` are built on this."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from envs.draws import MAX_SEED, Draw
from envs.rl.dealer import Dealer
from envs.rl.features import Memory
from envs.rl.loop import SHIELD, tell_applied
from envs.rl.reward import Reward
from envs.rl.scaling import Scaling
from envs.utils.types import Array
from envs.vector import TrackingVectorEnv


class Copies:
    """Takes over `env`, bare or behind the shield. A copy whose episode has ended waits for `begin`."""

    def __init__(self, env: Any, dealer: Dealer, scaling: Scaling, reward: Reward) -> None:
        self.env, self.dealer, self.scaling, self.reward = env, dealer, scaling, reward
        self.raw: TrackingVectorEnv = env.unwrapped
        self.count, scenario = self.raw.num_envs, self.raw.scenario
        self.memory, self.repeat = Memory(scenario, scaling, self.count), scaling.loop.repeat(scenario)
        self._bases = scaling.loop.bases(scenario, self.count)
        self._shielded = SHIELD in scaling.loop.behind
        # With a row of limits for each copy, NumPy converts the actions twice as fast.
        tiled: dict[str, Any] = {n: np.tile(getattr(scaling, n), (self.count, 1)) for n in ("u_min", "u_max")}
        self._by_row = dataclasses.replace(scaling, **tiled)
        self._steps_left = np.zeros(self.count, dtype=int)
        self.raw.leave_restarts_to_caller()
        self.ended = np.ones(self.count, dtype=bool)
        #: The periods so far with a violation, and those in which the shield changed the input.
        self.violations = self.interventions = 0

    def begin(self, rows: Sequence[int], draws: Sequence[Draw]) -> Any:
        """Begin these episodes in these copies, and give the features of all."""
        for i, draw in zip(rows, draws, strict=True):
            self.raw.restart(i, draw)
            if self._bases:
                self._bases[i].reset(int(self.raw.rngs[i].integers(MAX_SEED)))
        self._steps_left[rows], self.ended[rows] = self.dealer.episode_steps, False
        return self.memory.first(self.raw.simulator.observed, rows)

    def deal(self, rows: Sequence[int]) -> Any:
        """`begin`, with training episodes."""
        return self.begin(rows, [self.dealer.draw(self.raw.np_random) for _ in rows])

    def deal_all(self, seed: int | None, *, stagger: bool) -> Any:
        """`stagger` cuts the episodes at random, so that later batches hold every phase of one."""
        if seed is not None:
            self.raw.np_random = np.random.default_rng(seed)
        features = self.deal(list(range(self.count)))
        if stagger:
            self._steps_left = self.raw.np_random.integers(1, self._steps_left + 1)
        return features

    def first_info(self) -> dict[str, Any]:
        """That of copies which have just begun."""
        field, zeros = self.raw.simulator.field, np.zeros(self.count)
        u = field("last_input").copy()
        info = {"cost": zeros, "margin": field("margin")[:, 0].copy(), "input": u}
        shield = {"intervention": zeros.copy(), "shield_failure": zeros > 0} if self._shielded else {}
        return info | shield | {"action": self.scaling.to_action(u)}

    def step(self, actions: Any) -> tuple[Any, Array, Any, Any, dict[str, Any]]:
        """One decision of each copy. One that waits gets no reward, and nothing else of it counts."""
        actions = self.raw.check_step(actions)
        u = self._by_row.to_input(actions)
        obs, rewards, terminated, truncated, info = self._period(u)
        for _ in range(self.repeat - 1):
            waiting = self.ended[:, None]
            later, reward, stopped, cut, new = self._period(u)
            obs, rewards = np.where(waiting, obs, later), rewards + reward
            terminated, truncated = terminated | stopped, truncated | cut
            new["input"] = np.where(waiting, info["input"], new["input"])
            info = joined(info, new)
        info["action"] = self._by_row.to_action(info["input"])
        rewards = self.reward(rewards, info["cost"], terminated)
        return self.memory.next(obs, actions), rewards, terminated, truncated, info

    def _period(self, u: Array) -> tuple[Array, Array, Any, Any, dict[str, Any]]:
        live, simulator = ~self.ended, self.raw.simulator
        based = live.nonzero()[0].tolist() if self._bases else []
        u = u.copy() if based else u
        for i in based:
            u[i] += self._bases[i].act(simulator.observed[i].copy())
        obs, rewards, terminated, truncated, raw_info = self.env.step(u)
        self.memory.command(u, live)
        self._steps_left -= 1
        truncated, cost, margin = truncated | (self._steps_left == 0), raw_info["cost"], raw_info["margin"]
        if np.count_nonzero(self.ended):
            terminated, truncated, cost = terminated & live, truncated & live, cost * live
            rewards, margin = np.where(live, rewards, 0.0), np.where(live, margin, np.inf)
        self.ended = self.ended | terminated | truncated
        info = {"cost": cost, "margin": margin, "input": simulator.field("last_input").copy()}
        for i in based:
            tell_applied(self._bases[i], info["input"][i].copy())
        self.violations += int(np.count_nonzero(info["cost"]))
        if self._shielded:
            info |= {name: raw_info[name] * live for name in ("intervention", "shield_failure")}
            self.interventions += int(np.count_nonzero(info["intervention"]))
        return obs, rewards, terminated, truncated, info


_JOINED: dict[str, Any] = {
    "cost": np.add,
    "margin": np.minimum,
    "intervention": np.maximum,
    "shield_failure": operator.or_,
}


def joined(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """The `info` of two periods of one decision."""
    return later | {name: join(earlier[name], later[name]) for name, join in _JOINED.items() if name in later}
