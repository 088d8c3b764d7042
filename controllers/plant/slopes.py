"""Slopes that are always finite, and their means: the state-dependent coefficient forms."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.utils.types import Expression

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def finite_or_zero(matrix: Expression) -> Expression:
    if not matrix.nnz():
        return matrix
    entries = matrix.nz[:]
    return ca.SX(matrix.sparsity(), ca.if_else(ca.fabs(entries) < np.inf, entries, 0))


def slope(value: Expression, symbol: Expression) -> Expression:
    """The Jacobian, with 0 where it has no value, as that of ‖x‖ has none at 0."""
    jacobian = ca.jacobian(value, symbol)
    return jacobian if jacobian.is_constant() else finite_or_zero(jacobian)


def mean_along(matrix: Expression, x: Expression, start: Expression, end: Expression) -> Expression:
    """A matrix function of x, averaged along a line.

    For a Jacobian, that is the M in value(end) = value(start) + M·(end − start), to the quadrature's error.
    """
    if not ca.depends_on(matrix, x) or ca.is_equal(start, end):
        return ca.substitute(matrix, x, end)
    points = [start + (node + 1) / 2 * (end - start) for node in _NODES]
    mean = sum(w / 2 * ca.substitute(matrix, x, point) for point, w in zip(points, _WEIGHTS, strict=True))
    return ca.SX(mean)
