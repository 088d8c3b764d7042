"""A car wants to drive at 24 m/s, and must stay 1.8 s behind a leader that drives at 14 m/s.

Source: the adaptive cruise control of Ames, Grizzle and Tabuada (CDC 2014), with the numbers of
CBF-CLF-Helper (github.com/HybridRobotics/CBF-CLF-Helper). The constraint is the headway rule alone, with no
allowance for braking.
"""

from typing import Any

from envs import Scenario

MASS, GRAVITY, HEADWAY = 1650.0, 9.81, 1.8
GRIP = 0.3 * MASS * GRAVITY


def leader(t: Any) -> Any:
    return 100 + 14 * t


def resistance(speed: Any) -> Any:
    return 0.1 + 5 * speed + 0.25 * speed**2


cruise = Scenario(
    name="cruise",
    states=["position [m]", "speed [m/s]"],
    inputs=["force [N]"],
    outputs=["speed [m/s]"],
    dynamics=lambda x, u: [x[1], (u[0] - resistance(x[1])) / MASS],
    output=lambda x: [x[1]],
    reference=[24.0],
    constraints={"headway": lambda x, t: leader(t) - x[0] - HEADWAY * x[1]},
    x0=[0, 20],
    u_min=[-GRIP],
    u_max=[GRIP],
    duration=20,
    dt=0.02,
)
