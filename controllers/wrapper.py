"""The base of everything that stands between a controller and the plant."""

# ruff: noqa: SLF001 (the wrappers of a stack read each other's flags)
from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from controllers.base import Controller, computed
from controllers.user_code import NO_RETURN
from envs import Scenario
from envs.copying import Copyable
from envs.utils import checks
from envs.utils.types import Array


def checked_action(u: Any, nu: int) -> Array:
    """`u` as `nu` finite numbers, or a ValueError. The usual array passes quickly."""
    if type(u) is np.ndarray and u.dtype.kind == "f" and u.shape == (nu,) and math.isfinite(sum(u.tolist())):
        return u
    if u is None:
        raise ValueError(NO_RETURN)
    return checks.vector("the action", u, nu)


def _as_one_period(act: Callable[..., Array]) -> Callable[..., Array]:
    """`act`, followed by what the controllers inside must hear of its period."""

    @functools.wraps(act)
    def period(self: Wrapper, obs: Array, *arguments: Any, **keywords: Any) -> Array:
        if self._acting:  # through super().act
            return act(self, obs, *arguments, **keywords)
        inner, own_failures = self.controller, self.solver_failures
        inner_failures, stacked = getattr(inner, "solver_failures", 0), isinstance(inner, Wrapper)
        outermost, self._awaited, self._acting = not self._awaited, False, True
        if stacked:
            inner._awaited = True
        try:
            u = act(self, obs, *arguments, **keywords) if arguments or keywords else act(self, obs)
            if stacked and inner._awaited:
                inner.bypassed(obs)
        finally:
            self._acting = False
            if stacked:
                inner._awaited = False
        if self.solver_failures > own_failures or getattr(inner, "solver_failures", 0) > inner_failures:
            self.solver_failures = own_failures + 1
        if outermost and u is not None:  # the caller says what is wrong with None
            self.applied(u)
        return u

    return period


def _passed_on(name: str) -> Any:
    """The attribute of this name of what is wrapped, unless the wrapper sets its own."""
    return computed(lambda wrapper: getattr(wrapper.controller, name))


class Wrapper(Copyable, Controller):
    """A controller around another, which needs only `act`. A subclass states only what it changes.

    `act` may ask `controller` once, or not at all. A step counts once in `solver_failures`, whether the
    wrapper or `controller` counts it.
    """

    interventions = _passed_on("interventions")
    intervention_effort = _passed_on("intervention_effort")
    shield_failures = _passed_on("shield_failures")
    estimates = _passed_on("estimates")
    signals = _passed_on("signals")
    first_failure = _passed_on("first_failure")
    _acting = False
    _awaited = False  # the wrapper outside is in its `act`, and has not asked this one yet

    def __init__(self, controller: Any, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.controller = controller

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if getattr(cls.act, "__code__", None) is not Wrapper.act.__code__:  # not inherited from a wrapper
            cls.act = _as_one_period(cls.act)  # type: ignore[method-assign]

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        if hasattr(self.controller, "reset"):
            self.controller.reset(seed)

    @_as_one_period
    def act(self, obs: Array) -> Array:
        return self.controller.act(obs)

    def applied(self, u: Array) -> None:
        """`u` is sent in this period. It follows the outermost `act`; call it again if you send another."""
        if callable(tell := getattr(self.controller, "applied", None)):
            tell(u)

    def skipped(self, periods: int) -> None:
        """The last input was sent `periods` late. The one before held meanwhile, and no sample was seen."""
        if callable(tell := getattr(self.controller, "skipped", None)):
            tell(periods)

    def bypassed(self, obs: Array) -> None:
        """Called in place of `act`, in a period in which the wrapper outside did not ask this one."""
        if isinstance(self.controller, Wrapper):
            self.controller.bypassed(obs)

    def describe(self) -> dict[str, str]:
        return dict(self.controller.describe()) if hasattr(self.controller, "describe") else {}

    def columns(self) -> dict[str, Any]:
        """What the wrappers add to this episode's row."""
        return self.controller.columns() if isinstance(self.controller, Wrapper) else {}
