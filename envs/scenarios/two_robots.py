"""Two planar robots follow one circle at different speeds, clear of an obstacle and of each other.

The state is the two positions [a, b] in metres, and the inputs are their velocities.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Array, Expression

OBSTACLE_CENTRE = np.array([2.0, 2.0])
OBSTACLE_RADIUS = 1.5
SEPARATION = 0.1

# Worn or slipping wheels change a robot's speed, and a misaligned compass turns its direction.
_SPEED, _SKEW = Parameter(1.0, 0.85, 1.15), Parameter(0.0, -np.radians(10), np.radians(10))
_PARAMETERS = {"speed-a": _SPEED, "skew-a": _SKEW, "speed-b": _SPEED, "skew-b": _SKEW}


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> Expression:
    def velocity(command: Expression, robot: str) -> Expression:
        cos, sin = ca.cos(p[f"skew-{robot}"]), ca.sin(p[f"skew-{robot}"])
        turned = ca.vertcat(cos * command[0] - sin * command[1], sin * command[0] + cos * command[1])
        return p[f"speed-{robot}"] * turned

    return ca.vertcat(velocity(u[:2], "a"), velocity(u[2:], "b"))


def _error_weights(e: Expression) -> list[Expression]:
    first, second = 20 / (ca.sumsqr(e[:2]) + 0.01), 10 / (ca.sumsqr(e[2:]) + 0.01)
    return [first, first, second, second]


def _random_start(rng: np.random.Generator) -> Array:
    while True:
        robots = rng.uniform(-4, 4, (2, 2))
        clear = np.linalg.norm(robots - OBSTACLE_CENTRE, axis=1).min() >= 1.75
        if clear and np.linalg.norm(robots[0] - robots[1]) >= 0.5:
            return robots.ravel()


def scenario() -> Scenario:
    return Scenario(
        name="two-robots",
        states=[f"x{i} [m]" for i in range(4)],
        inputs=[f"u{i} [m/s]" for i in range(4)],
        outputs=[f"y{i} [m]" for i in range(4)],
        parameters=_PARAMETERS,
        dynamics=_dynamics,
        output=lambda x: x,
        reference_dynamics=lambda v: [v[1], -v[0], 0.5 * v[3], -0.5 * v[2]],
        reference_output=lambda v: v,
        constraints={
            "obstacle-a": lambda x: ca.sumsqr(x[:2] - OBSTACLE_CENTRE) - OBSTACLE_RADIUS**2,
            "obstacle-b": lambda x: ca.sumsqr(x[2:] - OBSTACLE_CENTRE) - OBSTACLE_RADIUS**2,
            "separation": lambda x: ca.sumsqr(x[:2] - x[2:]) - SEPARATION**2,
        },
        x0=[3, 4, 4, 3],
        v0=[0, 2, 0, 2],
        u_min=[-6] * 4,
        u_max=[6] * 4,
        duration=8 * np.pi,
        Q=_error_weights,
        R=1.0,
        tolerance=0.1,
        random_start=_random_start,
        noise_std=0.02,
    )
