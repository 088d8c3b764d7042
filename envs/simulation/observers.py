"""What a controller sees where it does not see the true state."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.definition.sensing import corrected, transition
from envs.draws import Draw
from envs.scenario import Scenario
from envs.simulation.simulator import Simulator
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Expression


class Noisy:
    def __init__(self, simulator: Simulator) -> None:
        self._state, self._noise = simulator.field("state"), simulator.field("noise")
        self.observed = self._state.copy()

    def restart(self, index: int) -> None:
        self.update(index)

    def update(self, copies: int | slice = slice(None)) -> None:
        self.observed[copies] = self._state[copies]
        self.observed[copies, : self._noise.shape[1]] += self._noise[copies]


class Readings:
    def __init__(self, simulator: Simulator, level: float) -> None:
        scenario, count = simulator.scenario, len(simulator.records)
        layout, kernel = scenario.derived("readings", lambda _: _readings_kernel(scenario, level))
        records = np.zeros((count, layout.size))
        self._read = kernel.bind(records)
        self._given = [(layout.view(records, name), simulator.field(name)) for name in ("state", "noise")]
        self.observed = layout.view(records, "observed")

    def restart(self, index: int) -> None:
        self.update()

    def update(self) -> None:
        for mine, true in self._given:
            mine[:] = true
        self._read()


def _readings_kernel(scenario: Scenario, level: float) -> tuple[Layout, Kernel]:
    count = scenario.model.measure.size
    now = Layout(state=scenario.nx + scenario.nv, noise=max(scenario.nx, count), observed=count + scenario.nv)
    x, v = scenario.split(now["state"])
    observed = ca.vertcat(_reading(scenario, x, now["noise"][:count], level), v)
    return now, Kernel(now.size, now.stage({"observed": observed}))


def _reading(scenario: Scenario, x: Expression, errors: Expression, level: float) -> Expression:
    """With `errors` in standard deviations, and rounded to one."""
    std = level * scenario.sensing.sensors.std
    reading = scenario.model.measure(x) + std * errors
    for i in np.flatnonzero(std).tolist():
        reading[i] = std[i] * ca.floor(reading[i] / std[i] + 0.5)
    return reading


class Estimator:
    """An extended Kalman filter. It knows what a controller does: the `nominal` model, and the commands."""

    def __init__(self, simulator: Simulator, nominal: Scenario, level: float) -> None:
        count, sensing = len(simulator.records), nominal.sensing
        self._scenario, self._level, self._true = nominal, level, simulator
        self._first, self._process, self._readings = sensing.covariances(sensing.sensors, level, nominal.dt)
        self._covariances = np.tile(self._first, (count, 1, 1))
        self._model = Simulator(nominal, count)
        layout, kernel = nominal.derived(f"sensors at {level}", lambda _: _sensor_kernel(nominal, level))
        records = np.zeros((count, layout.size))
        self._sense = kernel.bind(records)
        self._sensor = {name: layout.view(records, name) for name in layout.shapes}
        self.observed = self._model.field("state")

    def restart(self, index: int) -> None:
        """The first estimate is one reading of the whole state."""
        scenario = self._scenario
        x0, v0 = scenario.split(self._true.field("state")[index])
        errors = self._level * scenario.stress.noise_std * self._true.field("noise")[index, : len(x0)]
        self._model.restart(index, Draw(x0 + errors, v0))
        self._covariances[index] = self._first

    def update(self) -> None:
        """Move on by the period that has just passed, and read the sensors."""
        true, model, sensor, scenario = self._true, self._model, self._sensor, self._scenario
        (x, v), (estimate, v_before) = scenario.split(true.field("state")), scenario.split(self.observed)
        sensor["v"][:] = v_before
        model.field("command")[:] = model.field("last_input")[:] = true.field("last_input")
        model.advance()
        self.observed[:, scenario.nx :] = v
        sensor["estimate"][:], sensor["x"][:], sensor["u"][:] = estimate, x, model.field("applied")
        sensor["errors"][:] = true.field("noise")[:, : len(self._readings)]
        self._sense()
        F = transition(sensor["A"])
        gain, self._covariances = corrected(
            F @ self._covariances @ F.swapaxes(1, 2) + self._process, sensor["C"], self._readings
        )
        estimate += scenario.scales.state * (gain @ sensor["surprise"][:, :, None])[:, :, 0]


def _sensor_kernel(scenario: Scenario, level: float) -> tuple[Layout, Kernel]:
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
    estimate = now["estimate"]
    surprise = _reading(scenario, now["x"], now["errors"], level) - sensors.measure(estimate)
    for i, turn in sensors.turns.items():
        surprise[i] -= turn * ca.floor(surprise[i] / turn + 0.5)
    rate = scenario.model.dynamics(estimate, now["u"], now["v"]) * scenario.dt / sizes
    A, C = (ca.jacobian(value, estimate) @ ca.diag(sizes) for value in (rate, sensors.measure(estimate)))
    # What is undefined at the estimate tells the filter nothing.
    values = {"surprise": surprise, "A": A, "C": C}
    defined = {name: ca.if_else(ca.fabs(value) < np.inf, value, 0) for name, value in values.items()}
    return now, Kernel(now.size, now.stage(defined))
