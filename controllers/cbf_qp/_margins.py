"""What a sampled barrier guards in place of a margin that the inputs cannot simply push back."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.plant.stopping import unstable_zero_dynamics
from envs.symbolic.slopes import guarded as guarded_slopes
from envs.utils.types import Array, Expression

_AT_REST = 1e-3  # of its largest value elsewhere: a slope below this vanishes at rest
_CANCELLED = 1e-6
_ROUNDING = 1e-12
_HIGHEST_DEGREE = 6


class Guarded(NamedTuple):
    """`chain` is a margin and its time derivatives below the relative degree.

    An input that takes time to change counts as one more state. `ramp` is then the share of its half range
    that it can cross in unit time, and the chain ends with the derivative that holds it.
    """

    chain: list[Expression]
    note: str = ""
    ramp: float = np.inf

    @property
    def brakes(self) -> bool:
        """Whether the inputs, or their rates, set the margin's acceleration."""
        return len(self.chain) == 2 or (len(self.chain) == 3 and self.ramp < np.inf)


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
    size = plant.scales.state
    A = _at_rest(plant, ca.jacobian(plant.rate, plant.x)) * size / size[:, None]
    B = _at_rest(plant, ca.jacobian(plant.rate, plant.u)) * plant.scales.input / size[:, None]
    return [_with_ramp(plant, _from_linearisation(plant, chain, A, B)) for chain in chains]


def _from_linearisation(plant: Plant, chain: list[Expression], A: Array, B: Array) -> Guarded:
    """The chain, up to the derivative that holds the input."""
    scenario, size, (rest, u) = plant.scenario, plant.scales.state, plant.equilibria.rest
    slopes = plant.sample(ca.jacobian(chain[0], plant.x))
    c = slopes[:1] * size
    straight = np.allclose(slopes, slopes[0], rtol=_CANCELLED, atol=0)
    if not straight or not (degree := _degree(A, B, c)):
        return Guarded(chain)
    margin, note = chain[0], "the inputs have no direct hold on it at rest"
    strongest = B[:, [np.abs(c @ np.linalg.matrix_power(A, degree - 1) @ B).argmax()]]
    ahead = c.astype(complex)
    for z in unstable_zero_dynamics(A, strongest, c, 2 / scenario.duration, 1 / scenario.dt):
        # m − ṁ/z is the margin so far, and the input has no direct hold on m.
        relation = np.hstack([np.eye(len(A)) - A / z, strongest / np.abs(strongest).max()])
        wanted = np.append(ahead, 0)
        slope = np.linalg.lstsq(relation.T, wanted, rcond=None)[0]
        if np.abs(slope @ relation - wanted).max() < _CANCELLED * np.abs(wanted).max():
            ahead = np.where(np.abs(slope) > _ROUNDING * np.abs(slope).max(), slope, 0)[None]
    if (higher := _degree(A, B, ahead.real)) > degree:
        margin = margin + ca.DM((ahead.real - c) / size) @ (plant.x - rest)
        degree, note = higher, "the plant must first go the wrong way"
    if degree < len(chain):
        return Guarded(chain)
    longer = [margin]
    for held in [ca.SX(u)] * (degree - 1) + [plant.u]:
        rate = ca.vertcat(plant.model.dynamics(plant.x, held, plant.v), plant.model.reference(plant.v))
        longer.append(ca.jtimes(longer[-1], plant.obs, guarded_slopes(rate)))
    return Guarded(longer, note)


def _with_ramp(plant: Plant, guarded: Guarded) -> Guarded:
    """Leaves the last derivative out, unless an input in it takes over a period to cross half its range."""
    ramps = plant.scenario.du_max / plant.scales.input
    slow = ramps * plant.scenario.dt < 1
    if slow.any():
        slow &= np.nan_to_num(plant.sample(plant.affine.effect(guarded.chain[-1]))).any(axis=0)
    if slow.any():
        return guarded._replace(ramp=float(ramps[slow].min()))
    return guarded._replace(chain=guarded.chain[:-1])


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
