"""A point mass that should stay at the origin gets out of the way of a ball, without leaving its box.

Source: cbfpy (github.com/danielpmorton/cbfpy), cbfpy/examples/point_robot_obstacle_demo.py. The ball's
straight path and the limit of ±5 N are added here.
"""

from typing import Any

import casadi as ca

from envs import Scenario

CLEARANCE = 0.6  # between the centres


def ball(t: Any) -> Any:
    return ca.vertcat(3 - 0.3 * t, 1 - 0.11 * t, 1 - 0.1 * t)


dodge = Scenario(
    name="dodge",
    states=["x [m]", "y [m]", "z [m]", "vx [m/s]", "vy [m/s]", "vz [m/s]"],
    inputs=["fx [N]", "fy [N]", "fz [N]"],
    outputs=["x [m]", "y [m]", "z [m]"],
    dynamics=lambda x, u: ca.vertcat(x[3:], u),  # the mass is 1 kg
    output=lambda x: x[:3],
    reference=[0.0, 0.0, 0.0],
    constraints={"ball": lambda x, t: ca.norm_2(x[:3] - ball(t)) - CLEARANCE},
    x_min=[-1] * 3 + [-ca.inf] * 3,
    x_max=[1] * 3 + [ca.inf] * 3,
    x0=[0] * 6,
    u_min=[-5] * 3,
    u_max=[5] * 3,
    duration=15,
    dt=0.01,
)
