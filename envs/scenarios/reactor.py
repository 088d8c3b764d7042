"""A stirred tank with an exothermic reaction follows steps in concentration, within a band of temperature.

The model, its values, the band and the first two set points are those of PC-Gym's constraint showcase
(github.com/MaximilianB2/pc-gym). The first set point needs a temperature just above the band. The third set
point, the period, the ranges and the disturbances are ours. Time is in minutes.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs import references
from envs.definition.parameters import Parameter
from envs.scenario import Scenario
from envs.utils.types import Expression

VOLUME, FLOW = 100.0, 100.0  # L, and L/min
ACTIVATION = 8750.0  # E/R, in K
HEAT_OF_REACTION, HEAT_CAPACITY = 5e4, 239.0  # J/mol, and J/(L K)
BAND = (321.0, 327.0)


def _dynamics(x: Expression, u: Expression, p: Mapping[str, Expression]) -> list[Expression]:
    concentration, temperature = x[0], x[1]
    reaction = p["rate-constant"] * ca.exp(-ACTIVATION / temperature) * concentration
    heat = HEAT_OF_REACTION * reaction + p["heat-transfer"] / VOLUME * (u[0] - temperature)
    return [
        FLOW / VOLUME * (p["feed-concentration"] - concentration) - reaction,
        FLOW / VOLUME * (p["feed-temperature"] - temperature) + heat / HEAT_CAPACITY,
    ]


def scenario() -> Scenario:
    return Scenario(
        name="reactor",
        states=["concentration [mol/L]", "temperature [K]"],
        inputs=["coolant [K]"],
        outputs=["concentration [mol/L]"],
        parameters={
            "rate-constant": Parameter(7.2e10, 6.5e10, 7.9e10),  # 1/min; the catalyst ages
            "heat-transfer": Parameter(5e4, 4.5e4, 5.25e4),  # J/(min K); the jacket fouls
            "feed-concentration": Parameter(1.0, 0.99, 1.01),
            "feed-temperature": Parameter(350.0, 348.0, 352.0),
        },
        dynamics=_dynamics,
        output=lambda x: x[0],
        reference=references.steps([0, 9, 18], [0.85, 0.9, 0.86]),
        x_min=[-np.inf, BAND[0]],
        x_max=[np.inf, BAND[1]],
        x0=[0.8, 325],
        u_min=[290],
        u_max=[310],
        duration=26.0,
        dt=0.05,
        time_unit="min",
        random_start=([0.8, 323], [0.9, 326]),
        idle_input=lambda x: [300],
        noise_std=[0.001, 0.05],
        gust=[0.005, 2],  # the feed wanders by 0.5% and by 2 K
        measure=lambda x: x[1],  # a thermometer; concentration is rarely measured on line
    )
