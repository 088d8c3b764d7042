"""Copies in one suite or several, which a learner steps as if they were one set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from envs import Scenario
from envs.rl.copies import Copies
from envs.rl.dealer import Dealer
from envs.rl.loop import SHIELD, Loop
from envs.rl.reward import NormalizedReward
from envs.rl.scaling import Scaling
from envs.vector import TrackingVectorEnv


def vector_of(scenario: Scenario, count: int, loop: Loop) -> Any:
    env = TrackingVectorEnv(scenario, count)
    if SHIELD not in loop.behind:
        return env
    from controllers.shield import ShieldWrapper

    return ShieldWrapper(env, plan=False)  # a step that plans takes ten times as long


class Mixture:
    """`Copies` for each scenario, which are one task in suites of the same period, taking turns by row."""

    def __init__(
        self, scenarios: Sequence[Scenario], count: int, scaling: Scaling, episode_steps: int, discount: float
    ) -> None:
        self.count, self.scaling = count, scaling
        self.reward = NormalizedReward(scenarios[0], scaling, discount=discount)
        self._rows = [slice(k, count, len(scenarios)) for k in range(len(scenarios))]
        self.groups = [
            Copies(
                vector_of(scenario, len(range(count)[rows]), scaling.loop),
                Dealer(scenario, episode_steps),
                scaling,
                self.reward,
            )
            for scenario, rows in zip(scenarios, self._rows, strict=True)
        ]
        first = self.groups[0]
        self.raw, self.dealer, self.memory, self.repeat = first.raw, first.dealer, first.memory, first.repeat
        self._seen: Sequence[Any] = []

    def _joined(self, parts: Sequence[Any]) -> Any:
        whole = np.empty((self.count, *parts[0].shape[1:]), parts[0].dtype)
        for rows, part in zip(self._rows, parts, strict=True):
            whole[rows] = part
        return whole

    def deal_all(self, seed: int | None, *, stagger: bool) -> Any:
        seeds = [seed if seed is None else seed + k for k in range(len(self.groups))]
        self._seen = [g.deal_all(each, stagger=stagger) for g, each in zip(self.groups, seeds, strict=True)]
        return self._joined(self._seen)

    def deal(self, rows: Sequence[int]) -> Any:
        turns = len(self.groups)
        own = [[row // turns for row in rows if row % turns == k] for k in range(turns)]
        self._seen = [g.deal(o) if o else s for g, o, s in zip(self.groups, own, self._seen, strict=True)]
        return self._joined(self._seen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        steps = [group.step(actions[rows]) for group, rows in zip(self.groups, self._rows, strict=True)]
        self._seen, *others, infos = zip(*steps, strict=True)
        obs, rewards, terminated, truncated = map(self._joined, (self._seen, *others))
        info = {name: self._joined([each[name] for each in infos]) for name in infos[0]}
        return obs, rewards, terminated, truncated, info

    def totals(self) -> dict[str, int]:
        """In periods, since these copies were made."""
        return {
            "train_violations": sum(group.violations for group in self.groups),
            "train_interventions": sum(group.interventions for group in self.groups),
        }

    def close(self) -> None:
        for group in self.groups:
            group.env.close()
