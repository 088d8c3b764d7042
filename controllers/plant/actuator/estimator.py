"""The estimator, with its record of the commands."""

from __future__ import annotations

import numpy as np

from controllers.plant.actuator import _bank
from controllers.plant.actuator._inversion import inversion
from controllers.plant.analysis import Plant
from controllers.plant.prediction import InputQueue, age_chances, spent_share
from envs.copying import Copyable
from envs.utils.types import Array


class ActuatorEstimator(Copyable):
    """Learns each input's lag and backlash from the commands and the motion.

    Both are exactly zero until they explain far more of the motion than a wrong gain, a push and the declared
    noise and lateness can. In each period call `observe`, and then `applied`.
    """

    def __init__(self, plant: Plant) -> None:
        self._scenario = scenario = plant.scenario
        self._half, self._inversion = plant.scales.input, inversion(plant)
        chances, spent = age_chances(scenario.uncertainty), spent_share(scenario)
        self._weights = ((1 - spent) * chances + spent * np.roll(chances, -1))[::-1].copy()
        self._queue = InputQueue(len(chances) + 1, scenario.nu)  # a rate limit needs the last but one
        self._bank, self._state = _bank.allocate(scenario.nu)
        self._values = np.zeros((3, scenario.nu))
        #: The time constants, in periods.
        self.lag = self._state[_bank.LAG]
        #: Half the gap's width, the lag's output at the last observation, and the input that acted then.
        self.backlash, self.lagged, self.acting = self._values
        self.reset()

    def reset(self) -> None:
        self.found = False
        #: The mean input that acted in each period between the last two observations, as it was expected.
        self.means = np.zeros((0, self._scenario.nu))
        self._state[:], self._values[:] = 0.0, 0.0
        self._before: Array | None = None
        self._rows: Array | None = None  # the commands since then, if samples were skipped

    def observe(self, obs: Array) -> None:
        """Learn from the motion since the last observation, and begin a period."""
        if self._before is None:
            self._queue.inputs[:] = idle = self._scenario.idle_input(obs[: self._scenario.nx])
            _bank.rest_at(self._bank, self._state, idle / self._half)
        else:
            self._learn(self._before, obs, self._queue.inputs[1:] if self._rows is None else self._rows)
        np.multiply(self._state[_bank.BACKLASH : _bank.ACTING + 1], self._half, out=self._values)
        self._before, self._rows = obs.copy(), None
        self._queue.advance()

    def applied(self, u: Array) -> None:
        """`u` is this period's command, as far as the limits allow."""
        self._queue.write(u, self._scenario)

    def skipped(self, periods: int) -> None:
        """The last command was sent `periods` late."""
        if periods and self._before is not None:
            self._rows = self._queue.postpone(periods)[1:]

    def _learn(self, before: Array, obs: Array, rows: Array) -> None:
        scenario, ages, bounds = self._scenario, len(self._weights), self._scenario.uncertainty
        periods = len(rows) - ages + 1
        self.means = np.empty((periods, scenario.nu))
        for k, mean in enumerate(self.means):
            _bank.advance(self._bank, self._state, self._weights.dot(rows[k : k + ages]) / self._half)
            np.multiply(self._state[_bank.MEAN], self._half, out=mean)
            before, change, error = self._inversion(before, mean, obs[: scenario.nx], periods)
        if bounds.jitter:  # any of these commands may have acted
            error = error + np.ptp(rows[: len(rows) - bounds.delay], axis=0) / self._half
        self.found = _bank.learn(self._bank, self._state, change, error, periods)
