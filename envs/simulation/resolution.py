"""How finely a period is looked at, beyond what the accuracy of the state needs."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from envs.scenario import Scenario
from envs.simulation.pulses import stops
from envs.symbolic.graphs import may_jump
from envs.symbolic.piecewise import Piecewise
from envs.utils.types import Expression

# A period up to this long is taken to be in seconds, and is cut into steps that are checked each millisecond.
# A longer one starts as one step, so that the cost of a plant in hours or days follows its dynamics.
_LONGEST_FIXED_PERIOD = 0.5
_FIXED_STEP = 0.01
_SHORTEST = 2.0**-10  # of a step, so that a force that chatters cannot stall the simulation
_BELOW_ROUNDING = 2.0**-30  # of a long period: shorter steps would hardly advance the time
_EVENT = 2.0**-14  # of the longest step: how closely a jump or a crossing is placed
_QUADRATURE = 2.0**-5  # of a long period: how far the error's integral is refined
_QUADRATURE_ERROR = 1e-3  # between the trapezoid rule and Simpson's, whose own error is then far less
_BESIDE_PULSE, _IN_PULSE = 16, 2.0**-6  # of the shortest step: this near to a stop, steps get this short
_NEVER = 1e300
_DOUBT_CAUTION = 2  # the interpolant's error is itself only estimated
_ROUNDING = 1e-9  # of a quantity's size: a smaller change is no event


class Resolution:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        dt = scenario.dt
        self._long = dt > _LONGEST_FIXED_PERIOD
        self.longest = dt if self._long else dt / max(1, math.ceil(dt / _FIXED_STEP - 1e-9))
        self.shortest = max(_SHORTEST * min(self.longest, _FIXED_STEP), _BELOW_ROUNDING * dt)
        self._stops = stops(scenario, self.longest)

    def limits(self, t: Expression) -> tuple[Expression | None, Expression]:
        """How far a step from time `t` may go before a pulse, if there are any; and how short it may get."""
        if not self._stops.size:
            return None, self.shortest
        dt = self._scenario.dt
        edges = np.concatenate([[self._stops[0] - dt], self._stops, [_NEVER]])
        around = Piecewise(edges[:-1], np.column_stack([edges[:-1], edges[1:]])[:, None])
        last, coming = ca.vertsplit(around.expression(t + _BELOW_ROUNDING * dt))
        near = ca.fmin(ca.fabs(t - last), coming - t) < _BESIDE_PULSE * self.shortest
        finest = max(_IN_PULSE * self.shortest, _BELOW_ROUNDING * dt)
        return ca.fmax(coming - t, _BELOW_ROUNDING * dt), ca.if_else(near, finest, self.shortest)

    def too_coarse(
        self, checks: Sequence[Expression], margins: Sequence[Expression], doubts: Expression, h: Expression
    ) -> Expression:
        """Whether a step of length `h` may hide something between its evenly spaced states `checks`.

        `doubts` says how far interpolation may have put each margin off.
        """
        scenario, model = self._scenario, self._scenario.model
        states = [scenario.split(state) for state in checks]
        event = wavy = ca.SX(0)
        pulsed = bool(self._stops.size)
        if scenario.reference_may_jump:
            targets = [model.reference_output(v) / scenario.scales.output for _, v in states]
            event = _jumps(targets)
        if model.timed_output and may_jump(model.output.function):
            outputs = [model.output(states[0][0], v) / scenario.scales.output for _, v in states]
            event = ca.logic_or(event, _jumps(outputs))
        if doubts.numel():
            sizes = np.concatenate([scenario.scales.margin, scenario.scales.input_margin])
            scaled = [values / sizes for values in margins]
            event = ca.logic_or(event, _sign_in_doubt(scaled, doubts / sizes))
            if self._long or model.timed_margins or model.timed_input_margins:
                event = ca.logic_or(event, _may_cross(scaled))
        if self._long or pulsed:
            size = float(np.linalg.norm(scenario.scales.output))
            wavy = _badly_summed([ca.norm_2(model.error(x, v)) / size for x, v in states])
        finest_sum = _EVENT if pulsed else _QUADRATURE
        return ca.logic_or(
            ca.logic_and(event, h > _EVENT * self.longest), ca.logic_and(wavy, h > finest_sum * self.longest)
        )


def _changes(values: Sequence[Expression]) -> Expression:
    """One row for each entry of the values, one column for each gap between them."""
    return ca.horzcat(*(ca.fabs(after - before) for before, after in itertools.pairwise(values)))


def _jumps(targets: Sequence[Expression]) -> Expression:
    """Most of an entry's change comes between one pair of checks."""
    rows = ca.vertsplit(_changes(targets))
    return ca.logic_any(ca.vertcat(*(ca.mmax(row) > ca.sum2(row) / 2 + _ROUNDING for row in rows)))


def _may_cross(margins: Sequence[Expression]) -> Expression:
    """A margin comes nearer to zero than it moves from one check to the next."""
    pairs = zip(ca.vertsplit(ca.fabs(ca.horzcat(*margins))), ca.vertsplit(_changes(margins)), strict=True)
    return ca.logic_any(ca.vertcat(*(ca.mmin(size) + _ROUNDING < ca.mmax(change) for size, change in pairs)))


def _sign_in_doubt(margins: Sequence[Expression], doubts: Expression) -> Expression:
    """At some check inside the step, a margin is nearer to zero than its error may be."""
    nearest = functools.reduce(ca.fmin, map(ca.fabs, margins[1:-1]))
    return ca.logic_any(nearest + _ROUNDING < _DOUBT_CAUTION * doubts)


def _badly_summed(errors: Sequence[Expression]) -> Expression:
    bends = sum(
        ca.fabs(a - 2 * b + c) for a, b, c in zip(errors[:-2:2], errors[1::2], errors[2::2], strict=True)
    )
    return bends / 6 > _QUADRATURE_ERROR * sum(errors) + _ROUNDING
