"""What a sampled barrier guards in place of a margin that the inputs cannot simply push back."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.plant.stopping import unstable_zeros
from envs.utils.types import Array, Expression

_AT_REST = 1e-3  # of its largest value elsewhere: a slope below this vanishes at rest
_CANCELLED = 1e-6
_HIGHEST_DEGREE = 6


class Guarded(NamedTuple):
    """`chain` is a margin and its time derivatives below the relative degree."""

    chain: list[Expression]
    note: str = ""


def exact_chains(plant: Plant) -> list[list[Expression]]:
    """Each limit and its time derivatives, up to the first that holds the input."""
    chains = []
    for name, margin in zip(plant.limit_names, plant.limits(plant.x).nonzeros(), strict=True):
        chain = plant.affine.derivatives(ca.SX(margin))
        if chain is None:
            raise Unsupported(f"no input acts on constraint {name!r}, so it has no relative degree")
        chains.append(chain)
    return chains


def guarded_margins(plant: Plant, chains: list[list[Expression]]) -> list[Guarded]:
    """The exact chain, but for two kinds of straight limit, which take the linearised plant's degree.

    Thrust moves a level quadrotor no way sideways, so its degree 2 to a wall is of no use: it must tilt,
    and that is degree 4. And a Segway that is pushed back from a wall falls over. Its margin s has a zero
    at z > 0, and s = m − ṁ/z, where m has none: m is guarded, and s ≥ m while m falls.
    """
    if not chains:
        return []
    rest, u = plant.equilibria.rest
    size, scenario = plant.scales.state, plant.scenario
    A = _at_rest(plant, ca.jacobian(plant.rate, plant.x)) * size / size[:, None]
    B = _at_rest(plant, ca.jacobian(plant.rate, plant.u)) * plant.scales.input / size[:, None]
    drift = ca.vertcat(plant.model.dynamics(plant.x, ca.SX(u), plant.v), plant.model.reference(plant.v))
    result = []
    for chain in chains:
        slope = ca.jacobian(chain[0], plant.x)
        slopes = plant.sample(slope)
        result.append(Guarded(chain[:-1]))
        if not np.allclose(slopes, slopes[0], rtol=_CANCELLED, atol=0):
            continue
        c = slopes[:1] * size
        margin, degree, note = chain[0], _degree(A, B, c), "the inputs have no direct hold on it at rest"
        if not degree:
            continue
        strongest = B[:, [np.abs(c @ np.linalg.matrix_power(A, degree - 1) @ B).argmax()]]
        ahead = c.astype(complex)
        for z in unstable_zeros(A, strongest, c, 2 / scenario.duration, 1 / scenario.dt):
            ahead = ahead @ np.linalg.inv(np.eye(len(A)) - A / z)
        if (higher := _degree(A, B, ahead.real)) > degree:
            margin = margin + ca.DM((ahead.real - c) / size) @ (plant.x - rest)
            degree, note = higher, "the plant must first go the wrong way"
        if degree >= len(chain):
            longer = [margin]
            for _ in range(degree - 1):
                longer.append(ca.jtimes(longer[-1], plant.obs, drift))
            result[-1] = Guarded(longer, note)
    return result


def _at_rest(plant: Plant, slopes: Expression) -> Array:
    x, u = plant.equilibria.rest
    values = np.nan_to_num(plant.evaluate(slopes, x + plant.nudge, u))
    elsewhere = np.nan_to_num(np.abs(plant.sample(slopes))).max(axis=0).reshape(values.shape, order="F")
    return np.where(np.abs(values) > _AT_REST * elsewhere, values, 0.0)


def _degree(A: Array, B: Array, c: Array) -> int:
    """The relative degree of c(sI − A)⁻¹B; 0 if it has none, or a very high one."""
    bound = np.abs(c)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        if (np.abs(c @ B) > _CANCELLED * bound @ np.abs(B)).any():
            return degree
        c, bound = c @ A, bound @ np.abs(A)
    return 0
