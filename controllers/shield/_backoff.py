"""How much of each margin the shield keeps in hand. Noise moves the margins from one step to the next."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs.utils.types import Array

# Of what noise can do to a margin. The box around a noisy state smooths its jumps, while a filter's estimate
# is taken as it comes.
_NOISE_SHARE, _ESTIMATE_SHARE = 0.1, 1 / 3
_OUTLIER = 0.1  # of a margin's size: more noise than this says nothing of the other margins
_MOST_SPREAD = _OUTLIER / 4  # of a state's size, a quarter of which gives a margin its size
_NEWTON_STEPS = 20
_ON_THE_BOUNDARY = 1e-4  # of a margin's size


class Backoff(NamedTuple):
    """The shield divides each margin by its entry of `sizes`, and then keeps `common` of all."""

    common: float
    sizes: Array


def backoff_for(plant: Plant, least: float) -> Backoff:
    at_start = plant.evaluate(plant.noise_allowance(plant.x), plant.scenario.x0)
    noise = np.nan_to_num(at_start, posinf=0.0).ravel()
    if np.any(plant.scenario.uncertainty.estimate):
        share, noise = _ESTIMATE_SHARE, _noise_at_the_boundaries(plant, noise)
    else:
        # A margin such as 1 − x² may be flat at the start.
        share, noise = _NOISE_SHARE, np.maximum(noise, min(noise.max(), _OUTLIER))
    common = least + share * min(float(noise.max()), _OUTLIER)
    return Backoff(common, (least + share * noise) / common)


def _noise_at_the_boundaries(plant: Plant, otherwise: Array) -> Array:
    """At a point where each margin is zero, since a squared distance is far steeper from afar."""
    scenario, size, found = plant.scenario, plant.scales.state, otherwise.copy()
    # An error in a speed is soon one in a position, so no state counts as much better known than the worst.
    error = scenario.uncertainty.estimate
    error = np.maximum(error, size * min(np.max(error / size), _MOST_SPREAD))
    for i, limit in enumerate(ca.vertsplit(plant.limits(plant.x))):
        linearised = ca.Function("linearised", [plant.x, plant.v], [limit, ca.gradient(limit, plant.x)])
        x = scenario.x0 + size * np.cos(np.arange(scenario.nx)) / 100  # off any ridge
        for _ in range(_NEWTON_STEPS):
            value, slope = (part.full().ravel() for part in linearised(x, scenario.v0))
            if not 0 < (steepness := np.sum((slope * size) ** 2)) < np.inf:
                break
            if abs(value[0]) < _ON_THE_BOUNDARY:
                found[i] = np.sum(np.abs(slope) * error)
                break
            x = x - value * slope * size**2 / steepness
    return found
