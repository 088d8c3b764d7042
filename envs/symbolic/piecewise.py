"""Piecewise polynomials of one variable, and tables in one or two, for numbers and for symbols."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, cast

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


class Surface:
    """A function of two variables. It acts on each pair of entries of two vectors."""

    def __init__(self, rows: Array, columns: Array, values: Array) -> None:
        # For each axis: the number of the piece, and how far along it the argument is.
        self._axes = [_places(rows), _places(columns)]
        padded = np.pad(values, (0, 1), mode="edge")
        corners = (padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:])
        self._corners, self._width = np.column_stack([corner.ravel() for corner in corners]), len(columns)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cells"}

    @functools.cached_property
    def _cells(self) -> Rows:
        return Rows(self._corners)

    def __call__(self, row: Any, column: Any) -> Any:
        if isinstance(row, ca.SX | ca.MX) or isinstance(column, ca.SX | ca.MX):
            pairs = zip(
                *(ca.vertsplit(ca.vec(a + ca.DM.zeros((row + column).shape))) for a in (row, column)),
                strict=True,
            )
            return ca.vertcat(*(self._expression(*pair) for pair in pairs))
        (i, down), (j, across) = (
            np.moveaxis(axis.numbers(s), -1, 0) for axis, s in zip(self._axes, (row, column), strict=True)
        )
        cell = np.nan_to_num(i * self._width + j).astype(int)
        return _bilinear(np.moveaxis(self._corners[cell], -1, 0), down, across)

    def _expression(self, row: Expression, column: Expression) -> Expression:
        (i, down), (j, across) = (
            ca.vertsplit(axis.expression(s)) for axis, s in zip(self._axes, (row, column), strict=True)
        )
        return _bilinear(ca.vertsplit(self._cells[i * self._width + j]), down, across)


def _places(knots: Array) -> Piecewise:
    coefficients = np.zeros((len(knots), 2, 2))
    coefficients[:, 0, 0], coefficients[:-1, 1, 1] = np.arange(len(knots)), 1 / np.diff(knots)
    return Piecewise(knots, coefficients)


def _bilinear(corners: Any, down: Any, across: Any) -> Any:
    upper, lower = (corners[k] + across * (corners[k + 1] - corners[k]) for k in (0, 2))
    return upper + down * (lower - upper)


def lookup(grid: ArrayLike | tuple[ArrayLike, ArrayLike], values: ArrayLike) -> Callable[..., Any]:
    """Straight lines between the points (`grid[k]`, `values[k]`), constant beyond the ends.

    With `grid=(rows, columns)` it is bilinear in two variables, and `values[i][j]` is its value at
    (`rows[i]`, `columns[j]`). The result is a function for use in a scenario's equations, and takes plain
    numbers too.
    """
    if not (isinstance(grid, tuple | list) and len(grid) == 2 and all(map(np.iterable, grid))):
        return Lookup(straight_lines(*checked_points(("grid", "values"), cast("ArrayLike", grid), values)))
    rows, table = checked_points(("rows", "values"), grid[0], values)
    columns = checks.vector("columns", grid[1])
    if table.shape[1] != len(columns):
        raise ValueError(
            f"values must have shape {len(rows), len(columns)}, but has shape {np.shape(values)}"
        )
    checks.integer("the number of values", table.size, 1, MAX_KNOTS)
    return Surface(rows, checked_points(("columns", "values"), columns, table.T)[0], table)
