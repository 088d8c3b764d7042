"""Where the plant can stand still, and its linearisation there. Time stays at its start."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from scipy import optimize

from controllers.plant.symbols import Symbols
from envs.symbolic.slopes import jacobian
from envs.utils.types import Array

# An equilibrium's weights: the drift over many periods first, then the outputs, the states and the inputs.
_DRIFT_PERIODS = 100
_LOOSE_OUTPUTS = 1e-3
_STATE_PULL = 1e-4
_INPUT_PULL = 1e-6
_LEAST_HEADROOM = 0.1  # of the half range, for an input that rests on its limit
_HEADROOM_SAMPLES = 100


class Equilibria:
    def __init__(self, plant: Symbols) -> None:
        self._plant = plant

    def trim(self, x: Array) -> Array:
        """The input within the limits that comes closest to holding the plant still at `x`."""
        plant = self._plant
        scenario, half = plant.scenario, plant.scales.input
        middle = plant.middle_input
        rate = plant.model.dynamics(x, middle, scenario.v0) / plant.scales.state
        effect = np.nan_to_num(plant.evaluate(ca.jacobian(plant.rate, plant.u), x, middle)) * half
        effect /= plant.scales.state[:, None]
        if not np.isfinite(rate).all() or not (effect.T @ rate).any():
            return middle
        bounds = ((scenario.u_min - middle) / half, (scenario.u_max - middle) / half)
        return middle + half * optimize.lsq_linear(effect, -rate, bounds, method="bvls").x

    @functools.cached_property
    def rest(self) -> tuple[Array, Array]:
        """The equilibrium `(x, u)` nearest to the start, or as nearly one as can be found."""
        plant = self._plant
        scenario, nx = plant.scenario, plant.scenario.nx
        units = np.concatenate([plant.scales.state, plant.scales.input])
        start = np.concatenate([scenario.x0, plant.middle_input])
        pull = np.concatenate([np.full(nx, _STATE_PULL), np.full(scenario.nu, _INPUT_PULL)])
        y, angles = plant.model.output(scenario.x0, scenario.v0), list(plant.model.angles)

        def residual(step: Array) -> Array:
            x, u = np.split(start + units * step, [nx])
            rate = plant.model.dynamics(x, u, scenario.v0) * _DRIFT_PERIODS * scenario.dt / plant.scales.state
            error = plant.model.output(x, scenario.v0) - y
            error[angles] = (error[angles] + np.pi) % (2 * np.pi) - np.pi
            return np.concatenate([rate, _LOOSE_OUTPUTS * error / plant.scales.output, pull * step])

        bound = np.concatenate([np.full(nx, np.inf), np.ones(scenario.nu)])
        found = optimize.least_squares(residual, np.zeros(len(units)), bounds=(-bound, bound), gtol=1e-14)
        x, u = np.split(start + units * found.x, [nx])
        return x, u

    @functools.cached_property
    def headroom(self) -> tuple[Array, Array]:
        """How far each input can go down and up from its value at `rest`."""
        scenario, u = self._plant.scenario, self.rest[1]
        least = _LEAST_HEADROOM * scenario.scales.input
        down, up = (np.abs(self._allowed(limit - u)) for limit in (scenario.u_min, scenario.u_max))
        return np.maximum(down, least), np.maximum(up, least)

    def _allowed(self, moves: Array) -> Array:
        """As much of each input's move from `rest` as the constraints that hold the input allow."""
        plant, (x, u) = self._plant, self.rest
        if not plant.input_limit_names:
            return moves
        shares = np.linspace(0, 1, _HEADROOM_SAMPLES + 1)
        tried = (u + np.outer(shares, move) for move in np.diag(moves))
        margins = (plant.model.input_margins.at_each(x, inputs, plant.scenario.v0) for inputs in tried)
        return moves * [shares[(values > 0).all(axis=1)].max(initial=0.0) for values in margins]

    @functools.cached_property
    def linearisation(self) -> tuple[Array, Array, Array]:
        """A, B and the output matrix C at `rest`."""
        plant = self._plant
        x, u = self.rest
        pairs = (
            (plant.rate, plant.x),
            (plant.rate, plant.u),
            (plant.error, plant.x),
        )
        A, B, C = (np.nan_to_num(plant.evaluate(jacobian(*pair), x + plant.nudge, u)) for pair in pairs)
        return A, B, C
