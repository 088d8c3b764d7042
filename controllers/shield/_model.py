"""The shield's model of one period, and its backup policies, as kernels on one record.

A declared bound enters as a field of the record that `step` reads, with its reach in the belief's second row:
the look-ahead then tightens the margins for it, together with all the others.
"""

from __future__ import annotations

import dataclasses
import math

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping
from envs.scenarios import published_name
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array, Expression

_UNDEFINED = -1e6
_CHECKS_PER_RESPONSE = 100
_CHECKS = (4, 20)  # in a period; the most wherever a constraint moves, since it may move at any speed
_MOST_SUBSTEPS = 32
_MOST_IMPLICIT_STEPS = 8  # each is several times the code of an explicit one
_ACCURACY = 1e-5  # of a margin's size in one period: a hundredth of the usual backoff


def with_gain(plant: Plant, gain: Expression, u: Expression) -> Expression:
    origin = plant.scenario.stress.gain_origin
    return origin + gain * (u - origin)


class PeriodModel:
    """Inputs are scaled to ±1. `u` is this period's input, `asked` the policy's before `offset` is added."""

    def __init__(self, plant: Plant, watched: list[int], sizes: Array) -> None:
        """The plant is at rest when the states `watched` hardly move, for their `sizes`."""
        scenario = plant.scenario
        nx, nu, limits = scenario.nx, scenario.nu, len(plant.limit_names)
        self._plant = plant
        self.timed = plant.model.timed_dynamics or plant.model.timed_margins
        #: How far each scaled input can change in a period.
        self.slew = np.minimum(scenario.du_max * scenario.dt / plant.scales.input, 4.0)
        self.layout = now = Layout(
            x=nx, u=nu, offset=nu, asked=nu, time=1, gain=nu, estimate=nu, motion=1, margins=limits
        )
        self.stepping, self.checks = self._resolution()
        applied = with_gain(plant, now["gain"], plant.middle_input + plant.scales.input * now["u"])
        points = self._points(self.stepping, now["x"], now["time"], applied, self.checks)
        margins = ca.SX.inf(limits)
        for x, v in points:
            margins = ca.fmin(margins, ca.fmax(plant.limits(x, v), _UNDEFINED))
        end = points[-1][0]
        motion = ca.norm_1(((end - now["x"]) / sizes)[watched]) if watched else 0
        # Where the equations hold the time, standing still now says nothing of later.
        updates = {"x": end, "motion": np.inf if self.timed else motion, "margins": margins}
        self.step = Kernel(now.size, now.stage(updates | {"time": now["time"] + scenario.dt}))

    def policy(self, feedback: Expression) -> Kernel:
        """`feedback` is an input in terms of `plant.x`, `plant.v` and the previous input `plant.u`."""
        plant, now = self._plant, self.layout
        middle, half, origin = plant.middle_input, plant.scales.input, plant.scenario.stress.gain_origin
        previous = with_gain(plant, now["estimate"], middle + half * now["u"])
        there = [now["x"], self._reference(now["time"]), previous]
        (u,) = ca.substitute([ca.SX(feedback)], [plant.x, plant.v, plant.u], there)
        asked = ca.fmin(ca.fmax((origin + (u - origin) / now["estimate"] - middle) / half, -1), 1)
        u = ca.fmin(ca.fmax(asked + now["offset"], -1), 1)
        if plant.scenario.rate_limited:
            u = ca.fmin(ca.fmax(u, now["u"] - self.slew), now["u"] + self.slew)
        return Kernel(now.size, now.stage({"u": u, "asked": asked}))

    def _reference(self, time: Expression) -> Expression:
        """A `v` for equations that read only the time from it."""
        v = ca.SX(self._plant.scenario.v0)
        if self.timed:
            v[self._plant.model.clock] = time
        return v

    def _points(
        self, stepping: Stepping, x: Expression, time: Expression, u: Expression, checks: int
    ) -> list[tuple[Expression, Expression]]:
        plant, nx = self._plant, self._plant.scenario.nx

        def rate(state: Expression) -> Expression:
            return ca.vertcat(plant.model.dynamics(state[:nx], u, self._reference(state[nx])), 1)

        # An implicit step takes slopes, and that of ‖x‖ is NaN at exactly zero.
        start = ca.vertcat(x + plant.nudge if stepping.implicit else x, time)
        states = stepping.states(rate, start, plant.scenario.dt, checks)
        return [(state[:nx], self._reference(state[nx])) for state in states]

    def _resolution(self) -> tuple[Stepping, int]:
        """The steps of a period, and how often the margins are checked in it."""
        plant, dt = self._plant, self._plant.scenario.dt
        if published_name(plant.scenario):  # a step every 20 ms and a check every millisecond
            substeps = max(plant.timing.substeps(2 * dt), min(math.ceil(dt / 0.02), 5))
            return Stepping(substeps), int(np.clip(round(dt / 1e-3), 4, 50))
        stepping = Stepping.over(plant, dt)
        most = _MOST_IMPLICIT_STEPS if stepping.implicit else _MOST_SUBSTEPS
        coarse = self._sampled(stepping)
        while 2 * stepping.substeps <= most:
            finer = dataclasses.replace(stepping, substeps=2 * stepping.substeps)
            fine = self._sampled(finer)
            if np.median(np.nan_to_num(np.abs(fine - coarse), nan=np.inf).max(axis=1)) < _ACCURACY:
                break
            stepping, coarse = finer, fine
        checks = int(np.clip(round(_CHECKS_PER_RESPONSE * dt / plant.timing.response_time), *_CHECKS))
        checks = _CHECKS[1] if plant.model.timed_margins else checks
        return stepping, min(checks, most) if stepping.implicit else checks

    def _sampled(self, stepping: Stepping) -> Array:
        """The limits one period on from generic points."""
        plant = self._plant
        time = plant.v[plant.model.clock] if self.timed else 0
        return plant.sample(plant.limits(*self._points(stepping, plant.x, time, plant.u, 1)[-1]))
