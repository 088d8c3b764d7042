"""A function of `for_rl`'s observation as a controller."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import numpy as np

from controllers.base import Controller, Unsupported
from controllers.text import ControllerText, parse
from controllers.wrapper import checked_action
from envs import Scenario
from envs.copying import Copyable
from envs.rl.features import Memory
from envs.rl.loop import SHIELD, Loop
from envs.rl.scaling import Scaling
from envs.utils.grammar import Part
from envs.utils.types import Array


def require_finite(obs: Array) -> Array:
    """Features are clipped, so a network would answer a NaN as it does a state that is far away."""
    if not math.isfinite(sum(obs.tolist())):
        raise ValueError(f"a policy needs a finite observation, not {obs.tolist()}")
    return obs


class Policy(Copyable, Controller):
    """`function` takes an observation of `for_rl(env, history=…, action_repeat=…)`, and gives its action.

    The features are scaled by this scenario's starts and limits, so train on the same. A file brings the
    `scaling` that it was trained with, which holds the other two as well.
    """

    def __init__(
        self,
        scenario: Scenario,
        function: Callable[[Any], Any],
        history: int = 1,
        *,
        action_repeat: int = 1,
        scaling: Scaling | None = None,
    ) -> None:
        super().__init__(scenario)
        if not callable(function):
            raise TypeError(f"Policy takes a function from an observation to an action, not {function!r:.80}")
        self.scaling = scaling = scaling or Scaling.of(scenario, Loop.of(scenario, history, action_repeat))
        self.function, self.memory = function, Memory(scenario, scaling)
        self.repeat = scaling.loop.repeat(scenario)
        self._middle, self._half_range = scaling.to_input(0.0), (scaling.u_max - scaling.u_min) / 2
        self._action: Array | None = None
        self._periods_left = 0

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._action, self._periods_left = None, 0

    def skipped(self, periods: int) -> None:
        self._periods_left -= periods

    def act(self, obs: Array) -> Array:
        u = self.decide(obs)
        self.memory.command(u)
        return u

    def decide(self, obs: Array) -> Array:
        """This period's input, or its correction to a base. `memory` must then be told what is sent."""
        obs = require_finite(self.check_observation(obs))
        if self._action is None or self._periods_left <= 0:
            seen = self.memory.first(obs) if self._action is None else self.memory.next(obs, self._action)
            self._action = checked_action(self.function(seen), self.scenario.nu).astype(np.float64)
            self._periods_left = self.repeat
        self._periods_left -= 1
        return self._middle + self._half_range * self._action

    def missing_from(self, text: ControllerText, position: int) -> str | None:
        return missing_from(self.scaling.loop, text, position)


@dataclasses.dataclass(frozen=True)
class Trained:
    """What a file holds: a function, the scaling that it was trained with, and a name for messages."""

    function: Callable[[Any], Any]
    scaling: Scaling
    name: str

    def policy(self, scenario: Scenario, *, residual: bool = False) -> Policy:
        name, loop = self.name, self.scaling.loop
        if reason := self.scaling.mismatch(scenario):
            raise Unsupported(f"{name} {reason}")
        if others := [wrapper for wrapper in loop.behind if wrapper != SHIELD]:
            raise Unsupported(
                f"{name} was trained behind {' and '.join(others)}, which changed its actions and is not in "
                "the file. Score it through controllers.Policy, inside a Wrapper that does the same"
            )
        if residual and loop.base is None:
            raise Unsupported(f"{name} gives the whole input, and no correction: it was trained with no base")
        if loop.base is not None and not residual:
            raise Unsupported(f"{name} corrects {loop.base}: score it as {residual_text(loop.base, name)}")
        return Policy(scenario, self.function, scaling=self.scaling)


def residual_text(base: str, path: str) -> str:
    parsed = parse(base)
    return str(dataclasses.replace(parsed, stack=(*parsed.stack, Part("residual", {"policy": path}))))


def missing_from(loop: Loop, text: ControllerText, position: int) -> str | None:
    """What a policy was trained with, and `text` lacks around the part at this position."""
    parts = [part for _, part in text.parts]
    if SHIELD in loop.behind and not any(part.name == SHIELD for part in parts[position + 1 :]):
        return f"the policy was trained behind the shield, and relies on it: score it as {text}+shield"

    def plain(given: list[Part]) -> list[Any]:  # a user's file may have moved
        return [(PurePath(part.name).name, part.parameters) for part in given]

    if loop.base and plain(parts[:position]) != plain([part for _, part in parse(loop.base).parts]):
        return f"the policy was trained to correct {loop.base}, which is not what comes before it in {text}"
    return None
