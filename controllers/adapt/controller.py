"""The estimator and the correction around a controller."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from controllers.adapt._correction import InputMatch, Shift
from controllers.adapt._estimator import Estimator
from controllers.adapt._lateness import Lateness
from controllers.adapt._lead import Lead
from controllers.adapt._unknowns import Unknowns
from controllers.base import Controller
from controllers.plant.actuator import ActuatorEstimator
from controllers.plant.analysis import Plant
from controllers.plant.prediction import DelayPredictor, RecentLateness
from controllers.wrapper import Wrapper, checked_action
from envs import Scenario
from envs.utils import checks
from envs.utils.types import Array

_LEAST_CHANGE = 1e-6  # of an input's half range: a smaller correction is rounding


def _minds_lateness(controller: object) -> bool:
    """Whether anything in this stack does more with `skipped` than keep its queue and pass it on."""
    if getattr(type(controller), "skipped", None) in (Wrapper.skipped, DelayPredictor.skipped):
        return isinstance(controller, Wrapper) and _minds_lateness(controller.controller)
    return callable(getattr(controller, "skipped", None))


class Adapted(Wrapper):
    """`controller` with a running estimate of what the model misses, and a correction for it.

    A step counts in `solver_failures` if it does for `controller`, or if the model is undefined where the
    estimate or the correction needs it. That part is then left out of the step.
    """

    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        super().__init__(controller, scenario)
        unknowns = Unknowns(Plant(scenario))
        self._names, self._constants = unknowns.names, unknowns.constants
        self._sent = Lateness(unknowns)
        self._estimator = Estimator(unknowns, self._sent)
        self._shift, self._match = Shift(unknowns), InputMatch(unknowns)
        self._actuator = ActuatorEstimator(unknowns.plant)
        self._lead = Lead(unknowns, self._actuator, self._sent)
        self._before: Array | None = None
        self._periods: list[Array] | None = None  # the inputs since then, if samples were skipped
        self._predicts = not _minds_lateness(controller)
        self._least_change = _LEAST_CHANGE * scenario.scales.input
        # This period's command, the input that it is meant to make act, and the correction within that.
        self._command, self._meant, self._correction = self._last_step = np.zeros((3, scenario.nu))

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._before, self._periods, self._sent.recent = None, None, RecentLateness()
        self._actuator.reset()
        self._forget()

    def act(self, obs: Array) -> Array:
        obs, sent, scenario = self._learn_from(obs), self._sent, self.scenario
        estimate, lags = self._estimator.estimate, self._actuator.found
        ahead = sent.ahead(obs, estimate, sent.recent.met and self._predicts)
        led = self._lead.ahead(ahead, estimate) if lags else ahead
        ahead = ahead if led is None else led
        shifted = self._shift.shown(ahead, self._actuator.acting if lags else sent.queue.newest, estimate)
        shown = obs if shifted is None else shifted
        # A copy, because the controller may keep or change what it is given.
        wanted = checked_action(self.controller.act(shown.astype(np.float64)), scenario.nu)
        corrected = self._match.corrected(ahead, shown[: scenario.nx], wanted, estimate)
        self.solver_failures += led is None or shifted is None or corrected is None
        sent.begin_period()
        u = wanted if corrected is None else corrected
        np.subtract(u, wanted, out=self._correction)
        if lags:
            u = self._lead.command(u.clip(scenario.u_min, scenario.u_max, out=self._meant))
        self._command[:] = u = self._send(sent.smoothed(u))
        return u

    def applied(self, u: Any) -> None:
        """The controller hears of the input that would have moved its model as `u` moves the plant."""
        u = self._send(checked_action(u, self.scenario.nu))
        if self._actuator.found:
            u = np.where(u == self._command, self._meant, u)
        super().applied(u - self._correction * (np.abs(self._correction) > self._least_change))

    def bypassed(self, obs: Array) -> None:
        super().bypassed(self._learn_from(obs))
        self._sent.begin_period()
        self._lead.reset()
        self._command[:] = np.nan

    def skipped(self, periods: int) -> None:
        if checks.integer("periods", periods, 0, self.scenario.steps) and self._before is not None:
            self._periods = self._sent.skipped(periods)
            self._actuator.skipped(periods)
        super().skipped(periods)

    @property
    def estimates(self) -> dict[str, float]:
        """Each uncertain parameter and gain, and the push on each state's rate, as now estimated."""
        return dict(zip(self._names, self._estimator.estimate.tolist(), strict=True))

    @property
    def actuator(self) -> dict[str, float]:
        """Each input's lag, as a time, and half the width of its backlash. Zero until they are seen."""
        found = {"lag": self._actuator.lag * self.scenario.dt, "backlash": self._actuator.backlash}
        labels = list(enumerate(self.scenario.input_labels))
        return {f"{kind} of {label.name}": float(found[kind][i]) for kind in found for i, label in labels}

    def describe(self) -> dict[str, str]:
        """What the controller says of itself, and then what is estimated."""
        late = self._sent.lead
        return super().describe() | {
            "adapt: estimates": ", ".join([*self._names[: self._constants], "a push on each state's rate"]),
            "adapt: actuator": "a lag and a backlash on each input, if the motion shows them",
            "adapt: prediction": f"{late:.2g} periods ahead, for random lateness" if late else "none",
        }

    def _learn_from(self, obs: Array) -> Array:
        obs, nx = self.check_observation(obs), self.scenario.nx
        if not math.isfinite(sum(obs.tolist())):
            raise ValueError(f"+adapt needs a finite observation, not {obs.tolist()}")
        actuator, lagged, periods = self._actuator, self._actuator.found, self._periods
        actuator.observe(obs)
        if self._before is None:
            self._sent.queue.inputs[:] = self.scenario.idle_input(obs[:nx])
        elif actuator.found != lagged:
            self._forget()  # it was learned from inputs that did not act
        else:
            if lagged:
                periods = list(actuator.means[:, None].repeat(len(self._sent.inputs), axis=1))
            self.solver_failures += not self._estimator.update(self._before, obs[:nx], periods)
        self._before, self._periods = obs.copy(), None
        return obs

    def _forget(self) -> None:
        for part in (self._estimator, self._shift, self._lead):
            part.reset()
        self._last_step[:] = 0.0

    def _send(self, u: Array) -> Array:
        """Make `u` this period's input, as far as the limits allow."""
        self._actuator.applied(u)
        return self._sent.queue.write(u, self.scenario)
