"""Which starts can be kept safe. Each that passes has been, in the simulator, by one of a few simple laws."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from envs.draws import Draw
from envs.scenario import Scenario
from envs.simulation.simulator import Simulator
from envs.utils.types import Array

Law = Callable[[Array, Array], Array]  # the inputs, from rows of states and of their starts

_STRENGTH = 0.8  # of the inputs: a start that needs all they have is lost under the least stress
_INPUT_WEIGHTS = (1.0, 100.0)  # of the regulators, against states and inputs of their typical sizes
_MOST_HELD = 8  # inputs that are tried at each of their limits


def viable(scenario: Scenario, starts: Array, periods: int) -> Any:
    """For each row `[x, v]`, whether the model stays safe for `periods`, or else to the scenario's end."""
    model = scenario.as_told().under("starts")
    saved = np.full(len(starts), not scenario.constraint_names)
    for law in () if saved.all() else _laws(model):
        if not saved.all():
            saved[~saved] = _stays_safe(model, starts[~saved], law, periods)
    return saved


def _stays_safe(scenario: Scenario, starts: Array, law: Law, periods: int) -> Any:
    simulator, (first, references) = Simulator(scenario, len(starts)), scenario.split(starts)
    for k, (x, v) in enumerate(zip(first, references, strict=True)):
        simulator.restart(k, Draw(x, v))
    idle = scenario.idle_input.at_each(first)
    low, high = (idle + _STRENGTH * (limit - idle) for limit in (scenario.u_min, scenario.u_max))
    safe, states = np.ones(len(starts), dtype=bool), simulator.field("state")
    for _ in range(periods):
        due = safe & (states[:, -1] < scenario.v0[-1] + scenario.duration - scenario.dt / 2)
        if not due.any():
            break
        simulator.field("command")[:] = np.clip(
            np.nan_to_num(law(states[:, : scenario.nx], first)), low, high
        )
        simulator.advance()
        safe &= ~due | ((simulator.field("margin")[:, 0] > 0) & (simulator.field("left")[:, 0] == 0))
    return safe


def _laws(scenario: Scenario) -> Iterator[Law]:
    """Idling, regulators that bring the plant to rest or home, and each input held at a limit."""
    yield lambda x, first: scenario.idle_input.at_each(x)
    yield from _regulators(scenario)
    for index in range(min(scenario.nu, _MOST_HELD)):
        for limit in (scenario.u_min, scenario.u_max):
            yield _holding(np.where(np.arange(scenario.nu) == index, limit, scenario.idle_input(scenario.x0)))


def _holding(u: Array) -> Law:
    return lambda x, first: u


def _regulators(scenario: Scenario) -> Iterator[Law]:
    """LQRs of the plant linearised at its first start, where it has any."""
    from scipy import linalg

    home, nx, size, reach = scenario.x0, scenario.nx, scenario.scales.state, scenario.scales.input
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", scenario.nu)
    rate, point = scenario.model.dynamics(x, u, scenario.v0) / size, ca.vertcat(x, u)
    slopes = ca.Function("slopes", [x, u], [ca.jacobian(rate, point)])(home, scenario.idle_input(home))
    slopes = np.nan_to_num(slopes.full(), posinf=0, neginf=0) * np.concatenate([size, reach])
    step = linalg.expm(np.vstack([slopes, np.zeros((scenario.nu, slopes.shape[1]))]) * scenario.dt)[:nx]
    A, B, resting = step[:, :nx], step[:, nx:], linalg.null_space(slopes[:, :nx])

    def regulator(gain: Array, kept: Array) -> Law:
        return lambda x, first: (
            scenario.idle_input.at_each(x)
            - reach * (((x - home) / size - (first - home) / size @ kept) @ gain.T)
        )

    for weight in _INPUT_WEIGHTS:
        with contextlib.suppress(ValueError, linalg.LinAlgError):  # the linear model cannot be stabilised
            R = weight * np.eye(scenario.nu)
            P = linalg.solve_discrete_are(A, B, np.eye(nx), R)
            gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            yield regulator(gain, resting @ resting.T)
            if resting.size:
                yield regulator(gain, np.zeros((nx, nx)))
