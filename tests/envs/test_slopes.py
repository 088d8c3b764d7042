import casadi as ca
import numpy as np
import pytest

from envs import lookup
from envs.symbolic import slopes

X = ca.SX.sym("x", 2)
A, B = X[0], X[1]
KINKED = {
    "guarded root": ca.sqrt(ca.fmax(A, 0)),
    "norm": ca.norm_2(X),
    "hypot": ca.hypot(A, B),
    "power": ca.fabs(A) ** 1.43,
    "variable power": ca.fabs(A) ** (2 + B),
    "bearing": ca.atan2(A, B),
    "clipped arc": ca.acos(ca.fmin(1 - A, 1)) + ca.asin(ca.fmax(B - 1, -1)),
    "table": ca.sqrt(lookup([0, 1], [0, 2])(A)),
}


def derivatives(value, point):
    hessian, gradient = ca.hessian(value, X)
    return np.hstack([m.full().ravel() for m in ca.Function("f", [X], [value, gradient, hessian])(point)])


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_adds_no_slope_and_nothing_changes_away_from_it(name):
    value = KINKED[name] + 3 * A - B
    guarded, plain = slopes.guarded(value), derivatives(value, [0, 0])
    assert not np.isfinite(plain).all()
    assert derivatives(guarded, [0, 0]).tolist() == [plain[0], 3, -1, 0, 0, 0, 0]
    np.testing.assert_allclose(derivatives(guarded, [0.3, 0.6]), derivatives(value, [0.3, 0.6]), rtol=1e-14)


def test_a_root_has_the_value_of_its_edge_beyond_it_but_a_pole_stays():
    values = slopes.guarded(ca.vertcat(ca.sqrt(A), A**1.5, 1 / B, A**-0.5))
    np.testing.assert_equal(ca.Function("f", [X], [values])([-1, 0]).full().ravel(), [0, 0, np.inf, np.nan])


def test_a_jacobian_keeps_its_zeros():
    found = slopes.jacobian(ca.vertcat(ca.sqrt(A), ca.SX(1, 1), 2 * B), X)
    assert found.sparsity().get_triplet() == ([0, 2], [0, 1])
