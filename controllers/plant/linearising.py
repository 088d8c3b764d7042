"""Feedback linearisation: the input that gives each output chosen linear dynamics."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs.utils.types import Expression


def linearising_input(
    plant: Plant,
    outputs: Expression,
    weights: Callable[[int], Sequence[Any]],
    *,
    partial: bool = False,
    last: Expression = None,
) -> Expression | None:
    """The input under which Σₖ weights(r)[k]·y⁽ᵏ⁾ = 0 for each output y of relative degree r.

    None unless the outputs can be steered independently and, without `partial`, leave no internal dynamics.
    Dynamics that are not affine need the symbol of the `last` input, from which this is one Newton step.
    """
    if last is None and not plant.affine.holds:
        return None
    chains = [plant.affine.derivatives(y) or [] for y in ca.vertsplit(outputs)]
    if not all(chains) or not (partial or sum(len(chain) - 1 for chain in chains) == plant.scenario.nx):
        return None
    law = ca.vertcat(*(ca.dot(ca.vertcat(*weights(len(chain) - 1)), ca.vertcat(*chain)) for chain in chains))
    # In units of the input range, so that a spare input shares the work evenly.
    half = plant.scales.input
    highest = ca.vertcat(*(weights(len(chain) - 1)[-1] * chain[-1] for chain in chains))
    at_start = np.nan_to_num(plant.evaluate(plant.affine.effect(highest), plant.scenario.x0)) * half
    norms = np.linalg.norm(at_start, axis=1, keepdims=True)
    if not norms.all() or np.linalg.matrix_rank(at_start / norms, tol=1e-6) < len(chains):
        return None
    effect, law = plant.affine.effect(highest, last) @ ca.diag(half), plant.affine.about(law, last)
    if effect.is_square():
        return -half * ca.solve(effect, ca.substitute(law, plant.u, ca.SX.zeros(len(half))))
    free = ca.substitute(law, plant.u, ca.SX(plant.middle_input))
    return plant.middle_input - half * (effect.T @ ca.solve(effect @ effect.T, free))


def repeated_pole(rate: Any, order: int) -> list[Any]:
    """The coefficients of (s + rate)^order, lowest power first, for a number or a symbol."""
    return [math.comb(order, k) * math.prod([rate] * (order - k)) for k in range(order + 1)]
