"""From a scenario and the designer's choices to the matrices of the safe SDRE problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.riccati.schur import describe_mode, hidden_modes
from controllers.riccati.warm import TrackingProblem
from controllers.ssdre import _softening
from controllers.ssdre._factorise import choose_anchor, factorise, finite_or_zero
from envs.symbolic.tracing import trace, trace_vector
from envs.utils import checks
from envs.utils.types import Array, Expression

Piece = Callable[..., Any] | None


@dataclass(frozen=True)
class Choices:
    """The keywords of `SSDRE`. Whatever is None is derived."""

    barriers: str | None = None
    q_z: Any = None
    gamma: float | None = None
    Q: Any = None
    R: Any = None
    q_scale: float | None = None
    trim: Any = None
    A: Piece = None
    H: Piece = None
    A_d: Piece = None
    H_d: Piece = None
    p: Piece = None
    alpha: Piece = None
    alpha_d: Piece = None
    beta: Piece = None


def _matrix(name: str, piece: Any, shape: tuple[int, int], *symbols: Expression) -> Expression:
    matrix = (
        trace(name, piece, *symbols) if callable(piece) else ca.SX(np.atleast_2d(checks.array(name, piece)))
    )
    if shape[0] == 1 and matrix.shape == shape[::-1]:
        matrix = matrix.T
    if matrix.shape != shape:
        raise ValueError(f"{name} must be {shape[0]}×{shape[1]}, but has shape {matrix.shape}")
    return ca.sparsify(matrix)


class Design:
    """The pieces of the method as expressions of x and v. With u = trim + δu:

        ẋ = A·x + drift + g·δu          v̇ = A_d·v + reference_drift          e = H·x − H_d·v + offset
        ż = alpha·x + alpha_d·v + barrier_drift + beta·δu

    The drifts and the offset multiply a constant 1 that is appended to v, so they may be non-zero
    at the origin.
    """

    def __init__(self, plant: Plant, choices: Choices) -> None:
        plant.affine.require("SDRE")
        self.plant, self.choices = plant, choices
        scenario, model, x, v = plant.scenario, plant.model, plant.x, plant.v
        self.trim = self._trim()
        self.A, self.drift = self._factor("A", model.dynamics(x, ca.SX(self.trim)), x)
        self.A_d, self.reference_drift = self._factor("A_d", model.reference(v), v)
        self.H, output_offset = self._factor("H", model.output(x), x)
        self.H_d, reference_offset = self._factor("H_d", model.reference_output(v), v)
        self.offset = output_offset - reference_offset
        self.gamma = self._discount()
        self._check_stabilisable()
        self.R = self._weight("R", scenario.R if choices.R is None else choices.R, x, scenario.nu)
        self.Q = self._weight("Q", scenario.Q if choices.Q is None else choices.Q, plant.error, scenario.ny)
        self.q_scale, self.period_scale = self._weight_scales()
        self.Q *= self.q_scale
        self._add_barriers()

    def _factor(self, name: str, value: Expression, state: Expression) -> tuple[Expression, Expression]:
        plant, piece = self.plant, getattr(self.choices, name)
        of_plant = state is plant.x
        start = plant.scenario.x0 if of_plant else plant.scenario.v0
        if piece is None:
            anchor = choose_anchor(value, state, start)
            matrix = factorise(
                value, state, anchor, plant.scales.state if of_plant else plant.scales.reference
            )
            return matrix, ca.substitute(value, state, ca.SX(anchor)) - matrix @ ca.sparsify(ca.DM(anchor))
        matrix = _matrix(name, piece, (value.numel(), state.numel()), state)
        remainder = plant.sample(value - matrix @ state)
        size = np.nanmax(plant.sample(ca.fabs(value) + ca.fabs(matrix) @ ca.fabs(state)), axis=0)
        constant = np.nanmedian(remainder, axis=0)
        if (np.abs(remainder - constant) > 1e-6 * size).any():
            raise ValueError(f"{name} is no factorisation: its product with the state is wrong")
        return matrix, ca.sparsify(ca.SX(np.where(np.abs(constant) > 1e-12 * size, constant, 0.0)))

    def _discount(self) -> float:
        plant, scenario = self.plant, self.plant.scenario
        path = scenario.reference_path if ca.depends_on(self.A_d, plant.v) else scenario.v0[None]
        matrices = ca.Function("A_d", [plant.v], [ca.densify(self.A_d).T])(path.T).full().T
        poles = np.linalg.eigvals(matrices.reshape(-1, scenario.nv, scenario.nv))
        self.growth = growth = max(poles.real.max(), 0.0)  # the appended constant has rate 0
        if self.choices.gamma is None:
            return float(1.2 * growth + 0.5 / scenario.duration)
        gamma = self.choices.gamma
        if checks.array("gamma", gamma).ndim or gamma <= growth * 1.001:
            raise ValueError(
                f"gamma = {gamma} is too small: it must be above {growth:.3g}, the largest real part of an "
                "eigenvalue of A_d along the reference, and above 0"
            )
        return float(gamma)

    def _check_stabilisable(self) -> None:
        plant = self.plant
        A, g = (plant.evaluate(matrix, plant.scenario.x0) for matrix in (self.A, plant.affine.g))
        if not np.isfinite(np.hstack([A, g])).all():
            raise Unsupported("A(x) or g(x) is not finite at the start")
        for pole in hidden_modes(A, g):
            if pole.real > 1e-3 * self.gamma:
                raise Unsupported(
                    f"the plant is not stabilisable at x0: no input moves its mode at {describe_mode(pole)}"
                )

    def _weight(self, name: str, given: Any, argument: Expression, size: int) -> Expression:
        if not callable(given):
            return ca.sparsify(ca.SX(checks.weight(name, given, size, definite=name == "R")))
        symbol = ca.SX.sym(name, argument.numel())
        weight = ca.substitute(trace(name, given, symbol), symbol, argument)
        weight = weight * ca.SX.eye(size) if weight.is_scalar() else weight
        weight = ca.diag(weight) if weight.is_vector() else weight
        checks.weight(name, self.plant.evaluate(weight, self.plant.scenario.x0), size, definite=name == "R")
        return weight

    def _trim(self) -> Array:
        plant, scenario = self.plant, self.plant.scenario
        if self.choices.trim is not None:
            return checks.vector("trim", self.choices.trim, scenario.nu)
        if not plant.model.reference(scenario.v0).any():
            # About any other input, the cost of holding a set point would leave a steady error.
            return plant.equilibria.nearest(plant.model.reference_output(scenario.v0))[1]
        return plant.equilibria.trim(
            choose_anchor(ca.horzcat(plant.affine.f, plant.affine.g)[:], plant.x, scenario.x0)
        )

    def _weight_scales(self) -> tuple[float, float]:
        """The factors on Q and on the default q_z. Barriers are not softened for the limits' sake."""
        plant, choices, scenario = self.plant, self.choices, self.plant.scenario
        given = None if choices.q_scale is None else checks.positive("q_scale", choices.q_scale)
        if any(w is not None for w in (choices.Q, choices.R, *map(scenario.keywords.get, "QR"))):
            return given or 1.0, 1.0
        nx, nv = scenario.nx, scenario.nv
        moving = ca.horzcat(ca.diagcat(self.A, self.A_d), ca.vertcat(self.drift, self.reference_drift))
        A = ca.vertcat(moving, ca.SX(1, nx + nv + 1)) - self.gamma * ca.SX.eye(nx + nv + 1)
        H = ca.horzcat(self.H, -self.H_d, self.offset)
        matrices = (A, ca.vertcat(plant.affine.g, ca.SX(nv + 1, scenario.nu)), H.T @ self.Q @ H, self.R)
        problem = _softening.FrozenProblem(*(plant.evaluate(matrix, scenario.x0) for matrix in matrices))
        slow_enough = _softening.for_period(problem, scenario)
        return given or _softening.for_limits(problem, scenario, slow_enough), slow_enough

    def _add_barriers(self) -> None:
        plant, choices, scenario = self.plant, self.choices, self.plant.scenario
        x, v, margins = plant.x, plant.v, plant.model.margins(plant.x)
        shared = checks.choice("value of barriers", choices.barriers or "each", ("one", "each")) == "one"
        groups = [[i] for i in range(margins.numel())]
        groups = [list(range(margins.numel()))] if shared and groups else groups
        count = len(groups)

        if choices.p is None:
            # Not zero on the reference, or z would give no warning when the reference crosses a boundary.
            size = ca.sumsqr(plant.error / plant.scales.output) + 0.1
            p = ca.vertcat(ca.SX(0, 1), *(size * np.prod(plant.scales.margin[group]) for group in groups))
        else:
            p = trace_vector("p", choices.p, x, v)
            if p.numel() not in (1, count):
                raise ValueError(
                    f"p must return one value or one per barrier state ({count}), not {p.numel()}"
                )
        products = [np.prod(margins[group].nonzeros()) for group in groups]
        self.z = z = p / ca.vertcat(*products) if count else ca.SX(0, 1)

        slope, slope_v = finite_or_zero(ca.jacobian(z, x)), finite_or_zero(ca.jacobian(z, v))
        self.alpha = self._barrier_piece("alpha", slope @ self.A)
        self.alpha_d = self._barrier_piece("alpha_d", slope_v @ self.A_d)
        self.beta = self._barrier_piece("beta", slope @ plant.affine.g)
        self.barrier_drift = slope @ self.drift + slope_v @ self.reference_drift
        self.q_z = self._barrier_weights(count)
        # A barrier state with no weight has no effect, so it need not be defined either.
        self.active = [i for i in range(count) if not self.q_z[i].is_zero()]
        guarded = [i for barrier in self.active for i in groups[barrier]]
        self.defined = ca.logic_all(margins[guarded] > 0) if guarded else ca.SX(1)
        if not (plant.evaluate(self.q_z, scenario.x0) >= 0).all():
            raise ValueError("q_z must not be negative")

    def _barrier_piece(self, name: str, derived: Expression) -> Expression:
        piece = getattr(self.choices, name)
        if piece is None:
            return derived
        z = ca.SX.sym("z", self.z.numel())
        return ca.substitute(_matrix(name, piece, derived.shape, self.plant.x, self.plant.v, z), z, self.z)

    def _barrier_weights(self, count: int) -> Expression:
        given, scales = self.choices.q_z, self.plant.scales
        if given is None:
            # A thousandth of a large error's cost, at the weight in force while tracking closely.
            weight = self.period_scale * self.plant.scenario.Q(scales.output / 20)
            given = 1e-3 * scales.output @ weight @ scales.output
        if not callable(given):
            return ca.SX(checks.per_item("q_z", given, count)) if count else ca.SX(0, 1)
        z = ca.SX.sym("z", count)
        weights = trace_vector("q_z", given, z)
        if weights.numel() not in (1, count):
            raise ValueError(
                f"q_z must return one value or one per barrier state ({count}), not {weights.numel()}"
            )
        return ca.substitute(weights * ca.SX.ones(count), z, self.z)

    def problem(self, *, with_barriers: bool) -> TrackingProblem:
        """The discounted problem in ξ = [x; z] and w = [v; 1]."""
        plant, kept = self.plant, self.active if with_barriers else []
        nx, nv, nz = plant.scenario.nx, plant.scenario.nv, len(kept)

        def rows(matrix: Expression) -> Expression:
            return matrix[kept, :] if kept else ca.SX(0, matrix.shape[1])

        H = ca.horzcat(self.H, ca.SX(plant.scenario.ny, nz))
        A = ca.horzcat(ca.vertcat(self.A, rows(self.alpha)), ca.SX(nx + nz, nz))
        A_w = ca.vertcat(ca.horzcat(self.A_d, self.reference_drift), ca.SX(1, nv + 1))
        coupling = ca.horzcat(rows(self.alpha_d), rows(self.barrier_drift))
        return TrackingProblem(
            A=A - self.gamma * ca.SX.eye(nx + nz),
            B=ca.vertcat(plant.affine.g, rows(self.beta)),
            Q=H.T @ self.Q @ H + ca.diag(ca.vertcat(ca.SX(nx, 1), rows(self.q_z))),
            R=self.R,
            C=ca.vertcat(ca.horzcat(ca.SX(nx, nv), self.drift), coupling),
            Q_cross=H.T @ self.Q @ ca.horzcat(-self.H_d, self.offset),
            A_w=A_w - self.gamma * ca.SX.eye(nv + 1),
            defined=self.defined if with_barriers else ca.SX(1),
            xi=ca.vertcat(plant.x, rows(self.z)),
            w=ca.vertcat(plant.v, 1),
        )
