"""What the observations reveal of the true state and of the hidden input gains."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate
from controllers.shield._lookahead import Lookahead
from controllers.shield._model import with_gain
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

_MODEL_ERROR = 0.01  # per period, as a share of the noise bound: the box is only propagated to first order
_PREDICTION_ERROR = 1e-4  # per period, as a share of each state's typical size
_LEAST_SPREAD = 1e-3  # of the declared bound on the gain


def _next_state(plant: Plant, u: Expression) -> Expression:
    """The state one period on from `plant.x` and `plant.v`."""
    dt, start = plant.scenario.dt, ca.vertcat(plant.x + plant.nudge, plant.v)
    return Stepping.over(plant, dt).states(joint_rate(plant, u), start, dt)[-1][: plant.scenario.nx]


class BoxEstimator:
    """Intersects each observation's box with the last box, moved on by one period.

    The observations alone would jump by twice the bound, and each jump towards a constraint would
    look like a loss of safety that no input can undo.
    """

    def __init__(self, plant: Plant) -> None:
        scenario = plant.scenario
        self._bound = np.broadcast_to(scenario.uncertainty.noise, scenario.nx)
        self._v = scenario.v0
        centre, radius, seen = plant.x, ca.SX.sym("radius", scenario.nx), ca.SX.sym("seen", scenario.nx)
        moved = _next_state(plant, plant.u)
        spread = ca.fabs(ca.jacobian(moved, centre)) @ radius + _MODEL_ERROR * self._bound
        scaled = ca.fabs(plant.u - scenario.stress.gain_origin)
        spread += scenario.uncertainty.gain * ca.fabs(ca.jacobian(moved, plant.u)) @ scaled
        low, high = ca.fmax(moved - spread, seen - self._bound), ca.fmin(moved + spread, seen + self._bound)
        # An empty intersection means that the model is off, so the observation is all there is.
        low, high = (
            ca.if_else(low <= high, low, seen - self._bound),
            ca.if_else(low <= high, high, seen + self._bound),
        )
        self._update = Compiled(
            {"centre": centre, "radius": radius, "v": plant.v, "u": plant.u, "seen": seen},
            {"middle": (high + low) / 2, "reach": (high - low) / 2},
        )

    def update(self, ahead: Lookahead, applied: Array | None, obs: Array) -> None:
        """Move the box past the input that acted since the last observation; None begins an episode."""
        box, seen = ahead.state, obs[: ahead.nx]
        if applied is None:
            box[:] = seen, self._bound
        else:
            box[0], box[1] = self._update(box[0], box[1], self._v, applied, seen)
        self._v = obs[ahead.nx :].copy()


class GainEstimator:
    """Narrows the declared bound on the gains by recursive least squares. It needs exact observations."""

    def __init__(self, plant: Plant) -> None:
        nx, nu = plant.scenario.nx, plant.scenario.nu
        self._bound = bound = plant.scenario.uncertainty.gain
        self._v = plant.scenario.v0
        last, seen, prior = ca.SX.sym("last", nu), ca.SX.sym("seen", nx), ca.SX.sym("prior", nu * nu)
        expected = _next_state(plant, with_gain(plant, last, plant.u))
        surprise = (seen - expected) / (_PREDICTION_ERROR * plant.scales.state)
        gain, covariance = last, ca.reshape(prior, nu, nu)
        for miss, slope in zip(
            ca.vertsplit(surprise), ca.vertsplit(-ca.jacobian(surprise, last)), strict=True
        ):
            direction = covariance @ slope.T
            step = direction / (1 + slope @ direction)
            gain += step * (miss - slope @ (gain - last))
            covariance -= step @ direction.T
        self._update = Compiled(
            {"x": plant.x, "v": plant.v, "u": plant.u, "seen": seen, "last": last, "prior": prior},
            {
                "gain": ca.fmin(ca.fmax(gain, 1 - bound), 1 + bound),
                "spread": ca.sqrt(ca.fmax(ca.diag(covariance), (_LEAST_SPREAD * bound) ** 2)),
                "covariance": ca.vec(covariance),
            },
        )

    def update(self, ahead: Lookahead, applied: Array | None, obs: Array) -> None:
        """Revise the gains from one period's motion; an input of None begins an episode."""
        seen = obs[: ahead.nx]
        if applied is None:
            ahead.estimate[:], ahead.gain[1] = 1.0, -self._bound
            self._covariance = (self._bound**2 * np.eye(ahead.nu)).ravel()
        else:
            ahead.estimate[:], spread, self._covariance[:] = self._update(
                ahead.state[0], self._v, applied, seen, ahead.estimate, self._covariance
            )
            ahead.gain[1] = -spread
        ahead.state[0], ahead.gain[0], self._v = seen, ahead.estimate, obs[ahead.nx :].copy()


def estimator_for(plant: Plant) -> BoxEstimator | GainEstimator | None:
    bounds = plant.scenario.uncertainty
    if np.any(bounds.noise):
        return BoxEstimator(plant)
    # Any other cause of a surprise would be booked to the gains, and narrow them to the wrong values.
    exact = not (np.any(bounds.estimate) or np.any(bounds.gust) or bounds.jitter or bounds.parameters)
    return GainEstimator(plant) if bounds.gain and exact else None
