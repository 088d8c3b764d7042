"""A scenario's equations on one set of symbols, and their values at chosen and at generic points."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from envs import Scenario
from envs.symbolic.slopes import jacobian
from envs.utils.types import Array, Expression

_SAMPLES = 24
_SAMPLE_SPREAD = 0.2  # of each state's size: generic, yet where the model still holds
_NUDGE = 1e-11  # of each state's size: far below any tolerance
_LEAST_NUDGE = 1e-14  # of the start: above rounding, however far off the origin is
_WORKSPACE_CAUTION = 10


class Symbols:
    """A scenario's model on the symbols `x`, `v` and `u`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.model, self.scales = scenario, scenario.model, scenario.scales
        self.x, self.v = ca.SX.sym("x", scenario.nx), ca.SX.sym("v", scenario.nv)
        self.u = ca.SX.sym("u", scenario.nu)
        self.obs = ca.vertcat(self.x, self.v)
        self.rate = self.model.dynamics(self.x, self.u, self.v)
        self.error = self.model.error(self.x, self.v)
        self.middle_input = (scenario.u_min + scenario.u_max) / 2
        # Derivatives are taken this far from the state, because that of ‖x‖ is NaN at exactly zero.
        nudge = np.maximum(_NUDGE * self.scales.state, _LEAST_NUDGE * np.abs(scenario.x0))
        self.nudge = nudge * np.cos(np.arange(1, scenario.nx + 1))
        self.limit_names = (*scenario.constraint_names, *["workspace"] * self.model.workspace.size)
        self.input_limit_names = self.model.input_constraint_names

    def obs_nudge(self, most: float) -> Array:
        """`nudge` for a whole observation, and at most that share of each state's start, or of 1."""
        bound = most * np.maximum(np.abs(self.scenario.x0), 1.0)
        return np.pad(self.nudge * np.minimum(1.0, bound / np.abs(self.nudge)), (0, self.scenario.nv))

    def limits(self, x: Expression, v: Expression | None = None) -> Expression:
        """The constraints and then the workspace, each divided by its typical size. By default `v` is ours.

        The workspace's size is overstated, which widens every back-off from its edge: a model is often
        singular there, as the cable robot's is at its anchors.
        """
        room = _WORKSPACE_CAUTION * self.model.workspace(self.scenario.x0)
        margins = self.model.margins(x, self.v if v is None else v)
        return ca.vertcat(margins / self.scales.margin, self.model.workspace(x) / room)

    def noise_allowance(self, x: Expression, v: Expression | None = None) -> Expression:
        """How far sensor noise, or an estimate's error, can move each of `limits`, to first order."""
        there = ca.vertcat(x, self.v if v is None else v)
        return ca.substitute(self._noise_in(self.limits(self.x)), self.obs, there)

    def input_limits(self, x: Expression, u: Expression, v: Expression, p: Expression = None) -> Expression:
        """The constraints that hold the input, each divided by its typical size. No `p` means nominal."""
        u = u + _NUDGE * self.scales.input * np.cos(
            np.arange(1, self.scenario.nu + 1)
        )  # ‖u‖ has no slope at 0
        if p is None or not p.numel():
            return self.model.input_margins(x, u, v) / self.scales.input_margin
        return self.model.varied_input_margins(x, u, v, p) / self.scales.input_margin

    def input_noise_allowance(self, x: Expression, u: Expression, v: Expression) -> Expression:
        """As `noise_allowance`, for `input_limits`."""
        allowance = self._noise_in(self.input_limits(self.x, self.u, self.v))
        return ca.substitute(allowance, ca.vertcat(self.obs, self.u), ca.vertcat(x, v, u))

    def _noise_in(self, values: Expression) -> Expression:
        known = self.scenario.uncertainty
        bound = np.broadcast_to(known.noise + known.estimate, self.scenario.nx)
        return ca.fabs(jacobian(values, self.x)) @ ca.sparsify(ca.DM(bound))

    def evaluate(self, expression: Expression, x: Array, u: Array | None = None) -> Array:
        """The value at `x`, with the reference at its start."""
        function = ca.Function("value", [self.x, self.v, self.u], [expression])
        return function(x, self.scenario.v0, self.middle_input if u is None else u).full()

    @functools.cached_property
    def generic_points(self) -> tuple[Array, Array, Array]:
        """Random `(x, v, u)` near the start, one row per point."""
        scenario, rng = self.scenario, np.random.default_rng(0)
        x = scenario.x0 + _SAMPLE_SPREAD * self.scales.state * rng.uniform(-1, 1, (_SAMPLES, scenario.nx))
        v = scenario.reference_path[rng.integers(len(scenario.reference_path), size=_SAMPLES)]
        u = rng.uniform(scenario.u_min, scenario.u_max, (_SAMPLES, scenario.nu))
        return x, v, u

    def sample(self, expression: Expression) -> Array:
        """The values at the generic points, flattened, one row per point."""
        x, v, u = self.generic_points
        function = ca.Function("value", [self.x, self.v, self.u], [ca.densify(ca.vec(expression))])
        return function(x.T, v.T, u.T).full().reshape(-1, _SAMPLES).T
