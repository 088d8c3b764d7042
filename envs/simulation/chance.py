"""The random numbers of each period, drawn in blocks."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from envs.scenario import Scenario
from envs.utils.types import Array

_BLOCK = 128
Sampler = Callable[[Scenario, np.random.Generator, int], Array]


class Stream:
    """A row of numbers for each period of each copy. A copy's rows depend on its own generator alone."""

    def __init__(self, scenario: Scenario, count: int, sampler: Sampler) -> None:
        self._scenario, self._sampler = scenario, sampler
        self._generators: list[Any] = [np.random.default_rng(0)] * count
        self._rows = np.zeros((count, _BLOCK, sampler(scenario, self._generators[0], 1).shape[1]))
        # A copy that restarts begins its block at the present row, so that all copies read the same one.
        self._row = 0

    def restart(self, index: int, generator: np.random.Generator | None) -> None:
        """Without a generator, every number is zero. The one given is not used up."""
        self._generators[index] = copy.deepcopy(generator)
        self._fill(index)

    def _fill(self, index: int) -> None:
        rng = self._generators[index]
        count = _BLOCK - self._row
        self._rows[index, self._row :] = 0.0 if rng is None else self._sampler(self._scenario, rng, count)

    @property
    def now(self) -> Array:
        return self._rows[:, self._row]

    def move_on(self) -> None:
        self._row = (self._row + 1) % _BLOCK
        if not self._row:
            for index in range(len(self._rows)):
                self._fill(index)
