"""References given by points in time, for a scenario's `reference` keyword.

Each is a function of time. It holds its first value before its first point, and its last after the last.
"""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.sheets.headings import Stated
from envs.sheets.series import read_series
from envs.symbolic.piecewise import Piecewise, checked_points, straight_lines
from envs.utils.types import Array

__all__ = ["Schedule", "path", "steps", "table"]

_CLOCK_ROUNDING = 1e-13  # a step at 0.3 is due after three periods of 0.1, whichever way the product rounds


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """Points, and how they are joined."""

    times: Array
    values: Array  # one row of outputs for each time
    join: Callable[[Array, Array], Piecewise]
    file: Path | None = None
    columns: tuple[str, ...] = ()  # the headings that the values were read from
    clock: str = ""  # that of the times
    units: tuple[Stated, ...] = ()  # of the times and then of the values, which a scenario converts

    @functools.cached_property
    def _pieces(self) -> Piecewise:
        return self.join(self.times, self.values)

    @property
    def jumps(self) -> bool:
        return self.join is _held

    def __call__(self, t: Any) -> Any:
        return self._pieces.expression(t) if isinstance(t, ca.SX | ca.MX) else self._pieces.numbers(t)

    def __repr__(self) -> str:
        return f"Schedule({len(self.times)} points of {self.values.shape[1]} values)"


def steps(times: ArrayLike, values: ArrayLike) -> Schedule:
    """`values[k]`, one row of outputs, holds from `times[k]` on."""
    return Schedule(*checked_points(("times", "values"), times, values), _held)


def path(times: ArrayLike, values: ArrayLike) -> Schedule:
    """A cubic spline through the points, which comes to rest on the last one."""
    return Schedule(*checked_points(("times", "values"), times, values), _spline)


def table(
    file: str | os.PathLike[str], time: int | str = 0, columns: Sequence[int | str] | None = None
) -> Schedule:
    """Straight lines between the rows of a CSV file.

    Columns go by name or by position from 0. By default the first is the time and the rest are the outputs.
    A scenario converts the units that the headings state, or that a name gives, as in `time="stamp [us]"`.
    """
    found = Path(file).absolute()
    headings, units, (times, *values) = zip(*read_series(found, time, columns), strict=True)
    points = checked_points(("times", "values"), times, np.column_stack(values))
    return Schedule(*points, straight_lines, found, headings[1:], headings[0], units)


def _held(times: Array, values: Array) -> Piecewise:
    return Piecewise(times - _CLOCK_ROUNDING * np.abs(times), values[:, None])


def _spline(times: Array, values: Array) -> Piecewise:
    from scipy.interpolate import CubicSpline

    coefficients = np.zeros((len(times), 4, values.shape[1]))
    if len(times) > 1:
        # A path that begins late has been waiting at its first point, so it leaves from rest.
        start = "clamped" if times[0] > 0 else "natural"
        coefficients[:-1] = CubicSpline(times, values, bc_type=(start, "clamped")).c[::-1].swapaxes(0, 1)
    coefficients[-1, 0] = values[-1]
    return Piecewise(times, coefficients)
