"""Two masses on springs with nonlinear friction, kept inside the square |x₁|, |x₂| < 3.

The state is [x₁, x₂, ẋ₁, ẋ₂] and the inputs are the two forces.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Array, Expression

WALL = 3.0
RING_RADIUS = 0.5

_START_BOX = np.array([2.5, 2.5, 5.0, 5.0])
_WALLS = {"x1": lambda x: WALL**2 - x[0] ** 2, "x2": lambda x: WALL**2 - x[1] ** 2}


# A load may be added, springs and dampers are made to a tolerance, and dry friction is never well known.
_PARAMETERS = {
    "mass": Parameter(1.0, 0.8, 1.2),
    "stiffness": Parameter(1.0, 0.8, 1.2),
    "damping": Parameter(1.0, 0.7, 1.3),
    "friction": Parameter(1.0, 0.5, 1.5),
}


def friction(speed: Expression, dry: Expression = 1.0, damping: Expression = 1.0) -> Expression:
    return dry * (0.8 + 0.2 * ca.exp(-100 * ca.fabs(speed))) * ca.tanh(speed) + damping * speed


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> list[Expression]:
    forces = [u[i] - friction(x[2 + i], p["friction"], p["damping"]) - p["stiffness"] * x[i] for i in (0, 1)]
    return [x[2], x[3], forces[0] / p["mass"], forces[1] / p["mass"]]


def _start_outside_ring(rng: np.random.Generator) -> Array:
    while True:
        x = rng.uniform(-_START_BOX, _START_BOX)
        if np.hypot(x[0], x[1]) >= 1:
            return x


def plain() -> Scenario:
    """The reference is a Van der Pol oscillator that stays inside the square."""
    return Scenario(
        name="mechanical",
        states=["x0 [m]", "x1 [m]", "x2 [m/s]", "x3 [m/s]"],
        inputs=["u0 [N]", "u1 [N]"],
        outputs=["y0 [m]", "y1 [m]"],
        parameters=_PARAMETERS,
        dynamics=_dynamics,
        output=lambda x: x[:2],
        reference_dynamics=lambda v: [v[1], -v[0] + (1 - v[0] ** 2) * v[1]],
        reference_output=lambda v: v[:2],
        constraints=_WALLS,
        x0=[2.5, -2.5, 5, 2],
        v0=[2, 2],
        u_min=[-50, -50],
        u_max=[50, 50],
        duration=10.0,
        Q=lambda e: 1e3 / (ca.sumsqr(e) + 1e-3),
        R=1.0,
        tolerance=0.1,
        random_start=(-_START_BOX, _START_BOX),
        noise_std=0.02,
    )


def conflict() -> Scenario:
    """The reference leaves the square, so tracking and safety conflict."""
    return plain().replace(
        name="mechanical-conflict",
        reference_dynamics=lambda v: [v[1], -v[0] - v[1] + v[3], v[3], -v[2]],
        x0=[1, 1, -6, -5],
        v0=[2, 2, -2, 3],
        u_min=[-250, -250],
        u_max=[250, 250],
        duration=20.0,
    )


def ring() -> Scenario:
    """A disc around the origin is unsafe too."""
    return plain().replace(
        name="mechanical-ring",
        constraints={**_WALLS, "ring": lambda x: x[0] ** 2 + x[1] ** 2 - RING_RADIUS**2},
        x0=[[2.5, -2.5, 5, 2], [-1, 1, 5, -5]],
        u_min=[-200, -200],
        u_max=[200, 200],
        random_start=_start_outside_ring,
    )
