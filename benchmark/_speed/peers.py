"""Other libraries on the same problems. Each is optional (extra `peers`)."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from controllers import Controller
from controllers.nmpc.controller import design
from controllers.nmpc.problem import SCHEDULE_COLUMNS, SLACK_PRICE
from controllers.plant.analysis import Plant
from envs import Scenario
from envs.utils.types import Array


def slicot_care() -> Callable[..., Any] | None:
    if not all(map(importlib.util.find_spec, ("control", "slycot"))):
        return None
    import control

    return functools.partial(control.care, method="slycot")


def has_do_mpc() -> bool:
    return importlib.util.find_spec("do_mpc") is not None


class DoMpc(Controller):
    """`nmpc`'s own stages, cost and soft constraints, stated in do-mpc and solved by its IPOPT."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        import do_mpc

        plant = Plant(scenario)
        problem, _ = design(plant, {})
        stage = ca.Function(
            "stage",
            [problem.start, problem.u, problem.stage],
            [problem.end, problem.cost(), problem.margins()],
        )
        model = do_mpc.model.Model("discrete", "SX")
        model.set_variable("_x", "obs", (problem.start.numel(), 1))
        model.set_variable("_u", "u", (scenario.nu, 1))
        model.set_variable("_tvp", "stage", (SCHEDULE_COLUMNS, 1))

        def terms() -> Any:
            return stage(model.x["obs"], model.u["u"], model.tvp["stage"])

        model.set_rhs("obs", terms()[0])
        model.setup()
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = len(problem.lengths), scenario.dt
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.supress_ipopt_output()
        scale = 1e3  # IPOPT's tolerances are absolute
        mpc.set_objective(lterm=scale * terms()[1], mterm=ca.DM(0))
        mpc.set_rterm(u=0.0)
        mpc.set_nl_cons(
            "margins", -terms()[2], ub=0, soft_constraint=True, penalty_term_cons=scale * SLACK_PRICE
        )
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1.0, 1.0
        schedule = mpc.get_tvp_template()
        for k, row in enumerate(problem.schedule):
            schedule["_tvp", k, "stage"] = row
        mpc.set_tvp_fun(lambda time: schedule)
        mpc.setup()
        mpc.x0, mpc.u0 = np.concatenate([scenario.x0, scenario.v0]), problem.rest_input
        mpc.set_initial_guess()
        self._middle, self._half = plant.middle_input, plant.scales.input

    def act(self, obs: Array) -> Array:
        u = self._mpc.make_step(obs[:, None]).ravel()
        self.solver_failures += not self._mpc.solver_stats["success"]
        return self._middle + self._half * u
