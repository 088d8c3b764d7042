"""What lies between a command and the plant."""

from __future__ import annotations

from typing import Any

import casadi as ca

from envs.model import Equation, equation
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Array


def idle_equation(idle_input: Any, nx: int, limits: tuple[Array, Array]) -> Equation:
    """The input before the first command, as a function of the start."""
    x, nu = ca.SX.sym("x", nx), len(limits[0])
    idle = trace_vector("idle_input", idle_input or (lambda x: [0.0] * nu), x, size=nu)
    return equation("idle_input", ca.fmin(ca.fmax(idle, limits[0]), limits[1]), x=x)
