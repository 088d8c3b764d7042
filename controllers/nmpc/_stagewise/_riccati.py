"""The Riccati recursion for z = [x; u] at each stage k:

    minimise Σ ½·zᵀ(H + GᵀWG)z + qᵀz   such that   x₀ = 0,   xₖ₊₁ = Fz + gap.

Stage k uses the first `used[k]` rows of G, and the diagonal W weighs them.
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit
from envs.utils.types import Array

_LEAST_PIVOT = 1e-15  # of the diagonal entry: anything less is rounding

MATRICES = "f8[:, :, ::1]"
VECTORS = "f8[:, ::1]"


@jit(f"void({MATRICES}, {MATRICES}, {MATRICES}, {VECTORS}, i8[::1], {MATRICES})")
def factorise(H: Array, F: Array, G: Array, W: Array, used: Array, factors: Array) -> None:
    """Each stage's factors are [[P, ·], [Y, L]], with the cost to go ½·xᵀPx and the feedback u = −L⁻ᵀYx.

    The diagonal of L is stored as its reciprocal.
    """
    horizon, nx, nz = F.shape
    left, right = np.empty((nx + G.shape[1], nz)), np.empty((nx + G.shape[1], nz))
    P, M, square = np.zeros((nx, nx)), np.empty((nz, nz)), np.empty((nz, nz))
    PF, eliminated = right[:nx], M[nx:]
    for k in range(horizon - 1, -1, -1):
        np.dot(P, F[k], PF)
        for i in range(nx):
            for j in range(nz):
                left[i, j] = F[k, i, j]
        rows = nx
        for i in range(used[k]):
            weight = W[k, i]
            if weight > 0.0:
                for j in range(nz):
                    left[rows, j] = G[k, i, j]
                    right[rows, j] = weight * G[k, i, j]
                rows += 1
        np.dot(left[:rows].T, right[:rows], M)
        for i in range(nz):
            for j in range(nz):
                M[i, j] += H[k, i, j]
        for a in range(nx, nz):
            pivot = M[a, a]
            for b in range(nx, a):
                pivot -= M[a, b] * M[a, b]
            M[a, a] = scale = 1 / np.sqrt(max(pivot, _LEAST_PIVOT * abs(M[a, a])))
            for b in range(nx, a):
                entry = M[a, b]
                for j in range(nx):
                    M[a, j] -= entry * M[b, j]
                for c in range(a + 1, nz):
                    M[c, a] -= entry * M[c, b]
            for c in range(a + 1, nz):
                M[c, a] *= scale
            for j in range(nx):
                M[a, j] *= scale
        np.dot(eliminated.T, eliminated, square)
        for i in range(nx):
            for j in range(i + 1):
                P[i, j] = P[j, i] = M[i, j] - square[i, j]
        for i in range(nx):
            for j in range(nx):
                factors[k, i, j] = P[i, j]
        for i in range(nx, nz):
            for j in range(nz):
                factors[k, i, j] = M[i, j]


@jit(f"void({MATRICES}, {MATRICES}, {VECTORS}, {VECTORS}, {VECTORS})")
def solve(factors: Array, F: Array, gaps: Array, q: Array, z: Array) -> None:
    """Write the minimiser to `z`. The first part of each row of `q` becomes the slope of the cost to go."""
    horizon, nx, nz = F.shape
    for k in range(horizon - 1, -1, -1):
        if k < horizon - 1:
            for i in range(nx):
                slope = q[k + 1, i]
                for j in range(nx):
                    slope += factors[k + 1, i, j] * gaps[k, j]
                for j in range(nz):
                    q[k, j] += slope * F[k, i, j]
        for a in range(nx, nz):
            value = q[k, a]
            for b in range(nx, a):
                value -= factors[k, a, b] * q[k, b]
            q[k, a] = value = value * factors[k, a, a]
            for j in range(nx):
                q[k, j] -= value * factors[k, a, j]
    for i in range(nx):
        z[0, i] = 0.0
    for k in range(horizon):
        for a in range(nz - 1, nx - 1, -1):
            value = q[k, a]
            for j in range(nx):
                value += factors[k, a, j] * z[k, j]
            for b in range(a + 1, nz):
                value += factors[k, b, a] * z[k, b]
            z[k, a] = -value * factors[k, a, a]
        if k < horizon - 1:
            for i in range(nx):
                value = gaps[k, i]
                for j in range(nz):
                    value += F[k, i, j] * z[k, j]
                z[k + 1, i] = value
