"""Gauss–Newton SQP by multiple shooting, with a line search on the cost plus priced defects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.nmpc._stagewise._lanes import (
    Indices,
    Vector,
    Vectors,
    compiled,
    entry,
    inlined,
    larger,
    load,
    store,
    total,
    zeros,
)
from controllers.nmpc._stagewise._qp import Program, active_set, interior_point
from controllers.nmpc._stagewise._stages import Stages, evaluate, linearise
from envs.symbolic.llvm import LANES

_GAP_CAUTION = 1.5  # a gap's price over its multiplier: above 1, so that closing it always pays
# A step's work is counted in Riccati factorisations, to which a linearisation adds a few.
_WARM_WORK = 24  # enough for one interior-point run; it sets the worst step of a safe episode
_UNSAFE_WORK = 36  # more, while the plan breaks a constraint or its backoff
_FIRST_WORK = 600
_LINEARISATION_WORK = 3
_LEAST_QP_WORK = 12  # an interior-point run that is cut shorter is of little use
_MOST_QP_WORK = 40
_ACTIVE_SET_TRIES = 3
_STEP_SIZES = (1.0, 0.5, 0.2, 0.05, 0.01)
_CONVERGED = 1e-2  # the share of the cost by which a full step may differ from its model
_FIRST_CONVERGED = 1e-4
_NEGLIGIBLE_COST = 1e-9
_FIRST_DAMPING = 1e-2  # of the cost, for a change of the inputs by their half range
_LEAST_DAMPING = 1e-9
_DAMPING_FACTOR = 4.0
# What `Search.status` holds: the damping, whether some constraint gave way in the last program, whether
# that was left unsolved, and the last step's work. Zeros begin afresh.
_DAMPING, _INFEASIBLE, _STUCK, LINEARISATIONS, FACTORISATIONS = range(STATUS_SIZE := 5)


class Search(NamedTuple):
    stages: Stages
    program: Program
    plan: Vectors
    trial: Vectors
    gap_prices: Vector
    successors: Indices  # the stage in which each one's middle lies a period later
    bounds: int  # how many of the first rows are input limits
    slack_price: float
    status: Vector


@inlined
def _begin(search: Search, obs: Vector, inputs: Vectors, shift: bool) -> None:
    plan, records, program, nx = search.plan, search.stages.records, search.program, search.program.system.nx
    for k in range(len(plan)):
        for i in range(inputs.shape[1]):
            plan[k, nx + i] = inputs[k, i]
        if shift:
            for i in range(nx):
                plan[k, i] = records[k, records.shape[1] - nx + i]
            for i in range(program.used[0]):
                program.multipliers[k, i] = program.multipliers[search.successors[k], i]
    for i in range(nx):
        plan[0, i] = obs[i]


@inlined
def _modelled_change(program: Program) -> float:
    """How the quadratic program expects its step to change the cost."""
    change, nz = zeros(), program.system.nz
    for k in range(len(program.z)):
        H, step = program.system.H[k], program.z[k]
        for j in range(0, nz, LANES):
            slope = 2 * load(program.q[k], j)
            for i in range(nz):
                slope = slope + step[i] * load(H[i], j)
            change = change + slope * load(step, j)
    return total(change) / 2


@inlined
def _price_gaps(program: Program, prices: Vector) -> None:
    """Each state's price for a gap, from its largest costate. That makes it free of the state's unit."""
    nx = program.system.nx
    for j in range(0, nx, LANES):
        most = zeros()
        for k in range(1, len(program.z)):
            costate = load(program.slopes[k], j)
            for i in range(nx):
                costate = costate + program.z[k, i] * load(program.system.factors[k, i], j)
            most = larger(larger(most, costate), 0 - costate)
        store(prices, j, _GAP_CAUTION * most)


@compiled
def _defects(program: Program, prices: Vector) -> tuple[float, float]:
    """The priced gaps, and the sum of the violations. What is not a number makes its sum none either."""
    priced, violation = 0.0, 0.0
    for k in range(len(program.used)):
        for i in range(program.system.nx):
            priced += prices[i] * abs(program.system.gaps[k, i])
        for i in range(program.used[k]):
            if not program.g[k, i] >= 0.0:
                violation -= program.g[k, i]
    return priced, violation


@inlined
def _find_step(search: Search, scale: float, most: int) -> tuple[int, float]:
    """Solve the quadratic program. Returns the factorisations, and the constraints' largest multiplier."""
    program, status = search.program, search.status
    solved, work = active_set(program, scale, min(_ACTIVE_SET_TRIES, most))
    if not solved and work < most:
        violation = _defects(program, search.gap_prices)[1] if status[_INFEASIBLE] or status[_STUCK] else 0.0
        solved, more = interior_point(program, scale, most - work, search.slack_price * violation)
        work += more
    multiplier = 0.0
    for k in range(len(program.used)):
        for i in range(search.bounds, program.used[k]):
            multiplier = max(multiplier, program.multipliers[k, i])
    status[_INFEASIBLE] = multiplier >= search.slack_price or (status[_INFEASIBLE] > 0 and not solved)
    status[_STUCK] = not solved and (status[_STUCK] > 0 or work >= _WARM_WORK)
    return work, multiplier


@inlined
def _line_search(
    kernel: int, search: Search, obs: Vector, price: float, before: float
) -> tuple[float, float, float, float]:
    """Take as much of the step as lowers the merit. Returns that share, the merit, cost and clearance."""
    plan, trial, program = search.plan, search.trial, search.program
    for size in _STEP_SIZES:
        for k in range(len(plan)):
            for j in range(0, plan.shape[1], LANES):
                store(trial[k], j, load(plan[k], j) + size * load(program.z[k], j))
        cost, clearance = evaluate(kernel, search.stages, program, obs, trial)
        gaps, violation = _defects(program, search.gap_prices)
        merit = cost + gaps + price * violation
        if merit <= before + _NEGLIGIBLE_COST:
            for k in range(len(plan)):
                for j in range(0, plan.shape[1], LANES):
                    store(plan[k], j, load(trial[k], j))
            return size, merit, cost, clearance
    cost, clearance = evaluate(kernel, search.stages, program, obs, plan)
    return 0.0, before, cost, clearance


@entry
def improve(
    search: Search, values: int, slopes: int, obs: Vector, inputs: Vectors,
    shift: bool, converge: bool, most_sqp: int, most_qp: int,
) -> tuple[bool, float]:  # fmt: skip
    """Better `inputs`, in place, by the two kernels. Returns whether the solver held up, and the clearance.

    With `shift`, the states start as the last plan's a period later. With `converge`, it iterates as the
    first step must. A limit of 0 is none.
    """
    stages, program, status, plan = search.stages, search.program, search.status, search.plan
    _begin(search, obs, inputs, shift)
    work, tolerance = (_FIRST_WORK, _FIRST_CONVERGED) if converge else (_WARM_WORK, _CONVERGED)
    cost, clearance = evaluate(values, stages, program, obs, plan)
    most_sqp, qp_left = most_sqp or _FIRST_WORK, most_qp or _FIRST_WORK + _UNSAFE_WORK
    status[LINEARISATIONS] = status[FACTORISATIONS] = 0
    while qp_left and status[LINEARISATIONS] < most_sqp:
        left = work + _UNSAFE_WORK * (status[_INFEASIBLE] > 0 or not clearance > 0)
        if left < _LEAST_QP_WORK:
            break
        scale = cost + _NEGLIGIBLE_COST
        linearise(slopes, stages, program, max(status[_DAMPING], _LEAST_DAMPING) * scale)
        spent, multiplier = _find_step(search, scale, min(left, qp_left, _MOST_QP_WORK))
        work, qp_left = work - _LINEARISATION_WORK - spent, qp_left - spent
        status[LINEARISATIONS] += 1
        status[FACTORISATIONS] += spent
        expected = cost + _modelled_change(program)
        if not np.isfinite(expected):
            return False, clearance
        _price_gaps(program, search.gap_prices)
        price = min(search.slack_price, 2 * multiplier + scale)
        gaps, violation = _defects(program, search.gap_prices)
        before = cost + gaps + price * violation
        size, merit, cost, clearance = _line_search(values, search, obs, price, before)
        if size < 1:
            status[_DAMPING] = max(_DAMPING_FACTOR * status[_DAMPING], _FIRST_DAMPING)
            continue
        status[_DAMPING] = max(status[_DAMPING] / _DAMPING_FACTOR, _LEAST_DAMPING)
        if clearance > 0 and abs(merit - (before if converge else expected)) <= tolerance * scale:
            break
    for k in range(len(plan)):
        for i in range(inputs.shape[1]):
            inputs[k, i] = min(max(plan[k, program.system.nx + i], -1.0), 1.0)
    return True, clearance
