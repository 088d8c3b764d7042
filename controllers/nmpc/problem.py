"""The optimal control problem that every NMPC solver is given, one stage at a time."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from controllers.nmpc._timetable import Timetable
from controllers.nmpc.relaxation import Relaxation
from controllers.nmpc.settings import Settings, stepping
from controllers.plant import input_limits
from controllers.plant.analysis import Plant
from controllers.plant.prediction import joint_rate
from envs.symbolic.graphs import turn_of
from envs.symbolic.native import subroutine
from envs.symbolic.slopes import guarded
from envs.utils.types import Array, Expression

#: The price of a unit of slack, against a cost of 1 for a full-range error over the whole horizon.
SLACK_PRICE = 1e3
SCHEDULE_COLUMNS = 4
_RATE_WEIGHT = 100  # the actuator enforces its rate limits, so they must give way after all others
_INACTIVE = 1e3
_LEAST_ROUNDING = 1e-4


def _dips(margins: Expression, rounding: float) -> Expression:
    """How far each row can dip beside each of its evenly spaced columns but the first, as a parabola would.

    This also keeps a long stage from stepping over a small obstacle.
    """
    bends = margins[:, :-2] - 2 * margins[:, 1:-1] + margins[:, 2:]
    dips = (bends + ca.sqrt(bends**2 + rounding**2)) / 16  # max(bends, 0) / 8, without a kink to stall IPOPT
    return ca.horzcat(dips, dips[:, -1])


def _interpolate(points: list[Expression], share: Expression) -> Expression:
    """The cubic through four of the evenly spaced `points`, at a `share` of the way from first to last."""
    last = len(points) - 1
    nodes = [round(last * i / 3) for i in range(4)]
    return sum(points[i] * math.prod((share * last - j) / (i - j) for j in nodes if j != i) for i in nodes)


def wrapped(plant: Plant, errors: Expression) -> Expression:
    """Columns of errors, taken the short way round for each output that wraps, as its target does.

    Where the two jump an instant apart, the error is a whole turn, and its slope points away from the target.
    """
    scenario, errors = plant.scenario, ca.SX(errors)
    for k, output in enumerate(ca.vertsplit(plant.model.output(plant.x, plant.v))):
        if k not in plant.model.angles and (turn := turn_of(output)):
            targets = plant.model.reference_output.at_each(scenario.reference_path)[:, k]
            if np.abs(np.diff(targets)).max(initial=0.0) > turn / 2:
                errors[k, :] -= turn * ca.floor(errors[k, :] / turn + 0.5)
    return errors


class Problem:
    """One stage as expressions of its `start`, its input `u`, and `stage`, its row of `schedule`.

    `start` and `end` are [state; v]. The state is x, followed by the previous input if its rate is limited.
    Inputs are the `relaxation`'s levels, within ±1. Each term of the cost is weight·ρ(residual), where ρ is
    the squared or a smoothed norm. The margins must stay non-negative; `clearance` is the least true margin.
    """

    def __init__(self, plant: Plant, settings: Settings) -> None:
        scenario = plant.scenario
        self.plant, self.settings = plant, settings
        self.stepping = stepping(plant, vars(settings))
        self.timetable = Timetable(plant, settings, self.stepping)
        self.schedule = self.timetable.schedule()
        self.lengths = lengths = self.schedule[:, 0].copy()
        self.relaxation = relaxation = Relaxation(plant, settings.relax)
        self.rest_input = relaxation.levels(
            (plant.equilibria.rest[1] - plant.middle_input) / plant.scales.input
        )
        self.u, self.stage = ca.SX.sym("u", scenario.nu), ca.SX.sym("stage", SCHEDULE_COLUMNS)
        h, self._last, spacing, reserve = ca.vertsplit(self.stage)

        self.limited = np.flatnonzero(np.isfinite(scenario.du_max))
        previous, held = ca.SX.sym("previous", len(self.limited)), self.u[self.limited.tolist(), 0]
        allowed = spacing * ca.DM((scenario.du_max / plant.scales.input)[self.limited])
        rate_margins = _RATE_WEIGHT * ca.vertcat(allowed - (held - previous), allowed + (held - previous))
        self.state = ca.vertcat(plant.x, previous)
        self.start = ca.vertcat(self.state, plant.v)

        # An implicit step differentiates the dynamics, which needs them written out.
        relaxed, inline = relaxation.rate(plant, self.u), self.stepping.implicit
        rate = joint_rate(plant, self.u, subroutine(relaxed, plant.x, self.u, plant.v, inline=inline))
        points = self.stepping.states(rate, plant.obs + plant.obs_nudge(settings.nudge), h, settings.checks)
        states = [scenario.split(point) for point in points]
        self.end = ca.vertcat(states[-1][0], held, states[-1][1])
        share = scenario.dt / h
        moved = _interpolate([plant.x, *(x for x, _ in states)], share)
        #: The state one period into the stage, from which the next plan's stage starts.
        self.next_start = ca.vertcat(moved, previous + share * (held - previous))

        def ahead(value: Expression) -> Expression:
            """The value at the stage's end, extrapolated by `lead` seconds."""
            slope = ca.jacobian(value, plant.obs) @ rate(plant.obs)
            return ca.substitute(value + settings.lead * slope, plant.obs, points[-1])

        def along(value: Expression) -> Expression:
            return ca.horzcat(*(ca.substitute(value, plant.obs, point) for point in points))

        total = lengths.sum() + settings.terminal
        units, error = self._error_units(), wrapped(plant, guarded(plant.error))
        self._terms = [(h / len(points) / total, units @ one) for one in ca.horzsplit(along(error))]
        self._terms.append((self._last * settings.terminal / total, units @ ahead(error)))
        self._effort_weight = settings.effort * h / total

        limits = guarded(plant.limits(plant.x))
        tightened = limits - settings.backoff - guarded(plant.noise_allowance(plant.x))
        tightened -= reserve * ca.DM(np.arange(limits.numel()) < len(scenario.constraint_names))
        rounding = max(settings.backoff, _LEAST_ROUNDING)
        dips = _dips(ca.horzcat(limits, along(limits)), rounding) if settings.dips else 0
        self.path_margins = ca.vertcat(ca.vec(along(tightened) - dips), rate_margins)
        # The plan may not end heading for a boundary faster than it could stop.
        self.final_margins = ahead(limits - settings.backoff)
        self.clearance = ca.mmin(ca.vertcat(np.inf, ca.vec(along(limits))))
        if plant.input_limit_names:
            # A new input can break these at once, so they hold at the stage's start too.
            start = plant.obs + plant.obs_nudge(settings.nudge)
            sent = ca.SX.sym("sent", scenario.nu) if relaxation.courses else self.u
            found = [guarded(part) for part in input_limits.along(plant, [start, *points], sent)]
            margins, allowance = ca.substitute(found, [sent], [relaxation.inputs(self.u)])
            if settings.dips:
                allowance[:, 1:] += _dips(margins, rounding)
            self.path_margins = ca.vertcat(self.path_margins, ca.vec(margins - allowance - settings.backoff))
            self.clearance = ca.fmin(self.clearance, ca.mmin(ca.fmax(margins, -_INACTIVE)))

    def _error_units(self) -> Array:
        """The matrix that makes a full-range error a residual of length 1."""
        scenario, size = self.plant.scenario, self.plant.scales.output
        if self.settings.cost == "norm" or scenario.keywords["Q"] is None:
            return ca.sparsify(ca.DM(np.eye(len(size)) / np.linalg.norm(size)))
        weights, axes = np.linalg.eigh(Q := scenario.Q(size))
        root = axes * np.sqrt(weights.clip(0)) @ axes.T
        return ca.sparsify(ca.DM(root / (np.sqrt(size @ Q @ size) or 1.0)))

    def margins(self) -> Expression:
        """The path's and the final margins, as one vector that suits every stage and is never empty."""
        final = ca.if_else(self._last, self.final_margins, _INACTIVE)
        margins = ca.vertcat(self.path_margins, final) if final.numel() else self.path_margins
        return margins if margins.numel() else ca.SX(_INACTIVE)

    def _smooth_norm(self, residual: Expression) -> Expression:
        return ca.sqrt(ca.sumsqr(residual) + self.settings.smoothing**2)

    def cost(self) -> Expression:
        penalty = self._smooth_norm if self.settings.cost == "norm" else ca.sumsqr
        tracking = sum(weight * penalty(residual) for weight, residual in self._terms)
        return tracking + self._effort_weight * ca.sumsqr(self.u - self.rest_input)

    def _squares(self) -> list[tuple[Expression, Expression]]:
        """Pairs (c, r) for which Σ ½·c·‖r‖², with each c fixed, has the cost's gradient and lies above it."""
        norm = self.settings.cost == "norm"
        tracking = [(w / self._smooth_norm(r) if norm else 2 * w, r) for w, r in self._terms]
        return [(2 * self._effort_weight, self.u - self.rest_input), *tracking]

    def least_squares(self) -> tuple[Expression, Expression]:
        """The residuals of the cost as one vector, and the curvature of each."""
        squares = self._squares()
        curvatures = (ca.repmat(curvature, residual.numel()) for curvature, residual in squares)
        return ca.vertcat(*(residual for _, residual in squares)), ca.vertcat(*curvatures)

    def quadratic_model(self, variables: Expression) -> tuple[Expression, Expression]:
        """The cost's gradient and Gauss–Newton Hessian in `variables`."""
        gradient, hessian = ca.SX(variables.numel(), 1), ca.SX(variables.numel(), variables.numel())
        for curvature, residual in self._squares():
            slope = ca.jacobian(residual, variables)
            gradient += curvature * (slope.T @ residual)
            hessian += curvature * (slope.T @ slope)
        return gradient, hessian
