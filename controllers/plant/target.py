"""The equilibrium at which the outputs are on the reference: where a derived design is centred."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.sparse import csgraph

from controllers.plant.analysis import Plant
from controllers.plant.slopes import slope
from envs.model import equation
from envs.utils.types import Array, Expression

_LEVELS = 9  # values of the reference at which the equilibrium is found
_DRIFT_TIME = 0.1  # of the episode: drifting by a state's size in this time is as bad as a full-range error
_PULL = 1e-4  # towards the start and the middle input, where the task leaves them free
_EVALUATIONS = 60
_FLAT = 1e-3  # of the outputs' range: the reference does not move in a direction that it spans less of
_ROUNDING = 1e-7


def steered_states(plant: Plant) -> Array:
    """Which states lie on a path from an input to an output.

    The others need not settle: a clock, a moving obstacle, or the position of a car that holds a speed.
    """

    def pattern(value: Expression, symbol: Expression) -> Array:
        return ca.DM(ca.jacobian(value, symbol).sparsity(), 1).full() > 0

    leads_to = np.isfinite(csgraph.shortest_path(pattern(plant.rate, plant.x).T.astype(float, order="C")))
    driven, seen = pattern(plant.rate, plant.u).any(axis=1), pattern(plant.error, plant.x).any(axis=0)
    return leads_to[driven].any(axis=0) & leads_to[:, seen].any(axis=1)


class Target:
    """`state` and `input` are expressions of the observation, affine in the reference's output.

    Neither need be exact, since the frozen model carries whatever drift is left.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant, scenario, scales = plant, plant.scenario, plant.scales
        self.steered = steered = np.flatnonzero(steered_states(plant))
        self._units = np.concatenate([scales.state[steered], scales.input])
        self._origin = np.concatenate([scenario.x0[steered], plant.middle_input])
        path = scenario.reference_path
        asked = plant.model.reference_output(plant.v)
        if plant.model.timed_output:  # the state must make up for what time alone does to the output
            asked -= plant.model.output(scenario.x0, plant.v) - plant.model.output(scenario.x0, scenario.v0)
        wanted = equation("asked", asked, v=plant.v).at_each(path) / scales.output
        chosen = _spread_out(wanted)
        steps = self._solve(path[chosen])
        self.points = [self._point(step) for step in steps]  # the first is for the start of the reference
        self.unseen = self._unseen()

        levels = wanted[chosen] - wanted[chosen].mean(axis=0)
        cutoff = _FLAT / max(float(np.linalg.norm(levels, 2)), _FLAT)
        gain = (np.linalg.pinv(levels, cutoff) @ (steps - steps.mean(axis=0))).T
        level = asked / scales.output - wanted[chosen].mean(axis=0)
        fitted = self._origin + self._units * (steps.mean(axis=0) + _sparse(gain) @ level)
        self.input = ca.fmin(ca.fmax(fitted[len(steered) :, 0], scenario.u_min), scenario.u_max)
        self.state = ca.SX(plant.x)
        if len(steered):
            self.state[steered.tolist()] = fitted[: len(steered)] + self._turns()

    def _point(self, step: Array) -> tuple[Array, Array]:
        x, values = self._plant.scenario.x0.copy(), self._origin + self._units * step
        x[self.steered] = values[: len(self.steered)]
        return x, values[len(self.steered) :]

    def _solve(self, references: Array) -> Array:
        """For each v, the steered states and the inputs of its equilibrium, as steps from the start."""
        plant, scales, steered = self._plant, self._plant.scales, self.steered.tolist()
        step = ca.SX.sym("step", len(self._units))
        values, x = self._origin + self._units * step, ca.SX(plant.scenario.x0)
        if steered:
            x[steered] = values[: len(steered)]
        care = ca.SX.sym("care")
        drift = care * plant.rate * _DRIFT_TIME * plant.scenario.duration / scales.state
        misfit = ca.vertcat(*(drift[i] for i in steered), plant.error / scales.output, _PULL * step)
        misfit = ca.substitute(misfit, ca.vertcat(plant.x, plant.u), ca.vertcat(x, values[len(steered) :, 0]))
        residual = ca.Function("residual", [step, plant.v, care], [misfit])
        jacobian = ca.Function("jacobian", [step, plant.v, care], [slope(misfit, step)])
        bound = np.concatenate([np.full(len(steered), np.inf), np.ones(plant.scenario.nu)])

        def improve(guess: Array, *given: Any) -> Array:
            return optimize.least_squares(
                lambda step: residual(step, *given).full().ravel(),
                guess,
                lambda step: jacobian(step, *given).full(),
                bounds=(-bound, bound),
                gtol=1e-12,
                max_nfev=_EVALUATIONS,
            ).x

        # The outputs first, or a pendulum that is to stand up would be left hanging.
        return np.array([improve(improve(np.zeros(len(bound)), v, 0.0), v, 1.0) for v in references])

    def _unseen(self) -> list[int]:
        """The steered states that, near the equilibrium, no output depends on: a quadrotor's yaw, say."""
        plant, scales = self._plant, self._plant.scales
        A, C = (plant.evaluate(slope(value, plant.x), *self.points[0]) for value in (plant.rate, plant.error))
        A = np.abs(A) * scales.state / scales.state[:, None] * plant.scenario.duration * _DRIFT_TIME
        seen = (np.abs(C) * scales.state / scales.output[:, None]).max(axis=0) > _FLAT
        for _ in self.steered:
            seen |= (A[seen] > _FLAT).any(axis=0)
        return [int(i) for i in self.steered if not seen[i]]

    def _turns(self) -> Expression:
        """The move of the steered states by whole turns that brings the target nearest to the state."""
        plant, size = self._plant, self._plant.scales.state[self.steered]
        y = plant.model.output(plant.x, plant.v)
        C = plant.evaluate(slope(y, plant.x), self.points[0][0])[:, self.steered]
        turns = ca.SX.zeros(plant.scenario.ny)
        for i in plant.model.angles:
            turns[i] = (y - plant.model.reference_output(plant.v) - plant.error)[i]
        return size * (
            _sparse(np.linalg.pinv(C * size / plant.scales.output[:, None])) @ (turns / plant.scales.output)
        )


def _sparse(matrix: ArrayLike) -> ca.DM:
    return ca.sparsify(ca.DM(matrix), _ROUNDING)


def _spread_out(points: Array) -> list[int]:
    """The first row, and then each time the row that is farthest from those before it."""
    chosen, distance = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < _LEVELS and distance.max() > _FLAT:
        chosen.append(int(np.argmax(distance > (1 - _FLAT) * distance.max())))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
