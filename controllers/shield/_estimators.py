"""What the observations reveal of the true state, the hidden input gains and the parameters.

Each `update` moves the belief on by a period, which began at the reference `v` and ended as `seen`.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate, spent_share, with_gain, with_parameters
from controllers.shield._lookahead import Lookahead
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

_MODEL_ERROR = 0.01  # per period, as a share of the noise bound: the box is only propagated to first order
_PREDICTION_ERROR = 1e-4  # per period, as a share of each state's typical size
_LEAST_SPREAD = 1e-3  # of the declared bound on the gain
_LEAST_PARAMETER_SPREAD = 0.02  # of half a parameter's range


def _next_state(plant: Plant, u: Expression, parameters: Expression) -> Expression:
    """The state one period on from `plant.x` and `plant.v`."""
    rate = joint_rate(plant, u, functools.partial(with_parameters, plant, parameters))
    dt, start = plant.scenario.dt, ca.vertcat(plant.x + plant.nudge, plant.v)
    return Stepping.over(plant, dt).states(rate, start, dt)[-1][: plant.scenario.nx]


def _least_squares(
    plant: Plant, last: Expression, expected: Expression
) -> tuple[dict[str, Expression], Expression, Expression]:
    """An update's inputs, and the values and covariance after it. It is linearised at the values `last`."""
    seen, prior = ca.SX.sym("seen", plant.scenario.nx), ca.SX.sym("prior", last.numel() ** 2)
    inputs = {"x": plant.x, "v": plant.v, "u": plant.u, "seen": seen, "last": last, "prior": prior}
    surprise = (seen - expected) / (_PREDICTION_ERROR * plant.scales.state)  # of unit variance
    values, covariance = last, ca.reshape(prior, last.numel(), last.numel())
    for miss, slope in zip(ca.vertsplit(surprise), ca.vertsplit(-ca.jacobian(surprise, last)), strict=True):
        direction = covariance @ slope.T
        step = direction / (1 + slope @ direction)
        values += step * (miss - slope @ (values - last))
        covariance -= step @ direction.T
    return inputs, values, covariance


class BoxEstimator:
    """Intersects each observation's box with the last box, moved on by one period.

    The observations alone would jump by twice the bound, and each jump towards a constraint would
    look like a loss of safety that no input can undo.
    """

    def __init__(self, plant: Plant) -> None:
        scenario = plant.scenario
        bound = np.broadcast_to(scenario.uncertainty.noise, scenario.nx)
        centre, radius, seen = plant.x, ca.SX.sym("radius", scenario.nx), ca.SX.sym("seen", scenario.nx)
        moved = _next_state(plant, plant.u, ca.SX(0, 1))
        spread = ca.fabs(ca.jacobian(moved, centre)) @ radius + _MODEL_ERROR * bound
        scaled = ca.fabs(plant.u - scenario.stress.gain_origin)
        spread += scenario.uncertainty.gain * ca.fabs(ca.jacobian(moved, plant.u)) @ scaled
        low, high = ca.fmax(moved - spread, seen - bound), ca.fmin(moved + spread, seen + bound)
        # An empty intersection means that the model is off, so the observation is all there is.
        low, high = ca.if_else(low <= high, low, seen - bound), ca.if_else(low <= high, high, seen + bound)
        self._update = Compiled(
            {"centre": centre, "radius": radius, "v": plant.v, "u": plant.u, "seen": seen},
            {"middle": (high + low) / 2, "reach": (high - low) / 2},
        )

    def update(self, ahead: Lookahead, v: Array, applied: Array, seen: Array) -> None:
        ahead.state[0], ahead.state[1] = self._update(*ahead.state, v, applied, seen)


class GainEstimator:
    """Narrows the declared bound on the gains by recursive least squares. It needs exact observations."""

    def __init__(self, plant: Plant) -> None:
        bound, last = plant.scenario.uncertainty.gain, ca.SX.sym("last", plant.scenario.nu)
        expected = _next_state(plant, with_gain(plant, last, plant.u), ca.SX(0, 1))
        inputs, gain, covariance = _least_squares(plant, last, expected)
        gain = ca.fmin(ca.fmax(gain, 1 - bound), 1 + bound)
        spread = ca.sqrt(ca.fmax(ca.diag(covariance), (_LEAST_SPREAD * bound) ** 2))
        self._update = Compiled(inputs, {"gain": gain, "spread": spread, "covariance": ca.vec(covariance)})

    def update(self, ahead: Lookahead, v: Array, applied: Array, seen: Array) -> None:
        gain, spread, ahead.gain_covariance[:] = self._update(
            ahead.state[0], v, applied, seen, ahead.estimate, ahead.gain_covariance
        )
        ahead.state[0], ahead.estimate[:], ahead.gain[0], ahead.gain[1] = seen, gain, gain, -spread


class ParameterEstimator:
    """Narrows the parameters' ranges by recursive least squares. It needs exact observations."""

    def __init__(self, plant: Plant) -> None:
        low, high = np.transpose(list(plant.scenario.uncertainty.parameters.values()))
        half, last = (high - low) / 2, ca.SX.sym("last", len(low))
        inputs, values, covariance = _least_squares(plant, last, _next_state(plant, plant.u, last))
        values = ca.fmin(ca.fmax(values, low), high)
        # Parameters enter nonlinearly, so a step is in doubt by as much as its length.
        covariance += ca.diag((values - last) ** 2)
        spread = ca.sqrt(ca.fmax(ca.diag(covariance), (_LEAST_PARAMETER_SPREAD * half) ** 2))
        above, below = ca.fmin(spread, high - values), ca.fmin(spread, values - low)
        doubt = ca.if_else(above >= below, above, -below)
        self._update = Compiled(inputs, {"values": values, "doubt": doubt, "covariance": ca.vec(covariance)})

    def update(self, ahead: Lookahead, v: Array, applied: Array, seen: Array) -> None:
        ahead.parameters[0], ahead.parameters[1], ahead.parameter_covariance[:] = self._update(
            ahead.state[0], v, applied, seen, ahead.parameters[0], ahead.parameter_covariance
        )
        ahead.state[0] = seen


def estimator_for(plant: Plant, ahead: Lookahead) -> BoxEstimator | GainEstimator | ParameterEstimator | None:
    bounds = plant.scenario.uncertainty
    # Each explains a surprise by one cause, and any other cause would lead it astray.
    mixed = bounds.parameters and (np.any(bounds.noise) or bounds.gain)
    if mixed or np.any(bounds.estimate) or np.any(bounds.gust) or bounds.jitter or bounds.loss:
        return None
    if spent_share(plant.scenario):  # two inputs act in each period
        return None
    if np.any(bounds.noise):
        return BoxEstimator(plant)
    if bounds.gain:
        return GainEstimator(plant)
    # A backup is made for the nominal values, and under others it may creep rather than rest.
    return ParameterEstimator(plant) if bounds.parameters and not ahead.must_rest else None
