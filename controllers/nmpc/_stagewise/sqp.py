"""The SQP's kernels and memory, for one problem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.nmpc._stagewise._blocks import blocks_for
from controllers.nmpc._stagewise._iteration import STATUS_SIZE, Search, improve
from controllers.nmpc._stagewise._lanes import rows_of
from controllers.nmpc._stagewise._qp import program_for
from controllers.nmpc._stagewise._riccati import system_for
from controllers.nmpc._stagewise._stages import Stages, move_on
from controllers.nmpc.problem import SLACK_PRICE, Problem
from controllers.nmpc.settings import Budget
from envs.symbolic.jacobians import CompiledJacobian
from envs.symbolic.native import Layout
from envs.utils.types import Array

_BOUND_PRICE = 1e4 * SLACK_PRICE  # an input limit never gives way to a state constraint
_CONVERGING_ITERATIONS = 8
# A first plan is stuck if its inputs hardly change, although this share of the outputs' range is missed.
_UNMOVED, _MISSED = 1e-3, 0.02
_PUSH = 0.8  # of the inputs' half range
# Numba would take longer to work out the types of the arguments than to convert them.
_improve = improve.get_overload(improve.signatures[0])


class StagewiseSQP:
    def __init__(self, problem: Problem) -> None:
        lengths, edges = problem.lengths, problem.lengths.cumsum()
        horizon, nx, nu = len(lengths), problem.state.numel(), problem.u.numel()
        margins = ca.vertcat(1 - problem.u, 1 + problem.u, problem.path_margins, problem.final_margins)
        inputs = {"start": problem.start, "u": problem.u, "schedule": problem.stage}
        values = {"end": problem.end, "cost": problem.cost(), "clearance": problem.clearance}
        values |= {"margins": margins, "next_start": problem.next_start}
        layout = Layout(**{name: value.numel() for name, value in (inputs | values).items()})
        self._values, records = layout.kernel(inputs, values), np.zeros((horizon, layout.size))

        residuals, curvatures = problem.least_squares()
        jacobian = CompiledJacobian(
            ca.vertcat(problem.end[:nx], margins, residuals),
            ca.vertcat(problem.state, problem.u),
            ca.vertcat(*inputs.values()),
            {"pulls": curvatures * residuals, "curvatures": curvatures},
        )
        self._slopes, rows = jacobian.kernel, margins.numel()
        heights = (nx, rows, residuals.numel())
        blocks = blocks_for(horizon, heights, nx + nu, jacobian.rows, jacobian.columns, jacobian.places)
        prices = np.repeat([_BOUND_PRICE, SLACK_PRICE], [2 * nu, rows - 2 * nu])
        used = np.r_[np.full(horizon - 1, rows - problem.final_margins.numel()), rows]
        successors = np.searchsorted(edges, edges - lengths / 2 + lengths[0]).clip(max=horizon - 1)
        self._search = Search(
            Stages(records, jacobian.records, layout.slices["end"].start, heights[2], lengths / edges[-1]),
            program_for(system_for(blocks, nx, nx + nu), prices, used),
            plan=rows_of(horizon, nx + nu),
            trial=rows_of(horizon, nx + nu),
            gap_prices=rows_of(nx),
            successors=successors.astype(np.uint32),
            bounds=2 * nu,
            slack_price=SLACK_PRICE,
            status=np.zeros(STATUS_SIZE),
        )
        self._schedule, self._first_schedule = layout.view(records, "schedule"), problem.schedule
        self._costs, self._clearances = (layout.view(records, name)[:, 0] for name in ("cost", "clearance"))
        self._worth_moving = _MISSED if problem.settings.cost == "norm" else _MISSED**2
        self._dt, self._nx = problem.plant.scenario.dt, nx
        self.reset()

    def reset(self) -> None:
        self._first, self._moved = True, False
        self._schedule[:] = self._first_schedule
        self._forget()

    def retime(self, schedule: Array, elapsed: float) -> None:
        stages, program, plan = self._search[:3]
        move_on(stages, program, schedule, elapsed, self._dt, plan, program.multipliers.copy())
        self._schedule[:], self._moved = schedule, True

    def clearances(self) -> Array:
        return self._clearances

    def _forget(self) -> None:
        """All that a solve leaves behind, since one that broke down leaves NaN where zeros are expected."""
        search, self._cold = self._search, True
        program = search.program
        for values in (search.status, search.plan, program.multipliers, program.z, program.new_z):
            values[:] = 0.0
        program.work[:, 1:] = 0.0

    def solve(self, obs: Array, inputs: Array, budget: Budget) -> float | None:
        if not self._first or budget.sqp or budget.qp:
            return self._iterate(obs, inputs, budget)
        resting = inputs.copy()
        clearance = self._iterate(obs, inputs, budget)
        if np.abs(inputs - resting).max() < _UNMOVED and self._costs.sum() > self._worth_moving:
            return self._shaken(obs, inputs, resting)
        return clearance

    def _shaken(self, obs: Array, inputs: Array, resting: Array) -> float | None:
        """The best first plan from several guesses, for a plant that has no slope until it moves."""

        def attempt(push: Array) -> float | None:
            self.reset()
            inputs[:] = (resting + push).clip(-1, 1)
            if push.any():
                self._simulate(obs, inputs)
            return self._iterate(obs, inputs, Budget(0, 0))

        def merit(push: Array) -> tuple[bool, float]:
            clearance = attempt(push)
            return (True, np.inf) if clearance is None else (not clearance > 0, self._costs.sum())

        same, alternate = np.ones(inputs.shape[1]), (-1.0) ** np.arange(inputs.shape[1])
        return attempt(min(_PUSH * np.array([0 * same, same, -same, alternate, -alternate]), key=merit))

    def _simulate(self, obs: Array, inputs: Array) -> None:
        """Begin the next solve from the states to which `inputs` lead."""
        stages, _, plan = self._search[:3]
        for record, stage, u in zip(stages.records, plan, inputs, strict=True):
            stage[: self._nx], record[: len(obs) + len(u)] = obs[: self._nx], np.r_[obs, u]
            self._values.bind(record)()
            obs = record[stages.end : stages.end + len(obs)]
        self._cold, self._moved = False, True

    def _iterate(self, obs: Array, inputs: Array, budget: Budget) -> float | None:
        if self._cold:  # the first plan stands still, where a simulation might fall over
            self._search.plan[:, : self._nx] = obs[: self._nx]
        shift, converge = not (self._cold or self._moved), self._first or budget.converge
        most = budget.sqp or (_CONVERGING_ITERATIONS if budget.converge and not self._first else 0)
        self._first = self._cold = self._moved = False
        kernels = self._values.address, self._slopes.address
        held_up, clearance = _improve(self._search, *kernels, obs, inputs, shift, converge, most, budget.qp)
        if held_up:
            return clearance
        self._forget()
        return None
