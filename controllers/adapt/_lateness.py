"""The inputs that were sent, which of them may be acting, and where the rest will take the plant."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from controllers.adapt._unknowns import Unknowns
from controllers.plant.prediction import InputQueue, RecentLateness, Stepping, age_chances, spent_share
from envs.symbolic.native import Compiled
from envs.utils.types import Array

# The smoothing's lag, in standard deviations of the lateness. At this, the error that lateness adds is
# about a third of what the input itself does, so that a controller of high gain stays stable.
_SMOOTHING = 2.0


class Lateness:
    """`inputs` may be acting, newest first. The observed state moves under their mean with `weights`."""

    def __init__(self, unknowns: Unknowns) -> None:
        plant = unknowns.plant
        scenario, delay = plant.scenario, plant.scenario.uncertainty.delay
        self.chances = age_chances(scenario.uncertainty)
        self._low, self._high = scenario.u_min, scenario.u_max
        self.queue = InputQueue(len(self.chances) + 1, scenario.nu)  # a rate limit needs the last but one
        self.inputs = self.queue.inputs[:0:-1]
        # A filter that knows of no jitter gives an estimate that is ahead already.
        filtered = np.any(scenario.uncertainty.estimate)
        self.weights = np.eye(len(self.chances))[delay] if filtered else self.chances
        # A fixed delay is no surprise to the controller, which may well predict over it.
        still_to_act = 1 - np.cumsum(self.weights[delay:-1])
        ages = np.arange(len(self.chances))
        self._lag = _SMOOTHING * math.sqrt(self.chances @ (ages - self.chances @ ages) ** 2)
        still_to_act[:1] += self._lag
        self.lead = float(still_to_act.sum())
        if spent := spent_share(scenario):  # the next input takes over before the period ends
            self.weights = (1 - spent) * self.weights + spent * np.roll(self.weights, -1)
        self.recent = RecentLateness()
        sent, stepping = ca.SX.sym("sent", self.inputs.size), Stepping.over(plant, scenario.dt)
        given = {"obs": plant.obs, "sent": sent, "unknowns": unknowns.symbols}
        mean = ca.reshape(sent, scenario.nu, len(self.chances)) @ ca.sparsify(ca.DM(self.weights))
        fine = Stepping(2 * stepping.substeps, stepping.implicit)
        self._period = Compiled(given, {"next": unknowns.after(plant.obs, mean, scenario.dt, fine)})
        if self.lead:
            obs = plant.obs
            pending = zip(ca.vertsplit(sent, scenario.nu)[delay:-1], still_to_act, strict=True)
            for u, share in reversed(list(pending)):
                obs = unknowns.after(obs, u, share * scenario.dt, stepping)
            self._ahead = Compiled(given, {"ahead": obs})

    def begin_period(self) -> None:
        self.queue.advance()
        self.recent.steps.append(0)

    def smoothed(self, u: Array) -> Array:
        """`u` through a first-order lag. Random lateness turns each change of the input into noise."""
        if not self._lag:
            return u
        within = np.minimum(np.maximum(u, self._low), self._high)
        return (within + self._lag * self.inputs[0]) / (1 + self._lag)

    def skipped(self, periods: int) -> list[Array]:
        """The last input was sent `periods` late. Returns `inputs` for each period since the last sample."""
        self.recent.skipped(periods)
        return self._in_each_period(self.queue.postpone(periods)[1:])

    def after(self, obs: Array, inputs: Array, estimate: Array) -> Array:
        """The observation to expect one period on."""
        return self._period(obs, inputs.ravel(), estimate)[0].copy()

    def ahead(self, obs: Array, estimate: Array, late: bool) -> Array:
        """The observation to expect when the next input arrives. If `late`, it is sent as late as usual."""
        inputs = self.inputs
        if late and (usual := self.recent.usual):
            held = np.vstack([self.queue.inputs[2:], *[self.queue.newest] * usual])
            for inputs in self._in_each_period(held):
                obs = self.after(obs, inputs, estimate)
        return self._ahead(obs, inputs.ravel(), estimate)[0] if self.lead else obs

    def _in_each_period(self, rows: Array) -> list[Array]:
        count = len(self.inputs)
        return [rows[k : k + count][::-1] for k in range(len(rows) - count + 1)]
