"""How the frozen problem sees the future of the reference: as ẇ = A_w·w."""

from __future__ import annotations

import casadi as ca

from controllers.plant.analysis import Plant
from controllers.ssdre._factorise import finite_or_zero, slope
from envs.utils.types import Expression

_ORDER = 2  # position, speed and acceleration


class Exosystem:
    """The paper's v̇ = A_d·v (18), with w = [v; 1]. The 1 carries whatever is not proportional to a state."""

    def __init__(self, plant: Plant, A_d: Expression, drift: Expression) -> None:
        self._v = plant.v
        self.w = ca.vertcat(plant.v, 1)
        self.A_w = ca.vertcat(ca.horzcat(A_d, drift), ca.SX(1, plant.scenario.nv + 1))

    def coefficients(self, value: Expression, now: Expression, order: int = _ORDER) -> Expression:
        """M such that M·w is `now`, and changes from then on as `value` does with the reference."""
        matrix = slope(value, self._v)
        return ca.horzcat(matrix, now - matrix @ self._v)


class Polynomial:
    """Any other reference, by its Taylor series in the time τ from now: w = [1, τ, τ²/2]."""

    def __init__(self, plant: Plant) -> None:
        self._v, self._rate = plant.v, plant.model.reference(plant.v)
        self.w = ca.vertcat(1, ca.SX(_ORDER, 1))
        self.A_w = ca.SX(
            ca.sparsify(ca.DM([[i == j + 1 for j in range(_ORDER + 1)] for i in range(_ORDER + 1)]))
        )

    def coefficients(self, value: Expression, now: Expression, order: int = _ORDER) -> Expression:
        """M such that M·w is `now`, with the first `order` derivatives that the reference gives `value`."""
        columns = [now]
        for _ in range(order):
            value = ca.jacobian(value, self._v) @ self._rate
            columns.append(finite_or_zero(value))
        return ca.horzcat(*columns, ca.SX(now.numel(), _ORDER - order))
