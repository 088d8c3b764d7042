import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

from controllers.riccati import RiccatiError, solve_care
from controllers.riccati.warm import solve_from

PROPERTY = settings(derandomize=True, deadline=None, max_examples=60)
SEEDS = st.integers(0, 2**32 - 1)


def problem(seed, n):
    rng = np.random.default_rng(seed)
    inputs = rng.integers(1 + n // 3, n + 2)
    C, D = rng.normal(size=(n, n)), rng.normal(size=(inputs, inputs))
    return rng.normal(size=(n, n)), rng.normal(size=(n, inputs)), C.T @ C, D.T @ D + np.eye(inputs)


def assert_close(P, expected, tolerance=1e-6):
    units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((P - expected) / units).max() < tolerance


def test_the_double_integrator_has_its_closed_form():
    P = solve_care([[0, 1], [0, 0]], [0, 1], np.eye(2), 1)
    np.testing.assert_allclose(P, [[np.sqrt(3), 1], [1, np.sqrt(3)]])


@pytest.mark.slow
@PROPERTY
@given(SEEDS, st.integers(1, 20))
def test_the_warm_solver_agrees_with_scipy_after_a_small_change(seed, n):
    A, B, Q, R = problem(seed, n)
    P = solve_from(A, B, Q, R, solve_continuous_are(A + 1e-3, B, 1.1 * Q, R))
    assert_close(P, solve_continuous_are(A, B, Q, R))


@pytest.mark.slow
@PROPERTY
@given(SEEDS, st.integers(1, 12), st.sampled_from([0.0, 1.0, -1.0, 1e12, 1e200]))
def test_a_useless_guess_changes_nothing(seed, n, size):
    matrices = problem(seed, n)
    guess = size * solve_continuous_are(*problem(seed + 1, n))
    assert_close(solve_care(*matrices, guess=guess), solve_continuous_are(*matrices))


def test_a_root_that_does_not_stabilise_is_not_accepted():
    # 2P − P² + 3 = 0 has the roots 3 and −1.
    assert solve_care(1, 1, 3, 1, guess=-1).item() == pytest.approx(3)


@PROPERTY
@given(SEEDS, st.integers(2, 8), st.booleans())
@pytest.mark.slow
def test_the_solution_follows_any_change_of_units(seed, n, warm):
    A, B, Q, R = problem(seed, n)
    rng = np.random.default_rng(seed)
    x, u = 10 ** rng.uniform(-5, 5, n), 10 ** rng.uniform(-3, 3, len(R))
    cost = 10 ** rng.uniform(-8, 8)
    expected = cost * solve_continuous_are(A, B, Q, R) * np.outer(x, x)
    scaled = A * x / x[:, None], B * u / x[:, None], cost * Q * np.outer(x, x), cost * R * np.outer(u, u)
    assert_close(solve_care(*scaled, guess=1.1 * expected if warm else None), expected)


def test_a_large_problem():
    matrices = problem(0, 90)
    expected = solve_continuous_are(*matrices)
    assert_close(solve_care(*matrices), expected)
    assert_close(solve_from(*matrices, 1.05 * expected), expected)


def test_semi_definite_solutions():
    assert solve_care(-1, 1, 0, 1).item() == 0
    np.testing.assert_allclose(
        solve_care(np.diag([-1, 2]), [[1], [1]], np.zeros((2, 2)), 1), np.diag([0, 4]), atol=1e-12
    )


@pytest.mark.parametrize("guess", [None, np.eye(2)])
@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        ((np.diag([1, -1]), [0, 1], np.eye(2), 1), "not stabilisable.*mode at 1"),
        ((np.zeros((2, 2)), [1, 1], np.eye(2), 1), "not stabilisable"),
        (([[0, 1], [-1, 0]], [0, 1], np.zeros((2, 2)), 1), "not detectable.*1i"),
        ((-np.eye(2), [0, 1], np.eye(2), -1), "R is not positive definite"),
        ((-np.eye(2), [0, 1], -5 * np.eye(2), 1), "indefinite"),
    ],
)
def test_no_solution_is_reported_with_its_cause(matrices, cause, guess):
    with pytest.raises(RiccatiError, match=cause):
        solve_care(*matrices, guess=guess)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A", np.ones((2, 3)), "A must be 2×2"),
        ("B", np.ones((3, 1)), "B must be 2×1"),
        ("Q", [[1, 2], [0, 1]], "Q must be symmetric"),
        ("R", np.eye(2), "R must be 1×1"),
        ("A", [[0, np.nan], [0, 0]], "A must be finite"),
        ("guess", 1, "guess must be 2×2"),
    ],
)
def test_a_malformed_matrix_is_named(name, value, message):
    with pytest.raises(ValueError, match=message):
        solve_care(**{"A": np.eye(2), "B": [0, 1], "Q": np.eye(2), "R": 1} | {name: value})


def test_a_warm_solve_that_is_large_enough_for_blas():
    rng = np.random.default_rng(0)
    A, B, Q, R = rng.normal(size=(50, 50)) / 7, rng.normal(size=(50, 20)), np.eye(50), np.eye(20)
    P = solve_from(A, B, Q, R, solve_continuous_are(A, B, 2 * Q, R))
    np.testing.assert_allclose(P, solve_continuous_are(A, B, Q, R), atol=1e-8)
