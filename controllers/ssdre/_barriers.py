"""The barrier states and their weights."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.slopes import finite_or_zero, slope
from controllers.ssdre._frozen import FrozenModel
from controllers.ssdre.choices import Choices, denominators, matrix_piece
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Expression

_APPROACH_POWER = 4  # a mass's bandwidth grows with the fourth root of its weight
_MOST_COST = 100.0  # of a full-range error's or full input's, whichever is more


class Barriers:
    """z = p/q(s) (12, 31), with ż = alpha·ξ + beta·δu + coupling·w (15, 30, 33) and weights q_z (16, 36)."""

    def __init__(self, frozen: FrozenModel, choices: Choices, full_cost: Any) -> None:
        self._frozen, self._choices, plant = frozen, choices, frozen.plant
        x, v, margins = plant.x, plant.v, plant.model.margins(plant.x, plant.v)
        margins = ca.vertcat(margins, plant.model.input_margins(x, plant.u, v))
        sizes = np.concatenate([plant.scales.margin, plant.scales.input_margin])
        shared = checks.choice("value of barriers", choices.barriers or "each", ("one", "each")) == "one"
        groups = [[i] for i in range(margins.numel())]
        groups = [list(range(margins.numel()))] if shared and groups else groups
        self.count = count = len(groups)

        q = denominators(choices.q, count)
        if choices.p is None:  # so that z is 1 at a typical distance from the boundary
            p = q(ca.SX([np.prod(sizes[group]) for group in groups]))
        else:
            p = self._one_each("p", trace_vector("p", choices.p, x, v))
        products = [np.prod(margins[group].nonzeros()) for group in groups]
        self.z = p / q(ca.vertcat(*products)) if count else ca.SX(0, 1)
        slopes = (finite_or_zero(ca.jacobian(self.z, symbol)) for symbol in (x, plant.u))
        self.z, self.slope, self.input_slope, margins = ca.substitute(
            [self.z, *slopes, margins], [plant.u], [frozen.last_input]
        )
        names = (*plant.scenario.constraint_names, *plant.input_limit_names)
        self.names = [f"z {names[group[0]]}" if len(group) == 1 else "z" for group in groups]
        self.q_z = self._weights(full_cost)
        # A barrier state with no weight has no effect, so it need not be defined either.
        self.active = [i for i in range(count) if not self.q_z[i].is_zero()]
        guarded = [i for barrier in self.active for i in groups[barrier]]
        self.defined = ca.logic_all(margins[guarded] > 0) if guarded else ca.SX(1)

    def _one_each(self, name: str, values: Expression) -> Expression:
        if values.numel() not in (1, self.count):
            raise ValueError(
                f"{name} must return one value or one per barrier state ({self.count}), not {values.numel()}"
            )
        return values

    def _weights(self, full_cost: Any) -> Expression:
        given, plant, count = self._choices.q_z, self._frozen.plant, self.count
        if not count:
            return ca.SX(0, 1)
        if callable(given):
            z = ca.SX.sym("z", count)
            weights = self._one_each("q_z", trace_vector("q_z", given, z, x=plant.x))
            weights = ca.substitute(weights * ca.SX.ones(count), z, self.z)
            if not (self._frozen.analyses.at_first_step(weights, plant.scenario.x0) >= 0).all():
                raise ValueError("q_z must not be negative")
            return weights
        values = given if isinstance(given, ca.SX) else checks.per_item("q_z", given, count)
        weights = ca.SX(values) * ca.SX.ones(count)
        if self._choices.p is not None or weights.is_zero():
            return weights
        # Braking takes time, so the weight rises as the time to reach the boundary falls below `foresight`.
        drift = ca.substitute(plant.rate, plant.u, self._frozen.input)
        rate = self.slope @ drift + slope(self.z, plant.v) @ plant.model.reference(plant.v)
        # It falls as the boundary recedes, since a quadratic cost would resist that too.
        approach = self._choices.foresight * rate / self.z
        weights *= ((1 + ca.fmax(approach, 0)) / (1 - ca.fmin(approach, 0))) ** _APPROACH_POWER
        # Asking for more than the inputs can give would only upset the rest of the plant.
        return weights / (1 + weights * self.z**2 / (_MOST_COST * full_cost))

    def rates(self) -> tuple[Expression, Expression, Expression]:
        """alpha, beta and the coupling to w: by the chain rule (13, 14, 32), unless they are given."""
        frozen, nv = self._frozen, self._frozen.plant.scenario.nv
        coupling = self.slope @ frozen.C + self.ahead() @ frozen.reference.A_w
        if self._choices.alpha_d is not None:
            coupling[:, :nv] = self._given("alpha_d", coupling[:, :nv])
        return (
            self._given("alpha", self.slope @ frozen.A),
            self._given("beta", self.slope @ frozen.g),
            coupling,
        )

    def ahead(self) -> Expression:
        """M in z = slope·ξ + M·w, which the chain rule's frozen rates keep true for all time."""
        return self._frozen.reference.coefficients(self.z, self.z - self.slope @ self._frozen.xi, order=1)

    def _given(self, name: str, derived: Expression) -> Expression:
        piece, plant = getattr(self._choices, name), self._frozen.plant
        if piece is None:
            return derived
        z = ca.SX.sym("z", self.count)
        return ca.substitute(matrix_piece(name, piece, derived.shape, plant.x, plant.v, z), z, self.z)
