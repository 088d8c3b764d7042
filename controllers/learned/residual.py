"""A learned correction to another controller."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from controllers.learned.loading import trained_in
from controllers.learned.policy import Policy
from controllers.text import ControllerText
from controllers.wrapper import Wrapper, checked_action
from envs import Scenario
from envs.rl.loop import Loop
from envs.rl.scaling import Scaling
from envs.utils.types import Array


class Residual(Wrapper):
    """`controller`'s input, plus the policy's action times half of each input's range.

    `policy` was trained on `for_rl(env, base=…)`. It is a file, or a function with the keywords of `Policy`.
    """

    def __init__(
        self,
        controller: Any,
        scenario: Scenario,
        policy: str | os.PathLike[str] | Callable[[Any], Any],
        history: int = 1,
        action_repeat: int = 1,
    ) -> None:
        super().__init__(controller, scenario)
        if callable(policy):
            scaling = Scaling.of(scenario, Loop.of(scenario, history, action_repeat, base=""))
            self._policy = Policy(scenario, policy, scaling=scaling)
        elif (history, action_repeat) != (1, 1):
            raise ValueError(f"{policy} holds its own history and action_repeat: leave them out")
        else:
            self._policy = trained_in(str(policy), scenario).policy(scenario, residual=True)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._policy.reset(seed)

    def act(self, obs: Array) -> Array:
        correction = self._policy.decide(obs)  # first, since the controller may change its observation
        u = correction + checked_action(self.controller.act(obs), self.scenario.nu)
        self._policy.memory.command(u)
        return u

    def skipped(self, periods: int) -> None:
        self._policy.skipped(periods)
        super().skipped(periods)

    def missing_from(self, text: ControllerText, position: int) -> str | None:
        return self._policy.missing_from(text, position)
