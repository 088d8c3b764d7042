"""A car wants to drive at 24 m/s, and must stay 1.8 s behind a leader that brakes harder than it can.

The car, its limits and the headway rule are those of Ames, Grizzle and Tabuada (CDC 2014), as
CBF-CLF-Helper gives them (github.com/HybridRobotics/CBF-CLF-Helper). The leader's drive, the period, the
ranges and the disturbances are ours.
"""

from __future__ import annotations

from collections.abc import Mapping

from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.symbolic.piecewise import lookup
from envs.utils.types import Expression

MASS, GRAVITY = 1650.0, 9.81
HEADWAY = 1.8
FORCE = 0.3 * MASS * GRAVITY

leader_speed = lookup([12, 15.2, 19, 27], [20, 4, 4, 20])  # it brakes at half a g


def _dynamics(x: Expression, u: Expression, t: Expression, p: Mapping[str, Expression]) -> list[Expression]:
    speed = x[0]
    resistance = 0.1 + p["rolling"] * speed + p["drag"] * speed**2
    return [(u[0] - resistance) / p["mass"], leader_speed(t) - speed]


def scenario() -> Scenario:
    return Scenario(
        name="cruise",
        states=["speed [m/s]", "gap [m]"],
        inputs=["force [N]"],
        outputs=["speed [m/s]"],
        parameters={
            "mass": Parameter(MASS, 1500, 2000),  # from the driver alone to a full load
            "rolling": Parameter(5.0, 3.0, 8.0),
            "drag": Parameter(0.25, 0.2, 0.4),
        },
        dynamics=_dynamics,
        output=lambda x: x[0],
        reference=[24.0],
        constraints={"headway": lambda x: x[1] - HEADWAY * x[0]},
        x0=[20, 60],
        u_min=[-FORCE],
        u_max=[FORCE],
        duration=30.0,
        dt=0.05,
        random_start=([15, 50], [24, 80]),
        noise_std=[0.05, 0.2],
        gust=[0.3, 0],  # a slope of 3%
        measure=lambda x: x,  # wheel speed and radar
    )
