"""The extended Kalman filter that stands between the sensors and the controller."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from envs.definition.conditions import strength
from envs.definition.sensing import corrected, transition
from envs.scenario import Scenario
from envs.simulation.integrator import period_kernel
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array


class Estimator:
    """It knows what a controller knows: the nominal model, and the commands as they were sent."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._scenario, sensing = scenario, scenario.sensing
        self._strength = strength(scenario.suite, "sensors")
        self._first, self._process, self._readings = sensing.covariances(sensing.sensors, self._strength)
        self._predictions, self._sensings = (np.zeros((count, layout.size)) for layout, _ in self._kernels())
        self._covariances = np.tile(self._first, (count, 1, 1))
        self._bind()

    def _kernels(self) -> list[tuple[Layout, Kernel]]:
        return [
            period_kernel(self._scenario.under("starts")),
            self._scenario.derived("sensors", _sensor_kernel),
        ]

    def _bind(self) -> None:
        (nominal, predict), (sensed, sense) = self._kernels()
        self._predict, self._sense = predict.bind(self._predictions), sense.bind(self._sensings)
        self._model = {name: nominal.view(self._predictions, name) for name in nominal.shapes}
        self._sensor = {name: sensed.view(self._sensings, name) for name in sensed.shapes}
        self.estimate = self._model["state"][:, : self._scenario.nx]

    def __getstate__(self) -> dict[str, Any]:
        bound = ("_predict", "_sense", "_model", "_sensor", "estimate")
        return {name: value for name, value in vars(self).items() if name not in bound}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def restart(self, index: int, x0: Array, errors: Array) -> None:
        """The first estimate is one reading of the whole state. `errors` are in standard deviations."""
        self._predictions[index] = 0.0
        self._model["gain"][index] = 1.0
        self.estimate[index] = x0 + self._strength * self._scenario.stress.noise_std * errors[: len(x0)]
        self._covariances[index] = self._first

    def update(self, v_before: Array, command: Array, x: Array, errors: Array) -> None:
        """Move on by the period in which `command` was sent, and read the sensors at the true `x`."""
        model, sensor, sizes = self._model, self._sensor, self._scenario.scales.state
        model["state"][:, self._scenario.nx :] = v_before
        model["command"][:] = model["last_input"][:] = sensor["u"][:] = command
        self._predict()
        sensor["estimate"][:], sensor["x"][:], sensor["v"][:] = self.estimate, x, v_before
        sensor["errors"][:] = errors[:, : len(self._readings)]
        self._sense()
        F = transition(sensor["A"])
        gain, self._covariances = corrected(
            F @ self._covariances @ F.swapaxes(1, 2) + self._process, sensor["C"], self._readings
        )
        self.estimate += sizes * (gain @ sensor["surprise"][:, :, None])[:, :, 0]


def _sensor_kernel(scenario: Scenario) -> tuple[Layout, Kernel]:
    """The readings less what was expected, and the slopes of the model and of the sensors."""
    sensors, sizes, nx = scenario.sensing.sensors, scenario.scales.state, scenario.nx
    count = sensors.measure.size
    now = Layout(
        estimate=nx,
        x=nx,
        u=scenario.nu,
        v=scenario.nv,
        errors=count,
        surprise=count,
        A=(nx, nx),
        C=(count, nx),
    )
    estimate, std = now["estimate"], strength(scenario.suite, "sensors") * sensors.std
    reading = sensors.measure(now["x"]) + std * now["errors"]
    for i in np.flatnonzero(std).tolist():
        reading[i] = std[i] * ca.floor(reading[i] / std[i] + 0.5)
    surprise = reading - sensors.measure(estimate)
    for i in sensors.angles:
        surprise[i] -= math.tau * ca.floor(surprise[i] / math.tau + 0.5)
    rate = scenario.model.dynamics(estimate, now["u"], now["v"]) * scenario.dt / sizes
    A, C = (ca.jacobian(value, estimate) @ ca.diag(sizes) for value in (rate, sensors.measure(estimate)))
    # What is undefined at the estimate tells the filter nothing.
    values = {"surprise": surprise, "A": A, "C": C}
    defined = {name: ca.if_else(ca.fabs(value) < np.inf, value, 0) for name, value in values.items()}
    return now, Kernel(now.size, now.stage(defined))
