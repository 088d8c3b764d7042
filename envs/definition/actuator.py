"""What lies between a command and the plant."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from envs.model import Equation, equation
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array


def idle_equation(idle_input: Any, nx: int, limits: tuple[Array, Array]) -> Equation:
    """The input before the first command, as a function of the start."""
    x, nu = ca.SX.sym("x", nx), len(limits[0])
    idle = trace_vector("idle_input", idle_input or (lambda x: [0.0] * nu), x, size=nu)
    return equation("idle_input", ca.fmin(ca.fmax(idle, limits[0]), limits[1]), x=x)


def checked_rates(du_max: Any, nu: int) -> Array:
    rates = checks.limits("du_max", du_max, nu, np.inf)
    if not (rates > 0).all():
        raise ValueError(f"du_max must be positive, or infinite where there is no limit, not {du_max!r}")
    return rates


def limited(command: Any, previous: Any, limits: tuple[Array, Array], change: Array) -> Any:
    """The nearest input within the limits and within `change` of the previous one, for numbers or symbols."""
    symbolic = isinstance(command, ca.SX | ca.MX) or isinstance(previous, ca.SX | ca.MX)
    least, greatest = (ca.fmin, ca.fmax) if symbolic else (np.minimum, np.maximum)
    if np.isfinite(change).any():
        # No input can change by more than its range, and a finite bound has a finite derivative.
        change = np.minimum(change, 2 * (limits[1] - limits[0]))
        command = least(greatest(command, previous - change), previous + change)
    return least(greatest(command, limits[0]), limits[1])


def deliver(queue: Any, u: Any, lateness: Any) -> tuple[Any, Any]:
    """The input that acts in this period, and those that will in the next few unless newer ones arrive."""
    planned = ca.vertsplit(queue, u.numel())
    arrived, *later = (ca.if_else(lateness <= k, u, old) for k, old in enumerate([*planned, planned[-1]]))
    return arrived, ca.vertcat(*later)
