"""What the observations reveal of the true state and of the hidden input gains."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import runge_kutta
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

_MODEL_ERROR = 0.01  # per period, as a share of the noise bound: the box is only propagated to first order
_PREDICTION_ERROR = 1e-4  # per period, as a share of each state's typical size
_LEAST_SPREAD = 1e-3  # of the declared bound on the gain


def _next_state(plant: Plant, u: Expression) -> Expression:
    dt = plant.scenario.dt
    substeps = plant.timing.substeps(dt)
    return runge_kutta(lambda x: plant.model.dynamics(x, u), plant.x + plant.nudge, dt, substeps)[-1]


class BoxEstimator:
    """Intersects each observation's box with the last box, moved on by one period.

    The observations alone would jump by twice the bound, and each jump towards a constraint would
    look like a loss of safety that no input can undo.
    """

    def __init__(self, plant: Plant) -> None:
        scenario = plant.scenario
        self._bound = np.broadcast_to(scenario.uncertainty.noise, scenario.nx)
        centre, radius, seen = plant.x, ca.SX.sym("radius", scenario.nx), ca.SX.sym("seen", scenario.nx)
        moved = _next_state(plant, plant.u)
        spread = ca.fabs(ca.jacobian(moved, centre)) @ radius + _MODEL_ERROR * self._bound
        spread += scenario.uncertainty.gain * ca.fabs(ca.jacobian(moved, plant.u)) @ ca.fabs(plant.u)
        low, high = ca.fmax(moved - spread, seen - self._bound), ca.fmin(moved + spread, seen + self._bound)
        # An empty intersection means that the model is off, so the observation is all there is.
        low, high = (
            ca.if_else(low <= high, low, seen - self._bound),
            ca.if_else(low <= high, high, seen + self._bound),
        )
        self._update = Compiled(
            {"centre": centre, "radius": radius, "u": plant.u, "seen": seen},
            {"box": ca.vertcat(high + low, high - low) / 2},
        )

    def update(self, box: Array, applied: Array | None, seen: Array) -> None:
        """Move `box`, which is [centre; radius], past the input that acted since; None begins an episode."""
        if applied is None:
            box[:] = seen, self._bound
        else:
            box.ravel()[:] = self._update(box[0], box[1], applied, seen)[0]


class GainEstimator:
    """Narrows the declared bound on the gains by recursive least squares. It needs exact observations."""

    def __init__(self, plant: Plant) -> None:
        nx, nu = plant.scenario.nx, plant.scenario.nu
        self._bound = bound = plant.scenario.uncertainty.gain
        last, seen, prior = ca.SX.sym("last", nu), ca.SX.sym("seen", nx), ca.SX.sym("prior", nu * nu)
        surprise = (seen - _next_state(plant, last * plant.u)) / (_PREDICTION_ERROR * plant.scales.state)
        gain, covariance = last, ca.reshape(prior, nu, nu)
        for miss, slope in zip(
            ca.vertsplit(surprise), ca.vertsplit(-ca.jacobian(surprise, last)), strict=True
        ):
            direction = covariance @ slope.T
            step = direction / (1 + slope @ direction)
            gain += step * (miss - slope @ (gain - last))
            covariance -= step @ direction.T
        self._update = Compiled(
            {"x": plant.x, "u": plant.u, "seen": seen, "last": last, "prior": prior},
            {
                "gain": ca.fmin(ca.fmax(gain, 1 - bound), 1 + bound),
                "spread": ca.sqrt(ca.fmax(ca.diag(covariance), (_LEAST_SPREAD * bound) ** 2)),
                "covariance": ca.vec(covariance),
            },
        )

    def update(self, gain: Array, spread: Array, before: Array, applied: Array | None, seen: Array) -> None:
        """Revise `gain` and `spread` from one period's motion; an input of None begins an episode."""
        if applied is None:
            gain[:], spread[:] = 1.0, self._bound
            self._covariance = (self._bound**2 * np.eye(len(gain))).ravel()
        else:
            gain[:], spread[:], self._covariance[:] = self._update(
                before, applied, seen, gain, self._covariance
            )
