"""The barrier conditions, and the step that enforces them."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers._projection import project
from controllers.base import Controller, Range, Unsupported
from controllers.cbf_qp._solvers import CvxpySolver, OsqpSolver
from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from controllers.plant.prediction import DelayLine
from envs import Scenario
from envs.scenarios import published_name
from envs.symbolic.native import Compiled
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array, Expression

_PAPER_ROBOTS = {"bandwidth": 1.0, "alpha": 2.0, "backoff": 0.0}
_FAR = 1e3  # in input ranges: a bound that is further off than this says nothing more


def _defaults(plant: Plant) -> dict[str, float]:
    scenario = plant.scenario
    if published_name(scenario) == "two-robots":
        return _PAPER_ROBOTS
    sampled = 0.5 / scenario.dt
    return {
        "bandwidth": min(3 / plant.timing.response_time, sampled),
        "alpha": min(5 / plant.timing.response_time, sampled),
        "backoff": 2e-3,
    }


class CBFQP(Controller):
    """The input nearest to a nominal one for which (d/dt + alpha)ʳ (s − backoff) ≥ 0 for each constraint s.

    r is the constraint's relative degree. The nominal input gives the error a repeated pole at
    −`bandwidth`; where the plant cannot be feedback-linearised it is SDRE's. `nominal` overrides it
    with a function of `(x, v)`. When the QP has no solution, the step
    counts in `solver_failures` and gives the input that violates the conditions least.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        alpha: Any = None,
        bandwidth: float | None = None,
        backoff: float | None = None,
        nominal: Any = None,
        solver: str = "osqp",
    ) -> None:
        super().__init__(scenario)
        checks.choice("solver", solver, ("osqp", "cvxpy"))
        plant = Plant(scenario)
        plant.affine.require("CBF-QP")
        defaults = _defaults(plant)
        rates = checks.per_item(
            "alpha", defaults["alpha"] if alpha is None else alpha, len(plant.limit_names)
        )
        bandwidth = checks.positive("bandwidth", defaults["bandwidth"] if bandwidth is None else bandwidth)
        backoff = checks.positive(
            "backoff", defaults["backoff"] if backoff is None else backoff, or_zero=True
        )
        if not rates.all():
            raise ValueError("alpha must be positive")

        self._middle, self._half = plant.middle_input, plant.scales.input
        self._metric = plant.timing.input_metric
        self._tracker: Controller | None = None
        given = ca.SX.sym("given", scenario.nu)
        if nominal is not None:
            wanted = trace_vector("nominal", nominal, plant.x, plant.v, size=scenario.nu)
        else:
            wanted = linearising_input(plant, plant.error, lambda order: repeated_pole(bandwidth, order))
        if wanted is None:
            self._tracker, wanted = _riccati_tracker(plant, bandwidth / defaults["bandwidth"]), given

        rows, lower = _conditions(plant, rates, backoff)
        wanted = (wanted - self._middle) / self._half
        self._qp = Compiled(
            {"obs": plant.obs, "given": given},
            {
                "finite": ca.norm_1(ca.vertcat(wanted, ca.vec(rows), lower)) < np.inf,
                "nominal": wanted,
                "rows": rows,
                "linear_cost": -ca.DM(self._metric) @ wanted,
                "stacked": ca.vertcat(*(ca.vertcat(rows[:, j], 1) for j in range(scenario.nu))),
                "lower": ca.vertcat(lower, -ca.DM.ones(scenario.nu)),
            },
        )
        self._obs, self._given = self._qp.inputs
        self._finite, self._nominal, slopes, linear_cost, stacked, bounds = self._qp.outputs
        self._rows, self._lower = slopes.reshape(-1, scenario.nu), bounds[: -scenario.nu]
        self._solver: OsqpSolver | CvxpySolver = (
            OsqpSolver(self._metric, linear_cost, stacked, bounds)
            if solver == "osqp"
            else CvxpySolver(self._metric, self._nominal, self._rows, self._lower)
        )
        self._delay = DelayLine(plant)
        self._at_rest = plant.equilibria.trim(scenario.x0)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._solver.reset()
        self._delay.reset()
        if self._tracker is not None:
            self._tracker.reset(seed)

    def act(self, obs: Array) -> Array:
        self._obs[...] = self._delay.ahead(obs)
        failed = False
        if self._tracker is not None:
            self._tracker.solver_failures = 0
            self._given[...] = self._tracker.act(self._obs)
            failed = bool(self._tracker.solver_failures)
        self._qp.run()
        scaled = self._solver.solve() if self._finite[0] else None
        if scaled is None:
            failed, scaled = True, self._least_violating()
        self.solver_failures += failed
        u = self._middle + self._half * scaled
        self._delay.send(u)
        return u

    def _least_violating(self) -> Array:
        scaled = project(self._nominal, self._metric, self._rows, self._lower) if self._finite[0] else None
        return (self._at_rest - self._middle) / self._half if scaled is None else scaled

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        defaults, fastest = _defaults(Plant(scenario)), 1 / scenario.dt
        return {
            "bandwidth": Range(defaults["bandwidth"] / 3, fastest, log=True),
            "alpha": Range(defaults["alpha"] / 3, fastest, log=True),
            "backoff": Range(1e-4, 3e-2, log=True),
        }


def _riccati_tracker(plant: Plant, speed_up: float) -> Controller:
    """SDRE, not softened for the input limits, which the QP keeps."""
    from controllers.ssdre import SDRE
    from controllers.ssdre.design import Design
    from controllers.ssdre.published import with_defaults

    scale = Design(plant, with_defaults(plant.scenario, q_z=0.0, q_scale=1.0)).period_scale
    # A double integrator's bandwidth grows with the fourth root of its error weight.
    return SDRE(plant.scenario, q_scale=scale * speed_up**4)


def _conditions(plant: Plant, rates: Array, backoff: float) -> tuple[Expression, Expression]:
    """The barrier conditions as rows·u ≥ lower, with unit rows and u scaled to ±1."""
    nu, half = plant.scenario.nu, plant.scales.input
    allowances = backoff + plant.noise_allowance(plant.x)
    # One row that always holds, so that a scenario without constraints needs no case of its own.
    rows, lower = ([], []) if plant.limit_names else ([ca.SX(1, nu)], [-1])
    for i, (name, margin) in enumerate(
        zip(plant.limit_names, ca.vertsplit(plant.limits(plant.x)), strict=True)
    ):
        chain = plant.affine.derivatives(margin)
        if chain is None:
            raise Unsupported(f"no input acts on constraint {name!r}, so it has no relative degree")
        chain[0] = chain[0] - allowances[i]
        condition = ca.dot(ca.DM(repeated_pole(rates[i], len(chain) - 1)), ca.vertcat(*chain))
        row = ca.jacobian(condition, plant.u) @ ca.diag(half)
        at_middle = ca.substitute(condition, plant.u, ca.SX(plant.middle_input))
        length = ca.fmax(ca.norm_2(row), ca.fabs(at_middle) / _FAR + 1e-300)
        rows.append(row / length)
        lower.append(-at_middle / length)
    return ca.densify(ca.vertcat(*rows)), ca.vertcat(*lower)
