"""When the inputs act: under a delay, a dead time, jitter and the controller's own lateness."""

from __future__ import annotations

import numpy as np

from controllers.plant.prediction import InputQueue, RecentLateness, spent_share
from envs import Scenario
from envs.utils.types import Array

_LATEST = 100  # periods: no later step is allowed for, since simulating it would make the next one later yet
_OVERTAKINGS = 4  # the most that are tried


class Timeline:
    """A *timing* says for how many periods each input of the `queue` acts. The last is the candidate."""

    def __init__(self, scenario: Scenario) -> None:
        bounds = scenario.uncertainty
        self._jitter, self._spent = bounds.jitter + (bounds.loss > 0), spent_share(scenario)
        # The first row has acted already. A rate limit, or a late step, still needs it.
        self.queue = InputQueue(bounds.delay + self._jitter + 2, scenario.nu)
        self._on_time = self._timings(0, 0), self._past(0)
        self.begin(self.queue.newest)

    def begin(self, idle: Array) -> None:
        self.queue.inputs[:] = idle
        self._recent, self._expected = RecentLateness(), (0, 0)
        self.periods, self.held, self.timings = 0, 1, self._on_time[0]
        #: The inputs since the last sample, with the one timing in which each is as late as it can be.
        self.past = self.queue.inputs, self._on_time[1]

    def skipped(self, periods: int) -> None:
        self._recent.skipped(periods)
        self.past, self.periods = (self.queue.postpone(periods), self._past(periods)), self.periods + periods

    def advance(self) -> bool:
        """Begin a step. Returns whether the last input was sent at a time for which it had been checked."""
        steps, (least, most), foreseen = self._recent.steps, self._expected, True
        if self._recent.met:
            foreseen, self.past = least <= steps[-1] <= most, (self.queue.inputs, self._on_time[1])
            self._expected = least, most = min(*steps, _LATEST), min(max(steps), _LATEST)
            self.held, self.timings = most + 1, self._timings(least, most)
        self.periods += 1
        self.queue.advance()
        steps.append(0)
        return foreseen

    def _past(self, skipped: int) -> Array:
        spans = np.zeros((1, len(self.queue.inputs) + skipped))
        spans[0, 1 : skipped + 2] = 1.0
        if self._spent:
            spans[0, [1, skipped + 2]] += -self._spent, self._spent
        return spans

    def _timings(self, least: int, most: int) -> Array:
        """All as late as can be comes first. In the others, one input overtakes and then holds."""
        last = len(self.queue.inputs) - 1
        overtaking = np.linspace(last, 2, min(last - 1, _OVERTAKINGS) * bool(self._jitter)).round()
        timings = []
        for late in dict.fromkeys((most, least)):
            for early in (1, *map(int, overtaking)):
                spans, gained = np.ones(last + 1), min(early - 1, self._jitter)
                spans[: gained + 1] = 0.0
                spans[early] += gained
                spans[gained + 1] -= self._spent
                spans[-2:] += late, most
                timings.append(spans)
        return np.array(timings)
