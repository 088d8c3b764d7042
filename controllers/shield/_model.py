"""The certifier's mathematics, as CasADi functions on one record of named numbers.

`policy` writes a backup's input to `u`. `step` holds `u` for `span` periods, and gives the least `margins` on
the way and whether the plant `rests`. Inputs are scaled to ±1, and margins by their typical sizes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from controllers.plant import input_limits
from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, explicit_step, implicit_step, with_gain, with_parameters
from controllers.shield._resolution import thinnest_zones, time_to_a_pulse
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array, Expression

LOST = -1.0  # a margin this low ends a simulation
CHECKS = 4  # of the margins in each step; an implicit step has one, and is shorter
_UNDEFINED = -1e3
_ACCURACY = 2e-5  # of a state's or a margin's size in one step: far below the usual backoff
_SPARE = 0.1  # of a margin: an error of this much cannot hide a violation
_SHORTEST = 2.0**-8  # of the longest step
_ROUNDING = 1e-9  # of a period
_BURST, _STEADY = 600, 12  # extra steps that a simulation may take: at once, and then for each longest one
_STILL = 1e-7  # of a state's size in a period
_SIZE_IN_MARGINS = 4  # a margin's size is what a quarter of a state's size does to it
_INPUT_BACKOFFS = 4  # what a backup keeps of a constraint on the input: more than any plan is asked for


def is_timed(plant: Plant) -> bool:
    """Whether what is safe depends on the time."""
    return plant.model.timed_dynamics or plant.model.timed_margins or plant.model.timed_input_margins


class PeriodModel:
    """The margins are those of `plant.limits`, and then of `plant.input_limits`.

    The plant rests if the states `watched`, not gaining speed, could not use up any margin in `periods`.
    The limits `resources` only run down, and count no longer from the time `until`.
    """

    def __init__(
        self, plant: Plant, watched: list[int], resources: list[int], periods: int, backoff: float
    ) -> None:
        scenario = plant.scenario
        nx, nu, limits = scenario.nx, scenario.nu, len(plant.limit_names) + len(plant.input_limit_names)
        self._plant, self._backoff, self._timed = plant, backoff, is_timed(plant)
        self.layout = now = Layout(
            # Where the plant is and was a period ago, the command, and the output of the actuator's lag.
            x=nx, before=nx, u=nu, lagged=nu,
            # How it differs from the model. The lag is in periods.
            gain=nu, bias=nu, lag=nu, parameters=len(scenario.uncertainty.parameters), push=nx,
            # What is asked: `held` periods pass between inputs, and `longest` bounds a step, in periods.
            trim=nu, offset=nu, held=1, span=1, longest=1, time=1, until=1,
            # The steps so far, those of them beyond what is allowed for, and working values.
            steps=1, excess=1, asked=nu, last=nu, done=1, stride=1,
            motion=1, rests=1, margins=limits,
        )  # fmt: skip
        self.stepping = Stepping.over(plant, scenario.dt)
        self.substeps = max(self.stepping.substeps, CHECKS * self.stepping.implicit)
        self._zones = thinnest_zones(plant)
        #: The kernel's stages, serialised: each maps the record to its new entries, and whether to repeat.
        self.stages = (self._begin(), self._attempt(), self._finish(watched, resources, periods))
        self.step = Kernel(now.size, *self.stages)

    def policy(self, feedback: Callable[[Expression], Expression]) -> Kernel:
        """`feedback(held)` is an input in terms of `plant.x` and `plant.v`."""
        plant, now = self._plant, self.layout
        # Where a lag takes the plant. On a linear plant, this state obeys the model without the lag.
        x = now["x"] + ca.sum1(now["lag"]) / plant.scenario.nu * (now["x"] - now["before"])
        u = ca.substitute(ca.SX(feedback(now["held"])), plant.obs, self._obs(x, now["time"]))
        asked = (u - plant.middle_input) / plant.scales.input + now["trim"]
        # Clipped before the offset, a plan has no feedback where the policy saturates. Disturbances need it.
        if not plant.scenario.uncertainty.random:
            asked = _clip(asked, -1, 1)
        u = _clip(asked + now["offset"], -1, 1)
        if plant.scenario.rate_limited:
            u = _clip(u, now["u"] - slew(plant), now["u"] + slew(plant))
        # Until the period begins, `done` is free to count Newton steps.
        first = now.stage({"u": u, "asked": asked, "last": now["u"], "done": 0})
        return Kernel(now.size, first, *([self._projection] if plant.input_limit_names else []))

    @functools.cached_property
    def _projection(self) -> str:
        """Newton steps that move `u` inside the constraints on the input, the most broken one first.

        The outcome is checked like any other input, so they need not succeed.
        """
        now, kept = self.layout, _INPUT_BACKOFFS * self._backoff
        start = self._obs(now["x"], now["time"])
        u, moves, _ = input_limits.newton_step(self._plant, start, now["u"], now["last"], kept)
        again = ca.logic_and(moves, now["done"] < input_limits.NEWTON_STEPS)
        return now.stage({"u": u, "done": now["done"] + 1}, repeat_while=again)

    def _obs(self, x: Expression, time: Expression) -> Expression:
        """`[x, v]` for equations that read only the time from `v`."""
        v = ca.SX(self._plant.scenario.v0)
        if self._timed:
            v[self._plant.model.clock] = time
        return ca.vertcat(x, v)

    def _rate(self, scaled: Expression, state: Expression) -> Expression:
        """Of `[x, time]`, while the actuator gives `scaled`."""
        plant, now = self._plant, self.layout
        x, v = plant.scenario.split(self._obs(state[:-1], state[-1]))
        u = with_gain(plant, now["gain"], plant.middle_input + plant.scales.input * scaled)
        u += plant.scales.input * now["bias"]
        return ca.vertcat(with_parameters(plant, now["parameters"], x, u, v) + now["push"], 1)

    def _margins(self, scaled: Expression, state: Expression) -> Expression:
        plant, now, obs = self._plant, self.layout, self._obs(state[:-1], state[-1])
        x, v = plant.scenario.split(obs)
        values = plant.limits(x, v)
        if now["parameters"].numel() and (count := plant.model.margins.size):
            values[:count] = plant.model.varied_margins(x, v, now["parameters"]) / plant.scales.margin
        if plant.input_limit_names:
            margins, allowance = input_limits.along(plant, [obs], plant.u)
            values = ca.vertcat(values, ca.substitute(margins - allowance, plant.u, scaled))
        return ca.fmax(values, _UNDEFINED)

    def _begin(self) -> str:
        now = self.layout
        return now.stage({
            "before": now["x"], "done": 0, "stride": ca.fmin(now["longest"], 1 / self.substeps),
            "excess": now["excess"] - _STEADY * self.substeps * now["span"],
            "margins": ca.SX.inf(now["margins"].numel()),
        })  # fmt: skip

    def _attempt(self) -> str:
        """Take a step of `stride` periods, or halve it if it is too coarse."""
        plant, now, dt = self._plant, self.layout, self._plant.scenario.dt
        start = ca.vertcat(now["x"], now["time"] + dt * now["done"])
        stride = ca.fmin(now["stride"], now["span"] - now["done"])
        if self._timed:
            free = time_to_a_pulse(plant, dt / self.substeps, start[-1] + _ROUNDING * dt) / dt + _ROUNDING
            stride = ca.if_else(now["excess"] > _BURST, stride, ca.fmin(stride, free))
        elapsed = stride / ca.fmax(now["lag"], _ROUNDING**2)  # in time constants
        left = ca.exp(-ca.fmin(elapsed, 40))
        mean = now["u"] + (now["lagged"] - now["u"]) * (1 - left) / elapsed
        rate, margins = functools.partial(self._rate, mean), functools.partial(self._margins, mean)
        if self.stepping.implicit:
            # It takes slopes, and that of ‖x‖ is NaN at exactly zero.
            end, error = implicit_step(rate, start + np.append(plant.nudge, 0), dt * stride)
            states = [end]
        else:
            states, error = explicit_step(rate, start, dt * stride, CHECKS)
        if plant.model.timed_dynamics:  # those estimates are blind to what depends on the time alone
            a, b, c, d, e = (rate(ca.vertcat(start[:-1], start[-1] + dt * stride * k / 4)) for k in range(5))
            error += dt * stride * (a + e - 4 * (b + d) + 6 * c) / 12
        values, end = [margins(state) for state in (start, *states)], states[-1]
        moved = (end - start)[:-1]
        coarseness = _unseen(values) + ca.sumsqr(moved * ca.sparsify(ca.DM(2 / self._zones / len(states))))
        # A margin's error counts in proportion once the margin is large.
        miss = (margins(end + error) - values[-1]) / (1 + ca.fabs(values[-1]))
        errors = ca.vertcat(error[:-1] / (plant.scales.state + ca.fabs(moved)), miss)
        coarseness += ca.sumsqr(errors) / _ACCURACY**2
        # No input can mend a state's margin at once, but it can break its own.
        own = ca.vertcat(ca.SX.inf(len(plant.limit_names)), *values[0].elements()[len(plant.limit_names) :])
        least = functools.reduce(ca.fmin, [own, *values[1:], *_dips(values)], now["margins"])
        new = {"x": end[:-1], "lagged": now["u"] + (now["lagged"] - now["u"]) * left, "margins": least}
        new["done"] = now["done"] + stride

        futile = ca.vertcat(stride <= _SHORTEST / self.substeps, now["excess"] > _BURST, values[0] < LOST)
        accepted = ca.logic_or(coarseness <= 1, ca.logic_any(futile))
        new = {name: ca.if_else(accepted, value, now[name]) for name, value in new.items()}
        longer = now["stride"] * (1 + ca.logic_or(coarseness < 2.0**-8, ca.logic_any(futile)))
        new["stride"] = ca.if_else(
            accepted, ca.fmin(longer, ca.fmin(now["longest"], 1 / self.substeps)), stride / 2
        )
        new |= {"steps": now["steps"] + 1, "excess": now["excess"] + 1}
        return now.stage(new, repeat_while=new["done"] < now["span"] - _ROUNDING)

    def _finish(self, watched: list[int], resources: list[int], periods: int) -> str:
        plant, now, dt = self._plant, self.layout, self._plant.scenario.dt
        margins, speed = ca.SX(now["margins"]), (now["x"] - now["before"]) / now["span"]
        for i in resources:
            margins[i] = ca.if_else(now["time"] < now["until"], margins[i], 1)
        motion = ca.norm_1((speed / np.minimum(plant.scales.state, self._zones))[watched]) if watched else 0
        slow = _SIZE_IN_MARGINS * periods * motion <= ca.fmin(ca.mmin(ca.fabs(margins)), 1)
        slowing = motion <= (1 + 1 / periods) * now["motion"] + _STILL
        return now.stage({
            "before": now["x"] - speed, "time": now["time"] + dt * now["span"], "margins": margins,
            # Where the equations hold the time, standing still now says nothing of later.
            "motion": motion, "rests": 0 if self._timed else ca.logic_and(slow, slowing),
        })  # fmt: skip

    @property
    def operations(self) -> int:
        """In one integration step."""
        return int(ca.Function.deserialize(self.stages[1]).n_instructions())

    @property
    def finest(self) -> float:
        """The step, in periods, for inputs that are really sent. It divides no period, so no ripple hides."""
        return 1 / (np.clip(math.ceil(self._plant.scenario.period_seconds / 1e-3 / CHECKS), 3, 8) - 0.382)


def slew(plant: Plant) -> Array:
    """How far each scaled input can change in a period."""
    return np.minimum(plant.scenario.du_max * plant.scenario.dt / plant.scales.input, 4.0)


def _clip(value: Expression, low: Expression, high: Expression) -> Expression:
    return ca.fmin(ca.fmax(value, low), high)


def _dips(values: list[Expression]) -> list[Expression]:
    """The lowest point of the parabola through each three evenly spaced values, if it lies among them."""
    if not (triples := list(zip(values, values[1:], values[2:], strict=False))):
        return []
    # The least bend of all, so that a jump is not taken for a curve.
    bend = functools.reduce(ca.fmin, (a - 2 * b + c for a, b, c in triples))
    per_bend = 1 / (8 * bend)
    return [b - ca.if_else(ca.fabs(c - a) < 2 * bend, (c - a) ** 2 * per_bend, 0) for a, b, c in triples]


def _unseen(values: list[Expression]) -> Expression:
    """Above 1 if some margin may leave the parabolas of `_dips` by more than it can spare."""
    per_room = 1 / (8 * (_ACCURACY + _SPARE * ca.fabs(functools.reduce(ca.fmin, values))))
    fours = zip(values, values[1:], values[2:], values[3:], strict=False)
    return sum(ca.sumsqr((d - a + 3 * (b - c)) * per_room) for a, b, c, d in fours)
