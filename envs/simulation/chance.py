"""The random numbers of each period, drawn in blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from envs.definition.suite import Stress
from envs.scenario import Scenario
from envs.utils.types import Array

_BLOCK = 128


class Stream:
    """Fills `field` anew for each period. A copy's numbers depend on its own generator alone."""

    def __init__(self, scenario: Scenario, stress: Stress, field: Array) -> None:
        self._scenario, self._stress, self._field = scenario, stress, field
        self._generators: list[Any] = [np.random.default_rng(0) for _ in field]
        self._rows = np.zeros((len(field), _BLOCK, field.shape[1]))
        # A copy that restarts begins its block at the present row, so that all copies read the same one.
        self._row = 0

    def restart(self, index: int, hidden: dict[str, Any]) -> None:
        """The draw's generator is not used up. To take its state is ten times as quick as to copy it."""
        self._generators[index].bit_generator.state = hidden[self._stress.stream].bit_generator.state
        self._fill(index)
        self._field[index] = self._rows[index, self._row]

    def _fill(self, index: int) -> None:
        count = _BLOCK - self._row
        self._rows[index, self._row :] = self._stress.sample(self._scenario, self._generators[index], count)

    def update(self) -> None:
        self._row = (self._row + 1) % _BLOCK
        if not self._row:
            for index in range(len(self._rows)):
                self._fill(index)
        self._field[:] = self._rows[:, self._row]
