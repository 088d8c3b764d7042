"""The shield's model of one period, and its backup policies, as kernels on one record.

A declared bound enters as a field of the record that `step` reads, with its reach in the belief's second row:
the look-ahead then tightens the margins for it, together with all the others.
"""

from __future__ import annotations

import functools
import math

import casadi as ca
import numpy as np

from controllers.plant import input_limits
from controllers.plant.analysis import Plant
from controllers.plant.prediction import (
    Stepping,
    explicit_step,
    implicit_step,
    spent_share,
    with_gain,
    with_parameters,
)
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array, Expression

RUNAWAY = -1.0  # a margin this low is past caring about
_UNDEFINED = -1e6
_CHECKS = 4  # in each step
_MOVING_CHECKS = 12  # where a constraint moves, since its speed does not shorten the steps
_ACCURACY = 2e-5  # of a state's or a margin's size in one step: far below the usual backoff
_SPARE = 0.1  # of a margin: an error of this much cannot hide a violation
_SHORTEST = 2.0**-8  # of the longest step
_ANY_CHANGE = 4.0  # of an input's half range
_INPUT_BACKOFFS = 4  # what a backup keeps of a constraint on the input: more than any plan is asked for


def is_timed(plant: Plant) -> bool:
    """Whether what is safe depends on the time."""
    return plant.model.timed_dynamics or plant.model.timed_margins or plant.model.timed_input_margins


class PeriodModel:
    """Inputs are scaled to ±1. `u` is this period's input, `asked` the policy's before `offset` is added.

    The margins are those of `plant.limits`, and then of `plant.input_limits`. `spent` is the share of the
    coming period that is left out, as its input arrived that much before the sample. `held` is the
    number of periods from one input to the next, over which a backup must spread a period's change of input.
    """

    def __init__(
        self,
        plant: Plant,
        watched: list[int],
        sizes: Array,
        margin_sizes: Array,
        backoff: float,
        adaptive: bool,
    ) -> None:
        """The plant is at rest when the states `watched` hardly move, for their `sizes`."""
        scenario = plant.scenario
        nx, nu, limits = scenario.nx, scenario.nu, len(margin_sizes)
        self._plant, self.margin_sizes, bounds = plant, margin_sizes, scenario.uncertainty
        self.timed, self._backoff = is_timed(plant), backoff
        #: How far each scaled input can change in a period.
        self.slew = np.minimum(scenario.du_max * scenario.dt / plant.scales.input, _ANY_CHANGE)
        self.layout = now = Layout(
            x=nx, u=nu, offset=nu, asked=nu, time=1, gain=nu, estimate=nu,
            parameters=len(bounds.parameters), gust=nx if np.any(bounds.gust) else 0,
            spent=int(spent_share(scenario) > 0), began=nx, last=nu if plant.input_limit_names else 0,
            done=1, stride=1, held=1, motion=1, margins=limits,
        )  # fmt: skip
        dt, self.adaptive = scenario.dt, adaptive
        if self.adaptive:
            self.stepping = Stepping.over(plant, dt)
            moving = plant.model.timed_margins or plant.model.timed_input_margins
            checks = _MOVING_CHECKS if moving else _CHECKS
        else:  # a step every 20 ms and a check every millisecond
            self.stepping = Stepping(max(plant.timing.substeps(2 * dt), min(math.ceil(dt / 0.02), 5)))
            checks = int(np.clip(round(dt / 1e-3), 4, 50))
        self.steps = max(self.stepping.substeps, checks if self.stepping.implicit else 1)
        self.points = math.ceil(checks / self.steps)
        if self.adaptive and not self.stepping.implicit:
            self.points = max(self.points, _CHECKS)
        motion = ca.norm_1(((now["x"] - now["began"]) / sizes)[watched]) if watched else 0
        first = {"began": now["x"], "done": 0, "stride": 1, "margins": ca.SX.inf(limits)}
        if (spent := now["spent"]).numel():
            first |= {"done": spent * self.steps, "time": now["time"] - spent * dt, "spent": 0}
        self.step = Kernel(
            now.size,
            now.stage(first),
            self._attempt(),
            # Where the equations hold the time, standing still now says nothing of later.
            now.stage({"motion": np.inf if self.timed else motion, "time": now["time"] + dt}),
        )

    def policy(self, feedback: Expression) -> Kernel:
        """`feedback` is an input in terms of `plant.x`, `plant.v` and the previous input `plant.u`."""
        plant, now = self._plant, self.layout
        middle, half, origin = plant.middle_input, plant.scales.input, plant.scenario.stress.gain_origin
        previous = with_gain(plant, now["estimate"], middle + half * now["u"])
        there = [now["x"], self._reference(now["time"]), previous]
        (u,) = ca.substitute([ca.SX(feedback)], [plant.x, plant.v, plant.u], there)
        asked = (origin + (u - origin) / now["estimate"] - middle) / half
        # Clipped before the offset, a plan has no feedback where the policy saturates. Disturbances need it.
        if not plant.scenario.uncertainty.random:
            asked = ca.fmin(ca.fmax(asked, -1), 1)
        u = ca.fmin(ca.fmax(asked + now["offset"], -1), 1)
        if plant.scenario.rate_limited:
            slew = ca.vertcat(*(most / now["held"] if most < _ANY_CHANGE else most for most in self.slew))
            u = ca.fmin(ca.fmax(u, now["u"] - slew), now["u"] + slew)
        if not plant.input_limit_names:
            return Kernel(now.size, now.stage({"u": u, "asked": asked}))
        # Until the period begins, `done` is free to count Newton steps.
        return Kernel(
            now.size, now.stage({"u": u, "asked": asked, "last": now["u"], "done": 0}), self._projection
        )

    @functools.cached_property
    def _projection(self) -> str:
        """Newton steps that move `u` inside the constraints on the input, the most broken one first.

        The look-ahead checks the outcome like any other input, so they need not succeed.
        """
        plant, now = self._plant, self.layout
        start = ca.vertcat(now["x"], self._reference(now["time"]))
        kept = ca.DM(_INPUT_BACKOFFS * self._backoff * self.margin_sizes[len(plant.limit_names) :])
        u, moves, _ = input_limits.newton_step(plant, start, now["u"], now["last"], kept)
        again = ca.logic_and(moves, now["done"] < input_limits.NEWTON_STEPS)
        return now.stage({"u": u, "done": now["done"] + 1}, repeat_while=again)

    def _reference(self, time: Expression) -> Expression:
        """A `v` for equations that read only the time from it."""
        v = ca.SX(self._plant.scenario.v0)
        if self.timed:
            v[self._plant.model.clock] = time
        return v

    def _attempt(self) -> str:
        """Take a step, or halve it if its error is large. `done` and `stride` count longest steps."""
        plant, now, nx = self._plant, self.layout, self._plant.scenario.nx
        u = with_gain(plant, now["gain"], plant.middle_input + plant.scales.input * now["u"])

        def rate(state: Expression) -> Expression:
            rates = with_parameters(plant, now["parameters"], state[:nx], u, self._reference(state[nx]))
            return ca.vertcat(rates + now["gust"] if now["gust"].numel() else rates, 1)

        def limits(state: Expression) -> Expression:
            x, v = state[:nx], self._reference(state[nx])
            values = plant.limits(x, v)
            if now["parameters"].numel() and plant.model.margins.size:
                margins = plant.model.varied_margins(x, v, now["parameters"])
                values[: margins.numel()] = margins / plant.scales.margin
            if plant.input_limit_names:
                values = ca.vertcat(values, plant.input_limits(x, u, v, now["parameters"]))
            return ca.fmax(values / ca.DM(self.margin_sizes), _UNDEFINED)

        longest = plant.scenario.dt / self.steps
        uneven = self.adaptive or now["spent"].numel()
        stride = ca.fmin(now["stride"], self.steps - now["done"]) if uneven else 1
        start = ca.vertcat(now["x"], now["time"] + longest * now["done"])
        if self.stepping.implicit:
            # It takes slopes, and that of ‖x‖ is NaN at exactly zero.
            end, error = implicit_step(rate, start + np.append(plant.nudge, 0), longest * stride)
            states = [end]
        else:
            states, error = explicit_step(rate, start, longest * stride, self.points)
        values, end = [limits(state) for state in states], states[-1]
        unseen = 0
        if self.adaptive and len(values) > 1:
            unseen = _unseen([limits(start), *values])
            values += _dips([limits(start), *values])
        if plant.input_limit_names:  # a new input can break these at once
            on_state = len(plant.limit_names)
            values.append(ca.vertcat(ca.SX.inf(on_state), *limits(start).elements()[on_state:]))
        updates = {
            "x": end[:nx],
            "done": now["done"] + stride,
            "margins": functools.reduce(ca.fmin, values, now["margins"]),
        }
        if self.adaptive:
            # A margin's error counts in proportion once the margin is large.
            miss = (limits(end + error) - limits(end)) / (1 + ca.fabs(limits(end)))
            size = ca.sumsqr(error[:nx] / (plant.scales.state + ca.fabs(end - start)[:nx])) + ca.sumsqr(miss)
            size = size / _ACCURACY**2 + unseen
            lost = ca.logic_or(stride <= _SHORTEST, ca.mmin(limits(start)) < RUNAWAY)
            accepted = ca.logic_or(size <= 1, lost)
            updates = {name: ca.if_else(accepted, value, now[name]) for name, value in updates.items()}
            longer = ca.fmin(stride * (1 + ca.logic_or(size < 2.0**-8, lost)), 1)
            updates["stride"] = ca.if_else(accepted, longer, stride / 2)
        return now.stage(updates, repeat_while=updates["done"] < self.steps)


def _dips(values: list[Expression]) -> list[Expression]:
    """The lowest point of the parabola through each three evenly spaced values, if it lies among them."""
    triples = list(zip(values, values[1:], values[2:], strict=False))
    # The least bend of all, so that a jump is not taken for a curve.
    bend = functools.reduce(ca.fmin, (a - 2 * b + c for a, b, c in triples))
    return [b - ca.if_else(ca.fabs(c - a) < 2 * bend, (c - a) ** 2 / (8 * bend), 0) for a, b, c in triples]


def _unseen(values: list[Expression]) -> Expression:
    """Above 1 if some margin may leave the parabolas of `_dips` by more than it can spare."""
    room = _ACCURACY + _SPARE * ca.fabs(functools.reduce(ca.fmin, values))
    fours = zip(values, values[1:], values[2:], values[3:], strict=False)
    return sum(ca.sumsqr((d - a + 3 * (b - c)) / (8 * room)) for a, b, c, d in fours)
