"""Gauss–Newton SQP by multiple shooting, with a line search on the cost plus priced defects.

A plan holds each stage's start as well as its input, and compiled loops run over its stages.
A stage's kernels work on one row of `records`, laid out as
[start, u, schedule | end, cost, clearance, margins, next_start |
dynamics, slopes, fit, residuals, curvatures].
`start` and `end` are [x; v]. `dynamics`, `slopes` and `fit` are the derivatives in z = [x; u] of the end,
the margins and the residuals.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers._jit import jit, run_kernel
from controllers.nmpc._stagewise import _qp
from controllers.nmpc._stagewise._riccati import MATRICES, VECTORS
from controllers.nmpc.problem import SLACK_PRICE, Problem
from controllers.nmpc.settings import Budget
from envs.utils.types import Array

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
_BOUND_PRICE = 1e4 * SLACK_PRICE  # an input limit never gives way to a state constraint
_FIRST_DAMPING = 1e-2  # of the cost, for a change of the inputs by their half range
_LEAST_DAMPING = 1e-9
_DAMPING_FACTOR = 4.0
_NEARLY_ALL = 0.9  # of a stage: a point any nearer to its end says little of a bend


@jit(f"UniTuple(f8, 2)(i8, {VECTORS}, i8, f8[::1], {VECTORS}, {VECTORS}, {VECTORS})")
def evaluate(
    kernel: int, records: Array, end: int, obs: Array, plan: Array, gaps: Array, margins: Array
) -> tuple[float, float]:
    """Fill in the gaps between stages, and the margins. Returns the cost and the clearance."""
    horizon, nz = plan.shape
    nx, size = gaps.shape[1], len(obs)
    cost, clearance = 0.0, np.inf
    for k in range(horizon):
        for i in range(nx):
            records[k, i] = plan[k, i]
        for i in range(nx, size):
            records[k, i] = records[k - 1, end + i] if k else obs[i]
        for i in range(nz - nx):
            records[k, size + i] = plan[k, nx + i]
        run_kernel(kernel, records[k])
        for i in range(nx):
            gaps[k, i] = records[k, end + i] - plan[k + 1, i] if k < horizon - 1 else 0.0
        cost += records[k, end + size]
        clearance = min(clearance, records[k, end + size + 1])
        for i in range(margins.shape[1]):
            margins[k, i] = records[k, end + size + 2 + i]
    return cost, clearance


@jit(f"void(i8, {VECTORS}, i8, i8, f8[::1], {MATRICES}, {MATRICES}, {MATRICES}, {VECTORS})")
def linearise(
    kernel: int, records: Array, offset: int, residuals: int, damping: Array,
    H: Array, F: Array, G: Array, q: Array,
) -> None:  # fmt: skip
    """The quadratic program at the plan that was last evaluated, with `damping` on each stage's input."""
    horizon, nx, nz = F.shape
    slopes = offset + nx * nz
    fit = slopes + G.shape[1] * nz
    values = fit + residuals * nz
    plain, weighted = np.empty((residuals, nz)), np.empty((residuals, nz))
    for k in range(horizon):
        record = records[k]
        run_kernel(kernel, record)
        for i in range(nx):
            row = record[offset + i * nz :]
            for j in range(nz):
                F[k, i, j] = row[j]
        for i in range(G.shape[1]):
            row = record[slopes + i * nz :]
            for j in range(nz):
                G[k, i, j] = row[j]
        for j in range(nz):
            q[k, j] = 0.0
        for i in range(residuals):
            row, residual, curvature = (
                record[fit + i * nz :],
                record[values + i],
                record[values + residuals + i],
            )
            for j in range(nz):
                plain[i, j], weighted[i, j] = row[j], curvature * row[j]
                q[k, j] += residual * curvature * row[j]
        np.dot(plain.T, weighted, H[k])
        for j in range(nx, nz):
            H[k, j, j] += damping[k]


@jit(f"f8({MATRICES}, {VECTORS}, {VECTORS})")
def modelled_change(H: Array, q: Array, step: Array) -> float:
    """How the quadratic program expects `step` to change the cost."""
    change = 0.0
    for k in range(len(step)):
        for i in range(step.shape[1]):
            slope = 2 * q[k, i]
            for j in range(step.shape[1]):
                slope += H[k, i, j] * step[k, j]
            change += slope * step[k, i] / 2
    return change


@jit(f"void({MATRICES}, {VECTORS}, {VECTORS}, f8[::1])")
def price_gaps(factors: Array, slopes: Array, step: Array, prices: Array) -> None:
    """Each state's price for a gap, from its largest costate. That makes it free of the state's unit."""
    nx = len(prices)
    for i in range(nx):
        prices[i] = 0.0
    for k in range(1, len(step)):
        for i in range(nx):
            costate = slopes[k, i]
            for j in range(nx):
                costate += factors[k, i, j] * step[k, j]
            prices[i] = max(prices[i], _GAP_CAUTION * abs(costate))


@jit(f"UniTuple(f8, 2)({VECTORS}, f8[::1], {VECTORS}, i8[::1])")
def defects(gaps: Array, prices: Array, margins: Array, used: Array) -> tuple[float, float]:
    """The priced gaps, and the sum of the violations. What is not a number makes its sum none either."""
    priced, violation = 0.0, 0.0
    for k in range(len(gaps)):
        for i in range(len(prices)):
            priced += prices[i] * abs(gaps[k, i])
        for i in range(used[k]):
            if not margins[k, i] >= 0.0:
                violation -= margins[k, i]
    return priced, violation


@jit(f"void(f8[:, :], f8[:, :], f8, f8, f8[:, :], f8[:, :], {VECTORS}, {VECTORS}, i8)")
def move_on(
    old: Array, new: Array, elapsed: float, dt: float, next_starts: Array, ends: Array,
    plan: Array, multipliers: Array, shared: int,
) -> None:  # fmt: skip
    """Carry the states and multipliers of the schedule `old` over to `new`, which begins `elapsed` later.

    Within a stage, a state follows the parabola through its start, its value a period on, and its end.
    """
    horizon, nx = next_starts.shape
    starts, before = plan.copy(), multipliers.copy()
    time, j, begins = elapsed, 0, 0.0
    for k in range(horizon):
        while j < horizon - 1 and time >= begins + old[j, 0]:
            begins, j = begins + old[j, 0], j + 1
        share, known = min(max((time - begins) / old[j, 0], 0.0), 1.0), dt / old[j, 0]
        bend = share * (1 - share) / (known * (1 - known)) if known < _NEARLY_ALL else 0.0
        for i in range(nx):
            chord = ends[j, i] - starts[j, i]
            plan[k, i] = (
                starts[j, i] + share * chord + bend * (next_starts[j, i] - starts[j, i] - known * chord)
            )
        while j < horizon - 1 and time + new[k, 0] / 2 > begins + old[j, 0]:
            begins, j = begins + old[j, 0], j + 1
        for i in range(shared):
            multipliers[k, i] = before[j, i]
        time += new[k, 0]


class StagewiseSQP:
    def __init__(self, problem: Problem) -> None:
        horizon, nx, nu = len(problem.lengths), problem.state.numel(), problem.u.numel()
        z = ca.vertcat(problem.state, problem.u)
        margins = ca.vertcat(1 - problem.u, 1 + problem.u, problem.path_margins, problem.final_margins)
        residuals, curvatures = problem.least_squares()
        values = {"margins": margins, "next_start": problem.next_start}
        jacobian = ca.jacobian(ca.vertcat(problem.end[:nx], margins, residuals), z)
        derivatives = {"jacobian": jacobian, "residuals": residuals, "curvatures": curvatures}
        layout, self._records, self._evaluate, self._linearise = problem.compiled(values, derivatives)
        self._end, self._jacobian = (layout.slices[name].start for name in ("end", "jacobian"))
        self._next_starts = layout.view(self._records, "next_start")
        self._ends, self._schedule = (layout.view(self._records, name) for name in ("end", "schedule"))
        self._first_schedule, self._dt = problem.schedule, problem.plant.scenario.dt
        self._residuals, self._nx = residuals.numel(), nx

        nz, rows = nx + nu, margins.numel()
        self._H, self._F, self._G, self._factors = (np.zeros((horizon, n, nz)) for n in (nz, nx, rows, nz))
        self._q, self._plan, self._step, self._slopes = (np.zeros((horizon, nz)) for _ in range(4))
        self._gaps, self._gap_prices = np.zeros((horizon, nx)), np.zeros(nx)
        self._margins, self._multipliers = np.zeros((horizon, rows)), np.zeros((horizon, rows))
        self._prices = np.repeat([_BOUND_PRICE, SLACK_PRICE], [2 * nu, rows - 2 * nu])
        self._used = np.full(horizon, rows - problem.final_margins.numel(), dtype=np.int64)
        self._used[-1] = rows
        self._bounds = 2 * nu

        lengths, edges = problem.lengths, problem.lengths.cumsum()
        self._shares = lengths / edges[-1]
        self._successor = np.searchsorted(edges, edges - lengths / 2 + lengths[0]).clip(max=horizon - 1)
        self.reset()

    def reset(self) -> None:
        self._first, self._moved = True, False
        self._schedule[:] = self._first_schedule
        self._forget()

    def retime(self, schedule: Array, elapsed: float) -> None:
        last = (self._next_starts, self._ends, self._plan, self._multipliers, self._used[0])
        move_on(self._schedule, schedule, elapsed, self._dt, *last)
        self._schedule[:], self._moved = schedule, True

    def _forget(self) -> None:
        self._cold, self._damping = True, _LEAST_DAMPING
        # Whether some constraint gave way in the last program, and whether that was left unsolved.
        self._infeasible = self._stuck = False
        self._multipliers[:] = 0.0

    def solve(self, obs: Array, inputs: Array, budget: Budget) -> tuple[Array, float] | None:
        """Better inputs and their clearance, or None if the solver broke down."""
        self._start_from(obs, inputs, self._cold)
        first, self._first, self._cold = self._first, False, False
        work, tolerance = (_FIRST_WORK, _FIRST_CONVERGED) if first else (_WARM_WORK, _CONVERGED)
        cost, clearance = self._measure(obs, self._plan)
        sqp_left, qp_left = budget.sqp or _FIRST_WORK, budget.qp or _FIRST_WORK + _UNSAFE_WORK
        while (left := work + _UNSAFE_WORK * (self._infeasible or not clearance > 0)) >= _LEAST_QP_WORK:
            if not (sqp_left and qp_left):
                break
            scale = cost + _NEGLIGIBLE_COST
            spent = self._find_step(scale, min(left, qp_left, _MOST_QP_WORK))
            work, sqp_left, qp_left = work - _LINEARISATION_WORK - spent, sqp_left - 1, qp_left - spent
            expected = cost + modelled_change(self._H, self._q, self._step)
            if not np.isfinite(expected):
                self._forget()
                return None
            price_gaps(self._factors, self._slopes, self._step, self._gap_prices)
            price = min(SLACK_PRICE, 2 * self._multipliers[:, self._bounds :].max(initial=0.0) + scale)
            before = self._merit(cost, price)
            for size in _STEP_SIZES:
                trial = self._plan + size * self._step
                cost, clearance = self._measure(obs, trial)
                merit = self._merit(cost, price)
                if merit <= before + _NEGLIGIBLE_COST:
                    self._plan = trial
                    break
            else:
                cost, clearance = self._measure(obs, self._plan)
                size = 0
            if size < 1:
                self._damping = max(_DAMPING_FACTOR * self._damping, _FIRST_DAMPING)
                continue
            self._damping = max(self._damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            if clearance > 0 and abs(merit - (before if first else expected)) <= tolerance * scale:
                break
        return self._plan[:, self._nx :].ravel(), clearance

    def _start_from(self, obs: Array, inputs: Array, cold: bool) -> None:
        """The last plan, a period later. The first one stands still, where a simulation might fall over."""
        states = self._plan[:, : self._nx]
        if cold:
            states[:] = obs[: self._nx]
        elif not self._moved:
            states[:] = self._next_starts
            shared = self._used[0]
            self._multipliers[:, :shared] = self._multipliers[self._successor, :shared]
        states[0], self._moved = obs[: self._nx], False
        self._plan[:, self._nx :] = inputs.reshape(len(states), -1)

    def _measure(self, obs: Array, plan: Array) -> tuple[float, float]:
        kernel = self._evaluate.address
        return evaluate(kernel, self._records, self._end, obs, plan, self._gaps, self._margins)

    def _merit(self, cost: float, price: float) -> float:
        gaps, violation = defects(self._gaps, self._gap_prices, self._margins, self._used)
        return cost + gaps + price * violation

    def _find_step(self, scale: float, most: int) -> int:
        """Linearise, and solve the quadratic program. Returns the number of factorisations."""
        model = (self._H, self._F, self._G, self._q)
        damping = self._damping * scale * self._shares
        linearise(self._linearise.address, self._records, self._jacobian, self._residuals, damping, *model)
        program = (*model, self._gaps, self._margins, self._prices, self._used, scale)
        results = (self._factors, self._multipliers, self._step, self._slopes)
        solved, work = _qp.active_set(*program, min(_ACTIVE_SET_TRIES, most), *results)
        if not solved and work < most:
            violation = defects(self._gaps, self._gap_prices, self._margins, self._used)[1]
            penalty = SLACK_PRICE * violation if self._infeasible or self._stuck else 0.0
            solved, more = _qp.interior_point(*program, most - work, *results, penalty)
            work += more
        yielded = bool(self._multipliers[:, self._bounds :].max(initial=0.0) >= SLACK_PRICE)
        self._infeasible = yielded or (self._infeasible and not solved)
        self._stuck = not solved and (self._stuck or work >= _WARM_WORK)
        return work
