"""Riccati solutions that start from the last one."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import linalg

from controllers.riccati import _newton
from controllers.riccati._matrices import new_stack
from controllers.riccati.schur import RiccatiError, solve_cold
from envs.symbolic.native import Layout
from envs.utils.types import Array, Expression


def _shift(*matrices: Array) -> float:
    """The Cayley shift that makes the slowest and the fastest pole converge equally fast."""
    poles = np.concatenate([np.linalg.eigvals(matrix) for matrix in matrices])
    damping = np.abs(poles.real) + np.finfo(float).tiny
    return float(np.sqrt((np.abs(poles) ** 2 / damping).max()) * np.sqrt(damping.min()))


def solve_from(A: Array, B: Array, Q: Array, R: Array, guess: Array) -> Array | None:
    """The stabilising P, or None if Newton's method does not reach it from `guess`."""
    n, nu = B.shape
    W = new_stack(_newton.STACK_SIZE, max(n, nu))
    G = -np.linalg.solve(R, B.T)
    slots = (_newton.A, _newton.B, _newton.G, _newton.Q, _newton.R, _newton.F)
    for slot, matrix in zip(slots, (A, B, G, Q, R, G @ guess), strict=True):
        W[slot, : matrix.shape[0], : matrix.shape[1]] = matrix
    shift = -np.trace(A + B @ G @ guess) / n  # the mean pole, which costs no decomposition
    if not (shift > 0 and _newton.solve(W, n, nu, 0, shift)):
        return None
    P = W[_newton.P, :n, :n]
    return (P + P.T) / 2


class TrackingProblem(NamedTuple):
    """Minimise ∫ ξᵀQξ + 2ξᵀQ_cross·w + uᵀRu subject to ξ̇ = Aξ + Bu + Cw and ẇ = A_w·w.

    Every field is an expression of the observation. No input moves w, so only the ξ block needs a
    Riccati solve.
    """

    A: Expression
    B: Expression
    Q: Expression
    R: Expression
    C: Expression
    Q_cross: Expression
    A_w: Expression
    defined: Expression
    xi: Expression
    w: Expression


class Tracker:
    """Solves a `TrackingProblem` at one observation after another."""

    def __init__(self, obs: Expression, problem: TrackingProblem) -> None:
        self._n, self._nu = problem.B.shape
        self._nw = problem.w.numel()
        size = max(self._n, self._nu, self._nw)
        point = ca.vertcat(problem.defined, problem.xi, problem.w)
        self._stack = W = new_stack(_newton.STACK_SIZE + 1, size)  # the last holds obs and point
        width = W.shape[1]

        # The kernel's record is the stack itself, so it writes the matrices where the solver reads them.
        G = -ca.solve(problem.R, problem.B.T)
        matrices = (problem.A, problem.B, G, problem.Q, problem.R, problem.C, problem.Q_cross, problem.A_w)
        padded = [ca.diagcat(ca.SX(m), ca.SX(width - m.shape[0], width - m.shape[1])) for m in matrices]
        layout = Layout(
            problem=(_newton.PROBLEM_SIZE * width, width),
            solver=(_newton.STACK_SIZE - _newton.PROBLEM_SIZE) * width * width,
            obs=obs.numel(),
            point=point.numel(),
        )
        self._kernel = layout.kernel({"obs": obs}, {"problem": ca.vertcat(*padded), "point": point})
        self._obs, self._point = (layout.view(W.ravel(), name) for name in ("obs", "point"))
        self._u = np.zeros(self._nu)
        self.reset()

    def reset(self) -> None:
        self._stack[_newton.PROBLEM_SIZE :] = 0.0
        self._shift = 1.0
        self.cold_solves = 0

    def control(self, obs: Array) -> Array | None:
        """The optimal input, valid until the next call, or None where the problem is not defined."""
        self._obs[...] = obs
        if _newton.control(
            self._stack, self._n, self._nu, self._nw, self._shift, self._kernel.address, self._point, self._u
        ):
            return self._u
        return self._solve_cold() if self._point[0] else None

    def gains(self) -> tuple[Array, Array]:
        """The last solution, as u = −(K·ξ + K_w·w)."""
        W = self._stack
        return -W[_newton.F, : self._nu, : self._n], -W[_newton.F_W, : self._nu, : self._nw]

    def _solve_cold(self) -> Array:
        W, n, nu, nw = self._stack, self._n, self._nu, self._nw
        self.cold_solves += 1
        W[_newton.PROBLEM_SIZE : _newton.STACK_SIZE] = 0.0  # an overflow may have spread into the padding
        if not (np.isfinite(W[: _newton.PROBLEM_SIZE]).all() and np.isfinite(self._point).all()):
            raise RiccatiError("the matrices are not finite")
        A, B, G, A_w = (
            W[_newton.A, :n, :n],
            W[_newton.B, :n, :nu],
            W[_newton.G, :nu, :n],
            W[_newton.A_W, :nw, :nw],
        )
        if (growth := np.linalg.eigvals(A_w).real.max()) >= 0:
            raise RiccatiError(
                f"gamma is too small here: the discounted reference grows at rate {growth:.3g}"
            )
        P = solve_cold(A, B, W[_newton.Q, :n, :n], W[_newton.R, :nu, :nu])
        F = W[_newton.F, :nu, :n] = G @ P
        closed = A + B @ F
        cross = linalg.solve_sylvester(
            closed.T, A_w, -P @ W[_newton.C, :n, :nw] - W[_newton.Q_CROSS, :n, :nw]
        )
        F_w = W[_newton.F_W, :nu, :nw] = G @ cross
        self._shift = _shift(closed, A_w)
        u = F @ self._point[1 : 1 + n] + F_w @ self._point[1 + n :]
        if not np.isfinite(u).all():
            raise RiccatiError("the input overflows")
        return u
