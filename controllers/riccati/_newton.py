"""The warm-started solver: Newton–Kleinman iteration, with each Lyapunov equation solved by doubling.

For a stable a and b, aᵀX + Xb + C = 0 has X = Σₖ (Sᵀ)ᵏ X₀ Tᵏ, where S and T are their Cayley transforms.
Squaring S and T doubles the terms summed, and the powers vanish only if a and b are stable. So every
solve is also a stability check, and all of it is matrix products.
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit, run_kernel
from controllers.riccati._matrices import STACK, cayley, is_below, product
from envs.utils.types import Array

# The matrices in the stack. The problem, in ξ̇ = Aξ + Bu + Cw and ẇ = A_w·w, with G = −R⁻¹Bᵀ:
A, B, G, Q, R, C, Q_CROSS, A_W = range(8)
PROBLEM_SIZE = 8
# The answer, with u = Fξ + F_w·w:
P, F, F_W, P_CROSS = range(8, 12)
# Scratch. The matrices that belong to w have their own, since padding must stay zero.
_ZERO, _CLOSED, _COST, _TERM, _TEMP, _INVERSE, _POWER, _NEXT = range(12, 20)
_INVERSE_W, _POWER_W, _NEXT_W, _PIVOTING, _PIVOTING_W = range(20, 25)
STACK_SIZE = 25

TOLERANCE = 1e-9
_MAX_ITERATIONS = 30
_MAX_DOUBLINGS = 40
_NEGLIGIBLE_POWER = 1e-7  # what is left of the sum is of the order of its square


@jit(f"b1({STACK}, i8)")
def _residual_is_small(W: Array, n: int) -> bool:
    """Each entry is compared with the terms on its two diagonals, so the test ignores the states' units."""
    product(W, _TERM, _ZERO, _CLOSED, P, True, n)
    largest = 0.0
    for i in range(n):
        size = abs(W[_COST, i, i])
        for k in range(n):
            size += 2 * abs(W[_CLOSED, k, i] * W[P, k, i])
        W[_PIVOTING, i, i] = size
        largest = max(largest, size)
    floor = 1e-20 * largest
    for i in range(n):
        for j in range(i + 1):
            residual = W[_COST, i, j] + W[_TERM, i, j] + W[_TERM, j, i]
            if not residual**2 <= TOLERANCE**2 * (W[_PIVOTING, i, i] + floor) * (W[_PIVOTING, j, j] + floor):
                return False
    return True


@jit(f"b1({STACK}, i8, i8, i8, i8, f8)")
def _sum_series(W: Array, out: int, cost: int, n: int, nw: int, shift: float) -> bool:
    """Solve closedᵀX + Xb + cost = 0, where b is A_w, or the closed loop itself if `nw` is 0."""
    cayley(W, _INVERSE, _POWER, _CLOSED, _PIVOTING, shift, n)
    if nw:
        cayley(W, _INVERSE_W, _POWER_W, A_W, _PIVOTING_W, shift, nw)
    product(W, _TEMP, _ZERO, cost, _INVERSE_W if nw else _INVERSE, False, nw or n)
    product(W, out, _ZERO, _INVERSE, _TEMP, True, n)
    left, next_left, right, next_right = _POWER, _NEXT, _POWER_W, _NEXT_W
    for _ in range(_MAX_DOUBLINGS):
        if is_below(W, left, n, _NEGLIGIBLE_POWER) and is_below(W, right, nw, _NEGLIGIBLE_POWER):
            return True
        product(W, _TEMP, _ZERO, out, right if nw else left, False, nw or n)
        product(W, out, out, left, _TEMP, True, n)
        product(W, next_left, _ZERO, left, left, False, n)
        left, next_left = next_left, left
        if nw:
            product(W, next_right, _ZERO, right, right, False, nw)
            right, next_right = next_right, right
    return False


@jit(f"b1({STACK}, i8, i8, i8, f8)")
def solve(W: Array, n: int, nu: int, nw: int, shift: float) -> bool:
    """Improve the gain F until P solves the Riccati equation, then find F_w from one Sylvester equation.

    True means that the residual is small and that A + BF and A_w are stable. `shift` is best near the
    geometric mean of the closed loop's slowest and fastest poles.
    """
    for iteration in range(_MAX_ITERATIONS):
        product(W, _CLOSED, A, B, F, False, nu)
        product(W, _TEMP, _ZERO, R, F, False, nu)
        product(W, _COST, Q, F, _TEMP, True, nu)
        if iteration and _residual_is_small(W, n):
            product(W, _COST, Q_CROSS, P, C, False, n)
            stable = _sum_series(W, P_CROSS, _COST, n, nw, shift)
            product(W, F_W, _ZERO, G, P_CROSS, False, n)
            return stable
        if not _sum_series(W, P, _COST, n, 0, shift):
            return False
        product(W, F, _ZERO, G, P, False, n)
    return False


@jit("b1(f8[::1], i8, f8[::1])")
def remember(point: Array, nu: int, memory: Array) -> bool:
    """Put the input in `memory`, unless it is not finite. `point` ends with [trim + δu; low; high]."""
    at = len(point) - 3 * nu
    for i in range(nu):
        if not np.isfinite(point[at + i]):
            return False
    for i in range(nu):
        memory[i] = min(max(point[at + i], point[at + nu + i]), point[at + 2 * nu + i])
    memory[nu] = 1.0
    return True


@jit(f"b1({STACK}, i8, i8, i8, f8, i8, f8[::1], f8[::1])")
def control(
    W: Array, n: int, nu: int, nw: int, shift: float, kernel: int, point: Array, memory: Array
) -> bool:
    """A whole control step in one call: run the kernel that fills in the problem, solve it, and apply it.

    `point` holds what the kernel computes besides the matrices: [defined; ξ; w; trim; low; high].
    """
    run_kernel(kernel, W)
    if point[0] == 0 or not solve(W, n, nu, nw, shift):
        return False
    for i in range(nu):
        total = 0.0
        for j in range(n):
            total += W[F, i, j] * point[1 + j]
        for j in range(nw):
            total += W[F_W, i, j] * point[1 + n + j]
        point[1 + n + nw + i] += total
    return remember(point, nu, memory)
