"""How hard the suites press a scenario: its random starts, noise and gain error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envs.definition.boxes import checked_box
from envs.definition.scales import Scales
from envs.utils import checks
from envs.utils.types import Array

_NOISE = 0.002  # of each state's size: a good sensor, whose 3σ is well inside the settling band


@dataclass(frozen=True)
class Severity:
    random_start: Callable[[np.random.Generator], ArrayLike] | tuple[Array, Array] | None
    noise_std: float | Array
    gain_error: float
    gain_origin: Array  # the plant gets origin + gain · (u − origin)


def derive_stress(
    scales: Scales, limits: tuple[Array, Array], random_start: Any, noise_std: Any, gain_error: float
) -> Severity:
    nx = len(scales.state)
    if random_start is not None and not callable(random_start):
        random_start = checked_box("random_start", checks.array("random_start", random_start), nx)
    std = _NOISE * scales.state if noise_std is None else noise_std
    per_state = checks.per_item("noise_std", std, nx)
    bound = checks.positive("gain_error", gain_error, or_zero=True)
    if bound >= 1:
        raise ValueError(f"gain_error must be below 1, not {gain_error!r}")
    return Severity(random_start, per_state if np.ndim(std) else float(per_state[0]), bound, _origin(*limits))


def _origin(low: Array, high: Array) -> Array:
    """Zero, unless it lies so far outside the limits that it is an offset, as for a coolant in kelvin."""
    middle = (low + high) / 2
    return np.where(np.abs(middle) <= high - low, 0.0, middle)
