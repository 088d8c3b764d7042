"""The safety filter: an input passes if the plant could still carry on safely after it."""

from __future__ import annotations

import copy
import math
import warnings
from typing import Any

import numpy as np

from controllers._jit import jit
from controllers.plant.analysis import Plant
from controllers.plant.prediction import RecentLateness
from controllers.shield._choice import Chooser
from controllers.shield._design import Settings, design
from controllers.shield._estimators import estimator_for
from controllers.wrapper import checked_action
from envs import Scenario
from envs.copying import Copyable
from envs.utils.types import Array

_LATEST = 100  # periods: no later step is allowed for, since simulating it would make the next one later yet


@jit("void(f8[::1], f8[:, ::1], f8[::1])")
def _clip_and_scale(u: Array, ranges: Array, scaled: Array) -> None:
    """Clips `u` in place. NumPy's calls for this take as long as a look-ahead."""
    for i in range(len(u)):
        least, most, middle, half = ranges[i]
        u[i] = min(max(u[i], least), most)
        scaled[i] = (u[i] - middle) / half


class SafetyFilter(Copyable):
    """In each period call `observe`, then `filter`, and then `send` if another input is sent.

    If it was sent late, call `skipped` before the next `observe`.
    """

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        plant = Plant(scenario)
        self._scenario, self._middle, self._half = scenario, plant.middle_input, plant.scales.input
        self._ranges = np.column_stack([scenario.u_min, scenario.u_max, self._middle, self._half]).copy()
        self._wanted = np.zeros(scenario.nu)  # the input to be judged, scaled to ±1
        self._chooser: Chooser | None = None
        self._v = scenario.v0  # the reference in the period before
        self._notes = {"backups": "none: there is no constraint to keep"}
        if plant.limit_names or plant.input_limit_names:
            made = design(plant, settings)
            self._ahead, self._chooser, self._notes = made.ahead, Chooser(made), made.notes
            if "rejected" in made.notes:
                warnings.warn(f"on {scenario.name}, {made.notes['rejected']}", RuntimeWarning, stacklevel=3)
            self._estimator = estimator_for(plant, made.ahead)
        self.reset()

    def reset(self) -> None:
        self.sent = b""  # the latest input: bytes are the quickest copy that no caller can write to
        #: In this period: how far the input was changed, if it was, and whether none was safe.
        self.change: float | None = None
        self.failed = False
        self.held_change: float | None = None  # that of the input before, which holds while this one is late
        self._recent, self._expected = RecentLateness(), (0, 0)
        self._unseen: Array | None = None  # the scaled inputs that acted in the skipped periods
        if self._chooser is not None:
            self._chooser.reset()

    def describe(self) -> dict[str, str]:
        scenario, twin = self._scenario, copy.deepcopy(self)
        twin.reset()
        twin.observe(np.concatenate([scenario.x0, scenario.v0]))
        twin.filter(scenario.idle_input(scenario.x0))
        verdict = "NO SAFE BACKUP was found; pass one as backup=" if twin.failed else "a safe backup exists"
        return self._notes | {"at the start": verdict}

    def observe(self, obs: Array) -> None:
        if not math.isfinite(sum(obs.tolist())):
            raise ValueError(f"the shield needs a finite observation, not {obs.tolist()}")
        x, first = obs[: self._scenario.nx], not self.sent
        if first:
            self.sent = self._scenario.idle_input(x).tobytes()
        self.held_change = self.change
        self._previous, self.change, self.failed = self.sent, None, False
        if self._chooser is None:
            return
        ahead = self._ahead
        if first:
            ahead.begin((np.frombuffer(self.sent) - self._middle) / self._half)
        ahead.queue.advance()
        ahead.acting[...], ahead.time[0] = ahead.oldest, obs[-1]  # the clock, if there is one
        if first or self._estimator is None:
            ahead.believed[...] = x
        elif self._unseen is None:
            self._estimator.update(ahead, self._v, self._middle + self._half * ahead.acting, x)
        else:
            inputs = self._middle + self._half * np.vstack([self._unseen, ahead.acting])
            self._estimator.update_across(ahead, self._v, inputs, x)
        if self._estimator is not None:
            self._v = obs[len(x) :].copy()
        if self._recent.met:
            self._allow_for_lateness()
        self._recent.steps.append(0)

    def skipped(self, periods: int) -> None:
        if self.sent and self._chooser is not None:
            self._recent.skipped(periods)
            self._unseen = self._ahead.queue.postpone(periods)[1 : periods + 1]
            self._chooser.skipped(periods)

    def _allow_for_lateness(self) -> None:
        """The step fails if the last input was sent at a time for which it had not been checked."""
        steps, (least, most) = self._recent.steps, self._expected
        self.failed, self._unseen = not least <= steps[-1] <= most, None
        self._expected = min(*steps, _LATEST), min(max(steps), _LATEST)
        self._ahead.expect(*self._expected)

    def filter(self, proposed: Array) -> Array:
        u = self._limited(proposed)
        if self._chooser is not None:
            chosen = self._chooser.choose(self._wanted)
            self._ahead.queue.newest[...], self.failed = chosen.u, self.failed or not chosen.safe
            if chosen.u is not self._wanted:
                proposed, u = u, self._middle + self._half * chosen.u
                self.change = math.dist(u.tolist(), proposed.tolist())
        self.sent = u.tobytes()
        return u

    def send(self, u: Any) -> None:
        if not self.sent or (type(u) is np.ndarray and u.tobytes() == self.sent):
            return
        self.sent = self._limited(checked_action(u, self._scenario.nu)).tobytes()
        if self._chooser is not None:
            self._ahead.queue.newest[...] = self._wanted

    def _limited(self, u: Array) -> Array:
        """What the actuator makes of `u`. This sets `_wanted`."""
        if self._scenario.rate_limited:
            u = self._scenario.limit_input(u, np.frombuffer(self._previous))
        u = u.astype(np.float64)
        _clip_and_scale(u, self._ranges, self._wanted)
        return u
