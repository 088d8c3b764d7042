"""Makes the plant look like its model: the controller sees z = x + shift and asks for w, and u is sent.

With f the model and f̂ the model with the estimates, the shift and u solve

    f̂(x, u) = f(z, w),    output(z) = the output at x, with the estimates.

The input takes what it can, and the shift takes the rest.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from controllers.adapt._unknowns import Unknowns
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

# Weights in the least-squares problems, beside a weight of one on a state's size per response time.
_OUTPUT_WEIGHT = 1e2
_SHIFT_WEIGHT = 3e-3
_INPUT_WEIGHT = 1e-4
_LARGEST_SHIFT = 0.5  # of a state's size: further off, a nonlinear model says little of the true state
_MARGIN_CHANGE = 0.5  # the share of a margin that the shift may add or take away
_INPUT_ITERATIONS = 2


class _GaussNewton:
    """One step towards the least ‖residual‖², from `start`."""

    def __init__(
        self, inputs: dict[str, Expression], residual: Expression, start: Expression, units: Array
    ) -> None:
        slopes = ca.jacobian(residual, start) @ ca.diag(units)
        self._equations = Compiled(inputs, {"matrix": slopes.T @ slopes, "right": -slopes.T @ residual})
        self._units, self._shape = units, (len(units), len(units))

    def step(self, *arguments: Array) -> Array | None:
        matrix, right = self._equations(*arguments)
        _, step, indefinite = lapack.dposv(matrix.reshape(self._shape), right)
        return None if indefinite or not math.isfinite(step.dot(step)) else self._units * step


class Shift:
    """A change of the observed state that stands in for what no input cancels, as a tilt does for wind."""

    def __init__(self, unknowns: Unknowns) -> None:
        plant = unknowns.plant
        scenario, model, scales = plant.scenario, plant.model, plant.scales
        nx, time = scenario.nx, plant.timing.response_time
        x, u, v = plant.x + plant.nudge, plant.u, plant.v
        moves, lasting = ca.SX.sym("moves", nx + scenario.nu), ca.SX.sym("lasting", nx)
        shift, extra = moves[:nx], moves[nx:]
        missed = lasting + unknowns.push
        residual = ca.vertcat(
            (model.dynamics(x + shift, u + extra, v) - model.dynamics(x, u, v) - missed)
            * time
            / scales.state,
            _OUTPUT_WEIGHT * (model.output(x + shift, v) - unknowns.output(x, v)) / scales.output,
            _SHIFT_WEIGHT * shift / scales.state,
            _INPUT_WEIGHT * extra / scales.input,
        )
        given = {"obs": plant.obs, "u": u, "unknowns": unknowns.symbols, "lasting": lasting, "moves": moves}
        self._solver = _GaussNewton(given, residual, moves, np.concatenate([scales.state, scales.input]))

        # What wrong constants do depends on the input, so only its lasting part may be fed back.
        now = unknowns.rate(x, u, v) - unknowns.push - model.dynamics(x, u, v)
        curved = ca.which_depends(plant.rate, ca.vertcat(plant.x, u), 2, False)[:nx]
        largest = np.concatenate([np.where(curved, _LARGEST_SHIFT * scales.state, np.inf), 2 * scales.input])
        kept = ca.fmin(ca.fmax(moves, -largest), largest)
        margins = plant.limits(plant.x)
        change = ca.fabs(plant.limits(plant.x + kept[:nx]) - margins)
        allowed = _MARGIN_CHANGE * ca.fabs(margins)
        share = ca.mmin(ca.vertcat(1, ca.if_else(change > allowed, allowed / change, 1)))
        self._finish = Compiled(
            given,
            {
                "shown": ca.vertcat(plant.x + share * kept[:nx], v),
                "kept": kept,
                "next": lasting + (now - lasting) * scenario.dt / time,
            },
        )
        self._moves, self._lasting = np.zeros(moves.numel()), np.zeros(nx)

    def reset(self) -> None:
        self._moves[:], self._lasting[:] = 0.0, 0.0

    def shown(self, obs: Array, u: Array, estimate: Array) -> Array | None:
        """What the controller should see, or None if that is undefined. `u` is the last input."""
        step = self._solver.step(obs, u, estimate, self._lasting, self._moves)
        if step is None:
            self.reset()
            return None
        shown, self._moves[:], self._lasting[:] = self._finish(
            obs, u, estimate, self._lasting, self._moves + step
        )
        return shown


class InputMatch:
    """The input under which the plant moves most nearly as the model would."""

    def __init__(self, unknowns: Unknowns) -> None:
        plant = unknowns.plant
        scenario, scales = plant.scenario, plant.scales
        shown, wanted = ca.SX.sym("shown", scenario.nx), ca.SX.sym("wanted", scenario.nu)
        gap = unknowns.rate(plant.x, plant.u, plant.v) - plant.model.dynamics(shown, wanted, plant.v)
        residual = ca.vertcat(
            gap * plant.timing.response_time / scales.state, _INPUT_WEIGHT * (plant.u - wanted) / scales.input
        )
        given = {"obs": plant.obs, "shown": shown, "wanted": wanted, "unknowns": unknowns.symbols}
        self._solver = _GaussNewton(given | {"u": plant.u}, residual, plant.u, scales.input)
        self._low, self._high = scenario.u_min, scenario.u_max
        self._iterations = 1 if ca.is_linear(gap, plant.u) else _INPUT_ITERATIONS

    def corrected(self, obs: Array, shown: Array, wanted: Array, estimate: Array) -> Array | None:
        u = within = np.minimum(np.maximum(wanted, self._low), self._high)
        for _ in range(self._iterations):
            start = u if u is within else np.minimum(np.maximum(u, self._low), self._high)
            step = self._solver.step(obs, shown, within, estimate, start)
            if step is None:
                return None
            u = start + step
        # A controller that asks for more than the limit still gets all there is.
        return u + (wanted - within)
