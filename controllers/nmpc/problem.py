"""The optimal control problem that both NMPC solvers are given, one stage at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import optimize

from controllers.plant.analysis import Plant
from controllers.plant.prediction import joint_rate, runge_kutta
from envs.utils.types import Array, Expression

#: The price of a unit of slack, against a cost of 1 for a full-range error over the whole horizon.
SLACK_PRICE = 1e3
_CHECK_SPACING = 0.005  # seconds, within a period; a stage has 3 to 10 checks


@dataclass(frozen=True)
class Settings:
    """The keywords of `NMPC`, after defaults and checks."""

    horizon: int
    lookahead: float
    cost: str
    effort: float
    terminal: float
    lead: float
    smoothing: float
    backoff: float


def stage_lengths(dt: float, horizon: int, lookahead: float) -> Array:
    """The first stage lasts one period, and the rest grow geometrically to span `lookahead`."""
    powers = np.arange(horizon)
    if horizon == 1 or lookahead <= horizon * dt * (1 + 1e-9):
        return np.full(horizon, dt)
    largest = (lookahead / dt) ** (1 / (horizon - 1))
    return dt * optimize.brentq(lambda ratio: dt * (ratio**powers).sum() - lookahead, 1, largest) ** powers


class Problem:
    """One stage as expressions of its start `plant.obs`, its input `u`, its length `h` and the flag `last`.

    Inputs are scaled to ±1. Each term of the cost is weight·ρ(residual), where ρ is the squared norm or
    a smoothed norm. `margins` must stay non-negative; `clearance` is the least true margin.
    """

    def __init__(self, plant: Plant, settings: Settings) -> None:
        scenario = plant.scenario
        self.plant, self.settings = plant, settings
        self.lengths = stage_lengths(scenario.dt, settings.horizon, settings.lookahead)
        self.rest_input = (plant.equilibria.rest[1] - plant.middle_input) / plant.scales.input
        self.u, self.h, self.last = ca.SX.sym("u", scenario.nu), ca.SX.sym("h"), ca.SX.sym("last")

        rate = joint_rate(plant, plant.middle_input + plant.scales.input * self.u)
        substeps = plant.timing.substeps(self.lengths[-1])
        checks = np.clip(round(scenario.dt / _CHECK_SPACING), 3, 10)
        start = plant.obs + np.concatenate([plant.nudge, np.zeros(scenario.nv)])
        points = runge_kutta(rate, start, self.h, substeps, math.ceil(checks / substeps))
        self.end = points[-1]
        states = [scenario.split(point) for point in points]

        def ahead(value: Expression) -> Expression:
            """The value at the stage's end, extrapolated by `lead` seconds."""
            slope = ca.jacobian(value, plant.obs) @ rate(plant.obs)
            return ca.substitute(value + settings.lead * slope, plant.obs, self.end)

        total = self.lengths.sum() + settings.terminal
        units = self._error_units()
        self.terms = [(self.h / len(points) / total, units @ plant.model.error(x, v)) for x, v in states]
        self.terms.append((self.last * settings.terminal / total, units @ ahead(plant.error)))
        self.effort_weight = settings.effort * self.h / total

        def tightened(x: Expression) -> Expression:
            return plant.limits(x) - settings.backoff - plant.noise_allowance(x)

        self.path_margins = ca.vertcat(*(tightened(x) for x, _ in states))
        # The plan may not end heading for a boundary faster than it could stop.
        self.final_margins = ahead(plant.limits(plant.x) - settings.backoff)
        self.clearance = ca.mmin(ca.vertcat(np.inf, *(plant.limits(x) for x, _ in states)))

    def _error_units(self) -> Array:
        """The matrix that makes a full-range error a residual of length 1."""
        scenario, size = self.plant.scenario, self.plant.scales.output
        if self.settings.cost == "norm":
            return np.eye(len(size)) / np.linalg.norm(size)
        weights, axes = np.linalg.eigh(Q := scenario.Q(size))
        root = axes * np.sqrt(weights.clip(0)) @ axes.T
        return ca.sparsify(ca.DM(root / (np.sqrt(size @ Q @ size) or 1.0)))

    def _smooth_norm(self, residual: Expression) -> Expression:
        return ca.sqrt(ca.sumsqr(residual) + self.settings.smoothing**2)

    def cost(self) -> Expression:
        penalty = self._smooth_norm if self.settings.cost == "norm" else ca.sumsqr
        tracking = sum(weight * penalty(residual) for weight, residual in self.terms)
        return tracking + self.effort_weight * ca.sumsqr(self.u - self.rest_input)

    def quadratic_model(self) -> tuple[Expression, Expression]:
        """The cost's gradient and Gauss–Newton Hessian in [x; u]. A norm is bounded above by a square."""
        nx = self.plant.scenario.nx
        variables = ca.vertcat(self.plant.x, self.u)
        gradient = ca.vertcat(ca.SX(nx, 1), 2 * self.effort_weight * (self.u - self.rest_input))
        hessian = ca.diagcat(ca.SX(nx, nx), 2 * self.effort_weight * ca.SX.eye(self.u.numel()))
        for weight, residual in self.terms:
            slope = ca.jacobian(residual, variables)
            curvature = weight / self._smooth_norm(residual) if self.settings.cost == "norm" else 2 * weight
            gradient += curvature * (slope.T @ residual)
            hessian += curvature * (slope.T @ slope)
        return gradient, hessian
