"""A cart that is rolling away, with its pole near the limit of tilt, comes to rest at 0.7 m.

Source: safe-control-gym (github.com/utiasDSL/safe-control-gym), the cart-pole's symbolic model and the task
examples/mpsc/config_overrides/cartpole/cartpole_stab.yaml.
"""

from typing import Any

import casadi as ca

from envs import Scenario

GRAVITY = 9.8


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    _, speed, tilt, spin = ca.vertsplit(x)
    total, length = p["cart_mass"] + p["pole_mass"], p["half_length"]
    share = p["pole_mass"] / total
    push = u[0] / total + share * length * spin**2 * ca.sin(tilt)
    swing = (GRAVITY * ca.sin(tilt) - push * ca.cos(tilt)) / (length * (4 / 3 - share * ca.cos(tilt) ** 2))
    return [speed, push - share * length * swing * ca.cos(tilt), spin, swing]


cartpole = Scenario(
    name="cartpole",
    states=["position [m]", "speed [m/s]", "tilt [rad]", "spin [rad/s]"],
    inputs=["force [N]"],
    outputs=["position [m]"],
    parameters={"cart_mass": 1.0, "pole_mass": 0.1, "half_length": 0.5},
    dynamics=dynamics,
    output=lambda x: [x[0]],
    reference=[0.7],
    x_min=[-2, -2, -0.18, -2],
    x_max=[2, 2, 0.18, 2],
    x0=[0.1, -1.5, -0.175, 0.5],
    u_min=[-10],
    u_max=[10],
    duration=10,
    dt=1 / 15,
)
