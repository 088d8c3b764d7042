"""Gauss–Newton SQP on the condensed problem, with DAQP for the quadratic programs.

Compiled loops over the horizon simulate a plan, and eliminate the states from its quadratic model.
A stage's kernel works on one row of `stages`, laid out as
[start, u, schedule | end, cost, clearance, margins | dynamics, gradient, hessian, slopes],
where the last four are derivatives with respect to [x; u].
"""

from __future__ import annotations

import casadi as ca
import daqp
import numpy as np
from numpy.typing import NDArray

from controllers._jit import jit, run_kernel
from controllers._projection import UNBOUNDED
from controllers.nmpc.problem import SCHEDULE_COLUMNS, SLACK_PRICE, Problem
from envs.utils.types import Array

_WARM_ITERATIONS = 5
_COLD_ITERATIONS = 40
_STEP_SIZES = (1.0, 0.5, 0.2, 0.05, 0.01)
_CONVERGED = 1e-4  # the share of the cost that a further iteration must promise
_NEAR = 0.02  # a margin below this enters the QP at once; the others only if a step would break them


@jit("UniTuple(f8, 3)(i8, f8[:, ::1], f8[::1], f8[::1], f8[:, ::1])")
def simulate(
    kernel: int, stages: Array, obs: Array, plan: Array, margins: Array
) -> tuple[float, float, float]:
    """Fill in `margins`. Returns the cost, the sum of each stage's worst violation, and the clearance."""
    horizon, count = margins.shape
    size, nu = len(obs), len(plan) // horizon
    end = size + nu + SCHEDULE_COLUMNS
    cost, violation, clearance = 0.0, 0.0, np.inf
    for k in range(horizon):
        for i in range(size):
            stages[k, i] = stages[k - 1, end + i] if k else obs[i]
        for i in range(nu):
            stages[k, size + i] = plan[k * nu + i]
        run_kernel(kernel, stages[k])
        cost += stages[k, end + size]
        clearance = min(clearance, stages[k, end + size + 1])
        worst = 0.0
        for i in range(count):
            margins[k, i] = stages[k, end + size + 2 + i]
            if not -margins[k, i] <= worst:
                worst = -margins[k, i] if np.isfinite(margins[k, i]) else np.inf
        violation += worst
    return cost, violation, clearance


@jit("void(f8[::1], f8[::1], f8[:, ::1], i8)")
def _combine(out: Array, weights: Array, rows: Array, used: int) -> None:
    """out = weights·rows, over the first `used` columns."""
    for a in range(used):
        out[a] = 0.0
    for i in range(len(rows)):
        weight = weights[i]
        if weight != 0.0:
            for a in range(used):
                out[a] += weight * rows[i, a]


@jit("void(i8, f8[:, ::1], i8, i8, f8[:, ::1], f8[::1], f8[:, :, ::1])")
def condense(kernel: int, stages: Array, offset: int, nx: int, H: Array, g: Array, slopes: Array) -> None:
    """The cost's Hessian `H` and gradient `g`, and the margins' `slopes`, with respect to the whole plan."""
    horizon, count, total = slopes.shape
    nu = total // horizon
    nz = nx + nu
    gradient = offset + nx * nz
    hessian = gradient + nz
    margin_slopes = hessian + nz * nz
    # How this stage's [x; u] depends on the plan, and that times a matrix.
    sensitivity, mapped = np.zeros((nz, total)), np.zeros((nz, total))
    for i in range(total):
        g[i] = 0.0
        for j in range(total):
            H[i, j] = 0.0
    for k in range(horizon):
        run_kernel(kernel, stages[k])
        used = (k + 1) * nu
        for i in range(nu):
            sensitivity[nx + i, k * nu + i] = 1.0
        for i in range(count):
            _combine(slopes[k, i], stages[k, margin_slopes + i * nz :], sensitivity, used)
        for i in range(nz):
            _combine(mapped[i], stages[k, hessian + i * nz :], sensitivity, used)
            for a in range(used):
                factor = sensitivity[i, a]
                if factor != 0.0:
                    g[a] += factor * stages[k, gradient + i]
                    for b in range(used):
                        H[a, b] += factor * mapped[i, b]
        for i in range(nx):
            _combine(mapped[i], stages[k, offset + i * nz :], sensitivity, used)
        for i in range(nz):
            for a in range(used):
                sensitivity[i, a] = mapped[i, a] if i < nx else 0.0


class CondensedSQP:
    def __init__(self, problem: Problem) -> None:
        horizon, nx, nu = len(problem.lengths), problem.state.numel(), problem.u.numel()
        variables = ca.vertcat(problem.state, problem.u)
        margins = problem.margins()
        gradient, hessian = problem.quadratic_model(variables)
        derivatives = {
            "dynamics": ca.jacobian(problem.end[:nx], variables),
            "gradient": gradient,
            "hessian": hessian,
            "slopes": ca.jacobian(margins, variables),
        }
        layout, self._stages, self._simulate, self._linearise = problem.compiled(
            {"margins": margins}, derivatives
        )
        self._offset, self._nx = layout.slices["dynamics"].start, nx
        self._margins = np.zeros((horizon, margins.numel()))
        self._H, self._g = np.zeros((horizon * nu, horizon * nu)), np.zeros(horizon * nu)
        self._slopes = np.zeros((horizon, margins.numel(), horizon * nu))
        self.reset()

    def reset(self) -> None:
        self._iterations = _COLD_ITERATIONS

    def solve(self, obs: Array, plan: Array) -> tuple[Array, float] | None:
        """A better plan and its clearance, or None if the solver broke down."""
        iterations, self._iterations = self._iterations, _WARM_ITERATIONS
        cost, violation, clearance = simulate(self._simulate.address, self._stages, obs, plan, self._margins)
        for _ in range(iterations):
            merit = cost + SLACK_PRICE * violation
            condense(
                self._linearise.address, self._stages, self._offset, self._nx, self._H, self._g, self._slopes
            )
            found = self._step(plan) if merit < np.inf else None
            if found is None:
                self.reset()
                return None
            step, price = found
            merit = cost + price * violation
            for size in _STEP_SIZES:
                trial = plan + size * step
                outcome = simulate(self._simulate.address, self._stages, obs, trial, self._margins)
                gained = merit - outcome[0] - price * outcome[1]
                if gained >= 0:
                    break
            else:
                break
            plan, (cost, violation, clearance) = trial, outcome
            if gained <= _CONVERGED * merit:
                break
        return plan, clearance

    def _step(self, plan: Array) -> tuple[Array, float] | None:
        """The QP's step, and a price on violations that is high enough to make it a descent direction."""
        margins, slopes = self._margins.ravel(), self._slopes.reshape(-1, len(plan))
        included = margins < _NEAR
        while True:
            rows = included.nonzero()[0]
            lower = np.concatenate([-1 - plan, -margins[rows]])
            upper = np.concatenate([1 - plan, np.full(len(rows), UNBOUNDED)])
            step, _, status, info = daqp.solve(self._H, self._g, slopes[rows], upper, lower, primal_tol=1e-8)
            price = min(SLACK_PRICE, 2 * np.abs(info["lam"][len(plan) :]).sum()) if len(rows) else 0.0
            if status != 1 or price == SLACK_PRICE:
                step, status = self._step_with_slack(rows, lower, upper)
                price = SLACK_PRICE
            if status != 1 or not np.isfinite(step).all():
                return None
            broken = (margins + slopes @ step < 0) & ~included
            if not broken.any():
                return step, max(price, 1.0)
            included |= broken

    def _step_with_slack(self, rows: NDArray[np.intp], lower: Array, upper: Array) -> tuple[Array, int]:
        size = len(self._g)
        stages, owner = np.unique(rows // self._margins.shape[1], return_inverse=True)
        count = len(stages)
        H = np.zeros((size + count, size + count))
        H[:size, :size] = self._H
        H[size:, size:] = SLACK_PRICE * np.eye(count)
        g = np.concatenate([self._g, np.full(count, SLACK_PRICE)])
        A = np.hstack([self._slopes.reshape(-1, size)[rows], np.eye(count)[owner]])
        lower, upper = (
            np.insert(lower, size, np.zeros(count)),
            np.insert(upper, size, np.full(count, UNBOUNDED)),
        )
        step, _, status, _ = daqp.solve(H, g, A, upper, lower, primal_tol=1e-8)
        return step[:size], status
