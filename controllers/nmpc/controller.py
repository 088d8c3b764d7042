"""The receding-horizon loop, and its defaults."""

from __future__ import annotations

from typing import Any

import numpy as np

from controllers.base import Controller, Range
from controllers.nmpc.problem import Problem, Settings
from controllers.plant.analysis import Plant
from controllers.plant.prediction import DelayLine
from envs import Scenario
from envs.scenarios import published_name
from envs.utils import checks
from envs.utils.types import Array

MAX_HORIZON = 500
MAX_VARIABLES = 2000

_DESIGNS: dict[str, dict[str, Any]] = {
    "mechanical": {"horizon": 6, "lookahead": 0.0},  # the paper's six periods
    "two-robots": {"lookahead": 1.0},  # stages of a longer plan can step over the other robot
}


def settings_for(plant: Plant, **given: Any) -> Settings:
    scenario, response = plant.scenario, plant.timing.response_time
    values: dict[str, Any] = {"horizon": 12, "lookahead": 1.5 * response, "cost": "quadratic", "effort": 1e-5}
    values |= {"terminal": response / 2, "lead": response / 4, "smoothing": 3e-3, "backoff": 2e-3}
    values |= _DESIGNS.get(published_name(scenario) or "", {})
    values |= {name: value for name, value in given.items() if value is not None}
    longest = min(MAX_HORIZON, MAX_VARIABLES // scenario.nu)
    settings = Settings(
        horizon=checks.integer("horizon", values["horizon"], 1, longest),
        cost=checks.choice("cost", values["cost"], ("quadratic", "norm")),
        **{name: checks.positive(name, values[name]) for name in ("effort", "smoothing")},
        **{
            name: checks.positive(name, values[name], or_zero=True)
            for name in ("lookahead", "terminal", "lead", "backoff")
        },
    )
    if settings.lookahead > 1e4 * scenario.dt:
        raise ValueError(f"lookahead must be at most 10,000 periods ({1e4 * scenario.dt:g} s)")
    return settings


def _shift_matrix(lengths: Array) -> Array:
    """Averages a plan over stages that begin one period later; its last input carries on."""
    edges = np.concatenate([[0.0], np.cumsum(lengths)])
    later = edges + lengths[0]
    edges[-1] = np.inf
    overlap = np.minimum(later[1:, None], edges[1:]) - np.maximum(later[:-1, None], edges[:-1])
    return overlap.clip(0) / lengths[:, None]


class NMPC(Controller):
    """Plans `horizon` inputs that span `lookahead` seconds, under the state and input constraints.

    docs/methods.md states the problem and the defaults. A step counts in `solver_failures` when the
    solver breaks down, which gives the previous plan's input, or when no safe plan is found, which
    gives that of the least unsafe plan.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        horizon: int | None = None,
        lookahead: float | None = None,
        cost: str | None = None,
        effort: float | None = None,
        terminal: float | None = None,
        lead: float | None = None,
        smoothing: float | None = None,
        backoff: float | None = None,
        solver: str = "sqp",
    ) -> None:
        super().__init__(scenario)
        checks.choice("solver", solver, ("sqp", "ipopt"))
        plant = Plant(scenario)
        settings = settings_for(
            plant, horizon=horizon, lookahead=lookahead, cost=cost, effort=effort,
            terminal=terminal, lead=lead, smoothing=smoothing, backoff=backoff,
        )  # fmt: skip
        problem = Problem(plant, settings)
        if solver == "sqp":
            from controllers.nmpc._sqp import SQP

            self._solver: Any = SQP(problem)
        else:
            from controllers.nmpc._ipopt import Ipopt

            self._solver = Ipopt(problem)
        self._shift = _shift_matrix(problem.lengths)
        self._first_plan = np.tile(problem.rest_input, (settings.horizon, 1))
        self._middle, self._half = plant.middle_input, plant.scales.input
        self._obs = np.zeros(scenario.nx + scenario.nv)
        self._delay = DelayLine(plant)
        NMPC.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._plan = self._first_plan
        self._solver.reset()
        self._delay.reset()

    def act(self, obs: Array) -> Array:
        self._obs[...] = self._delay.ahead(obs)
        self._plan = self._shift @ self._plan
        found = self._solver.solve(self._obs, self._plan.ravel())
        if found is not None:
            self._plan = found[0].reshape(self._plan.shape).clip(-1, 1)
        self.solver_failures += found is None or not found[1] > 0
        u = self._middle + self._half * self._plan[0]
        self._delay.send(u)
        return u

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        response = Plant(scenario).timing.response_time
        return {
            "horizon": Range(6, 20),
            "lookahead": Range(response / 3, response * 4, log=True),
            "cost": ["quadratic", "norm"],
            "effort": Range(1e-6, 1e-2, log=True),
            "terminal": Range(response / 30, response * 3, log=True),
            "lead": Range(response / 30, response, log=True),
            "backoff": Range(1e-4, 1e-2, log=True),
        }
