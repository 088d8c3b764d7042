"""Riccati solutions that start from the last one."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import linalg

from controllers.riccati import _newton
from controllers.riccati._matrices import new_stack
from controllers.riccati.law import Law, TrackingProblem
from controllers.riccati.schur import RiccatiError, solve_cold
from envs.symbolic.native import Layout
from envs.utils.types import Array

UNDEFINED = "a barrier state is undefined here: the state is on or past a constraint"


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


class Stepper:
    """Runs a `Law` at one observation after another, and counts the steps that fell back."""

    def __init__(self, law: Law) -> None:
        self._first, *self._others = self.trackers = [Tracker(law, problem) for problem in law.problems]
        self.reset()

    def reset(self) -> None:
        self.fallbacks = 0
        for tracker in self.trackers:
            tracker.reset()

    def step(self, obs: Array) -> Array:
        first = self._first
        if not first.control(obs):
            self.fallbacks += 1
            for tracker in self._others:
                tracker.memory[:] = first.memory
                if tracker.control(obs):
                    first.memory[:] = tracker.memory
                    break
            else:
                first.memory[:] = *first.held, 1.0
        return first.input.copy()


class Tracker:
    """Solves one of a law's problems, starting from its last solution."""

    def __init__(self, law: Law, problem: TrackingProblem) -> None:
        self._n, self._nu = problem.B.shape
        self._nw = problem.w.numel()
        point = ca.vertcat(problem.defined, problem.xi, problem.w, law.trim, law.low, law.high)
        vectors = {"obs": law.obs, "memory": law.memory, "point": point, "held": law.held}
        sizes = {name: vector.numel() for name, vector in vectors.items()}
        size = max(self._n, self._nu, self._nw)
        self._stack = W = new_stack(_newton.STACK_SIZE + -(-sum(sizes.values()) // size**2), size)
        width = W.shape[1]

        # The kernel's record is the stack itself, so it writes the matrices where the solver reads them.
        padded = [
            ca.diagcat(ca.SX(m), ca.SX(width - m.shape[0], width - m.shape[1])) for m in problem.matrices
        ]
        layout = Layout(
            problem=(_newton.PROBLEM_SIZE * width, width),
            solver=(_newton.STACK_SIZE - _newton.PROBLEM_SIZE) * width * width,
            **sizes,
        )
        self._kernel = layout.kernel(
            {"obs": law.obs, "memory": law.memory},
            {"problem": ca.vertcat(*padded), "point": point, "held": law.held},
        )
        self.obs, self.memory, self._point, self.held = (layout.view(W.ravel(), name) for name in vectors)
        self.input = self.memory[:-1]
        self.reset()

    def reset(self) -> None:
        self._stack[_newton.PROBLEM_SIZE :] = 0.0
        self._shift = 1.0
        self.cold_solves = 0
        self.failure = ""

    def control(self, obs: Array) -> bool:
        """Whether there is an answer. It is then in `input`; if not, `failure` says why."""
        self.obs[...], self.failure = obs, ""
        if _newton.control(
            self._stack,
            self._n,
            self._nu,
            self._nw,
            self._shift,
            self._kernel.address,
            self._point,
            self.memory,
        ):
            return True
        try:
            self._solve_cold()
        except RiccatiError as error:
            self.failure = str(error)
            return False
        return True

    def poles(self) -> list[float]:
        """The real parts of the eigenvalues of A + BF at the last step, rising. None if it had no answer."""
        if self.failure:
            return []
        W, n, nu = self._stack, self._n, self._nu
        closed = W[_newton.A, :n, :n] + W[_newton.B, :n, :nu] @ W[_newton.F, :nu, :n]
        return sorted(linalg.lapack.dgeev(closed, compute_vl=0, compute_vr=0)[0].tolist())

    def _solve_cold(self) -> None:
        W, n, nu, nw = self._stack, self._n, self._nu, self._nw
        if not self._point[0]:
            raise RiccatiError(UNDEFINED)
        self.cold_solves += 1
        W[_newton.PROBLEM_SIZE : _newton.STACK_SIZE] = 0.0  # an overflow may have spread into the padding
        shapes = ((n, n), (n, nu), (nu, n), (n, n), (nu, nu), (n, nw), (n, nw), (nw, nw))
        A, B, G, Q, R, C, Q_cross, A_w = (W[i, :rows, :columns] for i, (rows, columns) in enumerate(shapes))
        F, F_w = tracking_gains(A, B, G, Q, R, C, Q_cross, A_w)
        W[_newton.F, :nu, :n], W[_newton.F_W, :nu, :nw] = F, F_w
        self._shift = _shift(A + B @ F, A_w)
        xi, w, trim = np.split(self._point[1 : 1 + n + nw + nu], [n, n + nw])
        trim += F @ xi + F_w @ w
        if not _newton.remember(self._point, nu, self.memory):
            raise RiccatiError("the input is not finite")


def tracking_gains(
    A: Array, B: Array, G: Array, Q: Array, R: Array, C: Array, Q_cross: Array, A_w: Array
) -> tuple[Array, Array]:
    """F and F_w in δu = F·ξ + F_w·w, for the `matrices` of a `TrackingProblem`, from a cold start."""
    if not all(np.isfinite(matrix).all() for matrix in (C, Q_cross, A_w)):
        raise RiccatiError("the matrices are not finite")
    if (growth := np.linalg.eigvals(A_w).real.max()) >= 0:
        raise RiccatiError(
            f"the discount gamma is too small: the discounted reference grows at rate {growth:.3g}"
        )
    P = solve_cold(A, B, Q, R)
    F = G @ P
    return F, G @ linalg.solve_sylvester((A + B @ F).T, A_w, -P @ C - Q_cross)
