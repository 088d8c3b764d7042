"""A Crazyflie follows a tilted figure of eight that runs through two balls.

The model, its values and their ranges, the room, the figure and the box of starts are those of
safe-control-gym (github.com/utiasDSL/safe-control-gym, quadrotor.py, cf2x.urdf and
quadrotor_3D_tracking.yaml). Its limits on the body rates are left out. The obstacles and the disturbances
are ours.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Array, Expression

MASS, GRAVITY = 0.027, 9.8
THRUST, DRAG = 3.16e-10, 7.94e-12  # a rotor's force and torque per rpm²
ARM = 0.0397
LAP = 6.0
# The radius includes the vehicle's own. The figure passes about 5 cm from each centre.
OBSTACLES = {"east": np.array([0.68, -0.45, 0.90]), "west": np.array([-0.68, -0.42, 0.97])}
OBSTACLE_RADIUS = 0.2

_LEVERS = np.array([[ARM / np.sqrt(2)], [ARM / np.sqrt(2)], [DRAG / THRUST]])
_MIXER = _LEVERS * [[1, 1, -1, -1], [-1, 1, 1, -1], [-1, 1, -1, 1]]
_TILT = np.radians(85)
_FREE = [np.inf] * 3
_START_CENTRE, _START_BOX = np.eye(12)[2], np.array([1, 1, 0.5, *[0.1] * 3, *[0.2] * 3, *[0.1] * 3])
# Euler angles are singular at a pitch of 90°.
_CRASHED = np.array([5, 5, 5, *_FREE, np.inf, np.radians(89), np.inf, *_FREE])


def _rotor_force(pwm: float) -> float:
    return THRUST * (0.2685 * pwm + 4070.3) ** 2


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> Expression:
    roll, pitch, yaw = ca.vertsplit(x[6:9])
    spin, inertia = x[9:], ca.vertcat(p["Ixx"], p["Iyy"], p["Izz"])
    forward, sideways = ca.sin(pitch) * ca.cos(roll), ca.sin(roll)
    axis = ca.vertcat(
        forward * ca.cos(yaw) + sideways * ca.sin(yaw),
        forward * ca.sin(yaw) - sideways * ca.cos(yaw),
        ca.cos(pitch) * ca.cos(roll),
    )
    turn = spin[1] * ca.sin(roll) + spin[2] * ca.cos(roll)
    return ca.vertcat(
        x[3:6],
        axis * ca.sum1(u) / p["mass"] - ca.DM([0, 0, GRAVITY]),
        spin[0] + turn * ca.tan(pitch),
        spin[1] * ca.cos(roll) - spin[2] * ca.sin(roll),
        turn / ca.cos(pitch),
        (_MIXER @ u - ca.cross(spin, inertia * spin)) / inertia,
    )


def _figure_of_eight(t: Expression) -> list[Expression]:
    phase = 2 * np.pi * t / LAP
    lobe = 0.375 * ca.sin(phase) * ca.cos(phase)
    return [0.75 * ca.sin(phase), -0.25 - lobe, 0.75 + lobe]


def _random_start(rng: np.random.Generator) -> Array:
    while True:
        x = _START_CENTRE + rng.uniform(-_START_BOX, _START_BOX)
        if all(np.linalg.norm(x[:3] - centre) >= 2 * OBSTACLE_RADIUS for centre in OBSTACLES.values()):
            return x


def scenario() -> Scenario:
    return Scenario(
        name="quadrotor",
        states=[
            *("x [m]", "y [m]", "z [m]", "vx [m/s]", "vy [m/s]", "vz [m/s]"),
            *("roll [rad]", "pitch [rad]", "yaw [rad]", "p [rad/s]", "q [rad/s]", "r [rad/s]"),
        ],
        inputs=[f"rotor {i} [N]" for i in (1, 2, 3, 4)],
        outputs=["x [m]", "y [m]", "z [m]"],
        parameters={
            "mass": Parameter(MASS, 0.022, 0.032),
            "Ixx": Parameter(1.4e-5, 1.3e-5, 1.5e-5),
            "Iyy": Parameter(1.4e-5, 1.3e-5, 1.5e-5),
            "Izz": Parameter(2.17e-5, 2.07e-5, 2.27e-5),
        },
        dynamics=_dynamics,
        output=lambda x: x[:3],
        reference=_figure_of_eight,
        constraints={
            name: lambda x, centre=centre: ca.sumsqr(x[:3] - centre) - OBSTACLE_RADIUS**2
            for name, centre in OBSTACLES.items()
        },
        x_min=-np.array([2, 2, 0.05, *_FREE, _TILT, _TILT, np.pi, *_FREE]),
        x_max=[2, 2, 2, *_FREE, _TILT, _TILT, np.pi, *_FREE],
        x0=[-0.5, 0.3, 1.0] + [0] * 9,
        u_min=[_rotor_force(20_000)] * 4,
        u_max=[_rotor_force(65_535)] * 4,
        duration=LAP,
        dt=0.02,
        random_start=_random_start,
        workspace=(-_CRASHED, _CRASHED),
        idle_input=lambda x: [MASS * GRAVITY / 4] * 4,
        noise_std=np.repeat([0.003, 0.02, 0.005, 0.02], 3),
        gain_error=0.05,  # motors of one type differ by a few percent
        gust=[0, 0, 0, 0.7, 0.7, 0.5, 0, 0, 0, 2, 2, 0.5],  # a wind of 0.02 N that acts 1.5 mm off centre
        measure=lambda x: ca.vertcat(x[:3], x[6:]),  # motion capture and a gyroscope
    )
