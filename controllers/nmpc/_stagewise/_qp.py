"""The quadratic program of one SQP iteration, with the dynamics of `_riccati`:

    minimise Σ ½·zᵀHz + qᵀz + Σ price·max(0, −y),   where y = g + Gz are the linearised margins.

Every row is soft, so there is always a solution, and its multipliers λ lie between 0 and their price.
Both methods take λ as a guess, and replace it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.nmpc._stagewise._blocks import G_T, G, add_product
from controllers.nmpc._stagewise._lanes import (
    Indices,
    Matrices,
    Vector,
    Vectors,
    compiled,
    inlined,
    larger,
    largest,
    load,
    rows_of,
    store,
    total,
    zeros,
)
from controllers.nmpc._stagewise._riccati import System, factorise, solve
from envs.symbolic.llvm import LANES
from envs.utils.types import Array

# A row's multiplier goes from 0 to its price over this much violation in one Newton step. That bounds
# the weights, and so the rounding in the recursion, without changing the solution.
_GIVE = 1e-3
_FEASIBLE = 1e-6  # of a margin's typical size
_OPTIMAL = 1e-5  # of the cost
_FIRST_SLACK = 0.1
_FIRST_BARRIER = 0.03  # of a stage's share of the cost
_TO_BOUNDARY = 0.995
# What `Program.work` holds for each row. s is its room, t its violation, and ν its price less λ.
_LIVE, _W, _PUSH, _Y, _LAM, _NU, _S, _T, _D_LAM, _D_S, _D_T, _AIM_S, _AIM_T = range(_ROW_VALUES := 13)


class Program(NamedTuple):
    system: System
    q: Vectors
    g: Vectors
    price: Vector
    used: Indices  # how many of the rows each stage has
    multipliers: Vectors
    z: Vectors
    slopes: Vectors  # of the cost to go
    new_z: Vectors
    work: Matrices


def program_for(system: System, prices: Array, used: Array) -> Program:
    horizon, rows = len(used), len(prices)
    q, z, slopes, new_z = rows_of(4, horizon, system.nz)
    (g, multipliers), price = rows_of(2, horizon, rows), rows_of(rows)
    price[:rows], price[rows:] = prices, 1.0
    work = rows_of(horizon, _ROW_VALUES, rows)
    work[:, _LIVE] = np.arange(len(price)) < used[:, None]
    return Program(system, q, g, price, used.astype(np.uint32), multipliers, z, slopes, new_z, work)


@compiled
def _minimise(program: Program, z: Vectors) -> None:
    """Solve with the gradient q + Gᵀ·push, for z and its margins y."""
    blocks, work = program.system.blocks, program.work
    for k in range(len(z)):
        add_product(program.q[k], work[k, _PUSH], blocks, G, k, program.slopes[k])
    solve(program.system, program.slopes, z)
    for k in range(len(z)):
        add_product(program.g[k, : program.used[k]], z[k], blocks, G_T, k, work[k, _Y])


@compiled
def active_set(program: Program, cost: float, most: int) -> tuple[bool, int]:
    """Hold the rows that have a multiplier, then revise them all at once. Returns success and iterations.

    From a good guess this takes one iteration. From a bad one it may cycle, and leaves the guess as it was.
    """
    work, price, used = program.work, program.price, program.used
    for k in range(len(used)):
        for i in range(used[k]):
            work[k, _LAM, i] = lam = program.multipliers[k, i]
            work[k, _W, i] = price[i] / _GIVE if 0.0 < lam < price[i] else 0.0
    for iteration in range(1, most + 1):
        for k in range(len(used)):
            row = work[k]
            for i in range(0, used[k], LANES):
                push = load(row[_W], i) * load(program.g[k], i) - load(row[_LAM], i)
                store(row[_PUSH], i, load(row[_LIVE], i) * push)
        factorise(program.system, work, _W)
        _minimise(program, program.z)
        wrong = 0
        for k in range(len(used)):
            lams, W = work[k, _LAM], work[k, _W]
            for i in range(used[k]):
                margin = work[k, _Y, i]
                if W[i] > 0.0:
                    value = lams[i] - W[i] * margin
                    wrong += not (abs(margin) < _FEASIBLE and -_OPTIMAL * cost < value < price[i])
                    lams[i] = min(max(value, 0.0), price[i])
                    if lams[i] != value:
                        W[i] = 0.0
                elif not (margin > -_FEASIBLE if lams[i] == 0.0 else margin < _FEASIBLE):
                    wrong += 1
                    W[i] = price[i] / _GIVE
        if not wrong:
            for k in range(len(used)):
                for i in range(used[k]):
                    program.multipliers[k, i] = work[k, _LAM, i]
            return True, iteration
    return False, most


@inlined
def _start_inside(program: Program, mu: float) -> int:
    """A first point on which each product is `mu`. Returns the number of products."""
    pairs = 0
    for k in range(len(program.used)):
        row = program.work[k]
        for i in range(program.z.shape[1]):
            program.z[k, i] = 0.0
        for i in range(program.used[k]):
            half = program.price[i] / 2
            row[_S, i] = max(program.g[k, i], min(_FIRST_SLACK, mu / min(program.multipliers[k, i], half)))
            row[_LAM, i] = min(mu / row[_S, i], half)
            row[_NU, i] = 2 * half - row[_LAM, i]
            row[_T, i] = mu / row[_NU, i]
            pairs += 2
        for i in range(program.used[k], len(program.price)):  # these never move
            row[_S, i] = row[_LAM, i] = row[_NU, i] = row[_T, i] = 1.0
    return pairs


@compiled
def _direction(program: Program) -> tuple[float, float, float, float, float]:
    """Newton's step towards sλ = λ·aim_s and tν = ν·aim_t.

    Returns the largest share by which it shrinks a variable, the three coefficients of Σ sλ + tν along it,
    and the priced violation at its end.
    """
    for k in range(len(program.used)):
        row = program.work[k]
        for i in range(0, program.used[k], LANES):
            short = load(program.g[k], i) - load(row[_AIM_S], i) + load(row[_AIM_T], i)
            store(row[_PUSH], i, load(row[_W], i) * short - load(row[_LIVE], i) * load(row[_LAM], i))
    _minimise(program, program.new_z)
    steepest = now = linear = square = paid = zeros()
    for k in range(len(program.used)):
        row = program.work[k]
        for i in range(0, program.used[k], LANES):
            s, t, lam, nu = load(row[_S], i), load(row[_T], i), load(row[_LAM], i), load(row[_NU], i)
            live, aim_s, aim_t = load(row[_LIVE], i), load(row[_AIM_S], i), load(row[_AIM_T], i)
            change = load(row[_W], i) * (aim_s - aim_t - load(row[_Y], i))
            of_lam, of_nu = change / lam, change / nu
            ds, dt = live * (aim_s - s * (1 + of_lam)), live * (aim_t - t * (1 - of_nu))
            store(row[_D_LAM], i, change)
            store(row[_D_S], i, ds)
            store(row[_D_T], i, dt)
            steepest = larger(larger(steepest, 0 - of_lam), of_nu)
            steepest = larger(larger(steepest, 0 - ds / s), 0 - dt / t)
            now = now + live * (s * lam + t * nu)
            linear = linear + (ds * lam + dt * nu + (s - t) * change)
            square = square + (ds - dt) * change
            paid = paid + live * load(program.price, i) * larger(zeros(), 0 - load(row[_Y], i))
    return largest(steepest), total(now), total(linear), total(square), total(paid)


@compiled
def interior_point(program: Program, cost: float, most: int, penalty: float) -> tuple[bool, int]:
    """Mehrotra's predictor–corrector on y + t = s, λ + ν = price, sλ = tν = μ. Returns as `active_set`.

    If the iterations run out, z is the last iterate. `penalty` is the priced violation to expect. If some
    rows must give way, a μ that suits the cost alone takes hundreds of iterations to raise their multipliers.
    """
    work, used, price, z, horizon = program.work, program.used, program.price, program.z, len(program.used)
    pairs = _start_inside(program, _FIRST_BARRIER * (cost + penalty) / horizon)
    solved, iteration, remaining = False, 0, 1.0
    while iteration < most and not solved:
        iteration += 1
        for k in range(horizon):
            row = work[k]
            for i in range(0, used[k], LANES):
                give = load(row[_S], i) / load(row[_LAM], i) + load(row[_T], i) / load(row[_NU], i)
                store(row[_W], i, load(row[_LIVE], i) / (give + _GIVE / load(price, i)))
                store(row[_AIM_S], i, zeros())
                store(row[_AIM_T], i, zeros())
        factorise(program.system, work, _W)

        steepest, now, linear, square, _ = _direction(program)
        size = min(1.0, 1 / steepest)
        mu = min(1.0, (now + size * (linear + size * square)) / now) ** 3 * now / pairs
        for k in range(horizon):
            row = work[k]
            for i in range(0, used[k], LANES):
                change = size * load(row[_D_LAM], i)
                store(row[_AIM_S], i, (mu - change * load(row[_D_S], i)) / load(row[_LAM], i))
                store(row[_AIM_T], i, (mu + change * load(row[_D_T], i)) / load(row[_NU], i))

        steepest, now, linear, square, paid = _direction(program)
        size = min(1.0, _TO_BOUNDARY / steepest)
        remaining *= 1 - size
        after = now + size * (linear + size * square)
        solved = remaining < _OPTIMAL and after < _OPTIMAL * (cost + (paid if penalty else 0.0))
        for k in range(horizon):
            row = work[k]
            for i in range(0, z.shape[1], LANES):
                store(z[k], i, load(z[k], i) + size * (load(program.new_z[k], i) - load(z[k], i)))
            for i in range(0, used[k], LANES):
                change = size * load(row[_D_LAM], i)
                store(row[_S], i, load(row[_S], i) + size * load(row[_D_S], i))
                store(row[_T], i, load(row[_T], i) + size * load(row[_D_T], i))
                store(row[_LAM], i, load(row[_LAM], i) + change)
                store(row[_NU], i, load(row[_NU], i) - change)

    for k in range(horizon):
        row = work[k]
        for i in range(used[k]):
            lam, t = row[_LAM, i], row[_T, i]
            if lam < row[_S, i] * cost / horizon:
                lam = 0.0
            elif row[_NU, i] < t * price[i] and t > _FEASIBLE:
                lam = price[i]
            program.multipliers[k, i] = lam
    return solved, iteration
