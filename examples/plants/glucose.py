"""An insulin pump holds blood glucose at 80 mg/dL through a day with three meals.

Source: APMonitor's expanded Bergman model (apmonitor.com). Time is in hours. The source tabulates the meals;
here each is a bell curve.
"""

from typing import Any

import casadi as ca

from envs import Scenario

MEALS = (7.6, 13.6, 19.6)  # the hours of their peaks


def dynamics(x: Any, u: Any, t: Any) -> list[Any]:
    glucose, remote, plasma, first, second, gut = ca.vertsplit(x)
    food = 1000 + 600 * sum(ca.exp(-(((t - peak) / 0.5) ** 2)) for peak in MEALS)
    per_minute = [
        0.0317 * (291 - glucose) - 0.029 * remote * glucose + 0.8 / 12 * (0.012 * gut + food),
        0.0123 * (plasma - remote),
        u[0] - 0.09 * plasma,
        u[0] - 0.18 * first,
        0.18 * (first - second),
        0.18 * second - 0.012 * gut,
    ]
    return [60 * rate for rate in per_minute]


glucose = Scenario(
    name="glucose",
    states=["glucose [mg/dL]", "remote insulin [µU/mL]", "plasma insulin [µU/mL]", "q1", "q2", "gut"],
    inputs=["infusion [µU/min]"],
    outputs=["glucose [mg/dL]"],
    dynamics=dynamics,
    output=lambda x: [x[0]],
    reference=[80.0],
    x_min=[65] + [-ca.inf] * 5,
    x_max=[104] + [ca.inf] * 5,
    x0=[76.22, 33.33, 33.33, 16.67, 16.67, 250],
    u_min=[0],
    u_max=[10],
    duration=24,
    dt=1 / 6,
    time_unit="h",
)
