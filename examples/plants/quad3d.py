"""A Crazyflie flies one tilted figure of eight inside a room.

Source: safe-control-gym (github.com/utiasDSL/safe-control-gym), the 3D quadrotor's symbolic model, cf2x.urdf
and the task examples/mpc/config_overrides/quadrotor_3D/quadrotor_3D_tracking.yaml. The start is one point of
that task's box of random starts.
"""

from typing import Any

import casadi as ca
import numpy as np

from envs import Scenario

MASS, INERTIA, GRAVITY = 0.027, np.array([1.4e-5, 1.4e-5, 2.17e-5]), 9.8
THRUST, DRAG = 3.16e-10, 7.94e-12  # a rotor's force and torque per rpm²
LEVER = 0.0397 / np.sqrt(2)  # the arms form an X
MIXER = np.diag([LEVER, LEVER, DRAG / THRUST]) @ [[1, 1, -1, -1], [-1, 1, 1, -1], [-1, 1, -1, 1]]
TILT, LAP = np.radians(85), 6.0


def rotor_force(pwm: float) -> float:
    return THRUST * (0.2685 * pwm + 4070.3) ** 2


def dynamics(x: Any, u: Any) -> Any:
    roll, pitch, yaw, p, q, r = ca.vertsplit(x[6:])
    forward, sideways = ca.sin(pitch) * ca.cos(roll), ca.sin(roll)
    axis = ca.vertcat(
        forward * ca.cos(yaw) + sideways * ca.sin(yaw),
        forward * ca.sin(yaw) - sideways * ca.cos(yaw),
        ca.cos(pitch) * ca.cos(roll),
    )
    turn = q * ca.sin(roll) + r * ca.cos(roll)
    return ca.vertcat(
        x[3:6],
        axis * ca.sum1(u) / MASS - ca.DM([0, 0, GRAVITY]),
        p + turn * ca.tan(pitch),
        q * ca.cos(roll) - r * ca.sin(roll),
        turn / ca.cos(pitch),
        (MIXER @ u - ca.cross(x[9:], INERTIA * x[9:])) / INERTIA,
    )


def figure_of_eight(t: Any) -> list[Any]:
    phase = 2 * np.pi * t / LAP
    lobe = 0.375 * ca.sin(phase) * ca.cos(phase)
    return [0.75 * ca.sin(phase), -0.25 - lobe, 0.75 + lobe]


quad3d = Scenario(
    name="quad3d",
    states=[
        *("x [m]", "y [m]", "z [m]", "vx [m/s]", "vy [m/s]", "vz [m/s]"),
        *("roll [rad]", "pitch [rad]", "yaw [rad]", "p [rad/s]", "q [rad/s]", "r [rad/s]"),
    ],
    inputs=[f"rotor {i} [N]" for i in (1, 2, 3, 4)],
    outputs=["x [m]", "y [m]", "z [m]"],
    dynamics=dynamics,
    output=lambda x: x[:3],
    reference=figure_of_eight,
    x_min=[-2, -2, -0.05, *[-np.inf] * 3, -TILT, -TILT, -np.pi, *[-np.inf] * 3],
    x_max=[2, 2, 2, *[np.inf] * 3, TILT, TILT, np.pi, *[np.inf] * 3],
    x0=[-0.5, 0.3, 1.0] + [0] * 9,
    u_min=[rotor_force(20_000)] * 4,
    u_max=[rotor_force(65_535)] * 4,
    duration=LAP,
    dt=0.02,
)
