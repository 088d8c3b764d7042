"""The dynamics as ẋ = f(x) + g(x)u, and the relative degrees that follow from it."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.plant.symbols import Symbols
from envs.utils.types import Expression

# Shares of a term's size below which a difference is rounding.
_KINK = 1e-9
_CANCELLED = 1e-10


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
        rest = np.nan_to_num(np.abs(plant.sample(plant.rate - self.f - self.g @ plant.u)))
        return not (rest > _KINK * np.nan_to_num(np.abs(plant.sample(plant.rate))).max(axis=0)).any()

    def require(self, method: str) -> None:
        if not self.holds:
            raise Unsupported(
                f"{method} needs dynamics of the form f(x) + g(x)u, but these are not affine in u. "
                "Use nmpc, or make the input a state and command its rate"
            )

    @functools.cached_property
    def g(self) -> Expression:
        return self.effect(self._plant.rate)

    def effect(self, value: Expression) -> Expression:
        """The slope in u of something affine in it. The symbol may linger in a Jacobian, times zero."""
        plant = self._plant
        return ca.substitute(ca.jacobian(value, plant.u), plant.u, ca.SX(plant.middle_input))

    @functools.cached_property
    def f(self) -> Expression:
        plant = self._plant
        return plant.model.dynamics(plant.x, ca.SX.zeros(plant.scenario.nu), plant.v)

    def derivatives(self, value: Expression) -> list[Expression] | None:
        """A scalar and its time derivatives, up to the first that holds the input; None if none does.

        The length less one is the relative degree.
        """
        plant = self._plant
        chain, flow = [value], ca.vertcat(self.f, plant.model.reference(plant.v))
        for _ in range(plant.scenario.nx):
            # Unless repeated terms are merged, each derivative is three times as long as the last.
            drift = ca.cse(ca.jtimes(chain[-1], plant.obs, flow))
            slope = ca.jacobian(chain[-1], plant.x)
            effect = slope @ self.g
            cancelled = _CANCELLED * plant.sample(ca.fabs(slope) @ ca.fabs(self.g))
            if (np.abs(plant.sample(effect)) > cancelled).any():
                return [*chain, drift + effect @ plant.u]
            chain.append(drift)
        return None
