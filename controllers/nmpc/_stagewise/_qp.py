"""The quadratic program of one SQP iteration, with the dynamics of `_riccati`:

    minimise Σ ½·zᵀHz + qᵀz + Σ price·max(0, −y),   where y = g + Gz are the linearised margins.

Every row is soft, so there is always a solution, and its multipliers λ lie between 0 and their price.
Both methods take λ as a guess, and replace it.
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit
from controllers.nmpc._stagewise._riccati import MATRICES, VECTORS, factorise, solve
from envs.utils.types import Array

# A row's multiplier goes from 0 to its price over this much violation in one Newton step. That bounds
# the weights, and so the rounding in the recursion, without changing the solution.
_GIVE = 1e-3
_FEASIBLE = 1e-6  # of a margin's typical size
_OPTIMAL = 1e-5  # of the cost
_FIRST_SLACK = 0.1
_FIRST_BARRIER = 0.03  # of a stage's share of the cost
_TO_BOUNDARY = 0.995

# H, F, G, q, gaps, g, price, used; then the cost, the most iterations, and the results λ, z and costates.
_PROGRAM = f"{MATRICES}, {MATRICES}, {MATRICES}, {VECTORS}, {VECTORS}, {VECTORS}, f8[::1], i8[::1]"
_LINEAR_SYSTEM = ", ".join([MATRICES] * 3 + [VECTORS] * 4)
_ARGUMENTS = f"{_PROGRAM}, f8, i8, {MATRICES}, {VECTORS}, {VECTORS}, {VECTORS}"


@jit(f"void({_LINEAR_SYSTEM}, i8[::1], {VECTORS}, {VECTORS}, {VECTORS})")
def _minimise(
    factors: Array, F: Array, G: Array, q: Array, gaps: Array, g: Array, pull: Array, used: Array,
    z: Array, y: Array, slopes: Array,
) -> None:  # fmt: skip
    """Solve with the gradient q − Gᵀ·pull, for z and its margins y."""
    horizon, _, nz = F.shape
    for k in range(horizon):
        for j in range(nz):
            slopes[k, j] = q[k, j]
        for i in range(used[k]):
            force = pull[k, i]
            if force != 0.0:
                for j in range(nz):
                    slopes[k, j] -= force * G[k, i, j]
    solve(factors, F, gaps, slopes, z)
    for k in range(horizon):
        for i in range(used[k]):
            value = g[k, i]
            for j in range(nz):
                value += G[k, i, j] * z[k, j]
            y[k, i] = value


@jit(f"Tuple((b1, i8))({_ARGUMENTS})")
def active_set(
    H: Array, F: Array, G: Array, q: Array, gaps: Array, g: Array, price: Array, used: Array,
    cost: float, most: int, factors: Array, multipliers: Array, z: Array, slopes: Array,
) -> tuple[bool, int]:  # fmt: skip
    """Hold the rows that have a multiplier, then revise them all at once. Returns success and iterations.

    From a good guess this takes one iteration. From a bad one it may cycle, and leaves the guess as it was.
    """
    horizon, count = g.shape
    lam, W, pull, y = multipliers.copy(), np.zeros(g.shape), np.zeros(g.shape), np.zeros(g.shape)
    for k in range(horizon):
        for i in range(used[k]):
            if 0.0 < lam[k, i] < price[i]:
                W[k, i] = price[i] / _GIVE
    for iteration in range(1, most + 1):
        for k in range(horizon):
            for i in range(used[k]):
                pull[k, i] = lam[k, i] - W[k, i] * g[k, i]
        factorise(H, F, G, W, used, factors)
        _minimise(factors, F, G, q, gaps, g, pull, used, z, y, slopes)
        wrong = 0
        for k in range(horizon):
            for i in range(used[k]):
                margin = y[k, i]
                if W[k, i] > 0.0:
                    value = lam[k, i] - W[k, i] * margin
                    wrong += not (abs(margin) < _FEASIBLE and -_OPTIMAL * cost < value < price[i])
                    lam[k, i] = min(max(value, 0.0), price[i])
                    if lam[k, i] != value:
                        W[k, i] = 0.0
                elif not (margin > -_FEASIBLE if lam[k, i] == 0.0 else margin < _FEASIBLE):
                    wrong += 1
                    W[k, i] = price[i] / _GIVE
        if not wrong:
            for k in range(horizon):
                for i in range(count):
                    multipliers[k, i] = lam[k, i]
            return True, iteration
    return False, most


@jit(f"Tuple((b1, i8))({_ARGUMENTS}, f8)")
def interior_point(
    H: Array, F: Array, G: Array, q: Array, gaps: Array, g: Array, price: Array, used: Array,
    cost: float, most: int, factors: Array, multipliers: Array, z: Array, slopes: Array, penalty: float,
) -> tuple[bool, int]:  # fmt: skip
    """Mehrotra's predictor–corrector on y + t = s, λ + ν = price, sλ = tν = μ. Returns as `active_set`.

    s is a row's room and t its violation. If the iterations run out, z is the last iterate.
    `penalty` is the priced violation to expect. If some rows must give way, a start whose μ suits the cost
    alone takes hundreds of iterations to raise their multipliers.
    """
    horizon, count = g.shape
    nz, lam = z.shape[1], multipliers
    work = np.zeros((11, horizon, count))
    s, t, nu, W, pull = work[0], work[1], work[2], work[3], work[4]
    ds, dt, dlam, aim_s, aim_t, new_y = work[5], work[6], work[7], work[8], work[9], work[10]
    new_z, pairs, mu = np.zeros(z.shape), 0, _FIRST_BARRIER * (cost + penalty) / horizon
    for k in range(horizon):
        for j in range(nz):
            z[k, j] = 0.0
        for i in range(used[k]):
            s[k, i] = max(g[k, i], min(_FIRST_SLACK, mu / min(lam[k, i], price[i] / 2)))
            lam[k, i] = min(mu / s[k, i], price[i] / 2)
            nu[k, i] = price[i] - lam[k, i]
            t[k, i] = mu / nu[k, i]
            pairs += 2

    solved, iteration, remaining = False, 0, 1.0
    while iteration < most and not solved:
        iteration += 1
        for k in range(horizon):
            for i in range(used[k]):
                W[k, i] = 1 / (s[k, i] / lam[k, i] + t[k, i] / nu[k, i] + _GIVE / price[i])
                aim_s[k, i] = aim_t[k, i] = 0.0
        factorise(H, F, G, W, used, factors)
        size = 1.0
        for corrector in range(2):
            # aim_s is the wanted sλ, divided by λ; aim_t likewise.
            for k in range(horizon):
                for i in range(used[k]):
                    pull[k, i] = lam[k, i] + W[k, i] * (aim_s[k, i] - aim_t[k, i] - g[k, i])
            _minimise(factors, F, G, q, gaps, g, pull, used, new_z, new_y, slopes)
            steepest, now, linear, square, paid = 0.0, 0.0, 0.0, 0.0, 0.0
            for k in range(horizon):
                for i in range(used[k]):
                    dlam[k, i] = change = W[k, i] * (aim_s[k, i] - aim_t[k, i] - new_y[k, i])
                    of_lam, of_nu = change / lam[k, i], change / nu[k, i]
                    ds[k, i] = aim_s[k, i] - s[k, i] * (1 + of_lam)
                    dt[k, i] = aim_t[k, i] - t[k, i] * (1 - of_nu)
                    steepest = max(steepest, -of_lam, of_nu, -ds[k, i] / s[k, i], -dt[k, i] / t[k, i])
                    now += s[k, i] * lam[k, i] + t[k, i] * nu[k, i]
                    linear += ds[k, i] * lam[k, i] + dt[k, i] * nu[k, i] + (s[k, i] - t[k, i]) * change
                    square += (ds[k, i] - dt[k, i]) * change
                    paid += price[i] * max(-new_y[k, i], 0.0) if penalty else 0.0
            size = min(1.0, (_TO_BOUNDARY if corrector else 1.0) / steepest)
            after = now + size * (linear + size * square)
            if corrector:
                remaining *= 1 - size
                solved = remaining < _OPTIMAL and after < _OPTIMAL * (cost + paid)
            else:
                mu = min(1.0, after / now) ** 3 * now / pairs
                for k in range(horizon):
                    for i in range(used[k]):
                        aim_s[k, i] = (mu - size * ds[k, i] * dlam[k, i]) / lam[k, i]
                        aim_t[k, i] = (mu + size * dt[k, i] * dlam[k, i]) / nu[k, i]
        for k in range(horizon):
            for j in range(nz):
                z[k, j] += size * (new_z[k, j] - z[k, j])
            for i in range(used[k]):
                s[k, i] += size * ds[k, i]
                t[k, i] += size * dt[k, i]
                lam[k, i] += size * dlam[k, i]
                nu[k, i] -= size * dlam[k, i]

    for k in range(horizon):
        for i in range(used[k]):
            if lam[k, i] < s[k, i] * cost / horizon:
                lam[k, i] = 0.0
            elif nu[k, i] < t[k, i] * price[i] and t[k, i] > _FEASIBLE:
                lam[k, i] = price[i]
    return solved, iteration
