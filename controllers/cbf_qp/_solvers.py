"""Two statements of one QP: the input within ±1 that is nearest to the nominal one and has rows·u ≥ lower.

Each solver is given the arrays once, and reads their current values at every `solve()`.
"""

from __future__ import annotations

import numpy as np

from controllers._projection import UNBOUNDED
from envs.utils.types import Array

# At its default of 1e-3, OSQP breaks constraints and calls slightly infeasible problems solved.
TOLERANCE = 1e-8


class CvxpySolver:
    """The readable statement."""

    def __init__(self, metric: Array, nominal: Array, rows: Array, lower: Array) -> None:
        import cvxpy as cp

        self._error = cp.SolverError
        self._u = cp.Variable(len(nominal))
        self._parameters = [(cp.Parameter(data.shape), data) for data in (nominal, rows, lower)]
        wanted, slopes, bounds = (parameter for parameter, _ in self._parameters)
        self._problem = cp.Problem(
            cp.Minimize(cp.sum_squares(np.linalg.cholesky(metric).T @ (self._u - wanted))),
            [slopes @ self._u >= bounds, self._u >= -1, self._u <= 1],
        )
        self._problem.get_problem_data("OSQP")  # compiles the problem, which belongs to the setup
        self.reset()

    def reset(self) -> None:
        self._warm = False

    def solve(self) -> Array | None:
        for parameter, data in self._parameters:
            parameter.value = data.copy()
        try:
            self._problem.solve("OSQP", warm_start=self._warm, eps_abs=TOLERANCE, eps_rel=0, polishing=False)
        except self._error:
            return None
        self._warm = self._problem.status == "optimal"
        return self._u.value if self._warm else None


class OsqpSolver:
    """The same QP, updated in place. `stacked` is [rows; I] by columns, and `lower` ends with the box."""

    def __init__(self, metric: Array, linear_cost: Array, stacked: Array, lower: Array) -> None:
        self._metric = metric
        self._linear_cost, self._stacked, self._lower = linear_cost, stacked, lower
        size = len(linear_cost)
        self._upper = np.concatenate([np.full(len(lower) - size, UNBOUNDED), np.ones(size)])
        self.reset()

    def reset(self) -> None:
        import osqp
        from scipy import sparse

        size = len(self._linear_cost)
        pattern = sparse.csc_matrix(np.vstack([np.ones((len(self._lower) - size, size)), np.eye(size)]))
        self._owner = osqp.OSQP(algebra="builtin")
        self._owner.setup(
            sparse.csc_matrix(np.triu(self._metric)), np.zeros(size),
            pattern, -np.ones(len(self._lower)), self._upper,
            eps_abs=TOLERANCE, eps_rel=0, max_iter=10_000, verbose=False, polishing=False,
            scaling=0,  # the rows have unit length already
            rho=0.1, alpha=1.0, check_termination=5, adaptive_rho_interval=10, check_dualgap=False,
        )  # fmt: skip
        # The Python wrapper's bookkeeping takes several times as long as the solve.
        self._solver = self._owner._solver  # noqa: SLF001
        self._solved = int(osqp.SolverStatus.OSQP_SOLVED)

    def solve(self) -> Array | None:
        solver = self._solver
        solver.update_data_vec(self._linear_cost, self._lower, None)
        solver.update_data_mat(None, None, self._stacked, None)
        solver.solve()
        return solver.solution.x if solver.info.status_val == self._solved else None
