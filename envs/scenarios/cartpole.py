"""A cart balances a pole while its target swings further and faster than the limits allow.

The model, its nominal values, the ranges of the masses and the limits are those of safe-control-gym
(github.com/utiasDSL/safe-control-gym, cartpole.py and cartpole_track.yaml). The reference, the period, the
range of the length and the disturbances are ours.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Expression

GRAVITY = 9.8
TRACK, TILT = 2.0, 0.18
# Following this would take 2.5 m/s and a tilt of 0.26 rad, and would run off both ends of the track.
AMPLITUDE, PERIOD = 2.4, 6.0

_LIMITS = np.array([TRACK, 2.0, TILT, 2.0])
_START_BOX = np.array([1.0, 0.1, 0.1, 0.1])
_FALLEN = np.array([5 * TRACK, np.inf, np.pi / 2, np.inf])


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> list[Expression]:
    _, speed, tilt, spin = ca.vertsplit(x)
    total, length = p["cart-mass"] + p["pole-mass"], p["half-length"]
    share = p["pole-mass"] / total
    push = u[0] / total + share * length * spin**2 * ca.sin(tilt)
    swing = (GRAVITY * ca.sin(tilt) - push * ca.cos(tilt)) / (length * (4 / 3 - share * ca.cos(tilt) ** 2))
    return [speed, push - share * length * swing * ca.cos(tilt), spin, swing]


def scenario() -> Scenario:
    return Scenario(
        name="cartpole",
        states=["position [m]", "speed [m/s]", "tilt [rad]", "spin [rad/s]"],
        inputs=["force [N]"],
        outputs=["position [m]"],
        parameters={
            "cart-mass": Parameter(1.0, 0.5, 1.5),
            "pole-mass": Parameter(0.1, 0.05, 0.15),
            "half-length": Parameter(0.5, 0.4, 0.6),
        },
        dynamics=_dynamics,
        output=lambda x: x[0],
        reference=lambda t: AMPLITUDE * ca.sin(2 * np.pi * t / PERIOD),
        x_min=-_LIMITS,
        x_max=_LIMITS,
        x0=[0, 0, 0, 0],
        u_min=[-10],
        u_max=[10],
        duration=2 * PERIOD,
        dt=0.02,
        random_start=(-_START_BOX, _START_BOX),
        workspace=(-_FALLEN, _FALLEN),
        noise_std=[0.002, 0.02, 0.002, 0.02],
        gust=[0, 0.5, 0, 0.3],  # about 0.5 N of drag on the cart, and a draught of 0.02 N on the pole
        measure=lambda x: [x[0], x[2]],  # two encoders
    )
