"""A wheeled robot visits three corners of a square, among twelve round obstacles.

Source: safe_control (github.com/tkkim-robot/safe_control), the dynamic unicycle of examples/test_tracking.py.
There the next waypoint is given on arrival; here it is given every 15 s.
"""

from typing import Any

import casadi as ca

from envs import Scenario, references

ROBOT_RADIUS = 0.25
OBSTACLES = [  # x, y, radius
    *((2.2, 5, 0.2), (3, 5, 0.2), (4, 9, 0.3), (1.5, 10, 0.5), (9, 11, 1), (7, 7, 3)),
    *((4, 3.5, 1.5), (10, 7.3, 0.4), (6, 13, 0.7), (5, 10, 0.6), (11, 5, 0.8), (13.5, 11, 0.6)),
]


def clearances(x: Any) -> list[Any]:
    return [(x[0] - a) ** 2 + (x[1] - b) ** 2 - (radius + ROBOT_RADIUS) ** 2 for a, b, radius in OBSTACLES]


unicycle = Scenario(
    name="unicycle",
    states=["x [m]", "y [m]", "heading [rad]", "speed [m/s]"],
    inputs=["acceleration [m/s²]", "turn [rad/s]"],
    outputs=["x [m]", "y [m]"],
    dynamics=lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1], u[0]],
    output=lambda x: x[:2],
    reference=references.steps([0, 15, 30], [[2, 12], [12, 12], [12, 2]]),
    constraints={"obstacle": clearances},
    x0=[2, 2, ca.pi / 2, 1],
    u_min=[-0.5, -0.5],
    u_max=[0.5, 0.5],
    duration=45,
    dt=0.05,
)
