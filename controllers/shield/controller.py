"""The safety filter around a controller, and around an environment."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from controllers.base import Controller
from controllers.shield._filter import SafetyFilter
from controllers.shield._inner_wrappers import InnerWrappers
from controllers.user_code import NO_RETURN
from controllers.wrapper import Wrapper
from envs import Scenario
from envs.utils.types import Array

_BACKOFF = 1e-3


class Shielded(Wrapper):
    """`controller` behind the safety filter.

    `backoff` is the margin to keep, as a share of each constraint's typical size. `backup` is a function
    of x, written with CasADi, under which the plant carries on safely; by default several are derived from
    the scenario. `plan` says whether an optimised plan may stand in for them, and `lookahead` how far they
    are simulated. docs/shield.md gives the defaults.
    """

    def __init__(
        self,
        controller: Controller,
        scenario: Scenario,
        *,
        backoff: float = _BACKOFF,
        backup: Callable[..., Any] | None = None,
        plan: bool | None = None,
        lookahead: float | None = None,
    ) -> None:
        super().__init__(controller, scenario)
        self._filter = SafetyFilter(scenario, backoff, backup, plan, lookahead)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._filter.reset()

    def act(self, obs: Array) -> Array:
        obs, before = self.check_observation(obs), self._failures()
        # A copy, because the filter must not see what the controller may have done to its observation.
        proposed = self.controller.act(np.array(obs, dtype=np.float64))
        if proposed is None:
            raise ValueError(NO_RETURN)
        u = self._filter.filter(obs, proposed)
        if hasattr(self.controller, "applied"):
            self.controller.applied(u)
        self.solver_failures += self._failures() > before
        return u

    def describe(self) -> dict[str, str]:
        """What the controller says of itself, and then what the shield derived."""
        inner = self.controller.describe() if hasattr(self.controller, "describe") else {}
        return inner | {f"shield: {name}": text for name, text in self._filter.describe().items()}

    def columns(self) -> dict[str, Any]:
        return {
            "shield_interventions": self.interventions,
            "shield_effort": float(self.intervention_effort),
            "shield_failures": self.shield_failures,
        }

    def __copy__(self) -> Shielded:
        """As deep as `deepcopy`: two objects that step on the same filter would corrupt each other."""
        return copy.deepcopy(self)

    def _failures(self) -> int:
        return getattr(self.controller, "solver_failures", 0) + self._filter.failures

    @property
    def interventions(self) -> int:
        """The steps of this episode in which the input was changed."""
        return self._filter.interventions

    @property
    def intervention_effort(self) -> float:
        """∫‖u − proposed‖dt over this episode."""
        return self._filter.intervention_effort

    @property
    def shield_failures(self) -> int:
        """The steps of this episode in which no safe input was found."""
        return self._filter.failures


class ShieldWrapper(gymnasium.Wrapper[Array, Array, Array, Array], gymnasium.utils.RecordConstructorArgs):
    """Filters every action. Wrap the raw environment with it, inside any wrapper that rescales or delays.

    Each `info` gains `intervention`, the distance ‖u − action‖ after clipping, and `shield_failure`.
    The keywords are those of `Shielded`.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        *,
        backoff: float = _BACKOFF,
        backup: Callable[..., Any] | None = None,
        plan: bool | None = None,
        lookahead: float | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, backoff=backoff, backup=backup, plan=plan, lookahead=lookahead
        )
        gymnasium.Wrapper.__init__(self, env)
        raw: Any = env.unwrapped
        if not isinstance(getattr(raw, "scenario", None), Scenario):
            raise TypeError(f"ShieldWrapper needs a SafeTrack environment, not {raw}")
        if (env.observation_space, env.action_space) != (raw.observation_space, raw.action_space):
            raise ValueError(
                "ShieldWrapper needs physical units: apply it first, as in for_rl(ShieldWrapper(env))"
            )
        self._inner = InnerWrappers(env)
        self._filter = SafetyFilter(raw.scenario, backoff, backup, plan, lookahead)
        self._dt = raw.scenario.dt
        self._obs: Array | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._inner.check(obs, None)
        self._obs = obs.copy()
        self._filter.reset()
        return obs, info | {"intervention": 0.0, "shield_failure": False}

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        if self._obs is None:
            raise gymnasium.error.ResetNeeded(
                "the episode has ended or not begun: call reset() before step()"
            )
        shield = self._filter
        effort, failures = shield.intervention_effort, shield.failures
        obs, reward, terminated, truncated, info = self.env.step(shield.filter(self._obs, action))
        self._inner.check(obs, shield.last_input)
        self._obs = None if terminated or truncated else obs.copy()
        info["intervention"] = (shield.intervention_effort - effort) / self._dt
        info["shield_failure"] = shield.failures > failures
        return obs, reward, terminated, truncated, info
