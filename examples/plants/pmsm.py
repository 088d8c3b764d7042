"""A permanent-magnet synchronous motor speeds up from rest at the largest current that it may carry.

Source: the GRAMPC manual's tutorial "Model predictive control of a PMSM", after Englert and Graichen (2018).
Here the episode lasts 0.1 s, and each voltage is limited by itself, not by a circle.
"""

from typing import Any

from envs import Scenario

RESISTANCE, INDUCTANCE, FLUX = 3.5, 0.0175, 0.17
POLE_PAIRS, INERTIA, FRICTION = 3, 9e-4, 4e-4
MOST_CURRENT = 10.0


def dynamics(x: Any, u: Any) -> list[Any]:
    d, q, speed = x[0], x[1], x[2]
    return [
        (u[0] - RESISTANCE * d) / INDUCTANCE + speed * q,
        (u[1] - RESISTANCE * q - FLUX * speed) / INDUCTANCE - speed * d,
        (1.5 * POLE_PAIRS**2 * FLUX * q - FRICTION * speed) / INERTIA,
        speed,
    ]


pmsm = Scenario(
    name="pmsm",
    states=["id [A]", "iq [A]", "electrical speed [rad/s]", "electrical angle [rad]"],
    inputs=["ud [V]", "uq [V]"],
    outputs=["id [A]", "iq [A]"],
    dynamics=dynamics,
    output=lambda x: x[:2],
    reference=[0.0, MOST_CURRENT],
    constraints={"current": lambda x: MOST_CURRENT**2 - x[0] ** 2 - x[1] ** 2},
    x0=[0, 0, 0, 0],
    u_min=[-323, -323],
    u_max=[323, 323],
    duration=0.1,
    dt=125e-6,
)
