"""The solver for users' own matrices."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from controllers.riccati.schur import solve_cold
from envs.utils import checks
from envs.utils.types import Array


def solve_care(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, *, guess: ArrayLike | None = None
) -> Array:
    """The stabilising solution P, checked by its residual and by the stability of the closed loop.

    `guess`, the solution of a nearby problem, warm-starts a compiled Newton iteration. Without one, or
    when it leads nowhere, a Schur solve is used. Raises `RiccatiError` with the cause when there is no
    solution, and `ValueError` when a matrix is malformed.
    """
    a, b = np.atleast_2d(checks.array("A", A)), checks.array("B", B)
    b = b.reshape(-1, 1) if b.ndim < 2 else b
    n = len(a)
    _check_shape("A", a, n, n)
    _check_shape("B", b, n, b.shape[-1])
    q, r = _symmetric("Q", Q, n), _symmetric("R", R, b.shape[1])
    if guess is not None and (np.linalg.eigvalsh(r) > 0).all():
        from controllers.riccati.warm import solve_from

        start = np.atleast_2d(checks.array("guess", guess))
        _check_shape("guess", start, n, n)
        P = solve_from(a, b, q, r, start)
        if P is not None:
            return P
    return solve_cold(a, b, q, r)


def _check_shape(name: str, matrix: Array, rows: int, columns: int) -> None:
    if matrix.shape != (rows, columns) or matrix.size == 0:
        raise ValueError(f"{name} must be {max(rows, 1)}×{max(columns, 1)}, but has shape {matrix.shape}")


def _symmetric(name: str, value: ArrayLike, size: int) -> Array:
    matrix = np.atleast_2d(checks.array(name, value))
    _check_shape(name, matrix, size, size)
    if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric")
    return (matrix + matrix.T) / 2
