"""A controller behind the filter, period by period."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.cbf_qp._parts import Parts
from controllers.plant.input_limits import Limiter
from controllers.plant.prediction import DelayLine, DelayPredictor
from controllers.wrapper import Wrapper, checked_action
from envs.utils.types import Array


class Loop(DelayPredictor, Wrapper):
    """The filter, with settings that are already chosen.

    With `tracker`, the controller is one of CBF-QP's: it is shown the observation that is predicted across
    the delay, and a wish that is not finite is a counted failure. Any other sees what it would see alone.
    """

    def __init__(
        self, controller: Any, parts: Parts, settings: Mapping[str, Any], solver: str, *, tracker: bool
    ) -> None:
        plant = parts.plant
        super().__init__(controller, scenario := plant.scenario)
        self._middle, self._half, self._is_tracker = plant.middle_input, plant.scales.input, tracker
        self._filter, self._swerve = parts.filter(settings), parts.swerve(settings)
        self._filter.use(solver)
        fields = self._filter.fields
        self._obs, self._given, self._previous = fields["obs"], fields["given"], fields["previous"]
        self._delay = DelayLine(plant)
        self._remembers = bool(scenario.rate_limited or "about" in fields or self._delay.periods)
        self._limiter = Limiter(plant, settings["backoff"]) if plant.input_limit_names else None
        Loop.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._started = False
        self._filter.solver.reset()
        self._delay.reset()
        if self._swerve is not None:
            self._swerve.reset()

    def act(self, obs: Array) -> Array:
        obs = self.check_observation(obs)
        self._obs[...] = self._begin_period(obs) if self._remembers else obs
        if self._is_tracker:
            wanted = self.controller.act(self._obs)
        else:
            wanted = checked_action(self.controller.act(obs), self.scenario.nu)
        self._given[...] = wanted if self._swerve is None else self._swerve.around(self._obs, wanted)
        scaled, failed = self._filter.solve()
        if self._swerve is not None and (insisted := self._swerve.insisted(scaled)) is not None:
            self._given[...] = self._middle + self._half * insisted
            scaled, failed = self._filter.solve()
        if self._limiter is not None:
            scaled, kept = self._limiter.limited(self._obs, scaled, self._previous)
            failed |= not kept
        if failed:
            self.solver_failures += 1
        u = self._middle + self._half * scaled
        if self._remembers:
            self._sent, self._scaled = u.tolist(), scaled
        return u

    def _begin_period(self, obs: Array) -> Array:
        """Take note of the last period's input, and return the observation for when the next will act."""
        if not self._started:
            idle = self.scenario.idle_input(obs[: self.scenario.nx])
            self._sent, self._scaled, self._started = idle.tolist(), (idle - self._middle) / self._half, True
        elif self._delay.periods:
            self._delay.send(np.array(self._sent))
        self._previous[...] = self._scaled
        return self._delay.ahead(obs) if self._delay.periods else obs

    def applied(self, u: Array) -> None:
        if self._started and (type(u) is not np.ndarray or u.tolist() != self._sent):  # changed outside
            before = self._middle + self._half * self._previous
            sent = self.scenario.limit_input(checked_action(u, self.scenario.nu), before)
            self._sent, self._scaled = sent.tolist(), (sent - self._middle) / self._half
        if not self._is_tracker:  # which would not listen
            super().applied(u)

    def bypassed(self, obs: Array) -> None:
        if self._remembers:
            self._begin_period(self.check_observation(obs))
        super().bypassed(obs)
