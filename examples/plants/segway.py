"""A Segway is asked to drive at 1 m/s, and must stop upright short of a wall 2 m ahead.

Source: Molnar et al., "Model-free safety-critical control for robotic systems", IEEE RA-L, 2022. The pitch is
that of the centre of mass. The limit of ±20 V is added here.
"""

from typing import Any

import casadi as ca

from envs import Scenario

MASS, INERTIA, WHEEL, GRAVITY = 52.71, 5.108, 0.195, 9.81
MOMENT = 44.798 * 0.169  # the frame's mass times the height of its centre above the axle
TORQUE_PER_VOLT, DAMPING = 2.524, 2.45


def dynamics(x: Any, u: Any) -> Any:
    _, pitch, speed, spin = ca.vertsplit(x)
    torque = TORQUE_PER_VOLT * u[0] - DAMPING * (speed - WHEEL * spin)
    coupling, lean = MOMENT * ca.cos(pitch), MOMENT * ca.sin(pitch)
    forces = ca.vertcat(torque / WHEEL + lean * spin**2, lean * GRAVITY - torque)
    return ca.vertcat(speed, spin, ca.solve(ca.blockcat([[MASS, coupling], [coupling, INERTIA]]), forces))


segway = Scenario(
    name="segway",
    states=["position [m]", "pitch [rad]", "speed [m/s]", "spin [rad/s]"],
    inputs=["voltage [V]"],
    outputs=["speed [m/s]"],
    dynamics=dynamics,
    output=lambda x: [x[2]],
    reference=[1.0],
    x_max=[2, ca.inf, ca.inf, ca.inf],
    x0=[0, -0.138, 0, 0],
    u_min=[-20],
    u_max=[20],
    duration=10,
    dt=0.01,
)
