"""Compiled loops over the stages of a plan, which holds each stage's start as well as its input.

A stage's kernels work on one row of `records`, laid out as
[start, u, schedule | end, cost, clearance, margins, next_start |
dynamics, slopes, fit, residuals, curvatures].
`start` and `end` are [x; v]. `dynamics`, `slopes` and `fit` are the derivatives in z = [x; u] of the end,
the margins and the residuals.
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit, run_kernel
from controllers.nmpc._stagewise._riccati import MATRICES, VECTORS
from envs.utils.types import Array

_GAP_CAUTION = 1.5  # a gap's price over its multiplier: above 1, so that closing it always pays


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
