"""A user's own function or controller behind the filter. Either may keep state from step to step."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Controller
from controllers.plant.analysis import Plant
from controllers.user_code import describe_error
from controllers.wrapper import Wrapper
from envs.copying import Copyable
from envs.model import equation
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Array


class _Holder(Copyable):
    def __init__(self, value: Any) -> None:
        self.value = value


def _copy_of(value: Any) -> Any:
    """With the variables of any closure. What cannot be copied, such as a device's handle, is shared."""
    try:
        return copy.deepcopy(_Holder(value)).value
    except Exception:
        return value


class Nominal(Controller):
    """`function(x, v)`, called on numbers at every step. One that works only on symbols is traced.

    Each episode finds it as it was given: through its `reset()`, if it has one, or else as a copy.
    """

    def __init__(self, plant: Plant, function: Callable[..., Any], nudge: float) -> None:
        super().__init__(scenario := plant.scenario)
        self._nudge, self._function, self._used = plant.obs_nudge(nudge), _copy_of(function), False
        try:
            self.act(np.concatenate([scenario.x0, scenario.v0]))
        except Exception as on_numbers:
            try:
                traced = trace_vector("nominal", _copy_of(function), plant.x, plant.v, size=scenario.nu)
            except ValueError as on_symbols:
                raise ValueError(f"{on_symbols} (on numbers: {describe_error(on_numbers)})") from on_numbers
            function = equation("nominal", traced, x=plant.x, v=plant.v)
        self._function, self._as_given, self._used = function, _copy_of(function), False

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        if callable(reset := getattr(self._function, "reset", None)):
            reset()
        elif self._used:
            self._function, self._used = _copy_of(self._as_given), False

    def act(self, obs: Array) -> Array:
        self._used, nu = True, self.scenario.nu
        u = self._function(*self.scenario.split(obs + self._nudge))
        if isinstance(u, list | tuple) and not all(isinstance(entry, float | int) for entry in u):
            u = ca.vertcat(*u)
        u = np.asarray(ca.evalf(u) if isinstance(u, ca.SX) else u, dtype=np.float64).ravel()
        if len(u) != nu:
            raise ValueError(f"nominal must return {nu} values, but returns {len(u)}")
        return u


def understudy(controller: Any) -> Any:
    """What stands in for `controller` in a rehearsal, so that this leaves no trace in it."""
    if isinstance(controller, Nominal):
        return _copy_of(controller)
    parts = [controller]
    while isinstance(parts[-1], Wrapper):
        parts.append(parts[-1].controller)
    forgets = getattr(type(parts[-1]), "reset", Controller.reset) is not Controller.reset
    return controller if forgets else _Copies(controller)


class _Copies(Wrapper):
    """A new copy for each episode, of a controller that has no `reset` of its own."""

    def __init__(self, controller: Any) -> None:
        super().__init__(controller, None)  # type: ignore[arg-type]
        self._original = controller

    def reset(self, seed: int | None = None) -> None:
        self.controller = _copy_of(self._original)
        super().reset(seed)
