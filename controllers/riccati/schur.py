"""The cold solver: SciPy's Schur method, refined and checked, with the cause when there is no solution."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from envs.utils.types import Array

_GOOD_RESIDUAL = 1e-12
_WORST_RESIDUAL = 1e-6
_MAX_REFINEMENTS = 8


class RiccatiError(np.linalg.LinAlgError):
    """The Riccati equation has no stabilising solution that can be computed. The message says why."""


def solve_cold(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The stabilising P, to a relative residual of 10⁻⁶ at worst."""
    if not all(np.isfinite(matrix).all() for matrix in (A, B, Q, R)):
        raise RiccatiError("the matrices are not finite")
    best, least = None, _WORST_RESIDUAL
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # Every candidate is checked below, which says more than SciPy's warnings about conditioning.
        warnings.simplefilter("ignore")
        for P in _schur_solutions(A, B, Q, R):
            P, residual = _refine(A, B, Q, R, P)
            if residual < least:
                best, least = P, residual
            if least < 1e3 * _GOOD_RESIDUAL:
                break
    if best is None:
        raise RiccatiError(_cause(A, B, Q))
    return best


def _schur_solutions(A: Array, B: Array, Q: Array, R: Array) -> Iterator[Array]:
    try:
        unit_input = linalg.solve_triangular(linalg.cholesky(R), B.T, trans="T").T
    except linalg.LinAlgError:
        raise RiccatiError("R is not positive definite") from None
    # Absorbing R, with the cost split evenly between the two terms, rescues problems with extreme weights.
    size = float(np.sqrt(linalg.norm(Q)) / linalg.norm(unit_input)) if Q.any() and B.any() else 1.0
    rescaled = (unit_input * np.sqrt(size), Q / size, np.eye(len(R)))
    for factor, problem, balanced in (
        (1.0, (B, Q, R), True),
        (size, rescaled, True),
        (size, rescaled, False),
    ):
        try:
            yield factor * linalg.solve_continuous_are(A, *problem, balanced=balanced)
        except ValueError:
            continue


def _refine(A: Array, B: Array, Q: Array, R: Array, P: Array) -> tuple[Array, float]:
    """Newton steps from P for as long as they help. The residual is infinite unless P stabilises."""
    best, least = P, np.inf
    for _ in range(_MAX_REFINEMENTS):
        K = np.linalg.solve(R, B.T @ P)
        closed = A - B @ K
        if not np.isfinite(closed).all():
            break
        balanced, (units, _) = linalg.matrix_balance(closed, permute=False, separate=True)
        poles = np.linalg.eigvals(balanced)
        if poles.real.max() >= -np.finfo(float).eps * np.abs(poles).max():
            break
        cost, term = Q + K.T @ R @ K, closed.T @ P
        error = cost + term + term.T
        sizes = np.abs(np.diag(cost)) + 2 * np.abs(closed * P).sum(axis=0)
        sizes = np.sqrt(sizes + _GOOD_RESIDUAL * sizes.max() + np.finfo(float).tiny)
        residual = np.abs(error / sizes / sizes[:, None]).max()
        if not residual < least:
            break
        best, least = P, residual
        if residual < _GOOD_RESIDUAL:
            break
        scaling = np.outer(units, units)
        step = linalg.solve_continuous_lyapunov(balanced.T, -error * scaling) / scaling
        P = P + (step + step.T) / 2
    return best, least


def hidden_modes(A: Array, B: Array) -> list[complex]:
    """The eigenvalues of A that do not decay and that B cannot move, by the Hautus test. Fastest first."""
    modes, poles = [], np.linalg.eigvals(A)
    for pole in np.sort_complex(poles[poles.real >= -_rounding(poles)])[::-1]:
        pencil = np.hstack([A - pole * np.eye(len(A)), B])
        pencil[np.abs(pencil) < 1e-12 * abs(pole)] = 0
        for axis in (0, 1, 0, 1):  # so that the rank does not depend on units
            norms = np.linalg.norm(pencil, axis=axis, keepdims=True)
            pencil = pencil / np.where(norms > 0, norms, 1.0)
        if linalg.svdvals(pencil)[-1] < 1e-9:
            modes.append(complex(pole))
    return modes


def _rounding(poles: np.ndarray) -> float:
    return 1e-9 * float(np.abs(poles).max())


def describe_mode(pole: complex) -> str:
    return f"{pole.real:.4g}" if pole.imag == 0 else f"{pole.real:.4g} ± {abs(pole.imag):.4g}i"


def _cause(A: Array, B: Array, Q: Array) -> str:
    if modes := hidden_modes(A, B):
        return f"(A, B) is not stabilisable: the input cannot move the mode at {describe_mode(modes[0])}"
    for pole in hidden_modes(A.T, Q):
        if pole.real <= _rounding(np.linalg.eigvals(A)):
            return f"(A, Q) is not detectable: Q does not see the undamped mode at {describe_mode(pole)}"
    return (
        "no accurate stabilising solution was found: the problem is too ill-conditioned, or Q is indefinite"
    )
