"""A car turns left at 6 m/s, on a path that two walkers and a cyclist cross just as it gets there.

The kinematic single-track model, the sizes, the mass and the steering rate are those of CommonRoad's
vehicle 2, a BMW 320i (Althoff, Koschi and Manzinger, IEEE Intelligent Vehicles Symposium 2017). The position
is that of the centre of gravity. The steering input is the tangent of the wheels' angle, in which the model
is affine, so the rate limit holds for that tangent and not, as in the source, for the angle. The junction,
the other limits, the ranges and the disturbances are ours.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from envs import references
from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Array, Expression

LENGTH, WIDTH, REAR_AXLE = 4.508, 1.61, 1.422
MASS = 1093.0
SPEED, APPROACH, TURN_RADIUS = 6.0, 30.0, 12.0
# Each one's place at time zero, velocity and radius.
ROAD_USERS = {
    "first walker": ((-10.0, -4.2), (0.0, 1.4), 0.3),
    "cyclist": ((43.5, 5.0), (-5.0, 0.0), 0.9),
    "second walker": ((28.0, 30.0), (-1.4, 0.0), 0.3),
}
CAR_RADIUS = float(np.hypot(LENGTH, WIDTH)) / 2


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> list[Expression]:
    cos, sin, speed = ca.cos(x[2]), ca.sin(x[2]), x[3]
    turn = speed * u[1] / p["wheelbase"]
    return [
        speed * cos - REAR_AXLE * turn * sin,
        speed * sin + REAR_AXLE * turn * cos,
        turn,
        u[0] / p["mass"],
    ]


def _left_turn(times: Array) -> Array:
    """East to the origin, round a quarter circle, and north."""
    along = SPEED * times - APPROACH
    angle = np.clip(along / TURN_RADIUS, 0, np.pi / 2)
    beyond = np.maximum(along - TURN_RADIUS * np.pi / 2, 0)
    return np.column_stack(
        [np.minimum(along, 0) + TURN_RADIUS * np.sin(angle), TURN_RADIUS * (1 - np.cos(angle)) + beyond]
    )


def _clear_of(
    place: tuple[float, float], velocity: tuple[float, float], radius: float
) -> Callable[..., Expression]:
    return lambda x, t: ca.sumsqr(x[:2] - ca.DM(place) - ca.DM(velocity) * t) - (CAR_RADIUS + radius) ** 2


def scenario() -> Scenario:
    times = np.arange(0, 24.1, 0.5)  # well past the end, since a path comes to rest
    return Scenario(
        name="crossing",
        states=["x [m]", "y [m]", "heading [rad]", "speed [m/s]"],
        inputs=["force [N]", "steering"],
        outputs=["x [m]", "y [m]"],
        parameters={
            "mass": Parameter(MASS, 1050, 1400),
            "wheelbase": Parameter(2.578, 2.45, 2.9),  # a car that understeers turns as a longer one does
        },
        dynamics=_dynamics,
        output=lambda x: x[:2],
        reference=references.path(times, _left_turn(times)),
        constraints={name: _clear_of(*motion) for name, motion in ROAD_USERS.items()},
        x_min=[-np.inf, -np.inf, -np.inf, -2],
        x_max=[np.inf, np.inf, np.inf, 10],
        x0=[-APPROACH, 0, 0, SPEED],
        u_min=[-6 * MASS, -0.7],
        u_max=[3 * MASS, 0.7],
        du_max=[np.inf, 0.4],
        duration=15.0,
        dt=0.05,
        random_start=([-APPROACH - 2, -1, -0.15, 4], [-APPROACH + 2, 1, 0.15, 7]),
        noise_std=[0.05, 0.05, 0.005, 0.05],
        gust=[0.1, 0.1, 0.01, 0.3],  # side slip, a steering offset, and a slope of 3%
        measure=lambda x: [x[0], x[1], x[3]],  # corrected satellite positioning, and wheel speed
    )
