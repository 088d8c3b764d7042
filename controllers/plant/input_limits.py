"""The constraints that hold the input, along the course on which a held input takes the plant."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

_CHECKS = 4  # in a period
_MOVING_CHECKS = 12  # where a constraint holds the time
NEWTON_STEPS = 20
_INSIDE = 1e-8  # of a margin's size: far below the differences from which the shield takes its slopes
_LEAST_KEPT = 1e-5  # likewise: for the prediction's error, where there is no back-off


def along(plant: Plant, points: Sequence[Expression], scaled: Expression) -> tuple[Expression, Expression]:
    """The margins at each of the observations `points`, as columns, and how much the told bounds may take.

    `scaled` is the symbol of the input, within ±1. A wrong gain moves the points that depend on it too.
    """
    scenario, u = plant.scenario, plant.middle_input + plant.scales.input * scaled
    split = [scenario.split(point) for point in points]
    margins = ca.horzcat(*(plant.input_limits(x, u, v) for x, v in split))
    allowance = ca.horzcat(*(plant.input_noise_allowance(x, u, v) for x, v in split))
    if gain := scenario.uncertainty.gain:
        errors = gain * (u - scenario.stress.gain_origin) / plant.scales.input
        for entry, error in zip(ca.vertsplit(scaled), ca.vertsplit(errors), strict=True):
            # Both ends, since a slope would understate what a curved limit loses.
            more, less = (ca.substitute(margins, entry, entry + sign * error) for sign in (1, -1))
            allowance += ca.fmax(margins - ca.fmin(more, less), 0)
    ranges = scenario.uncertainty.parameters
    nominal = {name: scenario.parameters[name].nominal for name in ranges}
    for name, ends in ranges.items():
        values = (ca.DM(list((nominal | {name: end}).values())) for end in ends)
        more, less = (ca.horzcat(*(plant.input_limits(x, u, v, p) for x, v in split)) for p in values)
        allowance += ca.fmax(margins - ca.fmin(more, less), 0)
    return margins, allowance


def over_period(plant: Plant, start: Expression, scaled: Expression) -> Expression:
    """The margins less their allowance, as columns, from the first instant of a period to its last."""
    dt, rate = plant.scenario.dt, joint_rate(plant, plant.middle_input + plant.scales.input * scaled)
    checks = _MOVING_CHECKS if plant.model.timed_input_margins else _CHECKS
    points = Stepping.over(plant, dt).states(rate, start, dt, checks)
    margins, allowance = along(plant, [start, *points], scaled)
    return margins - allowance


def newton_step(
    plant: Plant, start: Expression, scaled: Expression, last: Expression, kept: Expression
) -> tuple[Expression, Expression, Expression]:
    """A step from the input `scaled` towards keeping `kept` of the margin that is furthest from that.

    Returns the input after it, whether that moved, and by how much the margin fell short before. It stays
    within the input limits, and the rate limits from the input `last`.
    """
    scenario, held = plant.scenario, ca.SX.sym("held", scaled.numel())
    slew = np.minimum(scenario.du_max * scenario.dt / plant.scales.input, 2)
    low, high = ca.fmax(last - slew, -1), ca.fmin(last + slew, 1)
    short = ca.mmax(kept - over_period(plant, start + plant.obs_nudge(1.0), held))
    short, way = ca.substitute([short, -ca.gradient(short, held)], [held], [scaled])
    way = ca.if_else(ca.if_else(way > 0, scaled < high, scaled > low), way, 0)
    moves = ca.logic_and(short > _INSIDE, ca.sumsqr(way) > 0)
    nearer = ca.fmin(ca.fmax(scaled + short * way / ca.sumsqr(way), low), high)
    return ca.if_else(moves, nearer, scaled), moves, short


class Limiter:
    """Moves an input inside these constraints, where a solver has left it outside.

    A solver that cannot meet all its conditions lets each give way a little. The others stand for a
    violation that may yet be averted, but to break one of these is a violation now.
    """

    def __init__(self, plant: Plant, backoff: float) -> None:
        self._kept, last = max(backoff / 2, _LEAST_KEPT), ca.SX.sym("last", plant.scenario.nu)
        nearer, moves, short = newton_step(plant, plant.obs, plant.u, last, self._kept)
        inputs = {"obs": plant.obs, "scaled": plant.u, "last": last}
        self._step = Compiled(inputs, {"nearer": nearer, "moves": moves, "short": short})

    def limited(self, obs: Array, scaled: Array, last: Array) -> tuple[Array, bool]:
        """The input, within ±1 like the `last` one, and whether it keeps the constraints."""
        for _ in range(NEWTON_STEPS):
            nearer, moves, short = self._step(obs, scaled, last)
            if not moves[0]:
                break
            scaled = nearer.copy()
        return scaled, bool(short[0] < self._kept)
