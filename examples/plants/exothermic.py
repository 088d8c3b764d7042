"""A stirred tank with an exothermic reaction follows a step in concentration, within a band of temperature.

Source: PC-Gym (github.com/MaximilianB2/pc-gym), the CSTR's constraint showcase. Time is in minutes.
"""

from typing import Any

import casadi as ca

from envs import Scenario, references

DILUTION = 1.0  # flow over volume, 1/min
FEED_CONCENTRATION, FEED_TEMPERATURE = 1.0, 350.0
RATE_CONSTANT, ACTIVATION = 7.2e10, 8750.0  # 1/min, and E/R in K
HEAT_OF_REACTION, HEAT_CAPACITY = 5e4, 239.0  # J/mol, and J/(L K)
HEAT_TRANSFER, VOLUME = 5e4, 100.0  # J/(min K), and L


def dynamics(x: Any, u: Any) -> list[Any]:
    concentration, temperature = x[0], x[1]
    reaction = RATE_CONSTANT * ca.exp(-ACTIVATION / temperature) * concentration
    heat = HEAT_OF_REACTION * reaction + HEAT_TRANSFER / VOLUME * (u[0] - temperature)
    return [
        DILUTION * (FEED_CONCENTRATION - concentration) - reaction,
        DILUTION * (FEED_TEMPERATURE - temperature) + heat / HEAT_CAPACITY,
    ]


exothermic = Scenario(
    name="exothermic",
    states=["concentration [mol/L]", "temperature [K]"],
    inputs=["coolant [K]"],
    outputs=["concentration [mol/L]"],
    dynamics=dynamics,
    output=lambda x: [x[0]],
    reference=references.steps([0, 13], [[0.85], [0.9]]),
    x_min=[-ca.inf, 321],
    x_max=[ca.inf, 327],
    x0=[0.8, 325],
    u_min=[290],
    u_max=[310],
    idle_input=lambda x: [300],
    duration=26,
    dt=26 / 120,
    time_unit="min",
)
