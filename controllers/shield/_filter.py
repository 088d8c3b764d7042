"""The safety filter: the monitor looks back, the search looks ahead, and the fallback decides."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from controllers._jit import jit
from controllers.shield._certifier import Certifier
from controllers.shield._design import Design, Settings, design
from controllers.shield._fallback import Fallback, State
from controllers.shield._monitor import Monitor
from controllers.shield._rollout import Situation
from controllers.shield._search import Search
from controllers.shield._timeline import Timeline
from controllers.wrapper import checked_action
from envs import Scenario
from envs.copying import Copyable
from envs.utils.types import Array


@jit("void(f8[::1], f8[:, ::1], f8[::1])")
def _clip_and_scale(u: Array, ranges: Array, scaled: Array) -> None:
    """Clips `u` in place. NumPy's calls for this take as long as a look-ahead."""
    for i in range(len(u)):
        least, most, middle, half = ranges[i]
        u[i] = min(max(u[i], least), most)
        scaled[i] = (u[i] - middle) / half


class SafetyFilter(Copyable):
    """In each period call `observe`, then `filter`, and then `send` if another input is sent.

    If it was sent late, call `skipped` before the next `observe`. `another()` gives a filter for another copy
    of the plant, and compiles nothing.
    """

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        self._start(scenario, made := design(scenario, settings))
        if made and "rejected" in made.notes:
            warnings.warn(f"on {scenario.name}, {made.notes['rejected']}", RuntimeWarning, stacklevel=3)

    def another(self) -> SafetyFilter:
        twin = object.__new__(SafetyFilter)
        twin._start(self._scenario, self.design)
        return twin

    def _start(self, scenario: Scenario, made: Design | None) -> None:
        self._scenario, self.design, self._half = scenario, made, scenario.scales.input
        self._middle = (scenario.u_min + scenario.u_max) / 2
        self._ranges = np.column_stack([scenario.u_min, scenario.u_max, self._middle, self._half]).copy()
        self._wanted = np.zeros(scenario.nu)  # the input to be judged, scaled to ±1
        if made:
            self.monitor, self.timeline = Monitor(made), Timeline(scenario)
            self._certifier = Certifier(made.ahead, self._situation())
            self._search, self._fallback = (
                Search(made, self._certifier),
                Fallback(made.backups[0], made.ahead.response),
            )
        self.reset()

    def reset(self) -> None:
        self.sent = b""  # the latest input: bytes are the quickest copy that no caller can write to
        #: In this period: how far the input was changed, if it was, and whether none was safe.
        self.change: float | None = None
        self.failed = False
        self.held_change: float | None = None  # that of the input before, which holds while this one is late
        self.state, self.cover = State.PASSING, math.nan
        if self.design:
            self._search.reset()
            self._fallback.reset()

    @property
    def left_the_model(self) -> bool:
        return bool(self.design and self.sent and self.monitor.left_the_model)

    def describe(self) -> dict[str, str]:
        scenario, twin = self._scenario, self.another()
        twin.observe(np.concatenate([scenario.x0, scenario.v0]))
        twin.filter(scenario.idle_input(scenario.x0))
        notes = self.design.notes if self.design else {"backups": "none: there is no constraint to keep"}
        verdict = "NO SAFE BACKUP was found; pass one as backup=" if twin.failed else "a safe backup exists"
        return notes | {"at the start": verdict}

    def observe(self, obs: Array) -> None:
        if not math.isfinite(sum(obs.tolist())):
            raise ValueError(f"the shield needs a finite observation, not {obs.tolist()}")
        if first := not self.sent:
            self.sent = self._scenario.idle_input(obs[: self._scenario.nx]).tobytes()
        self.held_change = self.change
        self._previous, self.change, self.failed = self.sent, None, False
        if not self.design:
            return
        obs, sent, timeline = obs.astype(np.float64), np.frombuffer(self.sent), self.timeline
        if first:
            timeline.begin(idle := (sent - self._middle) / self._half)
            self.monitor.begin(obs, idle)
        else:
            self.monitor.update(obs, sent, *timeline.past)
        self.failed = not timeline.advance()
        self.monitor.prepare(timeline.held, self._scenario.steps - timeline.periods + 1)
        self._certifier.face(self._situation())

    def _situation(self) -> Situation:
        return Situation(
            self.monitor.record, self.monitor.doubts, self.timeline.queue.inputs, self.timeline.timings
        )

    def skipped(self, periods: int) -> None:
        if self.sent and self.design:
            self.timeline.skipped(periods)

    def filter(self, proposed: Array) -> Array:
        u = self._limited(proposed)
        if self.design:
            fading = len(self.timeline.timings) > 1
            wanted = self._fallback.request(self._wanted, self._search.reach, fading)
            asked, found = self._search.nearest(wanted, self._fallback.committed)
            chosen = self._fallback.choose(asked, found, self._certifier.rows)
            self.timeline.queue.newest[...], self.failed = chosen.u, self.failed or not chosen.safe
            self.state, self.cover = self._fallback.state, chosen.cover
            if chosen.u is not self._wanted:
                proposed, u = u, self._middle + self._half * chosen.u
                self.change = math.dist(u.tolist(), proposed.tolist()) or None
        self.sent = u.tobytes()
        return u

    def send(self, u: Any) -> None:
        if not self.sent or (type(u) is np.ndarray and u.tobytes() == self.sent):
            return
        self.sent = self._limited(checked_action(u, self._scenario.nu)).tobytes()
        if self.design:
            self.timeline.queue.newest[...] = self._wanted

    def _limited(self, u: Array) -> Array:
        """What the actuator makes of `u`. This sets `_wanted`."""
        if self._scenario.rate_limited:
            u = self._scenario.limit_input(u, np.frombuffer(self._previous))
        u = u.astype(np.float64)
        _clip_and_scale(u, self._ranges, self._wanted)
        return u
