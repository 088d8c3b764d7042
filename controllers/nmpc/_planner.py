"""The receding-horizon loop for one choice of settings."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from controllers.base import Controller
from controllers.nmpc.problem import Problem
from controllers.plant.prediction import DelayLine
from envs.utils.types import Array

SOLVERS = ("sqp", "condensed", "riccati", "ipopt")
MAX_CONDENSED = 2000  # inputs in a plan


class Solver(Protocol):
    def reset(self) -> None: ...

    def solve(self, start: Array, inputs: Array, /) -> tuple[Array, float] | None:
        """Better inputs and their clearance, or None if the solver broke down."""


def _solver(name: str, problem: Problem) -> Solver:
    # Imported here, because the first import compiles.
    if name == "ipopt":
        from controllers.nmpc._ipopt import Ipopt

        return Ipopt(problem)
    if name == "riccati":
        from controllers.nmpc._stagewise.sqp import StagewiseSQP

        return StagewiseSQP(problem)
    if len(problem.lengths) * problem.u.numel() > MAX_CONDENSED:
        raise ValueError(f"with solver=condensed, the horizon may hold {MAX_CONDENSED:,} inputs in all")
    from controllers.nmpc._sqp import CondensedSQP

    return CondensedSQP(problem)


def shift_matrix(lengths: Array) -> Array:
    """Averages a plan over stages that begin one period later; its last input carries on."""
    edges = np.concatenate([[0.0], np.cumsum(lengths)])
    later = edges + lengths[0]
    edges[-1] = np.inf
    overlap = np.minimum(later[1:, None], edges[1:]) - np.maximum(later[:-1, None], edges[:-1])
    return overlap.clip(0) / lengths[:, None]


class Planner(Controller):
    def __init__(self, problem: Problem) -> None:
        plant = problem.plant
        super().__init__(plant.scenario)
        self._solver = _solver(problem.settings.solver, problem)
        self._shift = shift_matrix(problem.lengths)
        self._first_plan = np.tile(problem.rest_input, (len(problem.lengths), 1))
        self._middle, self._half, self._limited = plant.middle_input, plant.scales.input, problem.limited
        self._start = np.zeros(problem.start.numel())
        self._delay = DelayLine(plant)
        Planner.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._plan = self._first_plan
        self._previous: Array | None = None
        self._solver.reset()
        self._delay.reset()

    def act(self, obs: Array) -> Array:
        self._begin_at(self.check_observation(obs))
        self._plan = self._shift @ self._plan
        found = self._solver.solve(self._start, self._plan.ravel())
        if found is not None:
            self._plan = found[0].reshape(self._plan.shape).clip(-1, 1)
        self.solver_failures += found is None or not found[1] > 0
        u = self._middle + self._half * self._plan[0]
        if self._previous is not None:
            u = self.scenario.limit_input(u, self._previous)
            self._previous = u.copy()
        self._delay.send(u)
        return u

    def _begin_at(self, obs: Array) -> None:
        ahead, nx = self._delay.ahead(obs), self.scenario.nx
        if not len(self._limited):
            self._start[...] = ahead
            return
        if self._previous is None:
            self._previous = self.scenario.idle_input(obs[:nx])
        previous = (self._previous - self._middle) / self._half
        np.concatenate([ahead[:nx], previous[self._limited], ahead[nx:]], out=self._start)
