"""The controllers' own model of what happens while an input is held."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs.simulation.integrator import hermite
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression


def runge_kutta(
    rate: Callable[[Expression], Expression],
    start: Expression,
    span: Expression,
    substeps: int,
    points: int = 1,
) -> list[Expression]:
    """The states at `points` even times in each of `substeps` classical RK4 steps; the last is at `span`."""
    h, states = span / substeps, []
    for _ in range(substeps):
        k1 = h * rate(start)
        k2 = h * rate(start + k1 / 2)
        k3 = h * rate(start + k2 / 2)
        end = start + (k1 + 2 * k2 + 2 * k3 + h * rate(start + k3)) / 6
        last_slope = h * rate(end)
        states += [hermite(start, end, k1, last_slope, (i + 1) / points) for i in range(points)]
        start = end
    return states


def joint_rate(plant: Plant, u: Expression) -> Callable[[Expression], Expression]:
    """The rate of [x; v] under the input `u`."""

    def rate(obs: Expression) -> Expression:
        x, v = plant.scenario.split(obs)
        return ca.vertcat(plant.model.dynamics(x, u), plant.model.reference(v))

    return rate


class DelayLine:
    """The inputs that are on their way to the plant, and where they will take it."""

    def __init__(self, plant: Plant) -> None:
        self._scenario = scenario = plant.scenario
        self.periods = scenario.uncertainty.delay
        self.inputs = np.zeros((self.periods, scenario.nu))
        self.reset()
        if self.periods:
            queue = ca.SX.sym("queue", self.inputs.size)
            obs, substeps = plant.obs, plant.timing.substeps(scenario.dt)
            for u in ca.vertsplit(queue, scenario.nu):
                obs = runge_kutta(joint_rate(plant, u), obs, scenario.dt, substeps)[-1]
            self._ahead = Compiled({"obs": plant.obs, "queue": queue}, {"ahead": obs})

    def reset(self) -> None:
        self._started = False

    def begin(self, x: Array) -> None:
        if self.periods and not self._started:
            self.inputs[:] = self._scenario.idle_input(x)
            self._started = True

    def ahead(self, obs: Array) -> Array:
        """The observation predicted for the moment when the next input arrives."""
        if not self.periods:
            return obs
        self.begin(obs[: self._scenario.nx])
        return self._ahead(obs, self.inputs.ravel())[0]

    def send(self, u: Array) -> None:
        if self.periods:
            self.inputs[:-1] = self.inputs[1:]
            self.inputs[-1] = u
