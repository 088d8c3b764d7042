"""Compiled loops over the horizon: simulate a plan, and eliminate the states from its quadratic model.

A stage's kernel works on one row of `stages`, laid out as
[start, u, schedule | end, cost, clearance, margins | dynamics, gradient, hessian, slopes],
where the last four are derivatives with respect to [x; u].
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit, run_kernel
from controllers.nmpc.problem import SCHEDULE_COLUMNS
from envs.utils.types import Array


@jit("UniTuple(f8, 3)(i8, f8[:, ::1], f8[::1], f8[::1], f8[:, ::1])")
def simulate(
    kernel: int, stages: Array, obs: Array, plan: Array, margins: Array
) -> tuple[float, float, float]:
    """Fill in `margins`. Returns the cost, the sum of each stage's worst violation, and the clearance."""
    horizon, count = margins.shape
    size, nu = len(obs), len(plan) // horizon
    end = size + nu + SCHEDULE_COLUMNS
    cost, violation, clearance = 0.0, 0.0, np.inf
    for k in range(horizon):
        for i in range(size):
            stages[k, i] = stages[k - 1, end + i] if k else obs[i]
        for i in range(nu):
            stages[k, size + i] = plan[k * nu + i]
        run_kernel(kernel, stages[k])
        cost += stages[k, end + size]
        clearance = min(clearance, stages[k, end + size + 1])
        worst = 0.0
        for i in range(count):
            margins[k, i] = stages[k, end + size + 2 + i]
            if not -margins[k, i] <= worst:
                worst = -margins[k, i] if np.isfinite(margins[k, i]) else np.inf
        violation += worst
    return cost, violation, clearance


@jit("void(f8[::1], f8[::1], f8[:, ::1], i8)")
def _combine(out: Array, weights: Array, rows: Array, used: int) -> None:
    """out = weights·rows, over the first `used` columns."""
    for a in range(used):
        out[a] = 0.0
    for i in range(len(rows)):
        weight = weights[i]
        if weight != 0.0:
            for a in range(used):
                out[a] += weight * rows[i, a]


@jit("void(i8, f8[:, ::1], i8, i8, f8[:, ::1], f8[::1], f8[:, :, ::1])")
def condense(kernel: int, stages: Array, offset: int, nx: int, H: Array, g: Array, slopes: Array) -> None:
    """The cost's Hessian `H` and gradient `g`, and the margins' `slopes`, with respect to the whole plan."""
    horizon, count, total = slopes.shape
    nu = total // horizon
    nz = nx + nu
    gradient = offset + nx * nz
    hessian = gradient + nz
    margin_slopes = hessian + nz * nz
    # How this stage's [x; u] depends on the plan, and that times a matrix.
    sensitivity, mapped = np.zeros((nz, total)), np.zeros((nz, total))
    for i in range(total):
        g[i] = 0.0
        for j in range(total):
            H[i, j] = 0.0
    for k in range(horizon):
        run_kernel(kernel, stages[k])
        used = (k + 1) * nu
        for i in range(nu):
            sensitivity[nx + i, k * nu + i] = 1.0
        for i in range(count):
            _combine(slopes[k, i], stages[k, margin_slopes + i * nz :], sensitivity, used)
        for i in range(nz):
            _combine(mapped[i], stages[k, hessian + i * nz :], sensitivity, used)
            for a in range(used):
                factor = sensitivity[i, a]
                if factor != 0.0:
                    g[a] += factor * stages[k, gradient + i]
                    for b in range(used):
                        H[a, b] += factor * mapped[i, b]
        for i in range(nx):
            _combine(mapped[i], stages[k, offset + i * nz :], sensitivity, used)
        for i in range(nz):
            for a in range(used):
                sensitivity[i, a] = mapped[i, a] if i < nx else 0.0
