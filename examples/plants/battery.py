"""A lithium-ion cell is charged as fast as its terminal voltage and its core's temperature allow.

Source: the electro-thermal model of an A123 26650 cell by Perez et al., with the constants and limits of the
charging scripts of the Energy, Controls, and Applications Lab (eCAL). The open-circuit table, the limit of
32 °C and the timing are chosen here.
"""

from typing import Any

from envs import Scenario, lookup

CAPACITY, SERIES_RESISTANCE = 2.3 * 3600, 0.01  # A s, Ω
BRANCHES = ((0.01, 2500.0), (0.02, 5.5))  # Ω and F of each RC pair
CORE_CAPACITY, SURFACE_CAPACITY = 62.7, 4.5  # J/K
CONDUCTION, CONVECTION = 1.94, 3.08  # K/W
AMBIENT, MOST_VOLTAGE = 25.0, 3.6

open_circuit = lookup([0, 0.05, 0.1, 0.3, 0.6, 0.75, 0.95, 1], [2.6, 3.1, 3.2, 3.27, 3.3, 3.33, 3.35, 3.55])


def overpotential(x: Any, u: Any) -> Any:
    return x[1] + x[2] + SERIES_RESISTANCE * u[0]


def dynamics(x: Any, u: Any) -> list[Any]:
    conducted, convected = (x[3] - x[4]) / CONDUCTION, (x[4] - AMBIENT) / CONVECTION
    return [
        u[0] / CAPACITY,
        *((u[0] - x[1 + k] / R) / C for k, (R, C) in enumerate(BRANCHES)),
        (u[0] * overpotential(x, u) - conducted) / CORE_CAPACITY,
        (conducted - convected) / SURFACE_CAPACITY,
    ]


battery = Scenario(
    name="battery",
    states=["charge", "slow branch [V]", "fast branch [V]", "core [°C]", "surface [°C]"],
    inputs=["current [A]"],
    dynamics=dynamics,
    output=lambda x: [x[0]],
    reference=[0.75],
    constraints={"voltage": lambda x, u: MOST_VOLTAGE - open_circuit(x[0]) - overpotential(x, u)},
    x_max=[0.95, None, None, 32, None],
    x0=[0.25, 0, 0, AMBIENT, AMBIENT],
    u_min=[0],
    u_max=[46],
    duration=900,
    dt=3,
)
