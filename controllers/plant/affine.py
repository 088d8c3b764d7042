"""The dynamics as ẋ = f(x) + g(x)u, and the relative degrees that follow from it.

An input that enters nonlinearly becomes a state: a controller remembers its last value w, and takes
ẋ = f(x, w) + g(x, w)·(u − w), which is exact for as long as the input is held.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.plant.symbols import Symbols
from envs.symbolic.slopes import guarded
from envs.utils.types import Expression

# Shares of a term's size below which a difference is rounding.
_KINK = 1e-9
_CANCELLED = 1e-10
_NEARBY = 0.1  # of the half range, to each side: a secant this wide is finite where a root's slope is not
# Of the secants nearby, to the middle and from limit to limit. The second leads back from where an effect
# saturates, and the third out of a dead zone.
_SHARES = (0.6, 0.3, 0.1)


class AffineForm:
    def __init__(self, plant: Symbols) -> None:
        self._plant = plant

    @functools.cached_property
    def holds(self) -> bool:
        plant = self._plant
        curvature = ca.jacobian(ca.vec(ca.jacobian(plant.rate, plant.u)), plant.u)
        if np.nan_to_num(plant.sample(curvature)).any():
            return False
        # A kink, as in fabs(u), has no curvature to find.
        rest = np.nan_to_num(np.abs(plant.sample(plant.rate - self.f - self._tangent @ plant.u)))
        return not (rest > _KINK * np.nan_to_num(np.abs(plant.sample(plant.rate))).max(axis=0)).any()

    @functools.cached_property
    def _tangent(self) -> Expression:
        plant = self._plant
        return ca.substitute(ca.jacobian(plant.rate, plant.u), plant.u, ca.SX(plant.middle_input))

    @functools.cached_property
    def nonlinear(self) -> list[int]:
        """The inputs whose effect is curved, kinked, or dependent on another input."""
        plant = self._plant
        if self.holds:
            return []
        rates = plant.sample(plant.rate)
        size, defined = np.nan_to_num(np.abs(rates)).max(axis=0), np.isfinite(rates)

        def is_straight(i: int) -> bool:
            u, middle = plant.u[i], plant.middle_input[i]
            line = ca.substitute(plant.rate, u, ca.SX(middle)) + self._tangent[:, i] * (u - middle)
            return bool((np.abs(plant.sample(plant.rate - line)) <= _KINK * size)[defined].all())

        return [i for i in range(plant.scenario.nu) if not is_straight(i)]

    @functools.cached_property
    def constrained(self) -> list[int]:
        """The inputs that a constraint holds. To a method that guards only states, they are states too."""
        plant = self._plant
        margins = plant.model.input_margins(plant.x, plant.u, plant.v)
        return [i for i in range(plant.scenario.nu) if ca.depends_on(margins, plant.u[i])]

    def require(self, method: str) -> None:
        if not self.holds:
            raise Unsupported(
                f"{method} needs dynamics of the form f(x) + g(x)u, but these are not affine in u"
            )

    @functools.cached_property
    def g(self) -> Expression:
        """About the middle input, where that matters."""
        return self.effect(self._plant.rate)

    def effect(self, value: Expression, last: Expression = None) -> Expression:
        """The slope in u of something that holds it as the dynamics do, about `last` or the middle input."""
        plant, scenario = self._plant, self._plant.scenario
        point = self.held(plant.middle_input, plant.middle_input if last is None else last)
        # Even where the slope is the same for all u, the symbol may linger in it, times zero.
        slopes = ca.substitute(ca.jacobian(value, plant.u), plant.u, point)
        for i in self.nonlinear:
            low, high, width = scenario.u_min[i], scenario.u_max[i], _NEARBY * plant.scales.input[i]
            centre = ca.fmin(ca.fmax(point[i], low + width), high - width)
            middle = plant.middle_input[i]
            inward = ca.fmin(centre, middle) - width, ca.fmax(centre, middle) + width
            spans = ((centre - width, centre + width), inward, (low, high))
            secants = ca.horzcat(*(self._secant(value, point, i, *ends) for ends in spans))
            slopes[:, i] = secants @ ca.DM(_SHARES)
        return slopes

    def _secant(self, value: Expression, point: Expression, i: int, *ends: Expression) -> Expression:
        points = (ca.vertcat(point[:i, 0], end, point[i + 1 :, 0]) for end in ends)
        low, high = (ca.substitute(value, self._plant.u, each) for each in points)
        return (high - low) / (ends[1] - ends[0])

    def held(self, u: Expression, last: Expression) -> Expression:
        """`u`, with the nonlinear inputs at their `last` values."""
        point = ca.SX(u)
        for i in self.nonlinear:
            point[i] = last[i]
        return point

    def about(self, value: Expression, last: Expression) -> Expression:
        """`value`, made affine in u about the `last` input."""
        if not self.nonlinear:
            return value
        u, held = self._plant.u, self.held(self._plant.u, last)
        return ca.substitute(value, u, held) + self.effect(value, last) @ (u - held)

    @functools.cached_property
    def f(self) -> Expression:
        plant = self._plant
        return plant.model.dynamics(plant.x, ca.SX.zeros(plant.scenario.nu), plant.v)

    def derivatives(self, value: Expression) -> list[Expression] | None:
        """A scalar and its time derivatives, up to the first that holds the input; None if none does.

        The length less one is the relative degree.
        """
        plant = self._plant
        f, g = self.f, self.g
        if not self.holds:  # at one input, such as zero, there may be no value or no slope
            f, g = ca.substitute(plant.rate, plant.u, plant.middle_input), self.effect(plant.rate, plant.u)
        chain, flow = [guarded(value)], guarded(ca.vertcat(f, plant.model.reference(plant.v)))
        for _ in range(plant.scenario.nx):
            # Unless repeated terms are merged, each derivative is three times as long as the last.
            drift = ca.cse(ca.jtimes(chain[-1], plant.obs, flow))
            slope = ca.jacobian(chain[-1], plant.x)
            effect = slope @ g
            cancelled = _CANCELLED * plant.sample(ca.fabs(slope) @ ca.fabs(g))
            if (np.abs(plant.sample(effect)) > cancelled).any():
                return [*chain, drift + (effect @ plant.u if self.holds else slope @ (plant.rate - f))]
            chain.append(drift)
        return None
