"""A desk arm carries its load from one side to the other. The straight way leads through a lamp."""

from pathlib import Path
from typing import Any

import casadi as ca

import envs

SHOULDER_HEIGHT, UPPER_ARM, FOREARM = 0.2, 0.35, 0.3
LAMP, CLEARANCE = [0.62, 0.0, 0.25], 0.15


def hand(x: Any) -> Any:
    reach = UPPER_ARM * ca.cos(x[1]) + FOREARM * ca.cos(x[1] + x[2])
    height = SHOULDER_HEIGHT + UPPER_ARM * ca.sin(x[1]) + FOREARM * ca.sin(x[1] + x[2])
    return ca.vertcat(reach * ca.cos(x[0]), reach * ca.sin(x[0]), height)


arm = envs.from_mujoco(
    Path(__file__).with_name("arm.xml"),
    reference=[0.9, 0.6, -0.9],
    constraints={"lamp": lambda x: ca.norm_2(hand(x) - ca.DM(LAMP)) - CLEARANCE},
    duration=3.0,
    dt=0.02,
    model_error=[0, 0, 0, 1.5, 2, 4],  # the joints' friction of 0.15 N m, as an acceleration
)
