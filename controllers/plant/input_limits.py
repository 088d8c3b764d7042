"""The constraints that hold the input, along the course on which a held input takes the plant."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate
from envs.utils.types import Expression

_CHECKS = 4  # in a period
_MOVING_CHECKS = 12  # where a constraint holds the time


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
    return margins, allowance


def over_period(plant: Plant, start: Expression, scaled: Expression) -> Expression:
    """The margins less their allowance, as columns, from the first instant of a period to its last."""
    dt, rate = plant.scenario.dt, joint_rate(plant, plant.middle_input + plant.scales.input * scaled)
    checks = _MOVING_CHECKS if plant.model.timed_input_margins else _CHECKS
    points = Stepping.over(plant, dt).states(rate, start, dt, checks)
    margins, allowance = along(plant, [start, *points], scaled)
    return margins - allowance
