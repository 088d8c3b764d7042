"""A planar quadrotor whose reference, a wide ellipse, runs through two round obstacles.

python -m benchmark run -s examples/quadrotor.py:quadrotor -c ssdre -c sdre -c nmpc -c cbf-qp
"""

from typing import Any

import casadi as ca

from envs import Scenario

MASS, INERTIA, ARM, GRAVITY = 0.5, 0.004, 0.15, 9.81


def dynamics(x: Any, u: Any) -> list[Any]:
    """x is [position, height, tilt] and their rates; u is the thrust of each rotor in newtons."""
    push = (u[0] + u[1]) / MASS
    spin = ARM * (u[0] - u[1]) / INERTIA
    return [x[3], x[4], x[5], -push * ca.sin(x[2]), push * ca.cos(x[2]) - GRAVITY, spin]


quadrotor = Scenario(
    name="quadrotor",
    dynamics=dynamics,
    output=lambda x: [x[0], x[1]],
    reference_dynamics=lambda v: [-0.6 * v[1], 0.6 * v[0]],
    reference_output=lambda v: [2 * v[0], 2 + v[1]],
    constraints={
        "upper": lambda x: x[0] ** 2 + (x[1] - 3.3) ** 2 - 0.5**2,
        "lower": lambda x: x[0] ** 2 + (x[1] - 0.7) ** 2 - 0.5**2,
        "ground": lambda x: x[1],
    },
    x0=[1.8, 1.8, 0, 0, 0, 0],
    v0=[1, 0],
    u_min=[0, 0],
    u_max=[6, 6],
    duration=10.0,
)
