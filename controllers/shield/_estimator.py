"""A box that holds the true state, from noisy observations with a known bound."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers._plant import Plant
from controllers._prediction import runge_kutta
from envs._native import Compiled
from envs._types import Array

_MODEL_ERROR = 0.01  # per period, as a share of the noise bound: the box is only propagated to first order


class BoxEstimator:
    """Intersects each observation's box with the last box, moved on by one period.

    The observations alone would jump by twice the bound, and each jump towards a constraint would
    look like a loss of safety that no input can undo.
    """

    def __init__(self, plant: Plant) -> None:
        scenario = plant.scenario
        self._bound = np.broadcast_to(scenario.uncertainty.noise, scenario.nx)
        centre, radius, seen = plant.x, ca.SX.sym("radius", scenario.nx), ca.SX.sym("seen", scenario.nx)
        moved = runge_kutta(
            lambda x: plant.model.dynamics(x, plant.u),
            centre + plant.nudge,
            scenario.dt,
            plant.substeps(scenario.dt),
        )[-1]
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
