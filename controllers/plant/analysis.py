"""What the methods derive from a scenario: affine form, relative degrees, trim and time scales."""

from __future__ import annotations

import functools
import math

import casadi as ca
import numpy as np
from scipy import optimize

from controllers.base import Unsupported
from envs import Scenario
from envs.utils.types import Array, Expression

_SAMPLES = 24


class Plant:
    """A scenario's model on the symbols `x`, `v` and `u`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.model, self.scales = scenario, scenario.model, scenario._scales
        self.x, self.v = ca.SX.sym("x", scenario.nx), ca.SX.sym("v", scenario.nv)
        self.u = ca.SX.sym("u", scenario.nu)
        self.obs = ca.vertcat(self.x, self.v)
        self.rate = self.model.dynamics(self.x, self.u)
        self.error = self.model.error(self.x, self.v)
        self.middle_input = (scenario.u_min + scenario.u_max) / 2
        # Derivatives are taken this far from the state, because that of ‖x‖ is NaN at exactly zero.
        self.nudge = 1e-11 * self.scales.state * np.cos(np.arange(1, scenario.nx + 1))
        self.limit_names = (*scenario.constraint_names, *["workspace"] * self.model.workspace.size)

    def limits(self, x: Expression) -> Expression:
        """The constraints and then the workspace, each divided by its typical size.

        The workspace's size is overstated, which widens every back-off from its edge: a model is often
        singular there, as the cable robot's is at its anchors.
        """
        room = 10 * self.model.workspace(self.scenario.x0)
        return ca.vertcat(self.model.margins(x) / self.scales.margin, self.model.workspace(x) / room)

    def noise_allowance(self, x: Expression) -> Expression:
        """How far sensor noise can move each of `limits`, to first order."""
        bound = np.broadcast_to(self.scenario.uncertainty.noise, self.scenario.nx)
        slopes = ca.fabs(ca.jacobian(self.limits(self.x), self.x))
        return ca.substitute(slopes @ ca.sparsify(ca.DM(bound)), self.x, x)

    def evaluate(self, expression: Expression, x: Array, u: Array | None = None) -> Array:
        """The value at `x`, with the reference at its start."""
        function = ca.Function("value", [self.x, self.v, self.u], [expression])
        return function(x, self.scenario.v0, self.middle_input if u is None else u).full()

    def sample(self, expression: Expression) -> Array:
        """The values at generic points near the start, flattened, one row per point."""
        scenario, rng = self.scenario, np.random.default_rng(0)
        x = scenario.x0 + 0.2 * self.scales.state * rng.uniform(-1, 1, (_SAMPLES, scenario.nx))
        v = scenario._reference_path[rng.integers(len(scenario._reference_path), size=_SAMPLES)]
        u = rng.uniform(scenario.u_min, scenario.u_max, (_SAMPLES, scenario.nu))
        function = ca.Function("value", [self.x, self.v, self.u], [ca.densify(ca.vec(expression))])
        return function(x.T, v.T, u.T).full().reshape(-1, _SAMPLES).T

    def vanishes(self, expression: Expression) -> bool:
        return not np.nan_to_num(self.sample(expression)).any()

    @functools.cached_property
    def is_affine(self) -> bool:
        return (
            self.vanishes(ca.jacobian(ca.vec(ca.jacobian(self.rate, self.u)), self.u))
            and not (
                # A kink, as in fabs(u), has no curvature to find.
                np.nan_to_num(np.abs(self.sample(self.rate - self.f - self.g @ self.u)))
                > 1e-9 * np.nan_to_num(np.abs(self.sample(self.rate))).max(axis=0)
            ).any()
        )

    def require_affine(self, method: str) -> None:
        if not self.is_affine:
            raise Unsupported(
                f"{method} needs dynamics of the form f(x) + g(x)u, but these are not affine in u"
            )

    @functools.cached_property
    def g(self) -> Expression:
        return ca.substitute(ca.jacobian(self.rate, self.u), self.u, ca.SX(self.middle_input))

    @functools.cached_property
    def f(self) -> Expression:
        return self.model.dynamics(self.x, ca.SX.zeros(self.scenario.nu))

    def derivatives(self, value: Expression) -> list[Expression] | None:
        """A scalar and its time derivatives, up to the first that holds the input; None if none does.

        The length less one is the relative degree.
        """
        chain = [value]
        for _ in range(self.scenario.nx):
            slope = ca.jacobian(chain[-1], self.x)
            drift = slope @ self.f + ca.jtimes(chain[-1], self.v, self.model.reference(self.v))
            effect = slope @ self.g
            cancelled = 1e-10 * self.sample(ca.fabs(slope) @ ca.fabs(self.g))
            if (np.abs(self.sample(effect)) > cancelled).any():
                return [*chain, drift + effect @ self.u]
            chain.append(drift)
        return None

    def trim(self, x: Array) -> Array:
        """The input within the limits that comes closest to holding the plant still at `x`."""
        scenario, half = self.scenario, self.scales.input
        idle = np.clip(0.0, scenario.u_min, scenario.u_max) if self.is_affine else self.middle_input
        rate = self.model.dynamics(x, idle) / self.scales.state
        effect = np.nan_to_num(self.evaluate(ca.jacobian(self.rate, self.u), x, idle)) * half
        effect /= self.scales.state[:, None]
        if not np.isfinite(rate).all() or not (effect.T @ rate).any():
            return idle
        bounds = ((scenario.u_min - idle) / half, (scenario.u_max - idle) / half)
        return idle + half * optimize.lsq_linear(effect, -rate, bounds, method="bvls").x

    @functools.cached_property
    def rest(self) -> tuple[Array, Array]:
        """The equilibrium `(x, u)` nearest to the start."""
        return self.equilibrium(self.model.output(self.scenario.x0), weight=1e-3)

    def equilibrium(self, y: Array, weight: float = 1.0) -> tuple[Array, Array]:
        """The equilibrium `(x, u)` whose outputs are nearest to `y`, or as nearly one as can be found."""
        scenario, nx = self.scenario, self.scenario.nx
        units = np.concatenate([self.scales.state, self.scales.input])
        start = np.concatenate([scenario.x0, self.middle_input])
        # Outputs are pulled to y harder than the states to the start, and inputs hardly at all.
        pull = np.concatenate([np.full(nx, 1e-4), np.full(scenario.nu, 1e-6)])

        def residual(step: Array) -> Array:
            x, u = np.split(start + units * step, [nx])
            rate = self.model.dynamics(x, u) * 100 * scenario.dt / self.scales.state
            return np.concatenate(
                [rate, weight * (self.model.output(x) - y) / self.scales.output, pull * step]
            )

        bound = np.concatenate([np.full(nx, np.inf), np.ones(scenario.nu)])
        found = optimize.least_squares(residual, np.zeros(len(units)), bounds=(-bound, bound), gtol=1e-14)
        x, u = np.split(start + units * found.x, [nx])
        return x, u

    @functools.cached_property
    def linearisation(self) -> tuple[Array, Array, Array]:
        """A, B and the output matrix C at `rest`."""
        x, u = self.rest
        pairs = ((self.rate, self.x), (self.rate, self.u), (self.error, self.x))
        A, B, C = (np.nan_to_num(self.evaluate(ca.jacobian(*pair), x + self.nudge, u)) for pair in pairs)
        return A, B, C

    @functools.cached_property
    def response_time(self) -> float:
        """Roughly how long full input takes to move the slowest output across its range."""
        A, B, C = self.linearisation
        times = np.full(len(C), np.inf)
        effect = B * self.scales.input
        for order in range(1, min(len(A), 8) + 1):
            with np.errstate(divide="ignore"):
                reach = math.factorial(order) * self.scales.output / np.abs(C @ effect).sum(axis=1)
            times, effect = np.minimum(times, reach ** (1 / order)), A @ effect
        slowest = times[np.isfinite(times)].max(initial=0.0) or np.inf
        return float(max(min(slowest, self.scenario.duration / 4), 5 * self.scenario.dt))

    @functools.cached_property
    def input_metric(self) -> Array:
        """Measures a change of the input, scaled to ±1, by how far it moves the outputs.

        A safety filter that used the plain norm would stall in front of a round obstacle wherever the
        plant moves more easily in one direction than in another.
        """
        A, B, C = self.linearisation
        moved, effect = np.zeros((len(C), B.shape[1])), B * self.scales.input
        for order in range(1, min(len(A), 8) + 1):
            effect = effect * self.response_time / order
            unseen = np.abs(moved).max(axis=1) < 1e-6 * self.scales.output
            moved[unseen], effect = (C @ effect)[unseen], A @ effect
        sizes, axes = np.linalg.eigh(moved.T @ moved)
        return axes * np.maximum(sizes / (sizes.max() or 1.0), 0.01) @ axes.T

    def substeps(self, span: float) -> int:
        """How many Runge–Kutta steps resolve the plant's and the reference's own motion over `span`."""
        A_d = self.evaluate(ca.jacobian(self.model.reference(self.v), self.v), self.scenario.x0)
        fastest = max(np.abs(np.linalg.eigvals(np.nan_to_num(m))).max() for m in (self.linearisation[0], A_d))
        return int(np.clip(np.ceil(span * fastest), 1, 32))
