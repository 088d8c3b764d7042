"""The backup policy: a feedback that brings the plant to rest, wherever that may be."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import linalg

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from envs.definition.scales import state_scale
from envs.utils.types import Array, Expression

_DISCOUNT = 1 - 1e-4  # every equilibrium is as good as another, which leaves poles on the unit circle
_MAX_PERIODS = 2000
_TIME_CONSTANTS = 10


def braking_policy(plant: Plant) -> Expression:
    """As hard a stop of the outputs as the period allows; failing that, a regulator onto the equilibria."""
    dt = plant.scenario.dt

    def weights(order: int) -> list[float]:
        rate = 1 / dt if order <= 2 else min(0.3 / dt, 3 / plant.timing.response_time)
        return [0.0, *repeated_pole(rate, order - 1)]

    outputs = plant.model.output(plant.x)
    policy = linearising_input(plant, outputs, weights)
    if policy is not None:
        return policy
    policy = linearising_input(plant, outputs, weights, partial=True)
    scenario = plant.scenario
    # Each output may rest anywhere, and every other mode must die out by itself.
    if policy is not None and len(_settling_periods(plant, policy)) == scenario.nx - scenario.ny:
        return policy
    return _regulator(plant)


def longest_stop(plant: Plant, policy: Expression) -> int:
    """How many periods the policy may take to reach rest."""
    usual = 20 * plant.timing.response_time / plant.scenario.dt
    return int(np.clip(_settling_periods(plant, policy).max(initial=usual), 100, _MAX_PERIODS))


def _settling_periods(plant: Plant, policy: Expression) -> Array:
    """The periods that each mode under the policy takes to die out, for those that do so in time."""
    slopes = ca.jacobian(plant.model.dynamics(plant.x, policy), plant.x)
    poles = np.linalg.eigvals(np.nan_to_num(plant.evaluate(slopes, plant.equilibria.rest[0] + plant.nudge)))
    decay = -poles.real * plant.scenario.dt
    return _TIME_CONSTANTS / decay[decay > _TIME_CONSTANTS / _MAX_PERIODS]


def braking_scale(plant: Plant) -> Array:
    """The size of each state in a brisk manoeuvre, rather than at the reference's pace."""
    scenario, pace = plant.scenario, 1.5 / plant.timing.response_time
    return state_scale(plant.model, scenario.starts, plant.equilibria.rest[1], plant.scales.output, pace)


def _regulator(plant: Plant) -> Expression:
    """Discrete LQR whose cost is the distance of (x, u) from the linearised plant's set of equilibria."""
    nx, nu = plant.scenario.nx, plant.scenario.nu
    scale = braking_scale(plant)
    units = np.concatenate([scale, plant.scales.input])
    rates = np.hstack(plant.equilibria.linearisation[:2]) * units / scale[:, None]
    held = linalg.expm(np.vstack([rates, np.zeros((nu, nx + nu))]) * plant.scenario.dt)
    A, B = _DISCOUNT * held[:nx, :nx], _DISCOUNT * held[:nx, nx:]
    equilibria = linalg.null_space(rates, rcond=1e-7)
    cost = (1 + 1e-12) * np.eye(nx + nu) - equilibria @ equilibria.T
    Q, R, cross = cost[:nx, :nx], cost[nx:, nx:], cost[:nx, nx:]
    try:
        P = linalg.solve_discrete_are(A, B, Q, R, s=cross)
    except ValueError as error:
        raise Unsupported(
            "the shield found no feedback that brings this plant to rest; pass backup="
        ) from error
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
    x, u = plant.equilibria.rest
    return u - ca.DM(gain * plant.scales.input[:, None] / scale) @ (plant.x - x)


def states_that_matter(plant: Plant, policy: Expression) -> list[int]:
    """The states on which some constraint depends, now or later. Only these have to come to rest."""
    links = np.array(ca.DM(ca.jacobian_sparsity(plant.model.dynamics(plant.x, policy), plant.x), 1)) != 0
    matter = np.array(ca.DM(ca.jacobian_sparsity(plant.limits(plant.x), plant.x), 1)).any(axis=0)
    for _ in range(len(links)):
        matter |= links[matter].any(axis=0)
    return np.flatnonzero(matter).tolist()
