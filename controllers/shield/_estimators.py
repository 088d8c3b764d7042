"""What the observations reveal of the true state, the hidden input gains and the parameters.

Each `update` moves the belief on by a period, which began at the reference `v` and ended as `seen`.
`update_across` does so for several periods, each with its input, of which only the end was seen.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod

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


def _next(plant: Plant, u: Expression, parameters: Expression) -> tuple[Expression, Expression]:
    """The state and the reference one period on from `plant.x` and `plant.v`."""
    rate = joint_rate(plant, u, functools.partial(with_parameters, plant, parameters))
    dt, start = plant.scenario.dt, ca.vertcat(plant.x + plant.nudge, plant.v)
    end = Stepping.over(plant, dt).states(rate, start, dt)[-1]
    return end[: plant.scenario.nx], end[plant.scenario.nx :]


class BoxEstimator:
    """Intersects each observation's box with the last box, moved on by one period.

    The observations alone would jump by twice the bound, and each jump towards a constraint would
    look like a loss of safety that no input can undo.
    """

    def __init__(self, plant: Plant) -> None:
        scenario = plant.scenario
        bound = np.broadcast_to(scenario.uncertainty.noise, scenario.nx)
        centre, radius, seen = plant.x, ca.SX.sym("radius", scenario.nx), ca.SX.sym("seen", scenario.nx)
        moved, v = _next(plant, plant.u, ca.SX(0, 1))
        spread = ca.fabs(ca.jacobian(moved, centre)) @ radius + _MODEL_ERROR * bound
        scaled = ca.fabs(plant.u - scenario.stress.gain_origin)
        spread += scenario.uncertainty.gain * ca.fabs(ca.jacobian(moved, plant.u)) @ scaled
        low, high = ca.fmax(moved - spread, seen - bound), ca.fmin(moved + spread, seen + bound)
        # An empty intersection means that the model is off, so the observation is all there is.
        low, high = ca.if_else(low <= high, low, seen - bound), ca.if_else(low <= high, high, seen + bound)
        box = {"centre": centre, "radius": radius, "v": plant.v, "u": plant.u}
        self._update = Compiled(box | {"seen": seen}, {"middle": (high + low) / 2, "reach": (high - low) / 2})
        self._unseen = Compiled(box, {"middle": moved, "reach": spread, "next_v": v})

    def update(self, ahead: Lookahead, v: Array, applied: Array, seen: Array) -> None:
        ahead.state[0], ahead.state[1] = self._update(*ahead.state, v, applied, seen)

    def update_across(self, ahead: Lookahead, v: Array, inputs: Array, seen: Array) -> None:
        for u in inputs[:-1]:
            ahead.state[0], ahead.state[1], v = self._unseen(*ahead.state, v, u)
        self.update(ahead, v, inputs[-1], seen)


class _LeastSquares(ABC):
    """Narrows the bounds on some constants by recursive least squares. It needs exact observations."""

    def __init__(self, plant: Plant, last: Expression, moved: Expression, v: Expression) -> None:
        """`moved` and `v` are one period on, under the values `last`, at which an update is linearised."""
        nx, count = plant.scenario.nx, last.numel()
        seen, prior = ca.SX.sym("seen", nx), ca.SX.sym("prior", count**2)
        unit = _PREDICTION_ERROR * plant.scales.state
        surprise = (seen - moved) / unit  # of unit variance

        def fitted(slopes: Expression) -> dict[str, Expression]:
            values, covariance = last, ca.reshape(prior, count, count)
            for miss, slope in zip(ca.vertsplit(surprise), ca.vertsplit(slopes), strict=True):
                direction = covariance @ slope.T
                step = direction / (1 + slope @ direction)
                values += step * (miss - slope @ (values - last))
                covariance -= step @ direction.T
            return self._bounded(plant, last, values, covariance)

        inputs = {"x": plant.x, "v": plant.v, "u": plant.u, "seen": seen, "last": last, "prior": prior}
        self._update = Compiled(inputs, fitted(-ca.jacobian(surprise, last)))
        # The slopes of `x` in the constants, where it is itself a prediction.
        carried = ca.SX.sym("carried", nx * count)
        slopes = ca.jacobian(moved, last) + ca.jtimes(moved, plant.x, ca.reshape(carried, nx, count))
        onwards = {"moved": moved, "next_v": v, "slopes": ca.vec(slopes)}
        self._across = Compiled(inputs | {"carried": carried}, onwards | fitted(ca.diag(1 / unit) @ slopes))

    @abstractmethod
    def _bounded(
        self, plant: Plant, last: Expression, values: Expression, covariance: Expression
    ) -> dict[str, Expression]:
        """The values within their bounds, how far they may be off, and the covariance."""

    @abstractmethod
    def _known(self, ahead: Lookahead) -> tuple[Array, Array]:
        """The values and their covariance."""

    @abstractmethod
    def _learn(self, ahead: Lookahead, values: Array, doubt: Array, covariance: Array) -> None: ...

    def update(self, ahead: Lookahead, v: Array, applied: Array, seen: Array) -> None:
        self._learn(ahead, *self._update(ahead.state[0], v, applied, seen, *self._known(ahead)))
        ahead.state[0] = seen

    def update_across(self, ahead: Lookahead, v: Array, inputs: Array, seen: Array) -> None:
        x, slopes = ahead.state[0], np.zeros_like(self._across.inputs[-1])
        for u in inputs:
            x, v, slopes, *fitted = self._across(x, v, u, seen, *self._known(ahead), slopes)
        self._learn(ahead, *fitted)
        ahead.state[0] = seen


class GainEstimator(_LeastSquares):
    def __init__(self, plant: Plant) -> None:
        last = ca.SX.sym("last", plant.scenario.nu)
        super().__init__(plant, last, *_next(plant, with_gain(plant, last, plant.u), ca.SX(0, 1)))

    def _bounded(
        self, plant: Plant, last: Expression, values: Expression, covariance: Expression
    ) -> dict[str, Expression]:
        bound = plant.scenario.uncertainty.gain
        gain = ca.fmin(ca.fmax(values, 1 - bound), 1 + bound)
        spread = ca.sqrt(ca.fmax(ca.diag(covariance), (_LEAST_SPREAD * bound) ** 2))
        return {"gain": gain, "doubt": -spread, "covariance": ca.vec(covariance)}

    def _known(self, ahead: Lookahead) -> tuple[Array, Array]:
        return ahead.estimate, ahead.gain_covariance

    def _learn(self, ahead: Lookahead, values: Array, doubt: Array, covariance: Array) -> None:
        ahead.estimate[:], ahead.gain[0], ahead.gain[1] = values, values, doubt
        ahead.gain_covariance[:] = covariance


class ParameterEstimator(_LeastSquares):
    def __init__(self, plant: Plant) -> None:
        last = ca.SX.sym("last", len(plant.scenario.uncertainty.parameters))
        super().__init__(plant, last, *_next(plant, plant.u, last))

    def _bounded(
        self, plant: Plant, last: Expression, values: Expression, covariance: Expression
    ) -> dict[str, Expression]:
        low, high = np.transpose(list(plant.scenario.uncertainty.parameters.values()))
        values = ca.fmin(ca.fmax(values, low), high)
        # Parameters enter nonlinearly, so a step is in doubt by as much as its length.
        covariance += ca.diag((values - last) ** 2)
        spread = ca.sqrt(ca.fmax(ca.diag(covariance), (_LEAST_PARAMETER_SPREAD * (high - low) / 2) ** 2))
        above, below = ca.fmin(spread, high - values), ca.fmin(spread, values - low)
        doubt = ca.if_else(above >= below, above, -below)
        return {"values": values, "doubt": doubt, "covariance": ca.vec(covariance)}

    def _known(self, ahead: Lookahead) -> tuple[Array, Array]:
        return ahead.parameters[0], ahead.parameter_covariance

    def _learn(self, ahead: Lookahead, values: Array, doubt: Array, covariance: Array) -> None:
        ahead.parameters[0], ahead.parameters[1], ahead.parameter_covariance[:] = values, doubt, covariance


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
