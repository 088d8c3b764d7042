"""The episodes that an RL wrapper deals, and its penalty."""

from __future__ import annotations

import dataclasses

import numpy as np

from envs import suites
from envs.scenario import MAX_STEPS, Scenario
from envs.utils import checks


class Task:
    def __init__(self, scenario: Scenario, penalty: float, episode_steps: int | None) -> None:
        self.scenario = suites.under(scenario, "starts") if scenario.suite == "paper" else scenario
        self.penalty = penalty
        self.episode_steps = scenario.steps
        if episode_steps is not None:
            asked = checks.integer("episode_steps", episode_steps, 1, MAX_STEPS)
            self.episode_steps = min(asked, scenario.steps)
        self.is_short = self.episode_steps < scenario.steps

    @property
    def penalty(self) -> float:
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._penalty = checks.positive("penalty", value, or_zero=True)

    def draw(self, rng: np.random.Generator) -> suites.Draw:
        """A training episode. Short ones would never meet the later reference if all began at `v0`."""
        draw = suites.training_draw(self.scenario, rng)
        if self.is_short and rng.random() < 0.5:
            path = self.scenario.reference_path
            return dataclasses.replace(draw, v0=path[rng.integers(len(path))])
        return draw
