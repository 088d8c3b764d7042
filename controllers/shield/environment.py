"""The safety filter around an environment.

The shield predicts the raw environment, so no wrapper between the two may change what it sees or does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from controllers.shield._design import Settings
from controllers.shield._filter import SafetyFilter
from controllers.shield.vector import VectorShield
from controllers.wrapper import checked_action
from envs import Scenario
from envs.rl.loop import behind_the_shield
from envs.utils.types import Array

# By name, because not every supported Gymnasium has all of them.
_CHANGE_TIMING = ("DelayObservation", "MaxAndSkipObservation", "RepeatAction", "StickyAction")
_HARMLESS = (
    gymnasium.wrappers.OrderEnforcing,
    gymnasium.wrappers.PassiveEnvChecker,
    gymnasium.wrappers.TimeLimit,
)
_MEND = "Apply ShieldWrapper first, and use a suite for delay, noise or a longer period"
_ROUNDING = 1e-6  # of a typical size: a wrapper may pass values through float32


class ShieldWrapper(gymnasium.Wrapper[Array, Array, Array, Array], gymnasium.utils.RecordConstructorArgs):
    """Filters every action. Wrap the raw environment with it, inside any wrapper that rescales or delays.

    Each `info` gains `intervention`, the distance ‖u − action‖ after clipping, `shield_failure`, and the
    `input` that was sent. The keywords are those of `Shielded`. Around the native vector environment it gives
    a vector environment.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorShield(env, *arguments, **keywords)
        return super().__new__(cls)

    def __init__(
        self,
        env: Any,
        *,
        backoff: float = Settings.backoff,
        backup: Callable[..., Any] | None = None,
        plan: bool | None = None,
        lookahead: float | None = None,
        **keywords: Any,
    ) -> None:
        keywords |= {"backoff": backoff, "backup": backup, "plan": plan, "lookahead": lookahead}
        gymnasium.utils.RecordConstructorArgs.__init__(self, **keywords)
        gymnasium.Wrapper.__init__(self, env)
        raw: Any = env.unwrapped
        if not isinstance(getattr(raw, "scenario", None), Scenario):
            raise TypeError(f"ShieldWrapper needs a SafeTrack environment, not {raw}")
        if (env.observation_space, env.action_space) != (raw.observation_space, raw.action_space):
            raise ValueError(
                "ShieldWrapper needs physical units: apply it first, as in for_rl(ShieldWrapper(env))"
            )
        self._raw, self._inner = raw, _InnerWrappers(env)
        self.observation_space = behind_the_shield(env.observation_space)
        told = raw.scenario.as_told()
        self._filter, self._nu = SafetyFilter(told, Settings.checked(told, **keywords)), told.nu
        self._obs: Array | None = None

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # for `help`, which shows that of __new__

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._inner.check(obs, None)
        self._obs = obs.copy()
        self._filter.reset()
        return obs, info | {"intervention": 0.0, "shield_failure": False, "input": self._raw.last_input}

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        if self._obs is None:
            raise gymnasium.error.ResetNeeded(
                "the episode has ended or not begun: call reset() before step()"
            )
        shield, action = self._filter, checked_action(action, self._nu)
        shield.observe(self._obs)
        obs, reward, terminated, truncated, info = self.env.step(shield.filter(action))
        self._inner.check(obs, np.frombuffer(shield.sent))
        self._obs = None if terminated or truncated else obs.copy()
        info["intervention"], info["shield_failure"] = shield.change or 0.0, shield.failed
        info["input"] = self._raw.last_input
        return obs, reward, terminated, truncated, info


class _InnerWrappers:
    """Refuses Gymnasium's wrappers that change timing at once, and any other when it is caught doing so."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        self._unknown: list[str] = []
        while isinstance(env, gymnasium.Wrapper):
            if any(kind.__name__ in _CHANGE_TIMING for kind in type(env).__mro__):
                raise ValueError(f"ShieldWrapper cannot predict across {type(env).__name__}. {_MEND}")
            if type(env) not in _HARMLESS:
                self._unknown.append(type(env).__name__)
            env = env.env
        self._raw: Any = env
        self._steps = 0

    def check(self, obs: Array, sent: Array | None) -> None:
        """After a reset, for which `sent` is None, and after each step."""
        if not self._unknown:
            return
        raw, scenario = self._raw, self._raw.scenario
        self._steps = 0 if sent is None else self._steps + 1
        x, seen = raw.state[: scenario.nx], obs[: scenario.nx]
        # Neither an estimate nor what is not told has a hard bound to be held to.
        untold = any(stress.observes and not stress.told for stress in scenario.stresses)
        noise = np.inf if untold or np.any(scenario.uncertainty.estimate) else scenario.uncertainty.noise
        if raw.steps_taken != self._steps:
            changed = "the number of steps"
        elif sent is not None and _differs(raw.last_input, sent, 0.0, scenario.scales.input):
            changed = "the action"
        elif _differs(x, seen, noise, scenario.scales.state):
            changed = "the observation"
        else:
            return
        raise ValueError(f"{' or '.join(self._unknown)} changed {changed} inside ShieldWrapper. {_MEND}")


def _differs(true: Array, other: Array, bound: float | Array, size: Array) -> bool:
    return bool((np.abs(other - true) > bound + _ROUNDING * (size + np.abs(true))).any())
