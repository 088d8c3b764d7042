"""The same problem for IPOPT, by multiple shooting, with exact second derivatives."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.nmpc.problem import SCHEDULE_COLUMNS, SLACK_PRICE, Problem
from controllers.nmpc.settings import Budget
from envs.utils.interrupts import watching_for_ctrl_c
from envs.utils.types import Array

# The costs are small numbers, and IPOPT's tolerances are absolute.
_COST_SCALE = 1e3
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-6,
        "max_iter": 500,
        "nlp_scaling_method": "none",
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-6,
        "warm_start_mult_bound_push": 1e-6,
        "mu_init": 1e-4,
    },
}


class Ipopt:
    def __init__(self, problem: Problem) -> None:
        horizon, nx, nu = len(problem.lengths), problem.state.numel(), problem.u.numel()
        scale = np.concatenate([problem.plant.scales.state, np.ones(len(problem.limited))])
        stage = ca.Function(
            "stage",
            [problem.start, problem.u, problem.stage],
            [problem.end, problem.cost(), problem.path_margins, problem.final_margins, problem.clearance],
        )
        plan, slack = ca.SX.sym("plan", nu, horizon), ca.SX.sym("slack", horizon)
        states = ca.SX.sym("states", nx, horizon)
        schedule = ca.SX.sym("schedule", SCHEDULE_COLUMNS, horizon)
        given, self._first_schedule = ca.veccat(problem.start, schedule), problem.schedule
        obs = simulated = problem.start
        cost, gaps, margins, path, clearances = SLACK_PRICE * ca.sum1(slack + slack**2 / 2), [], [], [], []
        for k in range(horizon):
            last = k == horizon - 1
            row = ca.vertcat(schedule[0, k], last, schedule[2:, k])
            end, stage_cost, on_path, final, _ = stage(obs, plan[:, k], row)
            cost += stage_cost
            gaps.append(end[:nx] / scale - states[:, k])
            margins.append((ca.vertcat(on_path, final) if last else on_path) + slack[k])
            obs = ca.vertcat(states[:, k] * scale, end[nx:])
            simulated, *_, least = stage(simulated, plan[:, k], row)
            path.append(simulated[:nx] / scale)
            clearances.append(least)
        self._simulate = ca.Function("simulate", [given, ca.vec(plan)], [ca.vcat(path), ca.vcat(clearances)])
        constraints = ca.vertcat(*gaps, *margins)
        nlp = {
            "x": ca.veccat(plan, slack, states),
            "p": given,
            "f": _COST_SCALE * cost,
            "g": constraints,
        }
        self._solver = ca.nlpsol("nmpc", "ipopt", nlp, _OPTIONS)
        self._slack = np.zeros(horizon)
        sizes = (plan.numel(), horizon, states.numel())
        self._bounds = {
            "lbx": ca.DM(np.repeat([-1, 0, -np.inf], sizes)),
            "ubx": ca.DM(np.repeat([1, np.inf, np.inf], sizes)),
            "lbg": 0,
            "ubg": ca.DM(np.repeat([0, np.inf], [states.numel(), constraints.numel() - states.numel()])),
        }
        self.reset()

    def reset(self) -> None:
        self._multipliers: dict[str, ca.DM] = {}
        self._schedule = self._first_schedule

    def retime(self, schedule: Array, elapsed: float) -> None:
        self._schedule = schedule

    def solve(self, start: Array, inputs: Array, budget: Budget) -> float | None:
        """It converges, on any budget."""
        given, plan = np.concatenate([start, self._schedule.ravel()]), inputs.ravel()
        guess = np.concatenate([plan, self._slack, self._simulate(given, plan)[0].full().ravel()])
        with watching_for_ctrl_c():  # IPOPT would report it as a failed solve
            found = self._solver(x0=guess, p=given, **self._bounds, **self._multipliers)
        plan = found["x"].full().ravel()[: len(plan)]
        if not (self._solver.stats()["success"] and np.isfinite(plan).all()):
            self._multipliers = {}
            return None
        self._multipliers = {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        inputs[:] = plan.reshape(inputs.shape).clip(-1, 1)
        self._clearances = self._simulate(given, plan)[1].full().ravel()
        return float(self._clearances.min())

    def clearances(self) -> Array:
        return self._clearances
