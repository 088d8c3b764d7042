"""`nmpc`'s own problem under acados's real-time iteration. It needs `comma-deps-acados` and a C compiler."""

from __future__ import annotations

import contextlib
import ctypes
import importlib.util
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

from controllers import Controller
from controllers.nmpc.problem import Problem
from envs.utils.types import Array

_COST_SCALE = 1e3  # HPIPM's tolerances are absolute
_FIRST_ITERATIONS = 40  # as `nmpc`, it settles its first plan
_UNBOUNDED = 1e4
_LIBRARIES = ("blasfeo", "hpipm", "qpOASES_e", "acados")  # each needs only those before it
_numbers = itertools.count()  # a process cannot load two libraries of one name


def installed() -> bool:
    return all([importlib.util.find_spec("acados"), shutil.which("cc"), shutil.which("make")])


def _formulation(problem: Problem) -> Any:
    """The same stages, cost and Gauss–Newton Hessian, with the fastest settings that we found.

    The constraints are hard: soft ones make its step three to four times as long.
    """
    from acados.acados_template import AcadosOcp

    ocp, nu = AcadosOcp(), problem.u.numel()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name = f"peer{next(_numbers)}"
    model.x, model.u, model.p, model.disc_dyn_expr = problem.start, problem.u, problem.stage, problem.end
    ocp.dims.N, ocp.parameter_values = len(problem.lengths), problem.schedule[0]

    # acados multiplies a stage's cost by its step, which is 1 here. To it, the reference is a state too.
    _, hessian = problem.quadratic_model(ca.vertcat(problem.u, problem.start))
    cost.cost_type = "EXTERNAL"
    model.cost_expr_ext_cost = _COST_SCALE * problem.cost()
    model.cost_expr_ext_cost_custom_hess = _COST_SCALE * hessian

    model.con_h_expr = margins = problem.margins()
    rows = margins.numel()
    limits.lh, limits.uh = np.zeros(rows), np.full(rows, _UNBOUNDED)
    limits.lbu, limits.ubu, limits.idxbu = -np.ones(nu), np.ones(nu), np.arange(nu)
    limits.x0 = np.zeros(problem.start.numel())

    options.tf, options.integrator_type = float(len(problem.lengths)), "DISCRETE"
    options.nlp_solver_type, options.qp_solver = "SQP_RTI", "PARTIAL_CONDENSING_HPIPM"
    options.hessian_approx, options.exact_hess_dyn, options.exact_hess_constr = "EXACT", 0, 0
    options.hpipm_mode, options.qp_solver_warm_start = "SPEED", 1
    options.ext_fun_compile_flags = "-O2"
    return ocp


@contextlib.contextmanager
def _building(folder: Path) -> Iterator[None]:
    """acados finds itself through the environment, writes to the working directory, and prints."""
    import acados

    variables = {
        "ACADOS_SOURCE_DIR": acados.DIR,
        "ACADOS_PYTHON_INTERFACE_PATH": acados.TEMPLATE_DIR,
        "TERA_PATH": acados.TERA_PATH,
    }
    for name in _LIBRARIES:
        ctypes.CDLL(str(min(Path(acados.LIB_DIR).glob(f"lib{name}.*"))))
    with mock.patch.dict(os.environ, variables), contextlib.chdir(folder), contextlib.redirect_stdout(None):
        yield


class Acados(Controller):
    """One SQP iteration a step, with HPIPM."""

    def __init__(self, problem: Problem) -> None:
        plant = problem.plant
        super().__init__(plant.scenario)
        with tempfile.TemporaryDirectory() as folder, _building(Path(folder)):
            from acados.acados_template import AcadosOcpSolver

            self._solver = AcadosOcpSolver(_formulation(problem), verbose=False)
        for k, row in enumerate(problem.schedule):
            self._solver.set(k, "p", row)
        self._horizon, self._rest = len(problem.lengths), problem.rest_input
        self._middle, self._half = plant.middle_input, plant.scales.input
        self._first = True

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._first = True
        self._solver.reset()

    def act(self, obs: Array) -> Array:
        solver = self._solver
        solver.set(0, "lbx", obs)
        solver.set(0, "ubx", obs)
        if self._first:
            self._first = False
            for k in range(self._horizon):
                solver.set(k, "u", self._rest)
                solver.set(k + 1, "x", obs)
            solver.set(0, "x", obs)
            for _ in range(_FIRST_ITERATIONS):
                solver.solve()
        self.solver_failures += solver.solve() != 0
        return self._middle + self._half * solver.get(0, "u")
