"""The shield predicts the raw environment, so no wrapper between the two may change what it sees or does."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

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


class InnerWrappers:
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
