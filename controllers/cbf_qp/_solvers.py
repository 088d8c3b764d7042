"""Three solvers of one QP: the input in a box that is nearest to the nominal one and has rows·u ≥ lower."""

from __future__ import annotations

import ctypes
import signal
from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import numpy as np

from controllers._projection import UNBOUNDED
from envs.utils.types import Array

# At its default of 1e-3, OSQP breaks constraints and calls slightly infeasible problems solved.
TOLERANCE = 1e-8
_LONGEST_HISTORY = 10_000  # solves; then a warm-started solver starts afresh


class Program(NamedTuple):
    """Views whose current values are the QP. All but `metric` lie within `data`."""

    metric: Array
    data: Array
    nominal: Array
    linear_cost: Array
    rows: Array
    stacked: Array  # [rows; I] by columns, without the zeros of I
    lower: Array  # of the rows, and then of the input
    upper: Array
    fixed_box: bool


class DaqpSolver:
    """An exact active-set method, which keeps nothing from one solve to the next."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._order = np.roll(np.arange(len(program.lower)), len(program.nominal))  # the box comes first

    def reset(self) -> None:
        pass

    def solve(self) -> Array | None:
        qp, order = self._program, self._order
        u, _, status, _ = daqp.solve(qp.metric, qp.linear_cost, qp.rows, qp.upper[order], qp.lower[order])
        return u if status == 1 else None


def _ctrl_c_flag(solver: Any) -> Callable[[], int]:
    """Whether OSQP took a Ctrl-C in its last solve. Its status misses one after the last iteration."""
    try:
        return ctypes.PyDLL(solver.ext.__file__).osqp_is_interrupted
    except (AttributeError, OSError):  # this build does not export it
        return lambda: 0


class _WarmSolver:
    """OSQP does not give out all of its warm start, so a copy gets there by solving the same QPs again."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._history: list[bytes] = []
        self._setup()
        self.reset()

    def _setup(self) -> None:
        raise NotImplementedError

    def reset(self) -> None:
        self._history.clear()

    def solve(self) -> Array | None:
        raise NotImplementedError

    def __getstate__(self) -> tuple[Program, list[bytes]]:
        return self._program, self._history

    def __setstate__(self, state: tuple[Program, list[bytes]]) -> None:
        program, history = state
        _WarmSolver.__init__(self, program)
        current = program.data.copy()
        for data in history:
            program.data[:] = np.frombuffer(data)
            self.solve()
        program.data[:] = current


class CvxpySolver(_WarmSolver):
    """The readable statement."""

    def _setup(self) -> None:
        import cvxpy as cp
        import osqp

        self._interrupted = _ctrl_c_flag(osqp.OSQP())
        qp, size = self._program, len(self._program.nominal)
        self._error, self._u = cp.SolverError, cp.Variable(size)
        data = (qp.nominal, qp.rows, qp.lower[:-size], qp.lower[-size:], qp.upper[-size:])
        self._parameters = [(cp.Parameter(values.shape), values) for values in data]
        wanted, rows, lower, least, most = (parameter for parameter, _ in self._parameters)
        self._problem = cp.Problem(
            cp.Minimize(cp.sum_squares(np.linalg.cholesky(qp.metric).T @ (self._u - wanted))),
            [rows @ self._u >= lower, self._u >= least, self._u <= most],
        )
        self._problem.get_problem_data("OSQP")  # compiles the problem, which belongs to the setup

    def reset(self) -> None:
        super().reset()
        self._warm = False

    def solve(self) -> Array | None:
        if len(self._history) == _LONGEST_HISTORY:
            self.reset()
        self._history.append(self._program.data.tobytes())
        for parameter, data in self._parameters:
            parameter.value = data.copy()
        try:
            self._problem.solve("OSQP", warm_start=self._warm, eps_abs=TOLERANCE, eps_rel=0, polishing=False)
            self._warm = self._problem.status == "optimal"
        except self._error:
            self._warm = False
        if self._interrupted():
            signal.raise_signal(signal.SIGINT)
        return self._u.value if self._warm else None


class OsqpSolver(_WarmSolver):
    """The same QP, updated in place."""

    def _setup(self) -> None:
        import osqp

        blank = osqp.OSQP(algebra="builtin")
        self._interrupted = _ctrl_c_flag(blank)
        # OSQP 1.0 has no SolverStatus, and later versions warn of `constant`.
        status = osqp.SolverStatus.__getitem__ if hasattr(osqp, "SolverStatus") else blank.constant
        self._solved, self._sigint = int(status("OSQP_SOLVED")), int(status("OSQP_SIGINT"))

    def reset(self) -> None:
        import osqp
        from scipy import sparse

        super().reset()
        qp, size = self._program, len(self._program.nominal)
        pattern = sparse.csc_matrix(np.vstack([np.ones(qp.rows.shape), np.eye(size)]))
        self._owner = osqp.OSQP(algebra="builtin")
        # Since 1.1 OSQP also waits for the duality gap, unless it is told not to.
        newer = {"check_dualgap": False} if hasattr(self._owner.ext.OSQPSettings, "check_dualgap") else {}
        self._owner.setup(
            sparse.csc_matrix(np.triu(qp.metric)), np.zeros(size), pattern, -np.ones(len(qp.lower)),
            np.concatenate([np.full(len(qp.rows), UNBOUNDED), np.ones(size)]),
            eps_abs=TOLERANCE, eps_rel=0, max_iter=10_000, verbose=False, polishing=False,
            scaling=0,  # the rows have unit length already
            rho=0.1, alpha=1.0, check_termination=5, adaptive_rho_interval=10, **newer,
        )  # fmt: skip
        # The Python wrapper's bookkeeping takes several times as long as the solve.
        self._solver = self._owner._solver  # noqa: SLF001
        self._info, self._solution = self._solver.info, self._solver.solution  # both are live views

    def solve(self) -> Array | None:
        if len(self._history) == _LONGEST_HISTORY:
            self.reset()
        solver, qp = self._solver, self._program
        self._history.append(qp.data.tobytes())
        solver.update_data_vec(qp.linear_cost, qp.lower, None if qp.fixed_box else qp.upper)
        solver.update_data_mat(None, None, qp.stacked, None)
        solver.solve()
        status = self._info.status_val
        if self._interrupted() or status == self._sigint:
            signal.raise_signal(signal.SIGINT)
        return self._solution.x if status == self._solved else None


SOLVERS: dict[str, Any] = {"daqp": DaqpSolver, "osqp": OsqpSolver, "cvxpy": CvxpySolver}
