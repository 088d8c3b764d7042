"""The input that explains an observed motion."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, factorised, joint_rate
from envs.symbolic.native import Compiled

_RIDGE = 1e-12  # of an input's own effect
_NO_EFFECT = 1e-24  # the squared share of the states' sizes that a full input moves them by in a period
_TOLD_APART = 1e8  # how much the other inputs may inflate the variance of one


def inversion(plant: Plant) -> Compiled:
    """A period from `before` under `u`, which ends a span of `periods` at the state `seen`.

    It gives the observation to expect, what to add to the span's inputs to explain `seen`, and how wrong
    noise and integration may make that. The last is infinite for an input whose effect cannot be told apart.
    """
    scenario, sizes, bounds = plant.scenario, plant.scales.state, plant.scenario.uncertainty
    nx, nu, dt = scenario.nx, scenario.nu, scenario.dt
    seen, periods = ca.SX.sym("seen", nx), ca.SX.sym("periods")
    coarse = Stepping.over(plant, dt)
    rough, expected = (
        stepping.states(joint_rate(plant, plant.u), plant.obs, dt)[-1]
        for stepping in (coarse, Stepping(2 * coarse.substeps, coarse.implicit))
    )
    motion = plant.rate * dt * periods / sizes
    # The implicit midpoint rule: implicit · surprise = effect · change.
    implicit, effect = ca.substitute(
        [
            ca.diag(1 / ca.DM(sizes)) - ca.jacobian(motion, plant.x) / 2,
            ca.jacobian(motion, plant.u) @ ca.diag(plant.scales.input),
        ],
        [plant.x],
        [(plant.x + seen) / 2 + plant.nudge],
    )
    normal = effect.T @ effect
    own = ca.densify(ca.diag(normal))
    solve = factorised(normal + ca.diag(_RIDGE * own + _NO_EFFECT))
    inverse = ca.sparsify(ca.horzcat(*(solve(column) for column in ca.horzsplit(ca.SX.eye(nu)))))
    explain = inverse @ (effect.T @ implicit)
    unsure = np.broadcast_to(bounds.noise + bounds.estimate, nx) + periods * ca.fabs(expected - rough)[:nx]
    distinct = ca.logic_and(ca.diag(inverse) * own < _TOLD_APART, own > _TOLD_APART * _NO_EFFECT)
    return Compiled(
        {"before": plant.obs, "u": plant.u, "seen": seen, "periods": periods},
        {
            "expected": expected,
            "change": explain @ (seen - expected[:nx]),
            "error": ca.if_else(distinct, ca.fabs(explain) @ unsure, np.inf),
        },
    )
