"""A load on two cables moves to a fixed target on the far side of an obstacle.

The state is [q₁, q̇₁, q₂, q̇₂] in metres and m/s, with q₂ upwards. The inputs are the tensions of the
right and the left cable in newtons, and the anchors are at (±HALF_WIDTH, HEIGHT).
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Array, Expression

MASS = 0.2
GRAVITY = 9.81
HEIGHT = 0.4
HALF_WIDTH = 0.9
FLOOR = -1.0
OBSTACLE_CENTRE = np.array([-0.2, 0.0])
OBSTACLE_RADIUS = 0.1

# The load may be heavier or lighter, and each winch turns current into tension with its own efficiency.
_WINCH = Parameter(1.0, 0.95, 1.05)
_PARAMETERS = {"mass": Parameter(MASS, 0.17, 0.23), "right-winch": _WINCH, "left-winch": _WINCH}


def _position(x: Expression) -> Expression:
    return ca.vertcat(x[0], x[2])


def _cables(x: Expression) -> list[Expression]:
    return [ca.vertcat(side * HALF_WIDTH, HEIGHT) - _position(x) for side in (1, -1)]


def _cable_directions(x: Expression) -> Expression:
    return ca.horzcat(*(cable / ca.norm_2(cable) for cable in _cables(x)))


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> list[Expression]:
    pull = _cable_directions(x) @ (ca.vertcat(p["right-winch"], p["left-winch"]) * u) / p["mass"]
    return [x[1], pull[0], x[3], pull[1] - GRAVITY]


def _random_start(rng: np.random.Generator) -> Array:
    while True:
        x = rng.uniform([-0.6, -0.2, -0.2, -0.2], [0.3, 0.2, 0.2, 0.2])
        if np.linalg.norm(x[::2] - OBSTACLE_CENTRE) >= 0.15:
            return x


def scenario() -> Scenario:
    return Scenario(
        name="cable-robot",
        states=["x0 [m]", "x1 [m/s]", "x2 [m]", "x3 [m/s]"],
        inputs=["u0 [N]", "u1 [N]"],
        outputs=["y0 [m]", "y1 [m]"],
        parameters=_PARAMETERS,
        dynamics=_dynamics,
        output=_position,
        reference_dynamics=lambda v: [0, 0],
        reference_output=lambda v: v,
        constraints={"obstacle": lambda x: ca.sumsqr(_position(x) - OBSTACLE_CENTRE) - OBSTACLE_RADIUS**2},
        x0=[-0.02, 0, 0, 0],
        v0=[-0.35, 0.05],
        u_min=[0, 0],
        u_max=[10, 10],
        duration=10.0,
        Q=lambda e: 1 / (ca.sumsqr(e) + 1e-3),
        R=100.0,
        tolerance=0.01,
        random_start=_random_start,
        workspace=([-HALF_WIDTH, -np.inf, FLOOR, -np.inf], [HALF_WIDTH, np.inf, HEIGHT, np.inf]),
        noise_std=0.002,
        gain_error=0.05,
        measure=lambda x: [ca.norm_2(cable) for cable in _cables(x)],
        idle_input=lambda x: ca.solve(_cable_directions(x), ca.DM([0, MASS * GRAVITY])),
    )
