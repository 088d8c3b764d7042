"""Inputs that have no slope somewhere, such as a dead zone or an on/off switch, restated so that they do.

Such an input is planned as a *level*, which goes evenly through its effects as it goes from −1 to 1. The
dynamics at a level lie on the line between those at two neighbouring inputs, even across a jump.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs.symbolic.piecewise import Piecewise
from envs.symbolic.slopes import guarded
from envs.utils.types import Array, Expression

_INTERVALS = 256  # of an input's range
_NONE = 1e-9  # of an interval's mean effect: rounding
_TOO_FLAT = 0.05  # likewise, at the input from which the first plan starts
_JUMP = 10  # times the effect of either neighbouring interval


class _Course(NamedTuple):
    """The intervals of one input that have an effect, scaled to ±1, and the levels at which they meet."""

    low: Array
    high: Array
    jumps: np.ndarray
    levels: Array

    def table(self) -> Piecewise:
        """From a level to its interval's two ends and its share of the way between them."""
        slopes = 1 / np.diff(self.levels)
        coefficients = np.zeros((len(slopes), 2, 4))
        coefficients[:, 0, :3], coefficients[:, 1, 3] = np.column_stack(self[:3]), slopes
        coefficients[0, 0, 3] = -slopes[0]  # it begins at −2, so that rounding at −1 loses no slope
        return Piecewise(np.r_[-2.0, self.levels[1:-1]], coefficients)


def _effects(plant: Plant, i: int, grid: Array) -> Array:
    """By how much each interval of input i changes the scaled dynamics, summed over generic points."""
    effects = np.zeros(len(grid) - 1)
    for x, v, u in zip(*plant.generic_points, strict=True):
        inputs = np.tile(u, (len(grid), 1))
        inputs[:, i] = plant.middle_input[i] + plant.scales.input[i] * grid
        changes = np.diff(plant.model.dynamics.at_each(x, inputs, v), axis=0) / plant.scales.state
        if np.isfinite(changes).all():
            effects += np.linalg.norm(changes, axis=1)
    return effects


def _course(plant: Plant, i: int) -> _Course | None:
    """None if the input has a slope wherever it needs one, or no effect at all."""
    grid = np.linspace(-1, 1, _INTERVALS + 1)
    effects = _effects(plant, i, grid)
    rest = (plant.equilibria.rest[1][i] - plant.middle_input[i]) / plant.scales.input[i]
    at_rest = np.interp(rest, (grid[1:] + grid[:-1]) / 2, effects)
    kept = np.flatnonzero(effects > _NONE * effects.mean())
    if not len(kept) or (len(kept) == _INTERVALS and at_rest > _TOO_FLAT * effects.mean()):
        return None
    beside = np.pad(effects, 1)
    jumps = (effects > _JUMP * np.maximum(beside[:-2], beside[2:]))[kept]
    low, high = grid[kept], grid[kept + 1]
    # A jump is made from well inside the flat stretches beside it, where no small error undoes it.
    inside = np.r_[-1.0, (high[:-1] + low[1:]) / 2, 1.0]
    low, high = np.where(jumps, inside[:-1], low), np.where(jumps, inside[1:], high)
    return _Course(low, high, jumps, 2 * np.r_[0.0, effects[kept].cumsum()] / effects[kept].sum() - 1)


def flat_inputs(plant: Plant) -> list[int]:
    return list(Relaxation(plant).courses)


class Relaxation:
    """All inputs are scaled to ±1. One that needs no relaxing, or any if not `wanted`, is its own level."""

    def __init__(self, plant: Plant, wanted: bool = True) -> None:
        self._middle, self._half = plant.middle_input, plant.scales.input
        found = {i: _course(plant, i) for i in (plant.affine.nonlinear if wanted else [])}
        self.courses = {i: course for i, course in found.items() if course is not None}
        self._tables = {i: course.table() for i, course in self.courses.items()}

    def rate(self, plant: Plant, levels: Expression) -> Expression:
        """The dynamics of `plant.x` and `plant.v`, with slopes that are finite at kinks too."""
        rate = guarded(plant.rate)

        def at(scaled: Expression) -> Expression:
            return ca.substitute(rate, plant.u, self._middle + self._half * scaled)

        pieces = {i: ca.vertsplit(table.expression(levels[i])) for i, table in self._tables.items()}
        lows = ca.SX(levels)
        for i, (low, *_) in pieces.items():
            lows[i] = low
        relaxed = base = at(lows)
        for i, (_, high, _, share) in pieces.items():
            other = ca.SX(lows)
            other[i] = high
            relaxed = relaxed + share * (at(other) - base)
        return relaxed

    def inputs(self, levels: Any) -> Any:
        """For numbers or symbols. A level within a jump gives the input on its nearer side."""
        if not self._tables:
            return levels
        symbolic = isinstance(levels, ca.SX)
        inputs = ca.SX(levels) if symbolic else levels.copy()
        for i, table in self._tables.items():
            piece = ca.vertsplit(table.expression(levels[i])) if symbolic else table.numbers(levels[i])
            low, high, jumps, share = piece
            inputs[i] = low + (high - low) * (share + jumps * ((share >= 0.5) - share))
        return inputs

    def levels(self, inputs: Array) -> Array:
        """Of one input vector, or of each in a stack."""
        levels = inputs.copy()
        for i, course in self.courses.items():
            ends = np.column_stack([course.low, course.high]).ravel()
            levels[..., i] = np.interp(inputs[..., i], ends, course.levels.repeat(2)[1:-1])
        return levels
