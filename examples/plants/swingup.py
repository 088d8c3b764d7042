"""A pendulum that hangs from a cart swings up and balances. Only the force is limited.

Source: acados (github.com/acados/acados), examples/acados_python/getting_started. As there, the angle does
not wrap, so upright is 0 and not 2π; `replace(angles=["angle"])` accepts either.
"""

from typing import Any

import casadi as ca

from envs import Scenario

CART, BOB, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81


def dynamics(x: Any, u: Any) -> list[Any]:
    _, angle, speed, spin = ca.vertsplit(x)
    sin, cos = ca.sin(angle), ca.cos(angle)
    force, mass = u[0] - BOB * LENGTH * sin * spin**2, CART + BOB * sin**2
    swing = (force * cos + (CART + BOB) * GRAVITY * sin) / (LENGTH * mass)
    return [speed, spin, (force + BOB * GRAVITY * sin * cos) / mass, swing]


swingup = Scenario(
    name="swingup",
    states=["position [m]", "angle [rad]", "speed [m/s]", "spin [rad/s]"],
    inputs=["force [N]"],
    outputs=["position [m]", "angle [rad]"],
    dynamics=dynamics,
    output=lambda x: x[:2],
    reference=[0.0, 0.0],
    x0=[0, ca.pi, 0, 0],
    u_min=[-80],
    u_max=[80],
    duration=5,
    dt=0.05,
)
