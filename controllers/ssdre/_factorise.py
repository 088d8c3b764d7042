"""State-dependent coefficient forms, found from the equations alone."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.utils.types import Array, Expression

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def finite_or_zero(matrix: Expression) -> Expression:
    entries = matrix.nz[:]
    return (
        ca.SX(matrix.sparsity(), ca.if_else(ca.fabs(entries) < np.inf, entries, 0))
        if matrix.nnz()
        else matrix
    )


def factorise(value: Expression, x: Expression, anchor: Array, scale: Array) -> Expression:
    """M(x) such that value(x) = value(anchor) + M(x)(x − anchor).

    M is the Jacobian averaged along the line from the anchor to x, so it is the Jacobian itself at the
    anchor. A rank-one term takes up the error of the quadrature.
    """
    jacobian = ca.jacobian(value, x)
    if not ca.depends_on(jacobian, x):
        return jacobian
    offset = x - anchor
    slope = ca.Function("slope", [x], [finite_or_zero(jacobian)])
    mean: Expression = sum(
        w / 2 * slope(anchor + (node + 1) / 2 * offset) for node, w in zip(_NODES, _WEIGHTS, strict=True)
    )
    missing = value - ca.substitute(value, x, ca.SX(anchor)) - mean @ offset
    for row in range(value.numel()):
        if not ca.depends_on(jacobian[row, :], x):
            mean[row, :] = jacobian[row, :]
            continue
        used = [j for j in range(x.numel()) if jacobian.has_nz(row, j)]
        direction = offset[used] / scale[used] ** 2
        mean[row, used] += missing[row] * direction.T / (ca.dot(direction, offset[used]) + 1e-16)
    return mean


def choose_anchor(value: Expression, x: Expression, start: Array) -> Array:
    """The origin, unless the function is undefined somewhere between there and the start, as 1/x is."""
    line = np.outer(start, np.linspace(0, 1, 21))
    defined = np.isfinite(ca.Function("value", [x], [value])(line).full()).all()
    return np.zeros(len(start)) if defined else start
