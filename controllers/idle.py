"""Doing nothing: the baseline that any tracker must beat."""

from __future__ import annotations

from controllers.base import Controller
from envs import Scenario
from envs.utils.types import Array


class Idle(Controller):
    """Holds the scenario's `idle_input`, as of the first observation, for the whole episode."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._held: Array | None = None

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._held = None

    def act(self, obs: Array) -> Array:
        obs = self.check_observation(obs)
        if self._held is None:
            self._held = self.scenario.idle_input(obs[: self.scenario.nx])
        return self._held.copy()

    def describe(self) -> dict[str, str]:
        u = self.scenario.idle_input(self.scenario.x0)
        return {"input": f"[{', '.join(f'{value:.3g}' for value in u)}] throughout, from the first start"}
