"""Piecewise polynomials of one variable, for numbers and for symbols."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.symbolic.arrays import Rows
from envs.utils import checks
from envs.utils.types import Array, Expression

MAX_KNOTS = 2_000_000
_BUCKETS_PER_KNOT = 2  # so that evenly spaced knots, even with some jitter, never share a bucket


class Piecewise:
    """Σ_d coefficients[k, d] (s − knots[k])^d from `knots[k]` on, and the first value before them all."""

    def __init__(self, knots: Array, coefficients: Array) -> None:
        self.knots, self.coefficients = knots, coefficients

    def __reduce__(self) -> tuple[Any, ...]:
        return Piecewise, (self.knots, self.coefficients)

    def numbers(self, s: ArrayLike) -> Array:
        """The values at each of `s`, along a last axis."""
        s = np.maximum(np.asarray(s, dtype=np.float64), self.knots[0])
        k = np.searchsorted(self.knots, s, side="right") - 1
        powers = (s - self.knots[k])[..., None] ** np.arange(self.coefficients.shape[1])
        return np.asarray((self.coefficients[k] * powers[..., None]).sum(axis=-2))

    def expression(self, s: Expression) -> Expression:
        # Not fmax, which halves the derivative at the first knot.
        s = ca.if_else(s < self.knots[0], self.knots[0], s)
        row = self._pieces[self._piece_number(s)]
        *lower, value = ca.vertsplit(row[1:], self.coefficients.shape[2])
        for coefficient in reversed(lower):
            value = coefficient + (s - row[0]) * value
        return value

    @functools.cached_property
    def _pieces(self) -> Rows:
        return Rows(np.column_stack([self.knots, self.coefficients.reshape(len(self.knots), -1)]))

    @functools.cached_property
    def _buckets(self) -> tuple[float, Rows, int]:
        """Buckets per unit, the last knot before each bucket, and the most knots in one."""
        count = _BUCKETS_PER_KNOT * len(self.knots)
        density = count / (float(np.ptp(self.knots)) or 1.0)
        bucket = np.floor((self.knots - self.knots[0]) * density).astype(int)
        before = np.searchsorted(bucket, np.arange(bucket[-1] + 1)) - 1
        return density, Rows(np.maximum(before, 0.0)[:, None]), int(np.bincount(bucket).max())

    def _piece_number(self, s: Expression) -> Expression:
        """Go straight to the bucket of `s`, and bisect the knots in it."""
        density, before, crowd = self._buckets
        k = before[(s - self.knots[0]) * density]
        for power in reversed(range(crowd.bit_length())):
            k = k + 2**power * (self._pieces[k + 2**power][0] <= s)
        return k


def straight_lines(knots: Array, values: Array) -> Piecewise:
    slopes = np.zeros_like(values)
    slopes[:-1] = np.diff(values, axis=0) / np.diff(knots)[:, None]
    return Piecewise(knots, np.stack([values, slopes], axis=1))


def checked_points(names: tuple[str, str], knots: ArrayLike, values: ArrayLike) -> tuple[Array, Array]:
    """Increasing knots, and one row of values for each."""
    grid, rows = checks.vector(names[0], knots), checks.array(names[1], values)
    checks.integer(f"the length of {names[0]}", len(grid), 1, MAX_KNOTS)
    if (wrong := np.flatnonzero(np.diff(grid) <= 0)).size:
        k = int(wrong[0])
        raise ValueError(
            f"{names[0]} must increase, but entry {k + 1} is {grid[k + 1]:.12g} after {grid[k]:.12g}. "
            "Sort the points, and keep one of any that repeat"
        )
    if rows.ndim not in (1, 2) or len(rows) != len(grid) or not rows.size:
        raise ValueError(
            f"{names[1]} must have one row for each of the {len(grid)} entries of {names[0]}, but has shape "
            f"{rows.shape}" + (". Transpose it" if rows.ndim == 2 and rows.shape[1] == len(grid) else "")
        )
    return grid, rows.reshape(len(grid), -1)


class Lookup:
    """A function of one variable. With one column of values, it acts on each entry of a vector."""

    def __init__(self, pieces: Piecewise) -> None:
        self._pieces = pieces

    def __call__(self, s: Any) -> Any:
        if isinstance(s, ca.SX | ca.MX):
            return ca.vertcat(*map(self._pieces.expression, ca.vertsplit(ca.vec(s))))
        values = self._pieces.numbers(s)
        return values[..., 0][()] if values.shape[-1] == 1 else values


def lookup(grid: ArrayLike, values: ArrayLike) -> Lookup:
    """Straight lines between the points (`grid[k]`, `values[k]`), constant beyond the ends.

    The result is a function for use in a scenario's equations, and takes plain numbers too.
    """
    return Lookup(straight_lines(*checked_points(("grid", "values"), grid, values)))
