"""Factors on an error weight that nobody chose. The method knows of neither the period nor the limits."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from controllers.riccati.schur import RiccatiError, solve_cold
from envs import Scenario
from envs.utils.types import Array

_SATURATION = 1.5  # of half an input's range: a brief, mild overrun does no harm


class FrozenProblem(NamedTuple):
    """The discounted problem without barrier states at the start, in [x; v; 1]."""

    A: Array
    B: Array
    Q: Array
    R: Array


def _first_fit(problem: FrozenProblem, scales: Iterable[float], fits: Callable[[Any], bool]) -> float | None:
    A, B, Q, R = problem
    for scale in scales:
        try:
            gain = np.linalg.solve(R, B.T @ solve_cold(A, B, scale * Q, R))
        except RiccatiError:
            continue
        if fits(gain):
            return float(scale)
    return None


def for_period(problem: FrozenProblem, scenario: Scenario) -> float:
    """Halve the weight until the loop is slow enough for the period and the delay."""
    nx = scenario.nx
    A, B = problem.A[:nx, :nx], problem.B[:nx]
    lag = scenario.dt * (1 + 2 * scenario.uncertainty.delay)
    allowed = 0.5 / lag + 2 * np.abs(np.linalg.eigvals(A)).max()

    def is_slow(gain: Array) -> bool:
        return np.abs(np.linalg.eigvals(A - B @ gain)).max() <= allowed

    own = FrozenProblem(A, B, problem.Q[:nx, :nx], problem.R)
    return _first_fit(own, 0.5 ** np.arange(80), is_slow) or 1.0


def for_limits(problem: FrozenProblem, scenario: Scenario, scale: float) -> float:
    """Halve `scale` until the first input is little beyond the limits, if ten times will do."""
    start = np.concatenate([scenario.x0, scenario.v0, [1.0]])

    def is_within(gain: Array) -> bool:
        return bool((np.abs(gain @ start) <= _SATURATION * scenario.scales.input).all())

    return _first_fit(problem, scale * 0.5 ** np.arange(11), is_within) or scale
