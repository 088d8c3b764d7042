"""A quadrotor of 1 kg follows a tilted circle that cuts through a sphere.

It has no published source: it is the plant with twelve states on which NMPC's speed is measured.
"""

from typing import Any

import casadi as ca
import numpy as np

from envs import Scenario

INERTIA, GRAVITY = np.array([0.008, 0.008, 0.014]), 9.81
ARM, DRAG = 0.17, 0.016  # the arms form a +; torque about the vertical per newton of thrust
CENTRE, RADIUS = np.array([0.0, 2.2, 2.6]), 0.5


def dynamics(x: Any, u: Any) -> Any:
    roll, pitch, yaw = ca.vertsplit(x[3:6])
    p, q, r = ca.vertsplit(x[9:])
    forward, sideways = ca.sin(pitch) * ca.cos(roll), ca.sin(roll)
    turn, lift = q * ca.sin(roll) + r * ca.cos(roll), ca.sum1(u)
    torque = ca.vertcat(ARM * (u[1] - u[3]), ARM * (u[2] - u[0]), DRAG * (u[0] - u[1] + u[2] - u[3]))
    return ca.vertcat(
        x[6:9],
        p + turn * ca.tan(pitch),
        q * ca.cos(roll) - r * ca.sin(roll),
        turn / ca.cos(pitch),
        lift * (forward * ca.cos(yaw) + sideways * ca.sin(yaw)),
        lift * (forward * ca.sin(yaw) - sideways * ca.cos(yaw)),
        lift * ca.cos(pitch) * ca.cos(roll) - GRAVITY,
        (torque - ca.cross(x[9:], INERTIA * x[9:])) / INERTIA,
    )


orbit = Scenario(
    name="orbit",
    states=[
        *("x [m]", "y [m]", "z [m]", "roll [rad]", "pitch [rad]", "yaw [rad]"),
        *("vx [m/s]", "vy [m/s]", "vz [m/s]", "p [rad/s]", "q [rad/s]", "r [rad/s]"),
    ],
    inputs=[f"rotor {i} [N]" for i in (1, 2, 3, 4)],
    outputs=["x [m]", "y [m]", "z [m]", "yaw [rad]"],
    dynamics=dynamics,
    output=lambda x: [x[0], x[1], x[2], x[5]],
    reference=lambda t: [2 * ca.cos(0.6 * t), 2 * ca.sin(0.6 * t), 2 + 0.5 * ca.sin(0.6 * t), 0],
    constraints={"sphere": lambda x: ca.sumsqr(x[:3] - CENTRE) - RADIUS**2},
    x0=[1.8, -0.2, 1.8] + [0] * 9,
    u_min=[0] * 4,
    u_max=[6] * 4,
    duration=6.0,
)
