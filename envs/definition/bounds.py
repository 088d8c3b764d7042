"""Bounds on the state as named constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from envs.definition.labels import Label
from envs.utils import checks
from envs.utils.types import Array


def state_bounds(x_min: Any, x_max: Any, states: tuple[Label, ...]) -> tuple[Array, Array]:
    low = checks.limits("x_min", x_min, len(states), -np.inf)
    high = checks.limits("x_max", x_max, len(states), np.inf)
    for label, least, most in zip(states, low, high, strict=True):
        if not least < most:
            raise ValueError(
                f"x_min must be below x_max, but for {label.name} they are {least:g} and {most:g}"
            )
    return low, high


def bound_constraints(low: Array, high: Array, states: tuple[Label, ...]) -> dict[str, Callable[..., Any]]:
    constraints: dict[str, Callable[..., Any]] = {}
    for i, label in enumerate(states):
        if np.isfinite(low[i]):
            constraints[f"{label.name} min"] = lambda x, i=i: x[i] - low[i]
        if np.isfinite(high[i]):
            constraints[f"{label.name} max"] = lambda x, i=i: high[i] - x[i]
    return constraints
