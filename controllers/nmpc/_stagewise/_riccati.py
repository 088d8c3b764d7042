"""The Riccati recursion for z = [x; u] at each stage k:

minimise Σ ½·zᵀ(H + GᵀWG)z + qᵀz   such that   x₀ = 0,   xₖ₊₁ = Fz + gap,   where W is diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

from controllers.nmpc._stagewise._blocks import (
    F_T,
    TILE,
    Blocks,
    F,
    G,
    add_product,
    add_square,
    times_dynamics,
)
from controllers.nmpc._stagewise._lanes import (
    Matrices,
    Vector,
    Vectors,
    compiled,
    inlined,
    load,
    rows_of,
    store,
    zeros,
)
from envs.symbolic.llvm import LANES

_LEAST_PIVOT = 1e-15  # of the diagonal entry: anything less is rounding


class System(NamedTuple):
    """Each stage's `factors` are [[P, ·], [Y, U]]: the cost to go is ½·xᵀPx, and the feedback Uu = −Yx."""

    nx: int
    nz: int
    blocks: Blocks
    H: Matrices
    gaps: Vectors
    factors: Matrices
    pivots: Vectors  # the reciprocals of the diagonal of U
    carried: Vectors  # the next stage's P times the gap
    scratch: Vectors


def system_for(blocks: Blocks, nx: int, nz: int) -> System:
    horizon, rows = len(blocks.values), -(-nz // TILE) * TILE
    H, factors = rows_of(2, horizon, rows, nz)
    gaps, carried = rows_of(2, horizon, nx)
    return System(nx, nz, blocks, H, gaps, factors, rows_of(horizon, nz), carried, rows_of(rows, nz))


@inlined
def _eliminate_inputs(M: Vectors, nx: int, nz: int, pivots: Vector) -> None:
    for a in range(nx, nz):
        least = _LEAST_PIVOT * abs(M[a, a])
        for j in range(0, nz, LANES):
            row = load(M[a], j)
            for b in range(nx, a):
                row = row - M[b, a] * pivots[b] * load(M[b], j)
            store(M[a], j, row)
        pivots[a] = 1 / max(M[a, a], least)
    for i in range(nx):
        for j in range(0, i + 1, LANES):
            row = load(M[i], j)
            for a in range(nx, nz):
                row = row - M[a, i] * pivots[a] * load(M[a], j)
            store(M[i], j, row)
    for i in range(nx):
        for j in range(i):
            M[j, i] = M[i, j]


@compiled
def factorise(system: System, work: Matrices, weights: int) -> None:
    """Stage k's W is `work[k, weights]`."""
    nx, nz, blocks, factors, PF = system.nx, system.nz, system.blocks, system.factors, system.scratch
    for k in range(len(factors) - 1, -1, -1):
        M, last = factors[k], k == len(factors) - 1
        if not last:
            P = factors[k + 1]
            for j in range(0, nz, LANES):
                for i in range(0, nx, TILE):
                    times_dynamics(P, blocks, k, i, j, PF, False)
            for j in range(0, nx, LANES):
                carried = zeros()
                for i in range(nx):
                    carried = carried + system.gaps[k, i] * load(P[i], j)
                store(system.carried[k], j, carried)
        for i in range(0, nz, TILE):
            for j in range(0, nz if i + TILE > nx else i + 1, LANES):  # P is mirrored from its lower half
                add_square(system.H[k], work[k, weights], blocks, G, k, i, j, M)
                if not last:
                    times_dynamics(PF, blocks, k, i, j, M, True)
        _eliminate_inputs(M, nx, nz, system.pivots[k])


@compiled
def solve(system: System, q: Vectors, z: Vectors) -> None:
    """Write the minimiser to `z`. The first part of each row of `q` becomes the slope of the cost to go."""
    nx, nz, blocks, horizon, slope = system.nx, system.nz, system.blocks, len(q), system.scratch[0]
    for k in range(horizon - 1, -1, -1):
        M, own = system.factors[k], q[k]
        if k < horizon - 1:
            for j in range(0, nx, LANES):
                store(slope, j, load(q[k + 1], j) + load(system.carried[k], j))
            add_product(own, slope, blocks, F, k, own)
        for a in range(nx, nz):
            z[k, a] = offset = own[a] * system.pivots[k, a]
            for j in range(0, nz, LANES):
                store(own, j, load(own, j) - offset * load(M[a], j))
    for i in range(nx):
        z[0, i] = 0.0
    for k in range(horizon):
        M, own = system.factors[k], z[k]
        for a in range(nz - 1, nx - 1, -1):
            feedback = 0.0
            for j in range(nx):
                feedback += M[a, j] * own[j]
            for b in range(nz - 1, a, -1):
                feedback += M[a, b] * own[b]
            own[a] = -own[a] - feedback * system.pivots[k, a]
        if k < horizon - 1:
            add_product(system.gaps[k], own, blocks, F_T, k, slope)
            for i in range(nx):
                z[k + 1, i] = slope[i]
