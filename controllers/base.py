"""The interface that every controller shares."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from envs import Scenario
from envs.utils.types import Array


class Unsupported(ValueError):
    """Raised in a controller's `__init__` to decline a scenario. The message is the reason."""


@dataclass(frozen=True)
class Range:
    """An interval that `tune` searches, evenly or on a log scale. Two whole numbers give whole numbers."""

    low: float
    high: float
    log: bool = False


class computed:
    """As `property`, but a subclass may still assign an attribute of its own under that name."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else self._function(instance)


class Controller:
    """A policy for one scenario. `__init__` is its setup, which is timed apart from its steps.

    It may define `skipped(periods)`, which is called before an `act` that follows skipped samples, and
    `signals`, a dict of name to number that `play` reads after each `act`.
    """

    #: Raised by one for each step that falls back because a solve failed or the method is undefined there.
    solver_failures: int = 0

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def reset(self, seed: int | None = None) -> None:
        """Called before each episode. Afterwards the controller must behave as a new one would."""
        self.solver_failures = 0

    def act(self, obs: Array) -> Array:
        """The input `u` for the observation `[x, v]`."""
        raise NotImplementedError(f"{type(self).__name__} must define act(self, obs)")

    def check_observation(self, obs: Any) -> Array:
        """`obs` as a flat array, or a ValueError if it is not one `[x, v]`, which NumPy might broadcast."""
        if type(obs) is np.ndarray and obs.shape == self._observation_shape:
            return obs
        scenario, values = self.scenario, np.asarray(obs, dtype=np.float64)
        shape = np.atleast_1d(values.squeeze()).shape
        if shape == self._observation_shape or (
            shape == (scenario.observation_size,) and not self._is_ours()
        ):
            return values.ravel()
        raise ValueError(
            f"an observation of {scenario.name} is [x, v], {scenario.nx} + {scenario.nv} numbers, "
            f"but this one has shape {values.shape}"
        )

    def _is_ours(self) -> bool:
        """Built-in methods need the state. A user's controller may take raw measurements."""
        homes = {kind.__module__ for kind in type(self).__mro__} - {__name__, "controllers.wrapper"}
        return any(home.startswith("controllers.") for home in homes)

    @functools.cached_property
    def _observation_shape(self) -> tuple[int]:
        return (self.scenario.nx + self.scenario.nv,)

    @classmethod
    def search_space(cls, scenario: Scenario) -> Mapping[str, Range | tuple[float, float] | Sequence[Any]]:
        """The parameters that `tune` may vary: a `Range`, a `(low, high)` tuple or a list of choices each."""
        return {}
