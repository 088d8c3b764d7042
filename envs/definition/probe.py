"""A model's values and slopes at many points at once, without compiling it."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from envs.model import Model
from envs.symbolic.graphs import turn_of
from envs.utils.types import Array

Mask = NDArray[np.bool_]

_TIMES = 100  # of the reference's path, where an equation of the plant depends on time


class Point(NamedTuple):
    x: Array
    u: Array
    v: Array


class Probe:
    """Each argument is one point, or a stack with one in each row. Each result has one row per point."""

    def __init__(self, model: Model, x0: Array, path: Array, limits: tuple[Array, Array]) -> None:
        self.limits = limits
        self.home = Point(x0, (limits[0] + limits[1]) / 2, path[0])
        x, u, v = (ca.SX.sym(name, len(part)) for name, part in zip("xuv", self.home, strict=True))
        rate, y = model.dynamics(x, u, v), model.output(x, v)
        margins = ca.vertcat(model.margins(x, v), model.workspace(x))
        self.constraint_count = model.margins.size
        timed = ca.depends_on(ca.vertcat(rate, y, margins), v)
        self.times = path[:: max(1, len(path) // _TIMES)] if timed else path[:1]
        # A row for each margin: does it depend on each state, and last on time?
        self.margin_uses = np.zeros((margins.numel(), len(x0) + 1), dtype=bool)
        rows, columns = ca.jacobian_sparsity(margins, ca.vertcat(x, v)).get_triplet()
        self.margin_uses[rows, np.minimum(columns, len(x0)).astype(int)] = True
        self._rates = ca.Function("rates", [x, u, v], [rate])
        self._outputs = ca.Function("outputs", [x, v], [y])
        self._turns = np.array([turn_of(entry) for entry in ca.vertsplit(y)])
        # The outputs whose zero means nothing to the plant, such as a place on a map.
        acting = np.array(ca.which_depends(rate, x, 1, False))
        reads = ca.DM(ca.jacobian_sparsity(y, x), 1).full() > 0
        self.unanchored = ~(reads & acting).any(axis=1)
        self._margins = ca.Function("margins", [x, v], [margins])
        self._margin_slopes = ca.Function("slopes", [x, v], [ca.vec(ca.jacobian(margins, x).T)])
        A, C = ca.jacobian(rate, x), ca.jacobian(y, x)
        self._slopes = ca.Function("slopes", [x, u, v], [A, C])
        self.linear = A.is_constant() and C.is_constant()
        self._home_slopes = self._slopes_at(self.home)

    def rates(self, x: Array, u: Array, v: Array) -> Array:
        return by_rows(self._rates, x, u, v)

    def outputs(self, x: Array, v: Array) -> Array:
        return by_rows(self._outputs, x, v)

    def output_changes(self, x: Array, v: Array) -> Array:
        """From the first point to each. An output that wraps goes the short way round."""
        values, wraps = self.outputs(x, v), self._turns > 0
        with np.errstate(invalid="ignore"):
            changes = values - values[0]
            changes[:, wraps] -= self._turns[wraps] * np.rint(changes[:, wraps] / self._turns[wraps])
        return changes

    def margins(self, x: Array, v: Array) -> Array:
        """The constraints' margins, and then the workspace's."""
        return by_rows(self._margins, x, v)

    def margin_slopes(self, x: Array, v: Array) -> Array:
        """Indexed by point, margin and state."""
        slopes = finite(by_rows(self._margin_slopes, x, v))
        return slopes.reshape(len(slopes), len(self.margin_uses), len(self.home.x))

    def slopes(self, point: Point) -> tuple[Array, Array]:
        """A = ∂ẋ/∂x and C = ∂y/∂x, with zero where a slope is undefined."""
        return self._home_slopes if self.linear or point is self.home else self._slopes_at(point)

    def _slopes_at(self, point: Point) -> tuple[Array, Array]:
        A, C = (finite(matrix.full()) for matrix in self._slopes(*point))
        return A, C

    def pushes(self, point: Point) -> Array:
        """A column for each input: what it adds to ẋ at the limit where it does more."""
        moves = np.diag((self.limits[1] - self.limits[0]) / 2)
        rates = self.rates(point.x, self.home.u + np.vstack([moves, -moves, 0 * moves[0]]), point.v)
        up, down = np.split(finite(rates[:-1] - rates[-1]), 2)
        return np.where(np.abs(up) >= np.abs(down), up, -down).T

    def scattered(self, spread: Array, count: int) -> list[Point]:
        """The same few points each time: within `spread` of the start, at the input limits, at any time."""
        rng, nu = np.random.default_rng(0), len(self.home.u)
        sides = rng.choice([-1.0, 1.0], (count // 2, len(spread))) * rng.uniform(0.5, 1, len(spread))
        upper = np.vstack([np.ones(nu), rng.integers(2, size=(count // 2 - 1, nu))]).astype(bool)
        inputs = np.where([*upper, *~upper], self.limits[1], self.limits[0])
        times = self.times[rng.integers(len(self.times), size=count)]
        return list(map(Point, self.home.x + spread * np.vstack([sides, -sides]), inputs, times))


def by_rows(function: ca.Function, *arguments: Array) -> Array:
    """The function at each row of its arguments; an argument with one row serves every point."""
    stacks = [np.atleast_2d(argument) for argument in arguments]
    count = max(map(len, stacks))
    if not function.numel_out(0):
        return np.zeros((count, 0))
    return function.map(count)(*(stack.T for stack in stacks)).full().T.reshape(count, -1)


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
